package checksum

import (
	"math"
	"math/bits"

	"gorsync/internal/exit"
)

const (
	minAutoBlock = 700
	minSumLen    = 2
	redoSumLen   = 16
)

// A Head describes how a basis is cut into blocks. The zero Head means no basis.
type Head struct {
	Count     int32 // number of blocks
	BlockLen  int32
	SumLen    int32 // bytes kept of each strong sum
	Remainder int32 // length of the last block; 0 if it is a full one
}

// Size returns the length of the basis.
func (h Head) Size() int64 {
	if h.Count <= 0 {
		return 0
	}
	off, n := h.Block(h.Count - 1)
	return off + int64(n)
}

// Block returns the place of block i in the basis.
func (h Head) Block(i int32) (off int64, n int32) {
	off = int64(i) * int64(h.BlockLen)
	if i == h.Count-1 && h.Remainder != 0 {
		return off, h.Remainder
	}
	return off, h.BlockLen
}

// RecordLen returns the length of one block's record: its weak sum, then
// SumLen bytes of its strong sum.
func (h Head) RecordLen() int { return 4 + int(h.SumLen) }

// Check refuses a Head that no valid peer sends. SumLen may be up to 16 even
// for a shorter algorithm, as rsync 3.2.0 to 3.4.1 ask for that in a redo.
func (h Head) Check(maxBlock int32, algo Algo) error {
	switch {
	case h.Count < 0:
		return exit.Baref(exit.Protocol, "Invalid checksum count %d", h.Count)
	case h.BlockLen < 0 || h.BlockLen > maxBlock:
		return exit.Baref(exit.Protocol, "Invalid block length %d", h.BlockLen)
	case h.BlockLen == 0 && h.Count > 0:
		return exit.Baref(exit.Protocol, "Invalid zero block length")
	case h.SumLen < 0 || int(h.SumLen) > max(redoSumLen, algo.Size()):
		return exit.Baref(exit.Protocol, "Invalid checksum length %d", h.SumLen)
	case h.Remainder < 0 || h.Remainder > h.BlockLen:
		return exit.Baref(exit.Protocol, "Invalid remainder length %d", h.Remainder)
	}
	return nil
}

// Plan chooses the Head for a basis as rsync does. A blockLen of 0 means the
// square root of the size. A redo sets full, to keep longer strong sums.
func (s Suite) Plan(basisSize int64, blockLen, maxBlock int32, full bool) (Head, error) {
	if basisSize <= 0 {
		return Head{}, nil
	}
	n := int64(blockLen)
	if n <= 0 {
		n = max(minAutoBlock, min(int64(maxBlock), isqrt(basisSize)&^7))
	}
	count := (basisSize-1)/n + 1
	if count > math.MaxInt32 {
		return Head{}, exit.Errorf(exit.Partial, "file of %d bytes is too large for checksum sending in blocks of %d", basisSize, n).
			WithHint("use a larger --block-size, or --whole-file")
	}
	sumLen := min(redoSumLen, s.Transfer.Size())
	if !full {
		need := 10 + 2*log2(basisSize) - log2(n)
		sumLen = min(sumLen, max(minSumLen, (need-24)/8))
	}
	return Head{Count: int32(count), BlockLen: int32(n), SumLen: int32(sumLen), Remainder: int32(basisSize % n)}, nil
}

func log2(v int64) int { return bits.Len64(uint64(v)) - 1 }

func isqrt(v int64) int64 {
	r := uint64(math.Sqrt(float64(v)))
	for r*r > uint64(v) {
		r--
	}
	for (r+1)*(r+1) <= uint64(v) {
		r++
	}
	return int64(r)
}
