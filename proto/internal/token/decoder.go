package token

import (
	"errors"
	"io"

	"gorsync/internal/checksum"
	"gorsync/internal/exit"
)

const (
	maxRunBytes = 4 << 20   // consecutive blocks are merged up to this size
	maxPiece    = 256 << 10 // literal data is handed on in pieces up to this size
)

// A Source is the buffered connection.
type Source interface {
	io.Reader
	io.ByteReader
	// Next returns 1 to max bytes from its buffer, valid until the next call.
	Next(max int) ([]byte, error)
}

// A Target rebuilds a file.
type Target interface {
	// Literal takes data that is valid only during the call.
	Literal(p []byte) error
	// Copy takes a run of blocks that all lie within the head.
	Copy(block, count int32) error
}

// A decompressor decodes one literal run, to its end. Errors of out come back
// as they are, and its own through [corrupt].
type decompressor interface {
	literals(in *chunkReader, out Target) error
}

// A Decoder reads the token streams of a session, one file after another.
// Its memory is fixed, but for a zstd window of at most 128 MiB.
type Decoder struct {
	src     Source
	config  Config
	chunks  chunkReader
	decomp  decompressor
	inflate *inflater // decomp, for Zlib and Zlibx

	head         checksum.Head
	basis        io.ReaderAt
	out          Target
	first, count int32 // the run of blocks not handed on yet
}

// NewDecoder returns a Decoder. It takes its buffers at the first literal.
func NewDecoder(r Source, c Config) *Decoder {
	d := &Decoder{src: r, config: c, chunks: chunkReader{src: r}}
	switch c.Method {
	case Zlib, Zlibx:
		d.inflate = new(inflater)
		d.decomp = d.inflate
	case Zstd:
		d.decomp = new(zstdReader)
	case LZ4:
		d.decomp = new(lz4Reader)
	}
	return d
}

// File decodes one file's tokens, up to and including its end token. The head
// must have been checked. Only Zlib reads the basis, each run before out gets
// it; where it is nil or unreadable zeros stand in, and the file's sum fails.
// After an error the Decoder is of no further use.
func (d *Decoder) File(h checksum.Head, basis io.ReaderAt, out Target) error {
	d.head, d.basis, d.out, d.count = h, basis, out, 0
	var err error
	if d.decomp == nil {
		err = d.plain()
	} else {
		err = d.compressed()
	}
	if err == nil {
		err = d.flushRun()
	}
	d.basis, d.out = nil, nil
	return err
}

func (d *Decoder) plain() error {
	for {
		v, err := d.number(4)
		switch {
		case err != nil || v == 0:
			return err
		case v < 0:
			err = d.blocks(int64(-(v + 1)), 1)
		default:
			err = d.plainLiteral(int(v))
		}
		if err != nil {
			return err
		}
	}
}

func (d *Decoder) plainLiteral(n int) error {
	if err := d.flushRun(); err != nil {
		return err
	}
	for n > 0 {
		p, err := d.src.Next(min(n, maxPiece))
		if err != nil {
			return cut(err)
		}
		if err := d.out.Literal(p); err != nil {
			return err
		}
		n -= len(p)
	}
	return nil
}

func (d *Decoder) compressed() error {
	if d.inflate != nil {
		d.inflate.history.reset()
	}
	var last int64
	for {
		flag, err := d.src.ReadByte()
		if err != nil {
			return cut(err)
		}
		if flag&flagKind == flagChunk {
			if flag, err = d.literalRun(flag); err != nil {
				return err
			}
		}
		if flag == flagEnd {
			return nil
		}
		first, count, err := d.reference(flag, last)
		if err != nil {
			return err
		}
		if err := d.blocks(first, count); err != nil {
			return err
		}
		last = first + count - 1
	}
}

// literalRun decodes the chunks from flag on, and returns the flag after them.
func (d *Decoder) literalRun(flag byte) (byte, error) {
	if err := d.flushRun(); err != nil {
		return 0, err
	}
	d.chunks.start(flag)
	err := d.decomp.literals(&d.chunks, d.out)
	if d.chunks.err != nil {
		return 0, cut(d.chunks.err)
	}
	return d.chunks.flag, err
}

// reference reads the rest of an item that names blocks.
func (d *Decoder) reference(flag byte, last int64) (first, count int64, err error) {
	switch {
	case flag >= flagRelative:
		first = last + int64(flag&flagNumber)
	case flag == flagBlock || flag == flagRun:
		v, err := d.number(4)
		if err != nil {
			return 0, 0, err
		}
		if v < 0 {
			return 0, 0, badToken()
		}
		first = int64(v)
	default:
		return 0, 0, exit.Errorf(exit.Protocol, "invalid flag %#02x in compressed stream", flag)
	}
	if flag != flagRun && flag < flagRelRun {
		return first, 1, nil
	}
	further, err := d.number(2)
	if err == nil && further == 0 {
		err = badToken()
	}
	return first, int64(further) + 1, err
}

// blocks checks a run of blocks and adds it to the pending one.
func (d *Decoder) blocks(first, count int64) error {
	if limit := int64(d.head.Count); first+count > limit {
		return exit.Baref(exit.Protocol, "Invalid block index %d (count=%d) [receiver]", max(first, limit), limit)
	}
	most := max(1, maxRunBytes/max(1, d.head.BlockLen))
	for block, left := int32(first), int32(count); left > 0; {
		if d.count == most || block != d.first+d.count {
			if err := d.flushRun(); err != nil {
				return err
			}
		}
		if d.count == 0 {
			d.first = block
		}
		n := min(left, most-d.count)
		d.count, block, left = d.count+n, block+n, left-n
	}
	return nil
}

func (d *Decoder) flushRun() error {
	count := d.count
	if count == 0 {
		return nil
	}
	d.count = 0
	if d.config.Method == Zlib {
		d.inflate.history.addRun(d.basis, d.head, d.first, count, d.config.OldHistory)
	}
	return d.out.Copy(d.first, count)
}

// number reads a little-endian number of 2 or 4 bytes.
func (d *Decoder) number(size int) (int32, error) {
	var v uint32
	for got := 0; got < size; {
		p, err := d.src.Next(size - got)
		if err != nil {
			return 0, cut(err)
		}
		for _, b := range p {
			v |= uint32(b) << (8 * got)
			got++
		}
	}
	return int32(v), nil
}

func badToken() error {
	return exit.Baref(exit.Protocol, "invalid token number in compressed stream")
}

func corrupt(format string, err error) error {
	return exit.Errorf(exit.StreamIO, "the %s data of a file is damaged: %w", format, err)
}

// cut gives a bare end of input its exit code. Other errors of the source pass.
func cut(err error) error {
	if _, coded := errors.AsType[*exit.Error](err); !coded && (errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)) {
		return exit.Errorf(exit.StreamIO, "the stream ends inside a file's data: %w", io.ErrUnexpectedEOF)
	}
	return err
}
