package filter

import (
	"encoding/binary"
	"strings"
)

// gramsFrom is the number of wildcard rules from which looking up every piece of a path beats trying each rule.
const gramsFrom = 64

// A gram is some bytes in a row. A pattern can match only a path that has every gram of its literal parts.
type gram = uint32

const gramSize = 4

// A gramIndex files each test under one of its grams: the one that the fewest others have taken.
type gramIndex map[gram]chain

// A chain is the tests that test.next links, in their order.
type chain struct{ first, length int32 }

// add files test i, which comes before all that were added, unless its literal parts are too short.
func (x gramIndex) add(t *test, i int32) bool {
	if t.rule.Kind != Pattern || t.rule.Negate {
		return false
	}
	text := t.pattern
	if end := strings.IndexAny(text, `[\`); end >= 0 {
		text = text[:end]
	}
	var (
		g, best gram
		least   chain
		found   bool
		run     int
	)
	for j := range len(text) {
		if g, run = g<<8|gram(text[j]), run+1; text[j] == '*' || text[j] == '?' {
			run = 0
		}
		// Names differ most at their ends, so a later gram wins a tie.
		if run >= gramSize && (!found || x[g].length <= least.length) {
			best, least, found = g, x[g], true
		}
	}
	if found {
		t.next, x[best] = least.first, chain{i, least.length + 1}
	}
	return found
}

// tryGrams returns the first test filed under a gram that matches, if it comes before best.
func (l *list) tryGrams(q *query, best int32) int32 {
	for text := q.path[:len(q.path)+1]; len(l.grams) > 0 && len(text) >= gramSize; text = text[1:] {
		if c, ok := l.grams[binary.BigEndian.Uint32(text)]; ok {
			best = l.tryChain(c.first, q, best)
		}
	}
	return best
}
