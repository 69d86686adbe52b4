package stream

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sync"

	"gorsync/internal/checksum"
	"gorsync/internal/entry"
	"gorsync/internal/ipc"
	"gorsync/internal/report"
)

// Each record in a batch starts with one of these.
const (
	tagMark = iota + 1
	tagSegment
	tagEntry
	tagXattr
	tagSegmentEnd
	tagIDName
	tagTroubled
	tagRequest
	tagSums
	tagContent
	tagValue
	tagValuesEnd
	tagBegin
	tagLiteral
	tagCopy
	tagEnd
	tagNotSent
	tagStored
	tagDeleted
	tagNames
	tagNote
	tagFinished
)

// fixedSize is more than the numbers of any one record take.
const fixedSize = 192

// maxBatchFDs keeps the descriptors in flight few, for processes with a low limit.
const maxBatchFDs = 8

// A Writer sends messages. It is safe for concurrent use. It buffers, so call
// Flush before waiting for anything. Its first error is final: every later
// call returns it too.
type Writer struct {
	mu      sync.Mutex
	out     outlet
	err     error
	entries int64 // listed so far
}

func newWriter(sock *ipc.Socket, slots []byte) *Writer {
	w := &Writer{out: outlet{sock: sock, slots: slots}}
	for slot := slotCount - 1; slot >= 0 && slots != nil; slot-- {
		w.out.free = append(w.out.free, byte(slot))
	}
	return w
}

// BeforeEachBatch has f run before the reader can see a batch. It must not use w. Call it before the first message.
func (w *Writer) BeforeEachBatch(f func()) { w.out.before = f }

// Flush sends what is buffered.
func (w *Writer) Flush() error { return w.FlushAbove(0) }

// FlushAbove sends what is buffered if that is more than n bytes.
func (w *Writer) FlushAbove(n int) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.err == nil && len(w.out.buf) > n {
		w.err = w.out.flush()
	}
	return w.err
}

// record adds one record with up to size bytes besides its numbers. The caller holds mu.
func (w *Writer) record(tag byte, size int, fields func(b []byte) []byte) {
	if w.err == nil && size > slotSize-fixedSize {
		w.err = Violation("a message of %d bytes", size)
	}
	if w.err == nil {
		w.err = w.out.room(size + fixedSize)
	}
	if w.err == nil {
		w.out.buf = fields(append(w.out.buf, tag))
	}
}

func (w *Writer) send(tag byte, size int, fields func(b []byte) []byte) error {
	return w.sendFD(tag, size, -1, fields)
}

func (w *Writer) sendFD(tag byte, size, fd int, fields func(b []byte) []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.record(tag, size, fields); w.err != nil || fd < 0 {
		ipc.CloseAll(fd)
		return w.err
	}
	if w.out.fds = append(w.out.fds, fd); len(w.out.fds) == maxBatchFDs {
		w.err = w.out.flush()
	}
	return w.err
}

func appendRef(b []byte, r Ref) []byte { return ipc.AppendInt(ipc.AppendUint(b, r.Seg), r.Pos) }

func appendHead(b []byte, h checksum.Head) []byte {
	for _, v := range [...]int32{h.Count, h.BlockLen, h.SumLen, h.Remainder} {
		b = ipc.AppendInt(b, v)
	}
	return b
}

// Mark sends m.
func (w *Writer) Mark(m Mark) error {
	return w.send(tagMark, 0, func(b []byte) []byte { return ipc.AppendUint(b, m) })
}

// Segment sends s. It reads Parent, Entries and Trouble, and Dir if it is named ".".
func (w *Writer) Segment(s *Segment) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.entries += int64(len(s.Entries))
	noteList(w.entries)
	w.record(tagSegment, 0, func(b []byte) []byte { return ipc.AppendInt(appendRef(b, s.Parent), len(s.Entries)) })
	if s.Dir != nil && s.Dir.Name == "." {
		w.entry(s.Dir)
	}
	for i := range s.Entries {
		w.entry(&s.Entries[i])
	}
	w.record(tagSegmentEnd, 0, func(b []byte) []byte { return ipc.AppendUint(b, s.Trouble) })
	return w.err
}

