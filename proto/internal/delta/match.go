package delta

import (
	"bytes"

	"gorsync/internal/checksum"
)

// The allowance for strong sums that lead to no match, in bytes. Chance alone
// wastes about basis size / 2³² bytes for each byte searched.
const (
	wasteAtStart = 64 << 20
	wastePerByte = 32
	wasteShift   = 28 // the rate grows by one for each 256 MiB of the file
)

// search is the state of one file.
type search struct {
	out      Sink
	progress func(int64)
	inPlace  bool
	result   Result

	sent   int64 // all before it has gone to out
	next   int32 // the block after the last match, preferred among equals
	wasted int64
}

// match sends the file up to its last match. The search is greedy: the first
// offset that matches wins, and it goes on behind the matched bytes.
func (m *Matcher) match() error {
	if m.strong == nil {
		m.strong = m.suite.NewBlock()
		m.sums = make([]checksum.BlockSum, m.strong.Lanes())
	}
	x := &m.index
	for x.full > 0 && m.file.size-m.sent >= int64(x.blockLen) {
		found, err := m.follow()
		if err == nil && !found {
			found, err = m.seek()
		}
		if err != nil {
			return err
		}
		if !found {
			break
		}
	}
	return m.matchTail()
}

// follow sends the blocks that simply continue the last match, if any. That
// takes no table and no rolling, and their strong sums can share vector lanes.
func (m *Matcher) follow() (found bool, err error) {
	x, pos, n := &m.index, m.sent, m.index.blockLen
	first, shifted := int64(m.next), false
	if m.inPlace {
		if shifted = pos%int64(n) != 0; !shifted {
			first = pos / int64(n)
		} else if first*int64(n) < pos {
			return false, nil
		}
	}
	most := max(1, min(len(m.sums), maxStretch/n))
	if err := m.load(pos, most*n); err != nil {
		return false, err
	}
	data := m.file.from(pos)
	most = int(min(int64(most), int64(len(data)/n), int64(x.full)-first))
	count := 0
	for ; count < most; count++ {
		weak := x.weak(int32(first) + int32(count))
		if shifted && weak == 0 || checksum.Weak(data[count*n:][:n]) != weak {
			break
		}
	}
	m.strong.SumEach(m.sums[:count], data, n)
	for i := range count {
		block := int32(first) + int32(i)
		if !x.hasStrong(block, &m.sums[i]) {
			m.wasted += int64(n)
			break
		}
		m.result.HashHits++
		if err := m.copyAt(m.sent, block, n); err != nil {
			return false, err
		}
	}
	return m.sent > pos, nil
}

// seek sends the file up to and including its next match of a full block.
// It looks at ever longer stretches, so that a match close by wastes little.
func (m *Matcher) seek() (found bool, err error) {
	x, n := &m.index, m.index.blockLen
	x.build()
	pos, last := m.sent, m.file.size-int64(n)
	ahead := n
	if m.inPlace {
		ahead += n // to look at the next block boundary
	}
	var weak uint32
	known := false // weak is the sum at pos-1, and that byte is loaded
	for stretch := minStretch; pos <= last; stretch = min(2*stretch, maxStretch) {
		count := int(min(int64(stretch), last-pos+1))
		if known {
			weak = m.rollTo(weak, pos)
		}
		if err := m.load(pos, count+ahead); err != nil {
			return false, err
		}
		data := m.file.from(pos)
		if !known {
			weak = checksum.Weak(data[:n])
		}
		var hits []hit
		hits, weak = m.scan.run(x, data[:count+n-1], weak)
		resume := pos
		for _, h := range hits {
			if at := pos + int64(h.offset); at >= resume {
				if resume, err = m.try(at, h.weak); err != nil || m.sent > at {
					return err == nil, err
				}
			}
		}
		known = resume <= pos+int64(count)
		pos = max(resume, pos+int64(count))
	}
	return false, nil
}

