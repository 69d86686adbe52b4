package token

import (
	"bufio"
	"errors"
	"io"

	"github.com/klauspost/compress/flate"
)

const (
	// syncMarker ends every flush of a deflate stream, and is not sent.
	syncMarker = "\x00\x00\xff\xff"
	// runTrailer adds an empty final block, so that the reader stops cleanly.
	runTrailer = syncMarker + "\x01" + syncMarker
)

// A deflater writes one raw deflate stream per file.
type deflater struct {
	config Config
	spool  spool
	w      *flate.Writer
	inFile bool    // w has seen this file's earlier data
	unseen history // blocks copied since the last literal
}

func (d *deflater) write(p []byte) error {
	if err := d.catchUp(); err != nil {
		return err
	}
	return d.spool.feed(d.w, p, len(syncMarker))
}

// catchUp gives the compressor the history that the receiver has by now.
func (d *deflater) catchUp() (err error) {
	if d.w == nil {
		if d.w, err = flate.NewWriter(&d.spool, min(max(d.config.Level, 0), 9)); err != nil {
			return err
		}
	}
	unseen := d.unseen.bytes()
	d.unseen.reset()
	if !d.inFile || len(unseen) == historySize {
		d.inFile = true
		d.w.ResetDict(&d.spool, unseen)
		return nil
	}
	if len(unseen) == 0 {
		return nil
	}
	// The window can only be extended by compressing; that output is dropped.
	if _, err = d.w.Write(unseen); err == nil {
		err = d.w.Flush()
	}
	d.spool.buf = d.spool.buf[:0]
	return err
}

func (d *deflater) flush() error {
	if err := d.w.Flush(); err != nil {
		return err
	}
	return d.spool.send(len(syncMarker), true)
}

func (d *deflater) copied(block []byte) {
	if d.config.Method == Zlib {
		d.unseen.addBlock(block, d.config.OldHistory)
	}
}

func (d *deflater) endFile() {
	d.inFile = false
	d.unseen.reset()
}

// An inflater decodes each literal run as a stream with a preset history.
type inflater struct {
	history history
	run     closedRun
	in      *bufio.Reader // flate has a fast path for this type
	r       io.ReadCloser
	buf     []byte
}

// A closedRun is a literal run followed by runTrailer.
type closedRun struct {
	chunks  *chunkReader
	trailer string
}

func (c *closedRun) Read(p []byte) (int, error) {
	if c.chunks.more() {
		return c.chunks.Read(p)
	}
	if c.trailer == "" || c.chunks.err != nil {
		return 0, io.EOF
	}
	n := copy(p, c.trailer)
	c.trailer = c.trailer[n:]
	return n, nil
}

func (f *inflater) literals(in *chunkReader, out Target) error {
	f.run = closedRun{in, runTrailer}
	if f.r == nil {
		f.in = bufio.NewReaderSize(&f.run, maxChunk)
		f.r = flate.NewReader(f.in)
		f.buf = make([]byte, historySize)
	}
	f.in.Reset(&f.run)
	if err := f.r.(flate.Resetter).Reset(f.in, f.history.bytes()); err != nil {
		return corrupt("zlib", err)
	}
	for {
		n, err := f.r.Read(f.buf)
		if err != nil && err != io.EOF {
			return corrupt("zlib", err)
		}
		if n > 0 {
			f.history.add(f.buf[:n])
			if err := out.Literal(f.buf[:n]); err != nil {
				return err
			}
		}
		if err == io.EOF {
			if f.run.trailer != "" || f.in.Buffered() > 0 {
				return corrupt("zlib", errors.New("decompressor lost sync"))
			}
			return nil
		}
	}
}