func (w *Writer) entry(e *entry.Entry) {
	more := e.Rare()
	size := len(e.Name) + len(more.Target) + len(more.Sum) + aclSize(more.Access) + aclSize(more.Default)
	w.record(tagEntry, size, func(b []byte) []byte {
		b = ipc.AppendInt(ipc.AppendBytes(b, e.Name), e.Size)
		b = ipc.AppendInt(ipc.AppendInt(b, e.MTime), e.Nsec)
		for _, v := range [...]uint32{e.Mode, e.UID, e.GID, e.Link, uint32(e.Flags)} {
			b = ipc.AppendUint(b, v)
		}
		if b = ipc.AppendBool(b, e.More != nil); e.More == nil {
			return b
		}
		b = ipc.AppendBytes(ipc.AppendBytes(b, more.Target), more.Sum)
		b = ipc.AppendInt(ipc.AppendUint(ipc.AppendUint(b, more.Major), more.Minor), more.ATime)
		return appendACL(appendACL(b, more.Access), more.Default)
	})
	for _, x := range more.Xattrs {
		w.record(tagXattr, len(x.Name)+len(x.Value)+len(x.Digest), func(b []byte) []byte {
			b = ipc.AppendUint(ipc.AppendBytes(b, x.Name), x.Size)
			return ipc.AppendBytes(ipc.AppendBytes(b, x.Value), x.Digest)
		})
	}
}

func aclSize(a *entry.ACL) int {
	if a == nil {
		return 0
	}
	return 8 * len(a.Named)
}

func appendACL(b []byte, a *entry.ACL) []byte {
	if b = ipc.AppendBool(b, a != nil); a == nil {
		return b
	}
	for _, perm := range [...]uint8{a.Owner, a.Group, a.Mask, a.Other} {
		b = ipc.AppendUint(b, perm)
	}
	b = ipc.AppendUint(b, uint64(len(a.Named)))
	for _, ace := range a.Named {
		b = ipc.AppendUint(ipc.AppendBool(ipc.AppendUint(b, ace.ID), ace.Group), ace.Perm)
	}
	return b
}

// IDName sends m.
func (w *Writer) IDName(m IDName) error {
	return w.send(tagIDName, len(m.Name), func(b []byte) []byte {
		return ipc.AppendBytes(ipc.AppendUint(ipc.AppendBool(b, m.Group), m.ID), m.Name)
	})
}

// Troubled sends a Troubled message.
func (w *Writer) Troubled(t entry.Trouble) error {
	return w.send(tagTroubled, 0, func(b []byte) []byte { return ipc.AppendUint(b, t) })
}

// Request sends m.
func (w *Writer) Request(m *Request) error {
	return w.sendFD(tagRequest, len(m.Extra)+5*len(m.Want), m.FD, func(b []byte) []byte {
		b = ipc.AppendUint(ipc.AppendUint(appendRef(b, m.Ref), m.Change), m.Basis)
		b = appendHead(ipc.AppendBytes(b, m.Extra), m.Head)
		b = ipc.AppendBool(ipc.AppendBool(ipc.AppendBool(b, m.Bare), m.Redo), m.FD >= 0)
		b = ipc.AppendUint(b, uint64(len(m.Want)))
		for _, i := range m.Want {
			b = ipc.AppendInt(b, i)
		}
		return b
	})
}

// Sums sends up to MaxInline bytes of block records.
func (w *Writer) Sums(records []byte) error {
	return w.send(tagSums, len(records), func(b []byte) []byte { return ipc.AppendBytes(b, records) })
}

// ContentFD answers a request with a descriptor, and closes it.
func (w *Writer) ContentFD(r Ref, size int64, fd int) error {
	return w.sendFD(tagContent, 0, fd, func(b []byte) []byte {
		return ipc.AppendInt(ipc.AppendBool(appendRef(b, r), true), size)
	})
}

// ContentInline answers a request with up to limit bytes, at most MaxInline,
// which fill reads straight into the batch. If fill returns a negative length,
// nothing is sent.
func (w *Writer) ContentInline(r Ref, limit int, fill func(p []byte) int) error {
	return w.send(tagContent, limit, func(b []byte) []byte {
		before := len(b) - 1
		b = slices.Grow(ipc.AppendBool(appendRef(b, r), false), 4+limit)
		n := fill(b[len(b)+4 : len(b)+4+limit])
		if n < 0 {
			return b[:before]
		}
		b = binary.LittleEndian.AppendUint32(b, uint32(n))
		return b[:len(b)+n]
	})
}

