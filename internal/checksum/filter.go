package checksum

import (
	"math/bits"
	"slices"
)

const (
	filterMultiplier = 0x9e3779b1
	minFilterBits    = 8
	maxFilterBits    = 22 // 16 MiB
)

// A Filter is a set of weak sums that may also claim sums it was never given,
// about one in 200. A sum sets two bits of one word, so a test is one load.
type Filter struct {
	words []uint32
	shift uint32
}

// Reset empties the filter and sizes it for n sums.
func (f *Filter) Reset(n int) {
	size := min(max(bits.Len(uint(n)), minFilterBits), maxFilterBits)
	f.words, f.shift = slices.Grow(f.words[:0], 1<<size)[:1<<size], uint32(32-size)
	clear(f.words)
}

// Add puts a sum into the set.
func (f *Filter) Add(sum uint32) {
	f.words[sum*filterMultiplier>>f.shift] |= 1<<(sum&31) | 1<<(sum>>16&31)
}

// Mark returns, in the memory of marks, a bit for each of the sums, from the
// lowest bit up. It is set if the sum may be in the set.
func (f *Filter) Mark(marks []uint64, sums []uint32) []uint64 {
	marks = marks[:(len(sums)+63)/64]
	done := markVector(marks, sums, f)
	f.markPlain(marks[done/64:], sums[done:])
	return marks
}

func (f *Filter) markPlain(marks []uint64, sums []uint32) {
	words, shift := f.words, f.shift&31
	for i := range marks {
		var found uint64
		for k, sum := range sums[i*64 : min(len(sums), i*64+64)] {
			word := words[sum*filterMultiplier>>shift]
			if word>>(sum&31)&(word>>(sum>>16&31))&1 != 0 {
				found |= 1 << k
			}
		}
		marks[i] = found
	}
}
