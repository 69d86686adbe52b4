package filter

import (
	"bytes"
	"slices"
	"strings"
)

// indexFrom is the number of rules from which looking names up beats trying each rule.
const indexFrom = 16

// A reach says which part of a path a pattern is held against.
type reach uint8

const (
	lastName reach = iota // the last component
	tail                  // as many components as the pattern has
	whole                 // all of it, from a leading slash
)

// A test is a rule made ready for matching.
type test struct {
	rule     *Rule
	pattern  string
	reach    reach
	slashes  int32 // in a tail pattern
	slot     int32 // of a dir-merge, in Scope.slots
	next     int32 // the following test under the same key of an index, or 0
	wild     bool
	suffix   bool // the pattern was "*" and then this text
	dirOnly  bool
	andBelow bool // it ends in "***", so a directory is tried with a slash after it
	local    bool // anchored at its list's directory
}

// A list is the global rules or those of one per-directory file. It never changes once built.
type list struct {
	tests  []test
	scan   []int32 // the tests that no index holds
	xattrs []test
	dir    string // absolute, without a final slash
	parent *list  // the inherited rules

	// Each index maps literal text to the first test that it may satisfy.
	tails, paths, trees map[string]int32
	maxSlashes          int32 // among tails
	grams               gramIndex
}

// A query is the entry to decide on.
type query struct {
	path             []byte // absolute, with room for one more byte, which is a slash
	rel, name        int    // where the slash before its transfer name is, and where its last component starts
	root             int    // the length of a module's path, if path starts with it
	isDir            bool
	ignorePerishable bool
}

func compile(r *Rule, local bool) test {
	t := test{rule: r, pattern: r.Pattern, wild: HasWildcard(r.Pattern)}
	if len(t.pattern) > 1 {
		t.pattern, t.dirOnly = strings.CutSuffix(t.pattern, "/")
	}
	t.andBelow = strings.HasSuffix(t.pattern, "***")
	switch {
	case strings.HasPrefix(t.pattern, "/"):
		t.reach, t.local = whole, local && !r.Absolute
	case strings.HasPrefix(t.pattern, "**"):
		t.reach = whole
	case strings.Contains(t.pattern, "**"):
		t.reach, t.pattern = whole, "**/"+t.pattern
	case strings.Contains(t.pattern, "/"):
		t.reach, t.slashes = tail, int32(strings.Count(t.pattern, "/"))
	case strings.HasPrefix(t.pattern, "*") && isPlain(t.pattern[1:]):
		t.suffix, t.pattern = true, t.pattern[1:]
	}
	return t
}

func isPlain(s string) bool { return !strings.ContainsAny(s, `*?[\`) }

// anchored returns the part of q's path that "/" stands for in l's own rules,
// or nil if the path lies elsewhere.
func (l *list) anchored(q *query, local bool) []byte {
	n := len(l.dir)
	switch {
	case !local:
		return q.path[q.rel:]
	case len(q.path) > n && q.path[n] == '/' && string(q.path[:n]) == l.dir:
		return q.path[n:]
	}
	return nil
}

func (l *list) matches(t *test, q *query) bool {
	if q.ignorePerishable && t.rule.Perishable {
		return false
	}
	return l.fits(t, q) != t.rule.Negate
}

// fits reports whether the pattern itself matches.
func (l *list) fits(t *test, q *query) bool {
	if t.dirOnly && !q.isDir {
		return false
	}
	var text []byte
	switch {
	case t.reach == lastName:
		text = q.path[q.name:]
	case t.rule.Absolute:
		text = q.path[q.root:]
	default:
		if text = l.anchored(q, t.local); text == nil {
			return false
		}
	}
	if t.reach == tail {
		at := len(text)
		for range t.slashes + 1 {
			if at = bytes.LastIndexByte(text[:at], '/'); at < 0 {
				return false
			}
		}
		text = text[at+1:]
	}
	switch {
	case t.suffix:
		return len(text) >= len(t.pattern) && string(text[len(text)-len(t.pattern):]) == t.pattern
	case !t.wild:
		return string(text) == t.pattern
	case t.andBelow && q.isDir:
		text = text[:len(text)+1]
	}
	return match(t.pattern, text, false)
}

// index files the literal tests under their text, and leaves the rest to scan.
// Local says how the list's anchored patterns are anchored.
func (l *list) index(local bool) {
	indexed := make([]bool, len(l.tests))
	if len(l.tests) >= indexFrom {
		l.tails, l.paths, l.trees = map[string]int32{}, map[string]int32{}, map[string]int32{}
		for i := len(l.tests) - 1; i >= 0; i-- {
			t := &l.tests[i]
			if m, key := l.keyOf(t, local); m != nil {
				t.next, m[key], indexed[i] = m[key], int32(i), true
				l.maxSlashes = max(l.maxSlashes, t.slashes)
			}
		}
	}
	for i, done := range indexed {
		if !done {
			l.scan = append(l.scan, int32(i))
		}
	}
	if len(l.scan) < gramsFrom {
		return
	}
	l.grams = gramIndex{}
	for _, i := range slices.Backward(l.scan) {
		indexed[i] = l.grams.add(&l.tests[i], i)
	}
	l.scan = slices.DeleteFunc(l.scan, func(i int32) bool { return indexed[i] })
}

func (l *list) keyOf(t *test, local bool) (map[string]int32, string) {
	switch {
	case t.rule.Kind != Pattern || t.rule.Negate || t.rule.Absolute && t.reach != lastName:
		return nil, ""
	case t.reach != whole && !t.wild:
		return l.tails, t.pattern
	case t.reach != whole || t.local != local:
		return nil, ""
	case !t.wild:
		return l.paths, t.pattern
	}
	// An anchored pattern matches only below the directories that it spells out.
	plain := t.pattern[:strings.IndexAny(t.pattern, `*?[\`)]
	if end := strings.LastIndexByte(plain, '/'); end > 0 {
		return l.trees, plain[:end]
	}
	return nil, ""
}

// lookUp returns the first indexed test that matches, or len(l.tests).
func (l *list) lookUp(q *query, local bool) int32 {
	best := int32(len(l.tests))
	if len(l.tails) > 0 {
		at := len(q.path)
		for n := int32(0); n <= l.maxSlashes && at > q.rel; n++ {
			at = bytes.LastIndexByte(q.path[:at], '/')
			best = l.tryKey(l.tails, q.path[at+1:], q, best)
		}
	}
	text := l.anchored(q, local)
	best = l.tryKey(l.paths, text, q, best)
	if len(l.trees) > 0 {
		for end := len(text); end > 0; end = bytes.LastIndexByte(text[:end], '/') {
			best = l.tryKey(l.trees, text[:end], q, best)
		}
	}
	return l.tryGrams(q, best)
}

func (l *list) tryKey(m map[string]int32, key []byte, q *query, best int32) int32 {
	if first, ok := m[string(key)]; ok {
		return l.tryChain(first, q, best)
	}
	return best
}

func (l *list) tryChain(i int32, q *query, best int32) int32 {
	for more := true; more && i < best; more = i != 0 {
		if l.matches(&l.tests[i], q) {
			return i
		}
		i = l.tests[i].next
	}
	return best
}

// Predictable reports whether a receiver can tell from rules alone what the
// sender must leave out. It cannot if they depend on the sender's files or paths.
func Predictable(rules []Rule) bool {
	for _, r := range rules {
		if r.Kind == DirMerge || r.Absolute {
			return false
		}
	}
	return true
}
