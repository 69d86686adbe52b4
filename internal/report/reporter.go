package report

import (
	"fmt"
	"strings"
	"syscall"
	"time"

	"gorsync/internal/checksum"
	"gorsync/internal/entry"
	"gorsync/internal/options"
)

// Context says which end of which session a Reporter speaks for.
type Context struct {
	Sending, Local, Server, Daemon bool
	Itemized                       bool // the protocol carries item flags
	NoLinkTimes                    bool // the destination is not known to set the times of symlinks
	Sums                           checksum.Suite
	PID                            int

	Host, Addr, Module, ModulePath, User string // of a daemon
	Subdir                               string // of a daemon's destination, in its module

	Zone *time.Location // nil for UTC; a confined process cannot look it up
}

// An Item is an entry and what the destination does to it.
type Item struct {
	Path   string // the transfer name, "." for the root
	Prefix string // the source directory, for %f; at a daemon, the directory within the module
	Entry  *entry.Entry
	Flags  entry.Change
	Extra  string // a hard link's target, or the name of a fuzzy basis
	Redo   bool   // the file is sent again, having failed verification
}

// A Position is a place in the file list. Under incremental recursion each
// directory's list counts after all the lists that were sent before it.
type Position struct {
	Index    int64 // entries before this one
	Total    int64 // entries known so far
	Complete bool  // no more will come
}

// A Transfer is the outcome of sending or receiving one file.
type Transfer struct {
	Size     int64  // of the file
	Bytes    int64  // of data on the wire
	SumBytes int64  // of block sums that a sender read
	Sum      []byte // of the whole file, in wire order
}

// A Reporter prints and counts the items of one end. It is not safe for concurrent use.
type Reporter struct {
	o     *options.Options
	c     Context
	out   Sink
	now   func() time.Time
	stats Stats
	buf   []byte

	screen, log format
	localScreen format // the client's, for the server of a local copy
	logsChanges bool   // the log's format has %i
	late        bool   // the screen's format needs the outcome of a transfer
	meter       meter
	typed       bool // events take the place of the screen
	gauge       *Gauge
}

// New returns a Reporter that hands its lines to out.
func New(o *options.Options, c Context, out Sink) *Reporter {
	if c.Zone == nil {
		c.Zone = time.UTC
	}
	r := &Reporter{o: o, c: c, out: out, now: time.Now, log: parseFormat(o.LogFileFormat)}
	if !c.Server && !o.Quiet {
		r.screen, r.meter.level = parseFormat(o.OutFormat), o.Info.Progress
	}
	if c.Server && c.Local {
		r.localScreen = parseFormat(o.OutFormat)
	}
	if !c.Server && !o.Quiet && (o.ProgressBar || o.JSON && o.Info.Progress > 0) {
		r.gauge, r.meter.level = &Gauge{out: out}, 0
	}
	if r.typed = o.JSON && !c.Server; r.typed {
		r.screen = nil
	}
	r.logsChanges, r.late = r.log.has("i"), r.screen.has("bcC")
	return r
}

// Stats returns the counters. The Reporter keeps those of files and their
// sizes; the caller adds the rest.
func (r *Reporter) Stats() *Stats { return &r.stats }

// Gauge returns the measure of the whole job, or nil if nobody watches it. The
// Reporter tells it of the list and of transfers, and the caller of the rest.
func (r *Reporter) Gauge() *Gauge { return r.gauge }

// Wants reports whether Item, Begin or End may look at an item's Path.
func (r *Reporter) Wants() bool {
	return len(r.screen) > 0 || len(r.log) > 0 || r.meter.instant || r.typed || r.gauge != nil ||
		(r.tellsOldClient() || r.logsNames()) && r.o.Info.Name > 0
}

// logsNames reports whether this end logs, for a verbose client, the names of items without data.
func (r *Reporter) logsNames() bool { return r.c.Daemon && !r.sends() && !r.logsChanges }

func (r *Reporter) sends() bool { return r.c.Sending || r.c.Local && !r.c.Server }

// tellsOldClient reports whether this end must put items into words for its peer.
func (r *Reporter) tellsOldClient() bool { return r.c.Server && !r.c.Itemized && !r.sends() }

func (r *Reporter) line(k Kind, text string) {
	if k != Log {
		r.endProgressLine()
	}
	r.out.Line(k, text)
}

// Listed counts an entry of the file list.
func (r *Reporter) Listed(e *entry.Entry) {
	if e.Flags&entry.Unlisted != 0 {
		return
	}
	if r.gauge != nil {
		r.gauge.listed(e)
	}
	count(&r.stats.Files, e.Mode)
	if k := e.Kind(); k == entry.Regular || k == entry.Symlink {
		r.stats.TotalSize += e.Size
	}
}

func count(counts *[5]int64, mode uint32) {
	k := entry.KindOf(mode)
	if k > entry.Special {
		k = entry.Regular
	}
	counts[k]++
}

