package dest

import (
	"bytes"
	"cmp"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/checksum"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/report"
	"gorsync/internal/stream"
)

// A receiver reads all that the source sends.
type receiver struct {
	voice
	intake *intake
	writer writer
	pool   pool

	// The answer that is open.
	job     *job
	started bool // writer has it
	held    whole
	literal int64
	matched int64
}

func newReceiver(d *Dest) *receiver {
	r := &receiver{voice: voice{Dest: d, who: "receiver", sink: d.Env}, intake: newIntake(d)}
	r.writer.voice = &r.voice
	r.pool.init(&r.voice)
	d.In.Idle = r.pool.dispatch
	return r
}

func (r *receiver) run() error {
	for {
		m, err := r.In.Next()
		if err == nil && r.job != nil {
			err = r.continueAnswer(m)
		} else if err == nil {
			err = r.handle(m)
		}
		if err != nil {
			r.pool.wait() // whole files that have arrived are kept
			if r.job != nil && r.held.batch != nil {
				_ = r.start() // so is the start of this one, under --partial; err is the cause to report
			}
			r.writer.cut()
			return err
		}
		if m == stream.Done {
			return nil
		}
	}
}

func (r *receiver) handle(m stream.Message) error {
	switch m := m.(type) {
	case *stream.Content:
		return r.content(m)
	case *stream.Begin:
		return r.begin(m)
	case *stream.Segment:
		if err := r.intake.ids.learn(); err != nil {
			return err
		}
		return r.intake.segment(m)
	case *stream.IDName:
		return r.intake.ids.name(m)
	case *stream.Troubled:
		r.Child.AddTrouble(m.Trouble & (entry.TroubleIO | entry.TroubleVanished))
	case *stream.Note:
		r.Child.Line(m.Kind, m.Text)
	case *stream.Value:
		r.mu.Lock()
		j := r.jobs[m.Ref]
		r.mu.Unlock()
		if j == nil || len(m.Data) > stream.MaxXattr || !j.want.Supply(m.Index, m.Data) {
			return stream.Violation("an attribute value that was not asked for")
		}
	case *stream.ValuesEnd:
		return r.valuesEnd(m.Ref)
	case *stream.NotSent:
		j, err := r.take(m.Ref)
		if err != nil {
			return err
		}
		if j.isTransfer() {
			r.printer.cancel(j)
		}
		r.over(j, false, false)
	default:
		return r.mark(m)
	}
	return nil
}

func (r *receiver) mark(m stream.Message) error {
	switch m {
	case stream.ListEnd:
		r.intake.listEnded()
		return nil
	case stream.Done:
		r.mu.Lock()
		defer r.mu.Unlock()
		if !r.listEnd || len(r.open) > 0 {
			return stream.Violation("the source ended before the transfer did")
		}
		r.done = true
		r.changed.Signal()
		return nil
	}
	return stream.Violation("a destination was sent %T", m)
}

// take returns the job that an answer is for. Each is answered once.
func (r *receiver) take(ref stream.Ref) (*job, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	j := r.jobs[ref]
	if j == nil {
		return nil, stream.Violation("an answer for %v, which was not requested", ref)
	}
	delete(r.jobs, ref)
	return j, nil
}

func (r *receiver) takeTransfer(ref stream.Ref) (*job, error) {
	j, err := r.take(ref)
	if err == nil && !j.isTransfer() {
		return nil, stream.Violation("data for %q, which was not requested", j.path())
	}
	if err == nil {
		r.checkValues(j)
		r.printer.begin(j)
		if !j.redo {
			r.served.files.Add(1)
		}
		if r.o.Backup && r.o.BackupDir == "" && strings.HasSuffix(j.name, r.o.Suffix) {
			// The backup of an earlier file may take this name, and must not come second.
			r.pool.wait()
			j.existed = j.existed || !j.redo
		} else if j.aliased {
			r.pool.wait()
		}
	}
	return j, err
}

func (r *receiver) checkValues(j *job) {
	for _, x := range j.want.Xattrs {
		if x.Digest != nil && !j.redo {
			r.complain(nil, "the sender gave no value for the attribute %s of \"%s\"", x.Name, j.path())
		}
	}
}

// valuesEnd sets the attributes of an entry that brought no data.
func (r *receiver) valuesEnd(ref stream.Ref) error {
	j, err := r.take(ref)
	if err != nil {
		return err
	}
	if j.isTransfer() {
		return stream.Violation("no data for %q", j.path())
	}
	r.checkValues(j)
	dir := j.folder.dir
	var have meta.File
	if err = r.writer.cursor.Move(dir); err == nil {
		err = dir.Stat(j.name, &have.Stat)
	}
	if err != nil {
		r.complain(err, "stat %s failed", dir.Quoted(j.name))
	} else if r.load(dir, j.name, &have) {
		j.folder.mu.Lock() // touch may be lending the directory a mode
		if j.pos == stream.Self && !r.o.FakeSuper {
			j.want.Mode = unix.S_IFDIR | j.folder.realMode
		}
		j.want.MTime, j.want.ATime = meta.Omit, meta.Omit
		r.apply(dir, j.name, &j.want, &have, nil)
		j.folder.mu.Unlock()
	}
	r.over(j, true, true)
	return nil
}

