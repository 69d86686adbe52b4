package wire

import (
	"encoding/binary"
	"io"
	"math/bits"

	"gorsync/internal/exit"
)

// A Reader decodes one direction of a connection. Its first error is final, and
// every later call yields zeros, so a caller may check Err once per record.
// It is not safe for concurrent use.
type Reader struct {
	// Compact selects the encodings of protocol 30 for Count, Size and Index.
	Compact bool
	// OnMessage gets each frame that is not data. The payload lasts for the call.
	OnMessage func(tag Tag, payload []byte) error
	// Record, if set, gets a copy of the data.
	Record io.Writer

	src      io.Reader
	buf      []byte
	data     []byte // ready to decode; it lies just before buf[pos]
	pos, end int    // of what has not been looked at
	framed   bool
	left     int // of the current frame, beyond data
	passed   int64
	memory   indexMemory
	err      error
	scratch  [8]byte
}

// NewReader returns a Reader that starts without frames.
func NewReader(src io.Reader) *Reader {
	return &Reader{src: src, buf: make([]byte, bufferSize), memory: firstMemory}
}

// Err returns the first error. The end of the input is io.EOF.
func (r *Reader) Err() error { return r.err }

// Fail records err unless there is an error already, and returns the first.
func (r *Reader) Fail(err error) error {
	if r.err == nil {
		r.err, r.data = err, nil
	}
	return r.err
}

// Offset returns how much data has been decoded.
func (r *Reader) Offset() int64 { return r.passed - int64(len(r.data)) }

// SetFramed says whether the next byte starts a frame or is plain data.
func (r *Reader) SetFramed(framed bool) {
	switch {
	case framed == r.framed:
	case r.framed && len(r.data)+r.left > 0:
		_ = r.Fail(exit.Errorf(exit.StreamIO, "the peer sent %d bytes too many in a frame", len(r.data)+r.left))
	default:
		r.pos -= len(r.data)
		r.passed -= int64(len(r.data))
		r.data, r.framed = nil, framed
	}
}

// need buffers at least n bytes that have not been looked at.
func (r *Reader) need(n int) bool {
	if r.end-r.pos < n {
		r.end, r.pos = copy(r.buf, r.buf[r.pos:r.end]), 0
	}
	for r.end-r.pos < n && r.err == nil {
		got, err := r.src.Read(r.buf[r.end:])
		if r.end += got; got == 0 && err != nil {
			r.err = err
		}
	}
	return r.err == nil
}

// fill waits for more data, and handles the messages in front of it.
func (r *Reader) fill() bool {
	for r.framed && r.left == 0 && r.need(headerSize) {
		header := binary.LittleEndian.Uint32(r.buf[r.pos:])
		r.pos += headerSize
		r.frame(int(header>>24)-tagBase, int(header&0xFFFFFF))
	}
	if !r.need(1) {
		return false
	}
	n := r.end - r.pos
	if r.framed {
		n = min(n, r.left)
		r.left -= n
	}
	r.data = r.buf[r.pos : r.pos+n]
	r.pos += n
	r.passed += int64(n)
	if r.Record != nil {
		if _, err := r.Record.Write(r.data); err != nil {
			_ = r.Fail(err)
		}
	}
	return r.err == nil
}

func (r *Reader) frame(tag, size int) {
	switch {
	case tag == int(TagData):
		r.left = size
	case tag < 0 || tag > int(TagNotSent) || r.OnMessage == nil:
		r.err = exit.Baref(exit.StreamIO, "unexpected tag %d", tag)
	case size > MaxMessage:
		r.err = exit.Baref(exit.StreamIO, "multiplexing overflow %d:%d", tag, size)
	case r.need(size):
		r.pos += size
		r.err = r.OnMessage(Tag(tag), r.buf[r.pos-size:r.pos])
	}
}

// Next returns between 1 and limit bytes, which last until the next call.
func (r *Reader) Next(limit int) ([]byte, error) {
	if len(r.data) == 0 && !r.fill() {
		return nil, r.err
	}
	n := min(limit, len(r.data))
	p := r.data[:n:n]
	r.data = r.data[n:]
	return p, nil
}

// Read implements io.Reader.
func (r *Reader) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, r.err
	}
	got, err := r.Next(len(p))
	return copy(p, got), err
}

// ReadByte implements io.ByteReader.
func (r *Reader) ReadByte() (byte, error) {
	b := r.Byte()
	return b, r.err
}

// Full fills p.
func (r *Reader) Full(p []byte) {
	for len(p) > 0 {
		n, err := r.Read(p)
		if err != nil {
			clear(p)
			return
		}
		p = p[n:]
	}
}

