package wire

import (
	"encoding/binary"
	"io"
	"math"
	"sync"
)

// A Sink writes all of several buffers at once. It may change parts.
type Sink interface {
	WriteParts(parts [][]byte) error
}

// A Writer encodes one direction of a connection. Its first error is final, so a
// caller may check Err once per record. One goroutine at a time may write data;
// any may call Message, FlushMessages, KeepAlive and Farewell.
type Writer struct {
	// Compact selects the encodings of protocol 30 for Count, Size and Index.
	Compact bool
	// Record, if set, gets a copy of the data when it is flushed.
	Record io.Writer

	buf     []byte
	limit   int
	flushed int64
	muted   bool
	memory  indexMemory
	err     error

	queueMu sync.Mutex
	queue   []byte // whole frames, which go ahead of the buffered data

	sendMu  sync.Mutex
	dst     Sink
	framed  bool
	sendErr error
	spare   []byte
	header  [headerSize]byte
	parts   [4][]byte
}

// direct is the length from which data is sent from where it lies.
const direct = 64 << 10

// NewWriter returns a Writer that starts without frames.
func NewWriter(dst Sink) *Writer {
	return &Writer{dst: dst, buf: make([]byte, 0, bufferSize+direct), limit: bufferSize, memory: firstMemory}
}

// SetLimit makes the Writer flush once it holds n bytes, if that is sooner than otherwise.
func (w *Writer) SetLimit(n int) { w.limit = min(n, bufferSize) }

// Err returns the first error.
func (w *Writer) Err() error { return w.err }

// Offset returns how much data has been written.
func (w *Writer) Offset() int64 { return w.flushed + int64(len(w.buf)) }

// SetFramed flushes, and says whether later data goes in frames. Messages wait while it does not.
func (w *Writer) SetFramed(framed bool) {
	_ = w.Flush() // the error is kept
	w.sendMu.Lock()
	defer w.sendMu.Unlock()
	w.framed = framed
}

// SetMuted flushes, and says whether later data goes to Record alone.
func (w *Writer) SetMuted(muted bool) {
	_ = w.Flush() // the error is kept
	w.muted = muted
}

// Flush sends the messages and the data so far.
func (w *Writer) Flush() error { return w.flush(nil) }

func (w *Writer) flush(tail []byte) error {
	if w.Record != nil && w.err == nil {
		if _, w.err = w.Record.Write(w.buf); w.err == nil {
			_, w.err = w.Record.Write(tail)
		}
	}
	if w.err == nil && !w.muted {
		w.sendMu.Lock()
		w.err = w.send(w.buf, tail)
		w.sendMu.Unlock()
	}
	w.flushed += int64(len(w.buf) + len(tail))
	w.buf = w.buf[:0]
	return w.err
}

// send writes the queued messages and one frame. The caller holds sendMu.
func (w *Writer) send(data, tail []byte) error {
	parts := w.parts[:0]
	if w.framed {
		w.queueMu.Lock()
		w.queue, w.spare = w.spare[:0], w.queue
		w.queueMu.Unlock()
		if len(w.spare) > 0 {
			parts = append(parts, w.spare)
		}
	}
	if size := len(data) + len(tail); size > 0 {
		if w.framed {
			parts = append(parts, appendHeader(w.header[:0], TagData, size))
		}
		parts = append(parts, data, tail)
	}
	if len(parts) > 0 && w.sendErr == nil {
		w.sendErr = w.dst.WriteParts(parts)
	}
	return w.sendErr
}

// Message queues a frame, cut to MaxMessage, and returns the size of the queue. It never waits.
func (w *Writer) Message(tag Tag, payload string) int {
	payload = payload[:min(len(payload), MaxMessage)]
	w.queueMu.Lock()
	defer w.queueMu.Unlock()
	w.queue = append(appendHeader(w.queue, tag, len(payload)), payload...)
	return len(w.queue)
}

// MessageInt is Message for a payload of one Int.
func (w *Writer) MessageInt(tag Tag, v int32) int {
	w.queueMu.Lock()
	defer w.queueMu.Unlock()
	w.queue = binary.LittleEndian.AppendUint32(appendHeader(w.queue, tag, 4), uint32(v))
	return len(w.queue)
}

// FlushMessages sends the queued messages, and no data.
func (w *Writer) FlushMessages() error {
	w.sendMu.Lock()
	defer w.sendMu.Unlock()
	return w.send(nil, nil)
}

