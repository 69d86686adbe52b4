package filter

import (
	"cmp"
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"
	"syscall"

	"gorsync/internal/exit"
)

// An Opener returns the contents of a rule file. Dir is the absolute directory
// that name is relative to, unless name is absolute. From is the absolute path
// of the rule file that named it, or "" if a global rule did. A per-directory
// file is skipped on fs.ErrNotExist; other errors end the run.
type Opener func(dir, name, from string) ([]byte, error)

// Config says how a Scope reads per-directory files.
type Config struct {
	From0          bool
	DeleteExcluded bool
	Root           string       // what "/" means in a rule: "" or a daemon module's path
	Notice         func(string) // takes the Notices of those files; if nil, they are errors
}

// A Scope is the rules in force in one directory, for one side. It never
// changes, so goroutines may share it. A nil Scope excludes nothing.
type Scope struct {
	*global
	base  string // absolute, without a final slash
	slots []slot
	xattr bool // some rule is about extended attributes, on either side
}

// global is what the scopes of one transfer share.
type global struct {
	Config
	side   Side
	top    *list
	perDir bool // on either side
}

// A slot is a dir-merge rule and what has been read for it so far.
type slot struct {
	rule  *Rule
	name  string // to look for in each directory
	from  string // the per-directory file that held the rule, if one did
	rules *list
}

// NewScope returns the scope of the global rules, which it keeps and the
// caller must not change. It is nil if there are none.
func NewScope(rules []Rule, side Side, c Config) *Scope {
	if len(rules) == 0 {
		return nil
	}
	c.Root = strings.TrimRight(c.Root, "/")
	s := &Scope{global: &global{Config: c, side: side}, base: c.Root}
	s.top = s.build(rules, "", "")
	s.perDir = slices.ContainsFunc(rules, func(r Rule) bool { return r.Kind == DirMerge })
	return s
}

// build compiles the rules of file, which lies in dir, or else the global
// ones. It gives each new dir-merge a slot in s.
func (s *Scope) build(rules []Rule, dir, file string) *list {
	l := &list{dir: dir, tests: make([]test, 0, len(rules))}
	for i := range rules {
		r := &rules[i]
		// What a nested merge file anchors, it anchors at the root of the transfer.
		local := file != "" && r.File == file
		s.xattr = s.xattr || r.Kind == Pattern && r.Xattr
		switch {
		case !r.appliesTo(s.side):
		case r.Kind == Pattern && r.Xattr:
			l.xattrs = append(l.xattrs, compile(r, false))
		case r.Kind == Pattern:
			l.tests = append(l.tests, compile(r, local))
		case r.Kind == DirMerge:
			next := slot{rule: r, name: baseName(r.Pattern)}
			if file != "" {
				next.from = r.File
			}
			known := func(old slot) bool { return old.name == next.name }
			if next.name != "" && len(s.slots) <= MaxDirMerges && !slices.ContainsFunc(s.slots, known) {
				t := test{rule: r, slot: int32(len(s.slots))}
				l.tests, l.xattrs = append(l.tests, t), append(l.xattrs, t)
				s.slots = append(s.slots, next)
			}
		}
	}
	l.index(file != "")
	return l
}

// PerDirectory reports whether the global rules hold a dir-merge, for either side.
func (s *Scope) PerDirectory() bool { return s != nil && s.perDir }

// At returns s for transfer names that are relative to the absolute directory base.
func (s *Scope) At(base string) *Scope {
	if s == nil {
		return nil
	}
	next := *s
	next.base = strings.TrimRight(path.Clean("/"+base), "/")
	return &next
}

func (s *Scope) fork() *Scope {
	next := *s
	next.slots = slices.Clone(s.slots)
	return &next
}

// Parents reads the files that rules such as ": /.rsync-filter" ask for in the
// directories above dir, which is absolute and the first to be entered.
func (s *Scope) Parents(dir string, open Opener) (*Scope, error) {
	if s == nil || len(s.slots) == 0 {
		return s, nil
	}
	next := s.fork()
	dir = strings.TrimRight(path.Clean("/"+dir), "/")
	for i := 0; i < len(next.slots); i++ {
		if err := next.readParents(i, dir, open); err != nil {
			return nil, err
		}
	}
	return next, nil
}

func within(path, dir string) bool {
	return strings.HasPrefix(path, dir) && (len(path) == len(dir) || path[len(dir)] == '/')
}

func (s *Scope) readParents(i int, dir string, open Opener) error {
	rule := s.slots[i].rule
	start, _ := path.Split(rule.Pattern)
	switch {
	case start == "" || rule.NoInherit:
		return nil
	case path.IsAbs(start):
		start = s.Root + path.Clean(start)
	default:
		start = path.Clean(dir + "/" + start)
	}
	if start = strings.TrimRight(start, "/"); !within(start, s.Root) {
		start = s.Root
	}
	if !within(dir, start) {
		return nil
	}
	for end := len(start); end < len(dir); end++ {
		if dir[end] == '/' {
			if err := s.read(i, dir[:end], dir[:end], open); err != nil {
				return err
			}
		}
	}
	return nil
}

