package token

import (
	"io"

	"github.com/pierrec/lz4/v4"
)

const (
	lz4Input      = 16304 // the most that always compresses into one chunk
	lz4MaxDecoded = 32912 // the most that rsync accepts from one chunk
)

// An lz4Writer writes each chunk as an independent lz4 block.
type lz4Writer struct {
	out     *output
	c       *lz4.Compressor
	pending []byte
	block   []byte
}

func (l *lz4Writer) write(p []byte) error {
	for len(p) > 0 {
		n := min(len(p), lz4Input-len(l.pending))
		var err error
		if n == lz4Input {
			err = l.send(p[:n])
		} else if l.pending = append(l.pending, p[:n]...); len(l.pending) == lz4Input {
			err = l.flush()
		}
		if err != nil {
			return err
		}
		p = p[n:]
	}
	return nil
}

func (l *lz4Writer) flush() error {
	p := l.pending
	if len(p) == 0 {
		return nil
	}
	l.pending = p[:0]
	return l.send(p)
}

func (l *lz4Writer) send(p []byte) error {
	if l.c == nil {
		l.c, l.block = new(lz4.Compressor), make([]byte, lz4.CompressBlockBound(lz4Input))
	}
	n, err := l.c.CompressBlock(p, l.block)
	if err != nil {
		return err
	}
	return l.out.chunk(l.block[:n])
}

func (*lz4Writer) copied([]byte) {}
func (*lz4Writer) endFile()      {}

type lz4Reader struct{ block, data []byte }

func (l *lz4Reader) literals(in *chunkReader, out Target) error {
	if l.block == nil {
		l.block, l.data = make([]byte, maxChunk), make([]byte, lz4MaxDecoded)
	}
	for in.more() {
		block := l.block[:in.left]
		if _, err := io.ReadFull(in, block); err != nil {
			return corrupt("lz4", err)
		}
		n, err := lz4.UncompressBlock(block, l.data)
		if err != nil {
			return corrupt("lz4", err)
		}
		if n == 0 {
			continue
		}
		if err := out.Literal(l.data[:n]); err != nil {
			return err
		}
	}
	return nil
}
