package proto

import (
	"fmt"
	"syscall"

	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/report"
	"gorsync/internal/stream"
	"gorsync/proto/internal/delta"
	"gorsync/proto/internal/wire"
)

// drain does the tasks that wait for nothing. The caller has the turn.
func (t *sender) drain() {
	ready := func(kind taskKind) bool { return kind != taskFile && (kind != taskAwaitSource || t.sourceDone) }
	for k := new(task); !t.inAnswer && t.queue.take(k, ready); {
		switch k.kind {
		case taskItem:
			t.trail.reach(k, false)
			t.rep.Item(t.reported(k))
			t.echo(k)
		case taskText:
			t.say(report.Info, k.extra)
		case taskDeletion:
			if k.pos == 1 {
				t.rep.Deleted(k.extra, syscall.S_IFDIR)
			} else {
				t.rep.Deleted(k.extra, syscall.S_IFREG)
			}
		case taskDeleted:
			if t.deleted = *k.deleted; t.o.Server && t.terms.longGoodbye {
				t.writeDeleted(k.deleted)
			}
		case taskMarker:
			t.trail.retire()
			t.w.Index(wire.IndexDone)
		case taskClose:
			t.closePhases()
		case taskEnd:
			t.end()
		}
	}
	t.keepCounts()
}

func (t *sender) reported(k *task) report.Item {
	it := report.Item{Entry: k.entry(), Flags: k.change, Extra: k.extra, Redo: k.redo}
	if t.rep.Wants() {
		it.Path = k.path()
		if it.Prefix = t.PrefixOf(it.Path); k.seg.Rooted || it.Entry.Flags&entry.Rooted != 0 {
			it.Path = "/" + it.Path
		}
		if t.charset != nil {
			it.Extra = t.textFromWire([]byte(it.Extra))
		}
	}
	return it
}

func (k *task) path() string {
	_, path := k.seg.Entry(k.pos)
	return path
}

func (t *sender) echo(k *task) {
	if t.writeItem(&k.item); t.hasXattrBlock(k.change) {
		t.list.WriteValues(k.entry().Rare().Xattrs, k.wants)
	}
}

// answer sends the file that the source was asked for next. Without content it cannot be had.
func (t *sender) answer(ref stream.Ref, content *stream.Content) (err error) {
	if content != nil {
		defer ipc.CloseAll(content.FD)
	}
	var k task
	if err := t.takeFile(ref, &k); err != nil {
		return err
	}
	if t.trail.reach(&k, content != nil); content != nil {
		err = t.sendFile(&k, content)
	} else {
		t.list.Owe(k.entry().Rare().Xattrs, k.wants)
		t.notSent(&k)
	}
	t.drain()
	return err
}

// takeFile moves to k the task that the source's answer for ref belongs to.
func (t *sender) takeFile(ref stream.Ref, k *task) error {
	t.drain()
	if t.queue.take(k, func(kind taskKind) bool { return kind == taskFile }) && ref == (stream.Ref{Seg: k.seg.Seq, Pos: k.pos}) {
		return nil
	}
	if t.w.Err() != nil {
		return t.w.Err()
	}
	return stream.Violation("an answer for %v, which is not the next that was requested", ref)
}

func (t *sender) notSent(k *task) {
	if t.terms.compact {
		t.w.MessageInt(wire.TagNotSent, k.index)
	}
}

