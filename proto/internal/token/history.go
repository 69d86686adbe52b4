package token

import (
	"io"
	"slices"

	"gorsync/internal/checksum"
)

const (
	historySize = 32 << 10
	// Below protocol 31 a block enters the history in pieces of this size,
	// each taken from the block's start. Both sides must make that mistake.
	oldPiece = 65535
)

// A history holds the last bytes that deflate may refer back to.
type history struct{ buf []byte }

func (h *history) reset() { h.buf = h.buf[:0] }

func (h *history) bytes() []byte { return h.buf[max(0, len(h.buf)-historySize):] }

// extend adds room for the last of n new bytes, and returns it.
func (h *history) extend(n int64) []byte {
	size := int(min(n, historySize))
	if size == historySize {
		h.reset()
	} else if len(h.buf)+size > 4*historySize {
		h.buf = append(h.buf[:0], h.bytes()...)
	}
	h.buf = slices.Grow(h.buf, size)[:len(h.buf)+size]
	return h.buf[len(h.buf)-size:]
}

func (h *history) add(p []byte) {
	room := h.extend(int64(len(p)))
	copy(room, p[len(p)-len(room):])
}

func (h *history) addBlock(p []byte, old bool) {
	if old && len(p) > oldPiece {
		h.add(p[:oldPiece])
		p = p[:len(p)%oldPiece]
	}
	h.add(p)
}

// addRun is addBlock for a run of basis blocks. It reads only what stays.
func (h *history) addRun(basis io.ReaderAt, head checksum.Head, first, count int32, old bool) {
	end := first + count
	if !old || head.BlockLen <= oldPiece {
		from, _ := head.Block(first)
		off, n := head.Block(end - 1)
		h.addRange(basis, from, off+int64(n)-from)
		return
	}
	for i := max(first, end-2); i < end; i++ {
		off, n := head.Block(i)
		if n > oldPiece {
			h.addRange(basis, off, oldPiece)
			n %= oldPiece
		}
		h.addRange(basis, off, int64(n))
	}
}

func (h *history) addRange(basis io.ReaderAt, off, n int64) {
	room, got := h.extend(n), 0
	if basis != nil {
		got, _ = basis.ReadAt(room, off+n-int64(len(room)))
	}
	clear(room[max(got, 0):])
}