// rollTo turns the weak sum at pos-1 into that at pos.
func (m *Matcher) rollTo(weak uint32, pos int64) uint32 {
	p, n := m.file.from(pos-1), m.index.blockLen
	return checksum.Roll(weak, n, p[0], p[n])
}

// try sends the block that matches at pos, if one does. If not, it returns the
// next offset that is worth a try.
func (m *Matcher) try(pos int64, weak uint32) (resume int64, err error) {
	x, n := &m.index, m.index.blockLen
	m.result.HashHits++
	if (m.wasted-wasteAtStart)/(wastePerByte+m.file.size>>wasteShift) > pos {
		return pos + 1, nil
	}
	data := m.file.from(pos)
	sum := m.strong.Sum(data[:n])
	if group := x.withStrong(x.withWeak(weak), &sum); len(group) == 0 {
		m.result.FalseAlarms++
	} else if at, block, ok := m.choose(pos, weak, &sum, group); ok {
		return 0, m.copyAt(at, block, n)
	}
	m.wasted += int64(n)
	// In a run of one byte value every window is the same, and fails the same.
	return pos + int64(max(1, runLength(data)-n+1)), nil
}

// choose picks among the equal blocks that match at pos, as rsync does. In
// place it may move the match forward, to a block boundary.
func (m *Matcher) choose(pos int64, weak uint32, sum *checksum.BlockSum, group []entry) (at int64, block int32, ok bool) {
	x, n := &m.index, int64(m.index.blockLen)
	follows := x.is(int64(m.next), weak, sum)
	if !m.inPlace {
		if follows {
			return pos, m.next, true
		}
		return pos, group[0].block, true
	}
	if block, ok = x.survivor(group, pos); !ok {
		return 0, 0, false
	}
	// The block at the next boundary comes first. Off the boundary that holds
	// for zeros alone, and they wait for it if they reach that far: zeros that
	// stay where they are need no writing, and holes stay holes.
	own := (pos + n - 1) / n
	if at = own * n; (at == pos || weak == 0) && at+n <= m.file.size && x.is(own, weak, sum) {
		if !bytes.Equal(m.file.from(at)[:n], m.file.from(pos)[:n]) {
			at = pos
		}
		return at, int32(own), true
	}
	if follows && x.survives(m.next, pos) {
		block = m.next
	}
	return pos, block, true
}

// matchTail tries the short last block, which can match only the file's end.
func (m *Matcher) matchTail() error {
	x := &m.index
	pos := m.file.size - int64(x.tail)
	if x.tail == 0 || pos < m.sent || m.inPlace && !x.survives(x.full, pos) {
		return nil
	}
	if err := m.literalTo(pos); err != nil {
		return err
	}
	if err := m.load(pos, x.tail); err != nil {
		return err
	}
	data := m.file.from(pos)
	if checksum.Weak(data) != x.weak(x.full) {
		return nil
	}
	m.result.HashHits++
	if sum := m.strong.Sum(data); !x.hasStrong(x.full, &sum) {
		m.result.FalseAlarms++
		return nil
	}
	return m.copyAt(pos, x.full, x.tail)
}

// copyAt sends the literal data before pos, then the block of n bytes there.
func (m *Matcher) copyAt(pos int64, block int32, n int) error {
	if err := m.literalTo(pos); err != nil {
		return err
	}
	if m.inPlace && int64(block)*int64(m.index.blockLen) == pos {
		m.index.intact.set(block)
	}
	m.sent, m.next = pos+int64(n), block+1
	m.result.Matches++
	m.result.Matched += int64(n)
	return m.out.Copy(block, m.file.from(pos)[:n])
}

// runLength returns how many bytes at the start of p equal the first.
func runLength(p []byte) int {
	const step = 256
	n := 1
	for n+step <= len(p) && bytes.Equal(p[n-1:][:step], p[n:][:step]) {
		n += step
	}
	for n < len(p) && p[n] == p[0] {
		n++
	}
	return n
}
