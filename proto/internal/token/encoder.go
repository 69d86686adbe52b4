package token

import (
	"encoding/binary"
	"fmt"
	"io"
)

// A compressor turns literal runs into chunks.
type compressor interface {
	write(p []byte) error
	flush() error        // ends a literal run
	copied(block []byte) // notes a block that the receiver takes from its basis
	endFile()
}

// An Encoder writes the token streams of a session, one file after another.
type Encoder struct {
	out  output
	comp compressor // nil for the plain stream

	inLiteral    bool
	first, count int32 // the run of blocks not written yet
	last         int32 // the last block written
}

// output writes the items of a stream.
type output struct {
	w       io.Writer
	scratch [7]byte
}

func (o *output) write(p []byte) error {
	_, err := o.w.Write(p)
	return err
}

func (o *output) int32(v int32) error {
	return o.write(binary.LittleEndian.AppendUint32(o.scratch[:0], uint32(v)))
}

func (o *output) chunk(p []byte) error {
	if err := o.write(append(o.scratch[:0], flagChunk|byte(len(p)>>8), byte(len(p)))); err != nil {
		return err
	}
	return o.write(p)
}

// NewEncoder returns an Encoder that makes many small writes to w, all from
// the calling goroutine. A compressor takes its memory at the first literal.
func NewEncoder(w io.Writer, c Config) (*Encoder, error) {
	e := &Encoder{out: output{w: w}}
	switch c.Method {
	case Plain:
	case Zlib, Zlibx:
		e.comp = &deflater{config: c, spool: spool{out: &e.out}}
	case Zstd:
		e.comp = &zstdWriter{config: c, spool: spool{out: &e.out}}
	case LZ4:
		e.comp = &lz4Writer{out: &e.out}
	default:
		return nil, fmt.Errorf("unknown compression method %d", c.Method)
	}
	return e, nil
}

// ExpectWhole says that the file to come is one literal run of about size bytes.
func (e *Encoder) ExpectWhole(size int64) {
	if z, ok := e.comp.(*zstdWriter); ok {
		z.expect(size)
	}
}

// Literal sends p as it is. It does not keep p.
func (e *Encoder) Literal(p []byte) error {
	if len(p) == 0 {
		return nil
	}
	if e.comp != nil {
		if err := e.writeRun(); err != nil {
			return err
		}
		e.inLiteral = true
		return e.comp.write(p)
	}
	for len(p) > 0 {
		n := min(len(p), maxPlainLiteral)
		if err := e.out.int32(int32(n)); err != nil {
			return err
		}
		if err := e.out.write(p[:n]); err != nil {
			return err
		}
		p = p[n:]
	}
	return nil
}

// Copy sends a reference to a basis block, whose content is data.
func (e *Encoder) Copy(block int32, data []byte) error {
	if e.comp == nil {
		return e.out.int32(-block - 1)
	}
	if err := e.endLiteral(); err != nil {
		return err
	}
	e.comp.copied(data)
	// A run is cut short now and then, so that the receiver works meanwhile.
	if e.count > 0 && block-e.count == e.first && e.count <= maxFurther && int64(e.count)*int64(len(data)) < maxRunBytes {
		e.count++
		return nil
	}
	err := e.writeRun()
	e.first, e.count = block, 1
	return err
}

// End ends the file. The caller writes the whole-file sum next.
func (e *Encoder) End() error {
	if e.comp == nil {
		return e.out.int32(0)
	}
	if err := e.endLiteral(); err != nil {
		return err
	}
	if err := e.writeRun(); err != nil {
		return err
	}
	e.last = 0
	e.comp.endFile()
	return e.out.write(append(e.out.scratch[:0], flagEnd))
}

func (e *Encoder) endLiteral() error {
	if !e.inLiteral {
		return nil
	}
	e.inLiteral = false
	return e.comp.flush()
}

func (e *Encoder) writeRun() error {
	if e.count == 0 {
		return nil
	}
	item, further := e.out.scratch[:0], e.count-1
	relative, absolute := byte(flagRelative), byte(flagBlock)
	if further > 0 {
		relative, absolute = flagRelRun, flagRun
	}
	if d := e.first - e.last; d >= 0 && d <= flagNumber {
		item = append(item, relative|byte(d))
	} else {
		item = binary.LittleEndian.AppendUint32(append(item, absolute), uint32(e.first))
	}
	if further > 0 {
		item = binary.LittleEndian.AppendUint16(item, uint16(further))
	}
	e.last, e.count = e.first+further, 0
	return e.out.write(item)
}