// Append reads n bytes onto b, which grows only as they arrive.
func (r *Reader) Append(b []byte, n int) []byte {
	for n > 0 && r.err == nil {
		p, _ := r.Next(n)
		b, n = append(b, p...), n-len(p)
	}
	return b
}

// Skip discards n bytes.
func (r *Reader) Skip(n int) {
	for n > 0 && r.err == nil {
		p, _ := r.Next(n)
		n -= len(p)
	}
}

// Until reads up to and including the byte end, and appends what came before it
// to b. It reports false if that is more than limit bytes, or on an error.
func (r *Reader) Until(b []byte, end byte, limit int) ([]byte, bool) {
	for ; ; limit-- {
		c := r.Byte()
		if r.err != nil || c == end || limit == 0 {
			return b, r.err == nil && c == end
		}
		b = append(b, c)
	}
}

// fixed returns the next n bytes, of which there are at most 8.
func (r *Reader) fixed(n int) []byte {
	if len(r.data) < n {
		r.Full(r.scratch[:n])
		return r.scratch[:n]
	}
	p := r.data[:n]
	r.data = r.data[n:]
	return p
}

// Byte reads one byte.
func (r *Reader) Byte() byte {
	if len(r.data) == 0 && !r.fill() {
		return 0
	}
	b := r.data[0]
	r.data = r.data[1:]
	return b
}

// Short reads two bytes.
func (r *Reader) Short() uint16 { return binary.LittleEndian.Uint16(r.fixed(2)) }

// Int reads four bytes.
func (r *Reader) Int() int32 { return int32(binary.LittleEndian.Uint32(r.fixed(4))) }

// Long reads an Int, or the 64 bits that follow an Int of -1.
func (r *Reader) Long() int64 {
	if v := r.Int(); v != -1 {
		return int64(v)
	}
	return int64(binary.LittleEndian.Uint64(r.fixed(8)))
}

// Varint reads a 32-bit number of 1 to 5 bytes.
func (r *Reader) Varint() int32 {
	first := r.Byte()
	if first < 0x80 {
		return int32(first)
	}
	return int32(r.varying(first, 1, 4))
}

// Varlong reads a 64-bit number of at least least bytes.
func (r *Reader) Varlong(least int) int64 { return int64(r.varying(r.Byte(), least, 8)) }

func (r *Reader) varying(first byte, least, most int) uint64 {
	ones := bits.LeadingZeros8(^first)
	n := least - 1 + ones
	if n > most {
		_ = r.Fail(exit.Errorf(exit.StreamIO, "the peer sent a number of %d bytes, over the limit of %d", n, most))
		return 0
	}
	v := uint64(first&(0x7F>>ones)) << (8 * n)
	for i, b := range r.fixed(n) {
		v |= uint64(b) << (8 * i)
	}
	return v
}

// Count reads a Varint, or an Int in the older protocols.
func (r *Reader) Count() int32 {
	if r.Compact {
		return r.Varint()
	}
	return r.Int()
}

// Size reads a Varlong of at least three bytes, or a Long in the older protocols.
func (r *Reader) Size() int64 {
	if r.Compact {
		return r.Varlong(3)
	}
	return r.Long()
}

// VString reads a string that follows a length of one or two bytes.
func (r *Reader) VString(limit int) string {
	n := int(r.Byte())
	if n >= 0x80 {
		n = n&0x7F<<8 | int(r.Byte())
	}
	if n > limit {
		_ = r.Fail(exit.Baref(exit.Protocol, "over-long vstring received (%d > %d)", n, limit))
	}
	return string(r.Append(nil, n))
}

// Index reads the number of an entry, or one of the Index constants.
func (r *Reader) Index() int32 {
	if !r.Compact {
		return r.Int()
	}
	b, last, sign := r.Byte(), &r.memory.positive, int32(1)
	switch b {
	case 0:
		return IndexDone
	case 0xFF:
		b, last, sign = r.Byte(), &r.memory.negative, -1
	}
	if b != 0xFE {
		*last += int32(b)
	} else if high, next := int32(r.Byte()), int32(r.Byte()); high < 0x80 {
		*last += high<<8 | next
	} else {
		*last = high&0x7F<<24 | next | int32(r.Short())<<8
	}
	if *last < 0 {
		_ = r.Fail(exit.Baref(exit.Protocol, "Invalid file index: %d", *last))
	}
	return sign * *last
}

// Forgive clears the error, for a caller that needs no more from the peer.
func (r *Reader) Forgive() { r.err = nil }