func (r *Reporter) countItem(it *Item) {
	if it.Flags&entry.IsNew != 0 {
		count(&r.stats.Created, it.Entry.Mode)
	}
	if it.Flags&entry.IsTransfer != 0 {
		r.stats.Transferred++
		r.stats.TransferredSize += it.Entry.Size
	}
}

// Item reports an item that moves no data, as none does in a dry run.
func (r *Reporter) Item(it Item) {
	r.countItem(&it)
	if !r.Wants() {
		return
	}
	ev := &event{Item: it}
	if r.typed {
		r.emitItem(ev)
	}
	if it.Flags&entry.IsTransfer != 0 {
		r.print(Client, r.screen, ev)
		return
	}
	changed := it.Flags.Significant()
	named := it.Extra != "" || changed && (it.Flags&entry.IsLocal != 0 || it.Entry.IsDir())
	itemized := changed || it.Extra != "" || r.o.Itemize > 1 || r.o.Info.Name > 1
	if r.c.Server {
		if r.logsChanges && itemized && !r.o.DryRun {
			r.print(Log, r.log, ev)
		}
		if r.tellsOldClient() && named && r.o.Info.Name > 0 {
			r.print(Info, format{{letter: 'n'}, {letter: 'L'}}, ev)
		} else if r.logsNames() && named && r.o.Info.Name > 0 {
			r.print(Log, format{{letter: 'n'}, {letter: 'L'}}, ev)
		}
	} else if named || itemized && r.o.Itemize > 0 {
		r.print(Client, r.screen, ev)
		if changed || r.logsChanges {
			r.print(Log, r.log, ev)
		}
	}
}

// Begin reports that a file's data is about to move.
func (r *Reporter) Begin(it Item, pos Position) {
	it.Flags |= entry.IsTransfer
	r.countItem(&it)
	if r.meter.begin(it.Entry.Size, pos); r.meter.began.IsZero() {
		r.meter.began = r.now()
	}
	if r.gauge != nil {
		r.gauge.begin(&it)
	}
	switch {
	case len(r.screen) == 0:
	case !r.late:
		r.print(Client, r.screen, &event{Item: it})
	case r.meter.level == 1 && r.o.Info.Name > 0:
		r.line(Client, it.Path)
	}
}

// End reports that the file given to Begin has moved.
func (r *Reporter) End(it Item, t Transfer) {
	r.endFile(it.Path, t.Size)
	if r.gauge != nil {
		r.gauge.end(&it)
	}
	if !r.late && len(r.log) == 0 && !r.typed {
		return
	}
	it.Flags |= entry.IsTransfer
	if !r.sends() {
		t.SumBytes = 0
	}
	ev := &event{Item: it, Transfer: t}
	if r.typed && !it.Redo {
		r.emit(Changed, ev)
	} else if r.late {
		r.print(Client, r.screen, ev)
	}
	r.print(Log, r.log, ev)
}

// Deleted reports and counts a deletion.
func (r *Reporter) Deleted(path string, mode uint32) {
	count(&r.stats.Deleted, mode)
	if r.sends() {
		mode &= syscall.S_IFMT // all that rsync's sender is told
	}
	ev := &event{Item: Item{Path: path, Prefix: r.c.Subdir, Entry: &entry.Entry{Mode: mode}}, deleted: true}
	plain := format{{text: "deleting "}, {letter: 'n'}}
	choose := func(f format) format {
		if f.has("oi") {
			return f
		}
		return plain
	}
	switch {
	case r.typed:
		r.emit(Removed, ev)
	case r.o.Quiet || r.o.Info.Del == 0 && r.o.OutFormat == "":
	case !r.c.Server:
		r.print(Client, choose(r.screen), ev)
	case r.tellsOldClient():
		r.print(Info, choose(r.localScreen), ev)
	}
	if len(r.log) > 0 && !r.o.DryRun {
		r.print(Log, choose(r.log), ev)
	}
}

// List prints a line of --list-only.
func (r *Reporter) List(path string, e *entry.Entry) {
	if r.typed {
		r.emit(Shown, &event{Item: Item{Path: path, Entry: e}})
		return
	}
	width := 11
	if r.o.HumanReadable > 0 {
		width = 14
	}
	times := r.timestamp(e.MTime)
	if r.o.Atimes && e.IsDir() {
		times += strings.Repeat(" ", 1+len(times))
	} else if r.o.Atimes {
		times += " " + r.timestamp(e.Rare().ATime)
	}
	columns := fmt.Sprintf("%s %*s %s", modeString(e.Mode), width, styleOf(r.o).number(e.Size), times)
	switch {
	case e.Kind() == entry.Missing:
		columns = fmt.Sprintf("%-*s", len(columns), "*missing")
	case e.Kind() == entry.Symlink && r.o.Links:
		path += " -> " + e.Rare().Target
	}
	r.line(Info, columns+" "+path)
}
