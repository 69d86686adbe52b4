package checksum

import (
	"encoding/binary"

	"github.com/zeebo/xxh3"
)

// A BlockSum is the strong sum of a block in wire order, padded with zeros.
type BlockSum [MaxSize]byte

// A BlockHasher computes the seeded strong sums of blocks.
type BlockHasher struct {
	seed   uint64
	suffix []byte
	h      *Hasher
	out    BlockSum
}

// NewBlock returns a BlockHasher for the transfer algorithm.
func (s Suite) NewBlock() *BlockHasher {
	b := &BlockHasher{seed: uint64(int64(s.Seed))}
	var prefix []byte
	if s.Seed != 0 {
		key := binary.LittleEndian.AppendUint32(nil, uint32(s.Seed))
		if s.Transfer == SHA1 || s.Transfer == MD5 && s.SeedFirst {
			prefix = key
		} else {
			b.suffix = key
		}
	}
	b.h = newHasher(s.Transfer, prefix)
	return b
}

// Sum returns the sum of one block.
func (b *BlockHasher) Sum(p []byte) (sum BlockSum) {
	le := binary.LittleEndian
	switch b.h.algo {
	case XXH64:
		b.h.x64.ResetWithSeed(b.seed)
		b.h.Add(p)
		le.PutUint64(sum[:], b.h.x64.Sum64())
	case XXH3:
		le.PutUint64(sum[:], xxh3.HashSeed(p, b.seed))
	case XXH128:
		v := xxh3.Hash128Seed(p, b.seed)
		le.PutUint64(sum[:], v.Lo)
		le.PutUint64(sum[8:], v.Hi)
	default:
		b.h.Reset()
		b.h.Add(p)
		b.h.Add(b.suffix)
		b.h.Sum(b.out[:0])
		sum = b.out
	}
	return sum
}

// Lanes returns how many blocks SumEach hashes for about the price of two.
func (b *BlockHasher) Lanes() int { return laneCount(b.h.algo) }

// SumEach fills sums with the sums of consecutive blocks of n bytes in p.
func (b *BlockHasher) SumEach(sums []BlockSum, p []byte, n int) {
	for len(sums) > 0 {
		count := min(len(sums), b.Lanes())
		if count > 2 {
			b.sumLanes(sums[:count], p, n)
		} else {
			count, sums[0] = 1, b.Sum(p[:n])
		}
		sums, p = sums[count:], p[count*n:]
	}
}
