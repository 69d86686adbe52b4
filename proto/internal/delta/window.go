package delta

import (
	"errors"
	"io"
	"syscall"

	"gorsync/internal/checksum"
)

// readSize keeps data in the second-level cache from the read to its last use.
const readSize = 256 << 10

// A window is the part of the file that is in memory. It only moves forward,
// and sums each byte as it comes in, so the sum is of the very bytes that are
// matched and sent even if the file changes meanwhile.
type window struct {
	hash *checksum.Hasher
	src  io.ReaderAt
	size int64
	err  error

	inline []byte // the whole file, if src is nil
	buf    []byte
	data   []byte // the file from base on
	base   int64
}

func (w *window) open(j Job) {
	w.hash.Reset()
	w.src, w.inline, w.size, w.err = j.Src, j.Data, max(j.Size, 0), nil
	if j.Src == nil {
		w.size = int64(len(j.Data))
	}
	w.skip(0)
}

func (w *window) close() { w.src, w.inline, w.data = nil, nil, nil }

// skip starts the window at pos, leaving all before it out of the sum.
func (w *window) skip(pos int64) { w.base, w.data = pos, nil }

func (w *window) end() int64 { return w.base + int64(len(w.data)) }

func (w *window) from(pos int64) []byte { return w.data[pos-w.base:] }

// load drops all before pos and reads until at least n bytes, or all that is
// left, are there. It reads no less than it moves, so moving costs linear time.
func (w *window) load(pos int64, n int) {
	kept := w.from(pos)
	size := int(min(int64(max(n, len(kept)+max(readSize, len(kept)/2))), w.size-pos))
	if w.src == nil {
		w.data = w.inline[pos:][:size]
	} else {
		if size > len(w.buf) {
			w.buf = make([]byte, min(int64(size+size/8), w.size))
		}
		w.data = w.buf[:size]
		copy(w.data, kept)
		w.read(w.data[len(kept):], pos+int64(len(kept)))
	}
	w.base = pos
	w.hash.Add(w.data[len(kept):])
}

func (w *window) read(p []byte, off int64) {
	n, err := w.src.ReadAt(p, off)
	if n == len(p) {
		return
	}
	clear(p[max(n, 0):])
	if err == nil || errors.Is(err, io.EOF) {
		err = syscall.ENODATA
	}
	if w.err == nil {
		w.err = err
	}
}
