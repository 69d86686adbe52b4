package report

import (
	"fmt"

	"gorsync/internal/options"
)

// A Listing says how a client comes by its file list.
type Listing struct{ Sending, Incremental bool }

func (l Listing) building() string {
	if l.Sending {
		return "building file list"
	}
	return "receiving file list"
}

// Opening prints what a client says before its file list.
func Opening(o *options.Options, l Listing, out Sink) {
	if l.Sending {
		out.Line(Log, l.building())
	}
	switch {
	case o.Info.Flist == 0 || !o.Dirs:
	case l.Incremental && l.Sending:
		out.Line(Client, "sending incremental file list")
	case l.Incremental:
		out.Line(Client, "receiving incremental file list")
	case o.Info.Flist > 1:
		out.Line(Client, l.building()+" ... ")
	default:
		out.Line(Progress, l.building()+" ... ")
	}
}

// ListBuilt prints what a client says once a list that is not incremental is whole.
func ListBuilt(o *options.Options, l Listing, entries int64, out Sink) {
	if o.Info.Flist == 0 || !o.Dirs || l.Incremental {
		return
	}
	for n := int64(0); n < entries && o.Info.Flist > 1; n += 100 {
		out.Line(Progress, fmt.Sprintf(" %d files...\r", n))
	}
	switch {
	case o.Info.Flist == 1:
		out.Line(Progress, "done\n")
		out.Line(Log, "done")
	case entries == 1:
		out.Line(Info, "1 file to consider")
	default:
		out.Line(Info, fmt.Sprintf("%d files to consider", entries))
	}
}