func (t *sender) sendFile(k *task, content *stream.Content) error {
	job := delta.Job{
		Data: content.Data, Size: content.Size, Sig: delta.Signature{Head: k.head, Records: k.records},
		InPlace: t.inPlace(k), Progress: t.progress,
	}
	if content.FD >= 0 {
		job.Src = descriptor(content.FD)
	}
	if k.appending && (t.o.AppendVerify || t.terms.AppendVerify) {
		job.Append = delta.AppendVerify
	} else if k.appending {
		job.Append = delta.Append
	}
	it := t.reported(k)
	t.rep.Begin(it, t.position(k))
	t.echo(k)
	if t.batch != nil && t.o.OnlyWriteBatch {
		t.w.SetMuted(true)
		defer t.w.SetMuted(false)
	}
	start := t.w.Offset()
	t.flushedAt = 0
	if t.writeHead(k.head); k.head.Count == 0 {
		t.flushedAt = content.Size // literal data fills the buffer by itself
		t.tokens.ExpectWhole(content.Size)
	}
	result, err := t.matcher.Send(job, t.tokens)
	if err == nil {
		err = t.tokens.End()
	}
	if err != nil {
		return err
	}
	if result.ReadErr == nil {
		t.unsent.remove(k.index)
	}
	t.w.Bytes(result.Sum)
	if result.ReadErr != nil {
		t.trouble |= entry.TroubleIO
		t.say(report.TransferError, fmt.Sprintf("%s: [sender] read errors mapping \"%s\": %s", t.o.Program, k.path(), exit.Reason(result.ReadErr)))
	}
	stats := t.rep.Stats()
	stats.Literal, stats.Matched = stats.Literal+result.Literal, stats.Matched+result.Matched
	stats.Matches, stats.HashHits, stats.FalseAlarms = stats.Matches+result.Matches, stats.HashHits+result.HashHits, stats.FalseAlarms+result.FalseAlarms
	if t.mon.nudged() {
		t.rep.Instant()
		it = t.reported(k) // which now has its path
	}
	t.rep.End(it, report.Transfer{Size: content.Size, Bytes: t.w.Offset() - start, SumBytes: int64(headSize + len(k.records)), Sum: result.Sum})
	return nil
}

// flushEvery is in bytes of a file. The tokens for a gigabyte that matches fit in the
// wire's buffer, and the receiver is not to wait for all of them.
const flushEvery = 2 << 20

func (t *sender) advance(offset int64) {
	if t.rep.Advance(offset); offset-t.flushedAt >= flushEvery {
		t.flushedAt = offset
		_ = t.w.Flush() // the next write returns the error
	}
}

// headSize is the length of a signature's head on the wire.
const headSize = 16

// inPlace reports whether the receiver writes over the basis as it reads it.
func (t *sender) inPlace(k *task) bool {
	if !t.terms.Items {
		return t.o.Inplace && (!t.o.Backup || k.redo)
	}
	return t.o.Inplace && k.basis == entry.BasisDest || t.terms.PartialInPlace && k.basis == entry.BasisPartial
}

func (t *sender) position(k *task) report.Position {
	p := report.Position{Index: int64(k.index), Total: t.entries, Complete: t.complete}
	if t.terms.Incremental {
		p.Index = k.seg.Before + int64(k.pos)
	}
	return p
}

// closePhases answers the last phase's marker, and adds the statistics where they are due.
func (t *sender) closePhases() {
	stats := t.rep.Stats()
	t.rep.Finish(report.Position{Total: t.entries, Complete: true})
	if t.o.Debug.Deltasum > 0 {
		t.say(report.Info, stats.MatchTotals())
	}
	t.tellTrouble(t.trouble&peerTrouble, false)
	t.w.Index(wire.IndexDone)
	t.leaving.Store(true)
	if !t.o.Server && t.batch == nil {
		return
	}
	t.w.SetMuted(!t.o.Server)
	read, written := t.traffic()
	for _, v := range [...]int64{read, written, stats.TotalSize} {
		t.w.Size(v)
	}
	if t.terms.fixedTimes {
		t.w.Size(stats.ListBuildMillis)
		t.w.Size(stats.ListSendMillis)
	}
	if !t.o.Server {
		t.w.SetMuted(false)
	}
}

func (t *sender) end() {
	// The peer has said its last, so it may be gone before this end's answer; a batch may not fail, though.
	if err := t.w.Flush(); err != nil && !isWriteError(err) {
		return
	}
	t.stats = *t.rep.Stats()
	t.stats.Deleted = t.deleted
	t.stats.Received, t.stats.Sent = t.traffic()
	close(t.over)
}
