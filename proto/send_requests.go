package proto

import (
	"bytes"
	"errors"
	"io"
	"syscall"

	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/report"
	"gorsync/internal/stream"
	"gorsync/proto/internal/flist"
	"gorsync/proto/internal/wire"
)

// requests reads all that the receiving side sends.
type requests struct {
	*sender
	phase    int
	asked    []uint64 // a bit for each index whose data was requested
	redone   bool
	finished bool // the source has been told so
}

func newRequests(t *sender) *requests { return &requests{sender: t} }

func (q *requests) read() error {
	q.in.Idle, q.r.OnMessage = q.idle, q.message
	err := q.readAll()
	_, announced := errors.AsType[peerExit](err)
	left := announced || errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)
	if left && q.o.Server && q.listed.Load() && q.listIsEmpty() {
		return nil // the client has all that it needs, and its exit code only echoes this end's errors
	}
	if err != nil {
		q.showTexts()
	}
	return err
}

func (q *requests) listIsEmpty() bool {
	q.turn.Lock()
	defer q.turn.Unlock()
	return q.entries == 0
}

// showTexts prints the peer's lines that still wait their turn, which will not come.
func (q *requests) showTexts() {
	var k task
	for q.queue.takeText(&k) {
		q.say(report.Info, k.extra)
	}
}

func (q *requests) idle() {
	_ = q.toFS.Flush() // the reader of the stream meets the cause
	q.queue.nudge()
}

func (q *requests) push(k *task) {
	if q.queue.push(k) {
		q.idle()
		q.queue.awaitRoom()
	}
}

func (q *requests) readAll() error {
	if q.o.FilesFrom != "" && q.listIsRemote() {
		if err := q.relayNames(); err != nil {
			return err
		}
		_ = q.toFS.Mark(stream.NamesEnd) // the next write meets the same error
	}
	for q.phase < q.terms.phases {
		var err error
		switch index := q.r.Index(); {
		case q.r.Err() != nil:
		case index >= 0:
			err = q.request(index)
		case index == wire.IndexDone:
			err = q.marker()
		case index == wire.IndexDeleted:
			q.deletedCounts(q.readDeleted())
		default:
			err = q.invalidIndex(index)
		}
		if err = q.readErr(err); err != nil {
			return err
		}
	}
	return q.goodbye()
}

func (q *requests) deletedCounts(counts [5]int64) { q.push(&task{kind: taskDeleted, deleted: &counts}) }

func (q *requests) marker() error {
	var more bool
	if q.terms.Incremental && q.phase == 0 {
		var err error
		if more, err = q.retire(); err != nil {
			return err
		}
	}
	if !more {
		q.phase++
	}
	if q.phase < q.terms.phases {
		q.push(&task{kind: taskMarker})
	}
	switch {
	case q.conduit == nil || more:
	case q.phase == 1:
		return q.toFS.Mark(stream.Walked)
	case q.phase == 2:
		return q.toFS.Mark(stream.Asked)
	}
	return nil
}

// goodbye lets the source finish before the last phase ends, so that all it has
// to say reaches the peer. But word of a stored file can come up to the very end
// after a redo in a flat list, and always in the oldest protocols.
func (q *requests) goodbye() error {
	entries := q.list.FlatLen()
	late := q.o.RemoveSourceFiles && !q.terms.Incremental && (q.redone || !q.terms.Items)
	if !late {
		if err := q.finish(); err != nil {
			return err
		}
	}
	q.push(&task{kind: taskClose})
	if q.terms.longGoodbye {
		if err := q.readGoodbye(entries, q.deletedCounts); err != nil {
			return err
		}
		q.push(&task{kind: taskMarker})
	}
	if err := q.readGoodbye(entries, q.deletedCounts); err != nil {
		return err
	}
	if late {
		if err := q.finish(); err != nil {
			return err
		}
	}
	q.push(&task{kind: taskEnd})
	q.queue.nudge()
	return nil
}

func (q *requests) finish() error {
	q.finished = true
	q.push(&task{kind: taskAwaitSource})
	return q.finishSource()
}

func (q *requests) request(index int32) (err error) {
	k := task{item: q.readItem(index)}
	if q.terms.oldKeepAlive && q.isKeepAlive(&k.item, q.list.FlatLen()) {
		return nil
	}
	if k.seg, k.pos, err = q.list.Find(index); err != nil {
		return err
	}
	e := k.entry()
	if q.hasXattrBlock(k.change) {
		k.wants = flist.ReadWants(q.r, e.Name, e.Rare().Xattrs)
	}
	switch {
	case !k.isTransfer():
	case !e.IsRegular():
		return exit.Baref(exit.Protocol, "received request to transfer non-regular file: %d [sender]", index)
	case q.phase >= 2:
		return exit.Baref(exit.Protocol, "got transfer request in phase 2 [sender]")
	case q.o.ListOnly:
		return exit.Errorf(exit.Protocol, "the peer asked for a file's data in a listing")
	case !q.o.DryRun:
		return q.requestData(&k)
	}
	switch {
	case q.r.Err() != nil:
	case q.conduit != nil:
		return q.conduit.forward(q, &k)
	default:
		q.push(&k)
	}
	return nil
}

func (k *task) entry() *entry.Entry {
	if k.pos == stream.Self {
		return k.seg.Dir
	}
	return &k.seg.Entries[k.pos]
}

// blockOverhead is about what the matcher spends on a block besides its record.
const blockOverhead = 20

func (q *requests) requestData(k *task) (err error) {
	word, bit := int(k.index/64), uint64(1)<<(k.index%64)
	if word >= len(q.asked) {
		q.asked = append(q.asked, make([]uint64, word+1-len(q.asked))...)
	}
	k.kind, k.redo = taskFile, q.asked[word]&bit != 0
	k.appending, q.redone = q.o.Append && !k.redo, q.redone || k.redo
	q.asked[word] |= bit
	q.unsent.add(k.index)
	if k.head, err = q.readHead(); err != nil {
		return err
	}
	if q.conduit != nil {
		return q.conduit.forward(q, k)
	}
	if count := int64(k.head.Count); !k.appending && count > 0 {
		size := count * int64(k.head.RecordLen())
		if limit := q.o.MaxAlloc; limit > 0 && size+count*blockOverhead > limit {
			return exit.Baref(exit.Memory, "[sender] exceeded --max-alloc=%d setting (a signature of %d blocks)", limit, count)
		}
		if k.records = q.r.Append(make([]byte, 0, min(size, 1<<20)), int(size)); q.r.Err() != nil {
			return q.r.Err()
		}
	}
	// The task must be there before the answer is, and the request out before the queue is waited for.
	full := q.queue.push(k)
	err = q.toFS.Request(&stream.Request{Ref: stream.Ref{Seg: k.seg.Seq, Pos: k.pos}, Change: entry.IsTransfer, FD: -1})
	if full || len(k.records) > stream.MaxInline {
		q.idle()
		q.queue.awaitRoom()
	}
	return err
}

func (q *requests) message(tag wire.Tag, payload []byte) error {
	switch {
	case tag == wire.TagStored && q.o.RemoveSourceFiles && !q.o.DryRun:
		return q.stored(payload)
	case tag == wire.TagDeleted && !q.o.Server:
		name, dir := bytes.CutSuffix(payload, []byte{0})
		k := task{kind: taskDeletion, item: item{extra: q.textFromWire(name)}}
		if dir {
			k.pos = 1
		}
		q.push(&k)
		return nil
	}
	return q.commonMessage(tag, payload, func(_ report.Kind, text string) {
		q.push(&task{kind: taskText, item: item{extra: text}})
	})
}
