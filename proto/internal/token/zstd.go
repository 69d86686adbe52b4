package token

import (
	"github.com/klauspost/compress/zstd"
)

const (
	zstdMaxWindow = 128 << 20 // what rsync asks for at level 22, and the most it accepts
	zstdMaxBlock  = 128 << 10
)

// A zstdWriter writes one endless frame per session, flushed after each run.
type zstdWriter struct {
	config Config
	spool  spool
	w      *zstd.Encoder
}

// zstdOptions maps rsync's levels to the four that the library has.
func zstdOptions(c Config) []zstd.EOption {
	level, window := zstd.SpeedDefault, 2<<20
	switch {
	case c.Level >= 10:
		level, window = zstd.SpeedBestCompression, 8<<20
	case c.Level >= 5:
		level, window = zstd.SpeedBetterCompression, 4<<20
	case c.Level < 3 && c.Level != 0:
		level, window = zstd.SpeedFastest, 1<<20
	}
	return []zstd.EOption{
		zstd.WithEncoderLevel(level),
		zstd.WithWindowSize(window),
		zstd.WithEncoderCRC(false),
		zstd.WithEncoderConcurrency(1 + min(max(c.Threads, 0), 1)),
	}
}

func (z *zstdWriter) write(p []byte) (err error) {
	if z.w == nil {
		if z.w, err = zstd.NewWriter(&z.spool, zstdOptions(z.config)...); err != nil {
			return err
		}
	}
	return z.spool.feed(z.w, p, 0)
}

func (z *zstdWriter) flush() error {
	if err := z.w.Flush(); err != nil {
		return err
	}
	return z.spool.send(0, true)
}

func (*zstdWriter) copied([]byte) {}
func (*zstdWriter) endFile()      {}

// A zstdReader decodes a session's frame. With a concurrency of 1 the library
// does not read ahead, and each Read decodes exactly one block.
type zstdReader struct {
	r   *zstd.Decoder
	buf []byte
}

func (z *zstdReader) literals(in *chunkReader, out Target) (err error) {
	if z.r == nil {
		z.r, err = zstd.NewReader(in, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(zstdMaxWindow))
		if err != nil {
			return corrupt("zstd", err)
		}
		z.buf = make([]byte, zstdMaxBlock+1)
	}
	for in.more() {
		n, err := z.r.Read(z.buf)
		if err != nil {
			return corrupt("zstd", err)
		}
		if err := out.Literal(z.buf[:n]); err != nil {
			return err
		}
	}
	return nil
}
