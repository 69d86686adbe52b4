// Package dest brings the destination in line with a source's list. It trusts
// neither the source nor the trees: it checks each name against what was asked
// for, takes data only for files that it requested, and enforces the policy of
// a restricted peer.
//
// The generator walks the segments, makes what needs no data, and requests the
// rest. The receiver reads the stream and writes files, handing small ones to
// workers. It never waits for the generator or for a write to the stream, since
// the source may be waiting for it: what it has to say goes through the outbox.
package dest

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"gorsync/engine/internal/env"
	"gorsync/internal/entry"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/internal/stream"
)

// A Dest is the state that those goroutines share.
type Dest struct {
	*env.Env
	o *options.Options

	dry        bool // nothing is changed
	super      bool // owners, any group and devices are attempted
	wholeFile  bool
	shareBasis bool // matched blocks become reflinks where they can
	deleteWhen options.DeleteWhen
	late       bool // directories change after their files are in, so they are finished last

	printer printer
	outbox  outbox
	temps   temps
	disks   disks
	room    room
	failed  chan error
	// partials is read-locked while a file is on its way into a partial directory, which must not be removed then.
	partials sync.RWMutex
	written  atomic.Int64 // bytes, against the quota
	backups  atomic.Int64
	served   struct{ files, bytes atomic.Int64 } // that were sent, or copied from a basis
	// madePartials has the places of the partial directories that a key has made, where it may have other files.
	madePartials sync.Map

	timing  sync.Mutex
	untimed []*folder // finished but for their times, which only the monitor can set

	mu         sync.Mutex
	changed    sync.Cond // the generator waits on it
	unwalked   []*folder
	open       []*folder // not released, oldest first
	listed     int64     // entries so far
	listEnd    bool
	done       bool
	jobs       map[stream.Ref]*job // that wait for an answer
	firstTries int                 // transfers that may yet lead to another request
	busy       int                 // jobs that are not over
	tasks      []func(*generator)
	groups     map[uint32]*linkGroup
	staged     []*job    // under --delay-updates
	finishLate []*folder // children before parents
}

// New returns the destination that e describes.
func New(e *env.Env) *Dest {
	o := &e.Options
	d := &Dest{
		Env: e, o: o,
		dry:        o.DryRun || o.OnlyWriteBatch || o.ListOnly,
		super:      o.Super.Or(e.To.UID == 0) || o.FakeSuper,
		wholeFile:  e.Direct || e.Session.WholeFile || e.Policy.NoDelta || o.WholeFile == options.On,
		shareBasis: o.Has("reflink") && o.Reflink != options.ReflinkNever,
		deleteWhen: o.DeleteWhen,
		failed:     make(chan error, 1),
		jobs:       make(map[stream.Ref]*job),
		groups:     make(map[uint32]*linkGroup),
	}
	if d.deleteWhen == options.DeleteDefault {
		if d.deleteWhen = options.DeleteDuring; e.Session.DeleteBefore {
			d.deleteWhen = options.DeleteBefore
		}
	}
	d.late = o.DelayUpdates || o.Delete && (d.deleteWhen == options.DeleteDelay || d.deleteWhen == options.DeleteAfter)
	d.written.Store(e.Policy.Spent.Bytes)
	d.changed.L = &d.mu
	e.Meta.Receiver, e.Meta.UserOnly = true, !o.Super.Or(e.To.UID == 0)
	e.Relay = func(kind report.Kind, text string) {
		d.outbox.post(func(w *stream.Writer) error { return w.Note(kind, text) })
	}
	d.printer.init(e)
	d.outbox.init(e.Out)
	return d
}

// Run returns when the source has confirmed the end, or at the first failure.
// Call Close afterwards in either case.
func (d *Dest) Run() (err error) {
	defer func() {
		if err != nil { // no later connection could set those times
			(&voice{Dest: d, who: "generator", sink: d.Env}).timeFolders(0)
		}
		if err != nil && d.o.Server {
			d.outbox.drain() // it may hold the lines that tell the client why
		}
	}()
	go func() { d.fail(d.outbox.run()) }()
	go func() { d.fail(newReceiver(d).run()) }()
	finished := make(chan error, 1)
	go func() { finished <- newGenerator(d).run() }()
	select {
	case err := <-finished:
		if errors.Is(err, stream.ErrClosed) {
			return <-d.failed // the receiver first stores what did arrive
		}
		return err
	case err := <-d.failed:
		return err
	}
}

// fail ends the run, unless err is nil.
func (d *Dest) fail(err error) {
	if err != nil {
		select {
		case d.failed <- err:
		default:
		}
	}
}

// Close removes or keeps any file that is half written, lets no other be
// started, and returns the statistics. The process must then end.
func (d *Dest) Close() report.Stats {
	d.temps.abandon()
	stats := d.printer.close()
	stats.Served, stats.ServedSize = d.served.files.Load(), d.served.bytes.Load()
	stats.Removed = d.FS.StopRemoving()
	return stats
}

// A voice does work on behalf of one goroutine, and reports in its name.
type voice struct {
	*Dest
	who  string
	sink report.Sink
}

func (v *voice) infof(format string, args ...any) {
	v.sink.Line(report.Info, fmt.Sprintf(format, args...))
}

func (v *voice) warnf(format string, args ...any) {
	v.sink.Line(report.Warning, fmt.Sprintf(format, args...))
}

func (v *voice) errorf(format string, args ...any) {
	v.sink.Line(report.TransferError, fmt.Sprintf(format, args...))
}

func (v *voice) complain(err error, format string, args ...any) {
	v.Complain(v.sink, v.who, fmt.Sprintf(format, args...), err)
}

// A target is one entry of the list, and where it goes.
type target struct {
	folder *folder
	pos    int32
	e      *entry.Entry
	name   string // on disk
}

func (t *target) ref() stream.Ref { return stream.Ref{Seg: t.folder.seq, Pos: t.pos} }

// path returns the name that messages give t.
func (t *target) path() string {
	if t.pos == stream.Self {
		return t.folder.shown()
	}
	return entry.Join(t.folder.path, t.name)
}
