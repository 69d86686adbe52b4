package proto

import (
	"cmp"
	"sync"
	"sync/atomic"
	"time"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/report"
	"gorsync/internal/stream"
	"gorsync/proto/internal/delta"
	"gorsync/proto/internal/flist"
	"gorsync/proto/internal/token"
	"gorsync/proto/internal/wire"
)

// A sender serves the peer from the source. One goroutine reads the peer's
// requests into a queue, and asks the source for the files. Another reads the
// source, and writes the list and the answers. A third writes what the queue
// holds that needs nothing from the source. Those two take turns.
type sender struct {
	*session
	list    *flist.Sender
	queue   taskQueue
	listed  atomic.Bool   // the first list has gone
	over    chan struct{} // closed after the last task
	conduit *conduit      // set if the source is remote too
	unsent  *unsentFiles  // nil without --remove-source-files

	turn       sync.Mutex // guards the wire's data and all below
	rep        *report.Reporter
	trail      trail
	matcher    *delta.Matcher
	tokens     *token.Encoder
	progress   func(offset int64)
	flushedAt  int64 // the offset in the file that is being sent
	began      time.Time
	entries    int64
	complete   bool
	trouble    entry.Trouble // the source's
	told       entry.Trouble // what the peer knows of it
	sourceDone bool
	inAnswer   bool // a conduit is in the middle of a file, which no task may interrupt
	deleted    [5]int64
}

// send runs the sending side. Joined is nil unless the source is remote too.
func (s *session) send(joined *control.Joined) error {
	t := &sender{session: s, over: make(chan struct{}), began: time.Now(), matcher: delta.NewMatcher(s.terms.Sums)}
	format := s.listFormat()
	format.Unconvertible = func(what, name string, err error) {
		t.trouble |= entry.TroubleIO
		s.unconvertible(what, name, err)
	}
	t.list, t.rep = flist.NewSender(s.w, format), report.New(s.o, s.ReportContext(s.terms.Session), s)
	t.trail = trail{gauge: t.rep.Gauge(), list: t.list, incremental: s.terms.Incremental}
	t.progress = t.advance
	var err error
	if t.tokens, err = token.NewEncoder(s.w, s.terms.tokens); err != nil {
		return err
	}
	if s.o.RemoveSourceFiles {
		t.unsent = &unsentFiles{indexes: map[int32]bool{}}
	}
	if t.queue.init(); joined != nil {
		t.conduit = newConduit(t, joined)
	}
	s.watch.excused.Store(new(func() bool { return !t.listed.Load() || t.queue.busy() }))
	s.watch.chatty.Store(true)

	s.spawn(t.readSource)
	s.spawn(t.serveQueue)
	s.spawn(newRequests(t).read)
	<-t.over
	return nil
}

// keepCounts leaves the counters where the summary of a failed run finds them.
func (t *sender) keepCounts() {
	if t.o.JSON {
		t.sofar.Store(new(*t.rep.Stats()))
	}
}

func (t *sender) readSource() error {
	t.fromFS.Idle = func() {
		t.turn.Lock()
		defer t.turn.Unlock()
		if err := t.w.Flush(); err != nil {
			t.abandon(err)
		}
	}
	handle := t.handle
	if t.conduit != nil {
		handle = t.conduit.handle
	}
	for done := false; !done; {
		m, err := t.fromFS.Next()
		if err != nil {
			return err
		}
		t.turn.Lock()
		err = cmp.Or(handle(m), t.w.Err())
		done = t.sourceDone
		t.turn.Unlock()
		if err != nil {
			t.queue.close()
			return err
		}
	}
	return nil
}

// abandon reports a failure to write, once, and lets the peer's last words be read.
func (t *sender) abandon(err error) {
	if t.queue.close() {
		t.outcome <- err
	}
}

func (t *sender) serveQueue() error {
	for range t.queue.wake {
		t.turn.Lock()
		t.drain()
		err := t.w.Flush()
		t.turn.Unlock()
		if err != nil {
			t.abandon(err)
			break
		}
	}
	return nil
}

func (t *sender) handle(m stream.Message) error {
	switch m := m.(type) {
	case *stream.Content:
		return t.answer(m.Ref, m)
	case *stream.NotSent:
		return t.answer(m.Ref, nil)
	case *stream.Segment:
		return t.addSegment(m)
	case *stream.IDName:
		t.list.Name(m)
		return nil
	case *stream.Troubled:
		t.trouble |= m.Trouble
		return nil
	case *stream.Note:
		return t.spillMessages(t.pass(m.Kind, m.Text))
	}
	switch m {
	case stream.ListEnd:
		return t.endList()
	case stream.Done:
		t.sourceDone = true
		t.drain()
		return t.w.Flush()
	}
	return stream.Violation("a source sent %T", m)
}

// listTrouble returns the trouble for an end marker.
func (t *sender) listTrouble() entry.Trouble {
	if t.o.IgnoreErrors {
		return 0
	}
	return t.trouble & peerTrouble
}

// tellTrouble sends in a message what no end marker has carried.
func (t *sender) tellTrouble(trouble entry.Trouble, carried bool) {
	if !carried && trouble&^t.told != 0 && t.terms.compact {
		t.w.MessageInt(wire.TagTrouble, int32(trouble))
	}
	t.told |= trouble
}

func (t *sender) addSegment(seg *stream.Segment) error {
	before, start := t.entries, t.w.Offset()
	if seg.Seq == 0 && seg.Dir != nil {
		t.rep.Listed(seg.Dir)
		t.entries++
	}
	for i := range seg.Entries {
		t.rep.Listed(&seg.Entries[i])
	}
	t.entries += int64(len(seg.Entries))
	report.ListGrew(t.o, t.listing(), before, t.entries, t)
	t.trail.add(seg)
	t.keepCounts()
	t.trouble |= seg.Trouble
	open, err := t.list.Add(seg)
	if open {
		t.tellTrouble(t.listTrouble(), t.list.Close(t.listTrouble()))
		t.firstListSent()
	}
	t.rep.Stats().ListSize += t.w.Offset() - start
	return err
}

func (t *sender) firstListSent() {
	if !t.listed.Swap(true) {
		t.rep.Stats().ListBuildMillis = max(time.Since(t.began).Milliseconds(), 1)
		report.ListClosed(t.o, t.listing(), t.entries, t)
	}
}

func (t *sender) endList() error {
	start := t.w.Offset()
	t.firstListSent()
	t.rep.Gauge().Scanned()
	t.tellTrouble(t.listTrouble(), t.list.End(t.listTrouble()))
	t.rep.Stats().ListSize += t.w.Offset() - start
	if t.complete = true; t.entries > 0 || !t.o.Server {
		return nil
	}
	// A client asks nothing of an empty list, and does not say goodbye.
	t.queue.push(&task{kind: taskAwaitSource})
	t.queue.push(&task{kind: taskEnd})
	return t.finishSource()
}

// finishSource releases what is left of the list, and tells the source that all is done.
func (t *sender) finishSource() error {
	for more := true; more; {
		var err error
		if more, err = t.retire(); err != nil {
			return err
		}
	}
	_ = t.toFS.Finished(stream.Finished{}) // Flush returns the first error
	return t.toFS.Flush()
}

// retire releases the oldest segment, or a flat list, and reports whether more are open.
func (t *sender) retire() (bool, error) {
	freed, more, err := t.list.Retire()
	for ; freed > 0 && err == nil; freed-- {
		err = t.toFS.Mark(stream.Release)
	}
	return more, err
}
