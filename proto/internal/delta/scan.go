package delta

import (
	"math/bits"
	"sync"
	"sync/atomic"

	"gorsync/internal/checksum"
	"gorsync/internal/cores"
)

// Sizes in offsets.
const (
	minStretch = 64
	maxStretch = 1 << 20
	shareSize  = 128 << 10
	sumsAtOnce = 2048 // their sums stay in the first-level cache
)

// A hit is an offset whose weak sum is in the signature.
type hit struct {
	offset int32
	weak   uint32
}

// A scanner finds the hits in a stretch of the file, on several cores if it is long.
type scanner struct {
	shares []*share
	taken  atomic.Int32
	wg     sync.WaitGroup
}

// A share is a part of a stretch, which one goroutine scans.
type share struct {
	sums  [sumsAtOnce]uint32
	marks [sumsAtOnce / 64]uint64
	hits  []hit
	last  uint32

	// The last look-up, which a run of equal bytes repeats at every offset.
	checked uint32
	present bool
}

// run looks at every full window in data; weak is the sum of the first. It
// returns the hits in order, and the sum of the last window.
func (s *scanner) run(x *index, data []byte, weak uint32) ([]hit, uint32) {
	n := x.blockLen
	count := len(data) - n + 1
	parts := max(1, count/max(shareSize, n))
	for len(s.shares) < parts {
		s.shares = append(s.shares, new(share))
	}
	first := s.shares[0]
	if parts == 1 {
		first.scan(x, data, 0, count, weak)
		return first.hits, first.last
	}
	// Shares go to whoever is free, so a core that is busy or slow to wake costs little.
	s.taken.Store(0)
	work := func() {
		for i := int(s.taken.Add(1)) - 1; i < parts; i = int(s.taken.Add(1)) - 1 {
			from, to := i*count/parts, (i+1)*count/parts
			s.shares[i].scan(x, data, from, to, checksum.Weak(data[from:][:n]))
		}
	}
	for range min(parts, cores.All()) - 1 {
		s.wg.Go(work)
	}
	work()
	s.wg.Wait()
	for _, part := range s.shares[1:parts] {
		first.hits = append(first.hits, part.hits...)
	}
	return first.hits, s.shares[parts-1].last
}

// scan looks at the offsets from from up to to; weak is the sum at from.
func (s *share) scan(x *index, data []byte, from, to int, weak uint32) {
	s.hits, s.checked = s.hits[:0], ^weak
	s.check(x, from, weak)
	for pos := from + 1; pos < to; pos += sumsAtOnce {
		sums := s.sums[:min(sumsAtOnce, to-pos)]
		checksum.RollEach(sums, weak, data[pos-1:], x.blockLen)
		weak = sums[len(sums)-1]
		for i, marks := range x.filter.Mark(s.marks[:], sums) {
			for ; marks != 0; marks &= marks - 1 {
				k := i*64 + bits.TrailingZeros64(marks)
				s.check(x, pos+k, sums[k])
			}
		}
	}
	s.last = weak
}

func (s *share) check(x *index, offset int, weak uint32) {
	if weak != s.checked {
		s.checked, s.present = weak, len(x.withWeak(weak)) > 0
	}
	if s.present {
		s.hits = append(s.hits, hit{int32(offset), weak})
	}
}