// KeepAlive sends an empty frame, unless there are no frames or a write is under way.
func (w *Writer) KeepAlive(dst io.Writer) {
	if !w.sendMu.TryLock() {
		return
	}
	defer w.sendMu.Unlock()
	if w.framed && w.sendErr == nil {
		_, w.sendErr = dst.Write(appendHeader(w.header[:0], TagData, 0))
	}
}

// Farewell sends the queued messages as the last of this direction, and reports whether they went.
func (w *Writer) Farewell() bool {
	w.sendMu.Lock()
	defer w.sendMu.Unlock()
	sent := w.send(nil, nil) == nil && w.framed
	w.sendErr = io.ErrClosedPipe
	return sent
}

func (w *Writer) spill() {
	if len(w.buf) >= w.limit {
		_ = w.Flush() // the error is kept
	}
}

// Write implements io.Writer.
func (w *Writer) Write(p []byte) (int, error) {
	n := len(p)
	for len(p) >= direct {
		part := min(len(p), bufferSize)
		_ = w.flush(p[:part]) // the error is kept
		p = p[part:]
	}
	w.Bytes(p)
	return n, w.err
}

// Bytes writes p.
func (w *Writer) Bytes(p []byte) {
	w.buf = append(w.buf, p...)
	w.spill()
}

// Text writes the bytes of s.
func (w *Writer) Text(s string) {
	w.buf = append(w.buf, s...)
	w.spill()
}

// Byte writes one byte.
func (w *Writer) Byte(b byte) { w.buf = append(w.buf, b) }

// Short writes two bytes.
func (w *Writer) Short(v uint16) { w.buf = binary.LittleEndian.AppendUint16(w.buf, v) }

// Int writes four bytes.
func (w *Writer) Int(v int32) { w.buf = binary.LittleEndian.AppendUint32(w.buf, uint32(v)) }

// Long writes an Int, or an Int of -1 and 64 bits.
func (w *Writer) Long(v int64) {
	if v >= 0 && v <= math.MaxInt32 {
		w.Int(int32(v))
		return
	}
	w.Int(-1)
	w.buf = binary.LittleEndian.AppendUint64(w.buf, uint64(v))
}

// Varint writes a 32-bit number in 1 to 5 bytes.
func (w *Writer) Varint(v int32) { w.buf = AppendVarint(w.buf, v) }

// AppendVarint appends what Varint writes.
func AppendVarint(b []byte, v int32) []byte { return appendVarying(b, uint64(uint32(v)), 1) }

// Varlong writes a 64-bit number in at least least bytes.
func (w *Writer) Varlong(v int64, least int) { w.buf = appendVarying(w.buf, uint64(v), least) }

func appendVarying(b []byte, v uint64, least int) []byte {
	ones, n := 0, least-1
	for v>>(8*n) >= 0x80>>ones {
		ones, n = ones+1, n+1
	}
	b = append(b, ^byte(0xFF>>ones)|byte(v>>(8*n)))
	return binary.LittleEndian.AppendUint64(b, v)[:len(b)+n]
}

// Count writes a Varint, or an Int in the older protocols.
func (w *Writer) Count(v int32) {
	if w.Compact {
		w.Varint(v)
	} else {
		w.Int(v)
	}
}

// Size writes a Varlong of at least three bytes, or a Long in the older protocols.
func (w *Writer) Size(v int64) {
	if w.Compact {
		w.Varlong(v, 3)
	} else {
		w.Long(v)
	}
}

// VString writes s, of up to 32767 bytes, after its length.
func (w *Writer) VString(s string) {
	if len(s) >= 0x80 {
		w.Byte(0x80 | byte(len(s)>>8))
	}
	w.Byte(byte(len(s)))
	w.Text(s)
}

// Index writes the number of an entry, or one of the Index constants.
func (w *Writer) Index(v int32) {
	w.spill()
	last := &w.memory.positive
	switch {
	case !w.Compact:
		w.Int(v)
		return
	case v == IndexDone:
		w.Byte(0)
		return
	case v < 0:
		w.Byte(0xFF)
		v, last = -v, &w.memory.negative
	}
	switch diff := int64(v) - int64(*last); {
	case diff > 0 && diff < 0xFE:
		w.Byte(byte(diff))
	case diff >= 0 && diff <= math.MaxInt16:
		w.buf = append(w.buf, 0xFE, byte(diff>>8), byte(diff))
	default:
		w.buf = append(w.buf, 0xFE, byte(v>>24)|0x80, byte(v), byte(v>>8), byte(v>>16))
	}
	*last = v
}
