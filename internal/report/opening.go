package report

import (
	"fmt"

	"gorsync/internal/options"
)

// A Listing says how an end comes by its file list.
type Listing struct {
	Sending, Incremental bool
	Logged               bool // the log has its first line already, as a daemon's has
}

// narrated reports whether the user is told how far the list has got.
func (l Listing) narrated(o *options.Options) bool {
	return !o.Server && !o.Quiet && o.Info.Flist > 0 && o.Dirs && !l.Incremental
}

// Opening prints what comes before the file list.
func Opening(o *options.Options, l Listing, out Sink) {
	flat, incremental := "receiving file list", "receiving incremental file list"
	if l.Sending {
		flat, incremental = "building file list", "sending incremental file list"
	}
	if !l.Logged {
		out.Line(Log, flat)
	}
	switch {
	case l.narrated(o) && o.Info.Flist > 1 && l.Sending:
		out.Line(Client, flat+" ... ")
	case l.narrated(o):
		out.Line(Progress, flat+" ... ")
	case l.Incremental && !o.Server && o.Info.Flist > 0:
		out.Line(Client, incremental)
	}
}

// ListGrew prints each hundred that the count of entries has passed. A sender
// counts an entry once it has gone, and a receiver as it arrives.
func ListGrew(o *options.Options, l Listing, before, after int64, out Sink) {
	if o.Info.Flist < 2 || !l.narrated(o) {
		return
	}
	if !l.Sending {
		before, after = before+1, after+1
	}
	for n := (before + 99) / 100 * 100; n < after; n += 100 {
		if n == 100 && !l.Sending {
			out.Line(Progress, "\n")
		}
		out.Line(Progress, fmt.Sprintf(" %d files...\r", n))
	}
}

// ListClosed prints the end of a list that is not incremental.
func ListClosed(o *options.Options, l Listing, entries int64, out Sink) {
	end := func(text string) {
		out.Line(Progress, text+"\n")
		out.Line(Log, text)
	}
	switch {
	case !l.narrated(o):
	case o.Info.Flist == 1:
		end("done")
	case entries == 1:
		end("1 file to consider")
	default:
		end(fmt.Sprintf("%d files to consider", entries))
	}
}

// ListBuilt is ListGrew and ListClosed for a list that is seen only when it is whole.
func ListBuilt(o *options.Options, l Listing, entries int64, out Sink) {
	ListGrew(o, l, 0, entries, out)
	ListClosed(o, l, entries, out)
}
