package filter

import "strings"

// A Verdict says how far a name from the sender was asked for.
type Verdict uint8

// ParentOnly is a directory on the way to a requested name: nothing in it may be deleted.
const (
	Unrequested Verdict = iota
	ParentOnly
	Allowed
)

// RequestedConfig holds the options that decide what an argument asks for.
type RequestedConfig struct{ Relative, Recursive, Dirs bool }

// Requested is the names that a pulling client asked for. It never changes, so
// goroutines may share it. A nil Requested allows everything.
//
// Braces and a leading tilde are plain characters here: the client quotes them
// wherever the remote shell could turn them into other names.
type Requested struct {
	c     RequestedConfig
	named []bool         // by node: an argument ends here. Node 0 is the root
	child map[step]int32 // every component, taken literally
	wild  map[int32][]wildStep
}

type step struct {
	parent int32
	name   string
}

type wildStep struct {
	pattern string
	node    int32
}

// NewRequested takes remote paths without any module name, or --files-from lines.
func NewRequested(args []string, c RequestedConfig) *Requested {
	r := &Requested{c: c, named: []bool{false}, child: make(map[step]int32, len(args)), wild: map[int32][]wildStep{}}
	var names []string
	for _, arg := range args {
		if !c.Relative {
			arg = baseName(arg)
		} else if _, after, ok := strings.Cut(arg, "/./"); ok {
			arg = after
		}
		names = names[:0]
		for name := range strings.SplitSeq(arg, "/") {
			switch name {
			case "", ".":
			case "..":
				names = names[:max(len(names)-1, 0)]
			default:
				names = append(names, name)
			}
		}
		node := int32(0)
		for _, name := range names {
			node = r.grow(node, name)
		}
		r.named[node] = true
	}
	return r
}

func (r *Requested) grow(parent int32, name string) int32 {
	node, ok := r.child[step{parent, name}]
	if ok {
		return node
	}
	node = int32(len(r.named))
	r.named = append(r.named, false)
	r.child[step{parent, name}] = node
	if HasWildcard(name) {
		r.wild[parent] = append(r.wild[parent], wildStep{name, node})
		if other := asShellSees(name); other != name {
			r.wild[parent] = append(r.wild[parent], wildStep{other, node})
		}
	}
	return node
}

// asShellSees doubles each backslash that does not quote a wildcard, as the remote command line does.
func asShellSees(pattern string) string {
	if !strings.Contains(pattern, `\`) {
		return pattern
	}
	var b []byte
	for i := range len(pattern) {
		b = append(b, pattern[i])
		if pattern[i] == '\\' && (i+1 == len(pattern) || strings.IndexByte("*?[]", pattern[i+1]) < 0) {
			b = append(b, '\\')
		}
	}
	return string(b)
}

// Root reports whether the contents of the transfer's root were asked for.
func (r *Requested) Root() bool { return r == nil || r.named[0] }

// MayExceed reports whether more than n names at the top of the transfer were asked for, or may have been.
func (r *Requested) MayExceed(n int) bool {
	if r.Root() || len(r.wild[0]) > 0 {
		return true
	}
	for s := range r.child {
		if s.parent == 0 {
			n--
		}
	}
	return n < 0
}

// Nested reports whether a name below the top may have been asked for, which implies the directories above it.
func (r *Requested) Nested() bool {
	if r == nil {
		return true
	}
	for s := range r.child {
		if s.parent != 0 {
			return true
		}
	}
	return false
}

// Check judges the entry called name in the directory with the transfer name dir.
func (r *Requested) Check(dir, name string, isDir bool) Verdict {
	if r == nil {
		return Allowed
	}
	if dir == "" && name == "." {
		if r.Root() {
			return Allowed
		}
		return ParentOnly
	}
	v := r.walk(0, strings.TrimLeft(dir, "/"), name)
	if v == ParentOnly && !isDir {
		return Unrequested
	}
	return v
}

// walk judges what remains of a path below node. It visits no node twice.
func (r *Requested) walk(node int32, dir, name string) Verdict {
	switch named := r.named[node]; {
	case named && (r.c.Recursive || name == "" || r.c.Dirs && dir == ""):
		return Allowed
	case name == "":
		return ParentOnly
	}
	var first string
	if dir == "" {
		first, name = name, ""
	} else {
		first, dir, _ = strings.Cut(dir, "/")
	}
	best := Unrequested
	tried, ok := r.child[step{node, first}]
	if ok {
		best = r.walk(tried, dir, name)
	}
	literal := tried
	for _, w := range r.wild[node] {
		if best == Allowed {
			break
		}
		if w.node != literal && w.node != tried && Match(w.pattern, first) {
			tried = w.node
			best = max(best, r.walk(w.node, dir, name))
		}
	}
	return best
}