// Enter returns the scope inside the directory with the transfer name rel, ""
// for the root. It is called on the scope of that directory's parent.
func (s *Scope) Enter(rel string, open Opener) (*Scope, error) {
	if s == nil || len(s.slots) == 0 {
		return s, nil
	}
	dir := s.base
	if rel = strings.TrimLeft(rel, "/"); rel != "" && rel != "." {
		dir += "/" + rel
	}
	next := s.fork()
	for i := 0; i < len(next.slots); i++ {
		if i >= len(s.slots) {
			if err := next.readParents(i, dir, open); err != nil {
				return nil, err
			}
		}
		if next.slots[i].rule.NoInherit {
			next.slots[i].rules = nil
		}
		if err := next.read(i, dir, s.base, open); err != nil {
			return nil, err
		}
	}
	if slices.Equal(next.slots, s.slots) {
		return s, nil
	}
	return next, nil
}

// read puts the rules of slot i's file in dir before the inherited ones. A
// merge rule in it whose name has no slash is looked for in home.
func (s *Scope) read(i int, dir, home string, open Opener) error {
	at := s.slots[i]
	p := parser{from0: s.From0, role: "sender"}
	if s.side == Receiver {
		p.role = "generator"
	}
	if len(s.slots) > MaxDirMerges {
		return exit.Errorf(exit.FileIO, "more than %d dir-merge rules apply in %s/", MaxDirMerges, dir)
	}
	data, err := open(cmp.Or(dir, "/"), at.name, at.from)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.EISDIR) || errors.Is(err, syscall.ENOTDIR) {
		return nil
	}
	file := dir + "/" + at.name
	if err != nil {
		return p.openError(file, &Rule{}, err)
	}
	p.open = func(name, from string) ([]byte, string, error) {
		in := dir
		switch {
		case path.IsAbs(name) && s.Root != "":
			in, name = s.Root, path.Clean(name)[1:]
		case path.IsAbs(name):
			in = ""
		case !strings.Contains(name, "/"):
			in = home
		}
		data, err := open(cmp.Or(in, "/"), name, from)
		return data, path.Clean(in + "/" + name), err
	}
	how := syntax{Rule: *at.rule}
	how.File, how.List = "", "per-dir "+at.rule.quote(at.name)
	if err := p.parseFile(data, file, how); err != nil {
		return err
	}
	for _, line := range Notices(p.rules) {
		if s.Notice == nil {
			return exit.Baref(exit.Usage, "%s", line)
		}
		s.Notice(line)
	}
	if s.DeleteExcluded {
		limitToSender(p.rules)
	}
	l := s.build(p.rules, dir, file)
	if !p.cleared {
		l.parent = at.rules
	}
	s.slots[i].rules = l
	return nil
}

func limitToSender(rules []Rule) {
	for i := range rules {
		rules[i].limitToSender()
	}
}

// Check decides on the entry called name in the directory with the transfer
// name dir. Why is the first rule that matches, or nil. It allocates nothing
// for absolute paths under a kilobyte.
func (s *Scope) Check(dir, name string, isDir, ignorePerishable bool) (excluded bool, why *Rule) {
	if s == nil || len(s.top.tests) == 0 {
		return false, nil
	}
	var room [1024]byte
	b := append(append(room[:0], s.base...), '/')
	if dir = strings.TrimLeft(dir, "/"); dir != "" {
		b = append(append(b, dir...), '/')
	}
	b = append(append(b, name...), '/')
	q := query{path: b[:len(b)-1], rel: len(s.base), isDir: isDir, ignorePerishable: ignorePerishable}
	q.name = len(q.path) - len(baseName(name))
	if within(s.base, s.Root) {
		q.root = len(s.Root)
	}
	why = s.first(s.top, &q)
	return why != nil && !why.Include, why
}

// first returns the first rule of l, or of what it inherits, that matches.
func (s *Scope) first(l *list, q *query) *Rule {
	for ; l != nil; l = l.parent {
		best := int32(len(l.tests))
		if l.tails != nil {
			best = l.lookUp(q, l != s.top)
		}
		for _, i := range l.scan {
			if i > best {
				break
			}
			t := &l.tests[i]
			if t.rule.Kind == DirMerge {
				if r := s.first(s.slots[t.slot].rules, q); r != nil {
					return r
				}
			} else if l.matches(t, q) {
				return t.rule
			}
		}
		if int(best) < len(l.tests) {
			return l.tests[best].rule
		}
	}
	return nil
}

// Xattr decides on the name of an extended attribute. Without hasRules the
// caller's default choice of namespaces applies.
func (s *Scope) Xattr(name string) (excluded, hasRules bool) {
	if s == nil || !s.xattr {
		return false, false
	}
	b := []byte("/" + name + "/")
	q := query{path: b[:len(b)-1], name: 1 + len(name) - len(baseName(name))}
	why := s.firstXattr(s.top, &q)
	return why != nil && !why.Include, true
}

func (s *Scope) firstXattr(l *list, q *query) *Rule {
	for ; l != nil; l = l.parent {
		for i := range l.xattrs {
			t := &l.xattrs[i]
			if t.rule.Kind == DirMerge {
				if r := s.firstXattr(s.slots[t.slot].rules, q); r != nil {
					return r
				}
			} else if l.matches(t, q) {
				return t.rule
			}
		}
	}
	return nil
}
