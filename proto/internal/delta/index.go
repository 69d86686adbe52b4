package delta

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math/bits"
	"slices"
	"sort"

	"gorsync/internal/checksum"
)

// An index finds the blocks of a signature by their sums. It is sorted, not
// chained, so that no choice of sums makes a look-up slower than a binary search.
type index struct {
	records   []byte
	recordLen int
	sumLen    int   // bytes of a strong sum that count
	blockLen  int   // of a full block
	full      int32 // number of full blocks
	tail      int   // length of a short last block, or 0

	// The rest is built at the first miss: an unchanged file needs none of it.
	built  bool
	filter checksum.Filter
	shift  int
	starts []int32 // where each bucket begins in order
	order  []entry // by bucket, weak sum, strong sum, and falling block number

	intact bitset // in place: blocks that were matched at their own offset
	spent  bitset // in place: first blocks of groups that are all overwritten
}

type entry struct {
	weak  uint32
	block int32
}

type bitset []uint64

func (b bitset) has(i int32) bool { return b[i>>6]>>(i&63)&1 != 0 }
func (b bitset) set(i int32)      { b[i>>6] |= 1 << (i & 63) }

// zeroed returns n zero values, in the memory of s if that is large enough.
func zeroed[S ~[]E, E any](s S, n int) S {
	if cap(s) < n {
		return make(S, n, n+n/8)
	}
	clear(s[:n])
	return s[:n]
}

func (x *index) reset(sig Signature, algo checksum.Algo, inPlace bool) {
	h := sig.Head
	x.records, x.recordLen, x.sumLen = sig.Records, h.RecordLen(), min(int(h.SumLen), algo.Size())
	x.blockLen, x.full, x.tail, x.built = int(h.BlockLen), h.Count, 0, false
	if h.Remainder != 0 && h.Remainder != h.BlockLen {
		x.full, x.tail = h.Count-1, int(h.Remainder)
	}
	if inPlace {
		x.intact, x.spent = zeroed(x.intact, int(h.Count)/64+1), zeroed(x.spent, int(h.Count)/64+1)
	}
}

func (x *index) weak(block int32) uint32 {
	return binary.LittleEndian.Uint32(x.records[int(block)*x.recordLen:])
}

func (x *index) strong(block int32) []byte {
	return x.records[int(block)*x.recordLen+4:][:x.sumLen]
}

func (x *index) hasStrong(block int32, sum *checksum.BlockSum) bool {
	return bytes.Equal(x.strong(block), sum[:x.sumLen])
}

// is reports whether block is a full block with these sums.
func (x *index) is(block int64, weak uint32, sum *checksum.BlockSum) bool {
	return block < int64(x.full) && x.weak(int32(block)) == weak && x.hasStrong(int32(block), sum)
}

func (x *index) bucket(weak uint32) uint32 { return weak * 0x85ebca6b >> x.shift }

func (x *index) build() {
	if x.built {
		return
	}
	x.built = true
	size := max(1, bits.Len32(uint32(x.full))-1)
	x.shift = 32 - size
	x.starts, x.order = zeroed(x.starts, 1<<size+1), zeroed(x.order, int(x.full))
	x.filter.Reset(int(x.full))
	for i := range x.full {
		x.filter.Add(x.weak(i))
		x.starts[x.bucket(x.weak(i))]++
	}
	for b := 1; b < len(x.starts); b++ {
		x.starts[b] += x.starts[b-1]
	}
	for i := range x.full {
		start := &x.starts[x.bucket(x.weak(i))]
		*start--
		x.order[*start] = entry{x.weak(i), i}
	}
	for b := range len(x.starts) - 1 {
		if bucket := x.order[x.starts[b]:x.starts[b+1]]; len(bucket) > 1 {
			slices.SortFunc(bucket, x.compare)
		}
	}
}

func (x *index) compare(a, b entry) int {
	if a.weak != b.weak {
		return cmp.Compare(a.weak, b.weak)
	}
	return cmp.Or(bytes.Compare(x.strong(a.block), x.strong(b.block)), cmp.Compare(b.block, a.block))
}

// withWeak returns the full blocks that have this weak sum.
func (x *index) withWeak(weak uint32) []entry {
	b := x.bucket(weak)
	s := x.order[x.starts[b]:x.starts[b+1]]
	s = s[sort.Search(len(s), func(i int) bool { return s[i].weak >= weak }):]
	return s[:sort.Search(len(s), func(i int) bool { return s[i].weak > weak })]
}

// withStrong narrows a result of withWeak to a group of equal blocks.
func (x *index) withStrong(s []entry, sum *checksum.BlockSum) []entry {
	want := sum[:x.sumLen]
	s = s[sort.Search(len(s), func(i int) bool { return bytes.Compare(x.strong(s[i].block), want) >= 0 }):]
	return s[:sort.Search(len(s), func(i int) bool { return !bytes.Equal(x.strong(s[i].block), want) })]
}

// survives reports whether a block still holds its data once the receiver has
// written pos bytes over the basis.
func (x *index) survives(block int32, pos int64) bool {
	return int64(block)*int64(x.blockLen) >= pos || x.intact.has(block)
}

// survivor returns the highest block of a group that survives at pos. Once the
// highest of all lies behind pos the answer is final, so it is kept at the
// front, and no group is searched twice.
func (x *index) survivor(group []entry, pos int64) (int32, bool) {
	if x.spent.has(group[0].block) {
		return 0, false
	}
	for i, e := range group {
		if x.survives(e.block, pos) {
			group[0], group[i] = e, group[0]
			return e.block, true
		}
	}
	x.spent.set(group[0].block)
	return 0, false
}