// Value sends m.
func (w *Writer) Value(m Value) error {
	return w.send(tagValue, len(m.Data), func(b []byte) []byte {
		return ipc.AppendBytes(ipc.AppendInt(appendRef(b, m.Ref), m.Index), m.Data)
	})
}

func (w *Writer) ref(tag byte, r Ref) error {
	return w.send(tag, 0, func(b []byte) []byte { return appendRef(b, r) })
}

// ValuesEnd sends a ValuesEnd message.
func (w *Writer) ValuesEnd(r Ref) error { return w.ref(tagValuesEnd, r) }

// NotSent sends a NotSent message.
func (w *Writer) NotSent(r Ref) error { return w.ref(tagNotSent, r) }

// Stored sends a Stored message that does not identify the file.
func (w *Writer) Stored(r Ref) error { return w.StoredAs(Stored{Ref: r}) }

// StoredAs sends m.
func (w *Writer) StoredAs(m Stored) error {
	return w.send(tagStored, 0, func(b []byte) []byte { return ipc.AppendUint(ipc.AppendUint(appendRef(b, m.Ref), m.Dev), m.Ino) })
}

// Begin sends m.
func (w *Writer) Begin(m Begin) error {
	return w.send(tagBegin, 0, func(b []byte) []byte { return appendHead(appendRef(b, m.Ref), m.Head) })
}

// Literal sends data of any length. Data that directly follows other data in a
// batch joins its message, so that the destination writes it in one piece.
func (w *Writer) Literal(data []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	for len(data) > 0 && w.err == nil {
		o := &w.out
		if o.literalEnd == 0 || o.literalEnd != len(o.buf) || len(o.buf) == slotSize {
			w.record(tagLiteral, min(len(data), shortBatch), func(b []byte) []byte { return append(b, 0, 0, 0, 0) })
			if w.err != nil {
				break
			}
			o.literalStart = len(o.buf)
		}
		n := min(len(data), slotSize-len(o.buf))
		o.buf, data = append(o.buf, data[:n]...), data[n:]
		o.literalEnd = len(o.buf)
		binary.LittleEndian.PutUint32(o.buf[o.literalStart-4:], uint32(o.literalEnd-o.literalStart))
	}
	return w.err
}

// Copy sends a Copy message.
func (w *Writer) Copy(block, count int32) error {
	return w.send(tagCopy, 0, func(b []byte) []byte { return ipc.AppendInt(ipc.AppendInt(b, block), count) })
}

// End sends m.
func (w *Writer) End(m End) error {
	return w.send(tagEnd, len(m.Sum), func(b []byte) []byte { return ipc.AppendInt(ipc.AppendBytes(b, m.Sum), m.Bytes) })
}

// Deleted sends m.
func (w *Writer) Deleted(m Deleted) error {
	return w.send(tagDeleted, len(m.Path), func(b []byte) []byte { return ipc.AppendBool(ipc.AppendBytes(b, m.Path), m.Dir) })
}

// Names sends any number of names, each of at most entry.MaxPath bytes.
func (w *Writer) Names(names []string) error {
	for part := range slices.Chunk(names, 64) {
		size := 0
		for _, name := range part {
			if len(name) > entry.MaxPath {
				return fmt.Errorf("a name in the --files-from list is %d bytes, over the limit of %d", len(name), entry.MaxPath)
			}
			size += len(name) + 2
		}
		err := w.send(tagNames, size, func(b []byte) []byte {
			b = ipc.AppendUint(b, uint64(len(part)))
			for _, name := range part {
				b = ipc.AppendBytes(b, name)
			}
			return b
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Note sends a Note message.
func (w *Writer) Note(kind report.Kind, text string) error {
	text = text[:min(len(text), MaxText)]
	return w.send(tagNote, len(text), func(b []byte) []byte { return ipc.AppendBytes(ipc.AppendUint(b, kind), text) })
}

// Finished sends m.
func (w *Writer) Finished(m Finished) error {
	return w.send(tagFinished, 0, func(b []byte) []byte {
		for _, n := range m.Deleted {
			b = ipc.AppendInt(b, n)
		}
		return b
	})
}
