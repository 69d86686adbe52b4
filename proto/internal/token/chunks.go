package token

import (
	"io"
	"sync"
)

// feedSize is how much a compressor is given before its output is sent on.
const feedSize = 128 << 10

// A spool collects a compressor's output, which may come from any goroutine,
// and cuts it into chunks on the caller's.
type spool struct {
	out *output
	mu  sync.Mutex
	buf []byte
}

func (s *spool) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.buf = append(s.buf, p...)
	return len(p), nil
}

// feed compresses p with w, and sends full chunks but for the last hold bytes.
func (s *spool) feed(w io.Writer, p []byte, hold int) error {
	for len(p) > 0 {
		n := min(len(p), feedSize)
		if _, err := w.Write(p[:n]); err != nil {
			return err
		}
		if err := s.send(hold, false); err != nil {
			return err
		}
		p = p[n:]
	}
	return nil
}

// send writes what has been collected, except the last hold bytes. At the end
// of a run it drops those; before, it keeps them and any part of a chunk.
func (s *spool) send(hold int, end bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	rest := s.buf
	for len(rest)-hold >= maxChunk || end && len(rest) > hold {
		n := min(len(rest)-hold, maxChunk)
		if err := s.out.chunk(rest[:n]); err != nil {
			return err
		}
		rest = rest[n:]
	}
	if end {
		rest = nil
	}
	if len(rest) < len(s.buf) {
		s.buf = append(s.buf[:0], rest...)
	}
	return nil
}

// A chunkReader reads the data of one literal run: adjacent chunks. It ends at
// the first byte that starts no chunk, and keeps that byte in flag.
type chunkReader struct {
	src   Source
	left  int // unread bytes of the current chunk
	ended bool
	flag  byte
	err   error // the source's own failure, which a decompressor may disguise
}

// start begins a run whose first byte has been read.
func (c *chunkReader) start(flag byte) {
	c.ended = false
	c.open(flag)
}

func (c *chunkReader) open(flag byte) {
	var low byte
	if low, c.err = c.src.ReadByte(); c.err == nil {
		c.left = int(flag&flagNumber)<<8 | int(low)
	}
}

// more reports whether the run has unread data.
func (c *chunkReader) more() bool {
	for c.left == 0 && !c.ended && c.err == nil {
		if c.flag, c.err = c.src.ReadByte(); c.err != nil {
			break
		}
		if c.ended = c.flag&flagKind != flagChunk; !c.ended {
			c.open(c.flag)
		}
	}
	return c.left > 0 && c.err == nil
}

func (c *chunkReader) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	if !c.more() {
		return 0, io.EOF
	}
	var n int
	n, c.err = c.src.Read(p[:min(len(p), c.left)])
	c.left -= n
	return n, c.err
}