// content takes a whole file from a source on this machine.
func (r *receiver) content(m *stream.Content) error {
	if !r.Direct {
		return stream.Violation("a file that bypassed the protocol")
	}
	j, err := r.takeTransfer(m.Ref)
	if err != nil {
		return err
	}
	w := whole{job: j, src: tree.File(m.FD), size: m.Size, data: m.Data}
	if m.FD >= 0 && (m.Size > 64<<20 || r.o.Info.Progress > 0) {
		r.writer.progress = r.printer.advance
		r.pool.enter()
		if err = r.writer.storeWhole(&w); err == nil {
			r.pool.exit()
		}
		w.free()
		r.printer.end(j, report.Transfer{Size: m.Size, Bytes: m.Size}, m.Size, 0)
		return err
	}
	r.printer.end(j, report.Transfer{Size: m.Size, Bytes: m.Size}, m.Size, 0)
	if m.FD < 0 {
		w.batch = r.In.Hold()
	}
	r.pool.add(w)
	return nil
}

func (r *receiver) begin(m *stream.Begin) error {
	j, err := r.takeTransfer(m.Ref)
	if err != nil {
		return err
	}
	switch {
	case r.Direct:
		return stream.Violation("a delta in a direct copy")
	case r.Session.Replay:
		if err := m.Head.Check(r.Session.MaxBlock, r.Session.Sums.Transfer); err != nil {
			return err
		}
		j.head, j.appending = m.Head, r.o.Append && !j.redo && m.Head.Count > 0
	case m.Head != j.head:
		return exit.Errorf(exit.Protocol, "the answer for %q describes another basis than the request", j.path())
	}
	r.job, r.started, r.held, r.literal, r.matched = j, false, whole{job: j, src: tree.NoFile}, 0, 0
	return nil
}

// maxWhole is the size up to which a file that arrives in one piece goes to a worker.
const maxWhole = 256 << 10

func (r *receiver) continueAnswer(m stream.Message) error {
	j := r.job
	switch m := m.(type) {
	case *stream.Literal:
		r.literal += int64(len(m.Data))
		if err := r.admitData(int64(len(m.Data))); err != nil {
			return err
		}
		inOrder := j.appending || r.Policy.LimitsBytes() // so that a quota cuts the last file, not any
		if !r.started && r.held.batch == nil && !inOrder && int64(len(m.Data)) == j.e.Size && j.e.Size <= maxWhole {
			r.held.data, r.held.size, r.held.batch = m.Data, j.e.Size, r.In.Hold()
			return nil
		}
		if err := r.start(); err != nil {
			return err
		}
		return r.writer.literal(m.Data)
	case *stream.Copy:
		if m.Count == 0 || m.Count > j.head.Count-m.Block || j.appending {
			return stream.Violation("blocks %d+%d of a basis that has %d", m.Block, m.Count, j.head.Count)
		}
		off, _ := j.head.Block(m.Block)
		last, n := j.head.Block(m.Block + m.Count - 1)
		length := last + int64(n) - off
		r.matched += length
		if err := cmp.Or(r.admitData(length), r.start()); err != nil {
			return err
		}
		return r.writer.copyBlocks(off, length)
	case *stream.End:
		return r.end(m)
	case *stream.Note, *stream.Troubled:
		return r.handle(m)
	}
	return stream.Violation("%T inside a file", m)
}

// start gives the open answer to the writer, with any data that was held back.
func (r *receiver) start() error {
	if r.started {
		return nil
	}
	r.started = true
	r.pool.enter()
	r.writer.progress = r.printer.advance
	err := r.writer.begin(r.job)
	if held := r.held; held.batch != nil {
		r.held.batch = nil
		defer held.batch.Drop()
		if err == nil {
			err = r.writer.literal(held.data)
		}
	}
	return err
}

func (r *receiver) end(m *stream.End) error {
	j := r.job
	if len(m.Sum) > checksum.MaxSize {
		return stream.Violation("a checksum of %d bytes", len(m.Sum))
	}
	r.held.sumLen = copy(r.held.sum[:], m.Sum)
	sum := r.held.sum[:r.held.sumLen]
	t := report.Transfer{Size: r.literal + r.matched, Bytes: m.Bytes}
	if r.printer.wants {
		t.Sum = bytes.Clone(sum)
	}
	if t.Size == 0 && j.e.Size > 0 { // costOf took it to have content
		if err := r.spend(nameCost(&j.target)); err != nil {
			return err
		}
	}
	if j.appending {
		t.Size += j.head.Size()
		if err := r.start(); err != nil {
			return err
		}
	}
	r.job = nil
	r.printer.end(j, t, r.literal, r.matched)
	if !r.started {
		r.pool.add(r.held)
	} else if err := r.writer.finish(r.writer.verify(sum)); err != nil {
		return err
	}
	r.pool.exit()
	return nil
}
