package token

import (
	"errors"

	"github.com/klauspost/compress/zstd"

	"gorsync/internal/cores"
)

const (
	zstdMaxWindow  = 128 << 20 // what rsync asks for at level 22, and the most it accepts
	zstdMaxBlock   = 128 << 10
	zstdLongRun    = 3 << 20
	zstdMaxThreads = 8
)

// A zstdWriter flushes after each run. Short runs share one frame, so that each can refer to those
// before. Long ones are cut into parts that are compressed at once, which takes a frame of its own.
type zstdWriter struct {
	config Config
	spool  spool
	// long says that the run to come is long.
	long         bool
	serial, wide *zstd.Encoder
	open         *zstd.Encoder // the one whose frame is unfinished
}

// zstdOptions maps rsync's levels to the four that the library has.
func zstdOptions(c Config, threads int) []zstd.EOption {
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
		zstd.WithEncoderConcurrency(threads),
		zstd.WithConcurrentBlocks(threads > 1),
	}
}

func (z *zstdWriter) expect(size int64) { z.long = size >= zstdLongRun }

// threads is how many compress a long run. At the higher levels each takes tens of megabytes, so the user must ask.
func (z *zstdWriter) threads() int {
	n := z.config.Threads
	if n <= 0 && z.config.Level < 5 {
		n = zstdMaxThreads / 2
	}
	return min(n, zstdMaxThreads, cores.All())
}

// use makes the frame of the encoder that suits the run the open one.
func (z *zstdWriter) use() (err error) {
	slot, threads := &z.serial, 1
	if z.long && z.threads() > 1 {
		slot, threads = &z.wide, z.threads()
	}
	if z.open != nil && z.open == *slot {
		return nil
	}
	// A frame ends at the start of a run, since a reader that finds no data in its last block reads on.
	if z.open != nil {
		if err := errors.Join(z.open.Close(), z.spool.send(0, true)); err != nil {
			return err
		}
	}
	if *slot == nil {
		*slot, err = zstd.NewWriter(&z.spool, zstdOptions(z.config, threads)...)
	} else {
		(*slot).Reset(&z.spool)
	}
	z.open = *slot
	return err
}

func (z *zstdWriter) write(p []byte) error {
	if err := z.use(); err != nil {
		return err
	}
	return z.spool.feed(z.open, p, 0)
}

func (z *zstdWriter) flush() error {
	if err := z.open.Flush(); err != nil {
		return err
	}
	return z.spool.send(0, true)
}

func (*zstdWriter) copied([]byte) {}
func (z *zstdWriter) endFile()    { z.long = false }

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
