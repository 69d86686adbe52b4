package stream

import (
	"bytes"
	"crypto/md5"
	"strings"

	"gorsync/internal/entry"
	"gorsync/internal/ipc"
)

// A lister assembles segments and holds the list to its rules: names are single
// components, paths are bounded, and each listed directory gets one segment.
type lister struct {
	open    *Segment
	last    *entry.Entry // that attributes are added to
	names   strings.Builder
	sets    sets
	due     map[Ref]dueDir
	next    uint32
	entries int64
	walked  int64
	ended   bool
}

// A dueDir is a listed directory that has not had its segment.
type dueDir struct {
	entry  *entry.Entry
	parent string
	rooted bool
}

func (l *lister) begin(parent Ref, count int) error {
	s := &Segment{Seq: l.next, Before: l.entries, Entries: make([]entry.Entry, 0, min(count, 1024))}
	if l.ended {
		return Violation("a segment after the end of the list")
	}
	if s.Seq > 0 {
		d, ok := l.due[parent]
		if !ok {
			return Violation("a segment for %v, which is not a directory that waits for one", parent)
		}
		delete(l.due, parent)
		s.Parent, s.Dir, s.Path, s.Rooted = parent, d.entry, entry.Join(d.parent, d.entry.Name), d.rooted
		l.walked++
	}
	l.open, l.last = s, nil
	l.next++
	return nil
}

// intern copies name out of the batch, into a block that it shares with its neighbours.
func (l *lister) intern(name []byte) string {
	if l.names.Cap()-l.names.Len() < len(name) {
		l.names = strings.Builder{}
		l.names.Grow(max(len(name), 2048))
	}
	start := l.names.Len()
	l.names.Write(name)
	return l.names.String()[start:]
}

func (l *lister) entry(f *ipc.Fields) error {
	s := l.open
	l.sets.share(l.last)
	e := entry.Entry{
		Name: l.intern(f.Bytes()), Size: f.Size(), MTime: f.Int64(), Nsec: int32(f.Int(0, 999_999_999)),
		Mode: uint32(f.Uint(0o177777)), UID: f.Uint32(), GID: f.Uint32(), Link: f.Uint32(), Flags: entry.Flags(f.Uint8()),
	}
	if f.Bool() {
		e.More = &entry.More{
			Target: f.Text(), Sum: cloned(f.Bytes()), Major: f.Uint32(), Minor: f.Uint32(), ATime: f.Int64(),
			Access: readACL(f), Default: readACL(f),
		}
	}
	switch target := e.Rare().Target; {
	case e.Kind() == entry.Invalid:
		return Violation("mode %o for %q", e.Mode, e.Name)
	case len(target) > entry.MaxPath || strings.IndexByte(target, 0) >= 0:
		return Violation("the symlink target of %q", e.Name)
	case e.Name == "." && s.Seq == 0 && s.Dir == nil && e.IsDir():
		s.Dir = new(e)
		l.last = s.Dir
		return nil
	case !entry.ValidName(e.Name):
		return Violation("the name %q", e.Name)
	case len(s.Path)+min(len(s.Path), 1)+len(e.Name) > entry.MaxPath:
		return Violation("a path over %d bytes", entry.MaxPath)
	case len(s.Entries) == MaxEntries:
		return Violation("over %d entries in %q", MaxEntries, s.Path)
	}
	s.Entries = append(s.Entries, e)
	l.last = &s.Entries[len(s.Entries)-1]
	return nil
}

func cloned(b []byte) []byte {
	if len(b) == 0 {
		return nil
	}
	return bytes.Clone(b)
}

func readACL(f *ipc.Fields) *entry.ACL {
	if !f.Bool() {
		return nil
	}
	perm := func() uint8 {
		p := f.Uint8()
		if p > 7 && p != entry.Absent {
			f.Fail()
		}
		return p
	}
	a := &entry.ACL{Owner: perm(), Group: perm(), Mask: perm(), Other: perm()}
	for range f.Uint(uint64(min(MaxACEs, len(f.Rest)))) {
		a.Named = append(a.Named, entry.ACE{ID: f.Uint32(), Group: f.Bool(), Perm: uint8(f.Uint(7))})
	}
	return a
}

func (l *lister) xattr(f *ipc.Fields) error {
	x := entry.Xattr{Name: f.Text(), Size: f.Uint32(), Value: cloned(f.Bytes()), Digest: cloned(f.Bytes())}
	whole := x.Digest == nil && int(x.Size) == len(x.Value) && x.Size <= MaxXattr
	withheld := len(x.Digest) == md5.Size && x.Value == nil
	switch {
	case l.last == nil || len(l.last.Rare().Xattrs) == MaxXattrs:
		return Violation("an attribute with no entry to hold it")
	case x.Name == "" || len(x.Name) > entry.MaxPath || strings.IndexByte(x.Name, 0) >= 0 || !whole && !withheld:
		return Violation("the attribute %q", x.Name)
	}
	more := l.last.Grow()
	more.Xattrs = append(more.Xattrs, x)
	return nil
}

func (l *lister) end(trouble entry.Trouble) *Segment {
	s := l.open
	l.sets.share(l.last)
	l.open, l.last = nil, nil
	if s.Seq == 0 && s.Dir != nil {
		s.Before, l.entries, l.walked = 1, 1, 1
	}
	s.Trouble, s.Walked = trouble, l.walked
	l.entries += int64(len(s.Entries))
	noteList(l.entries)
	for i := range s.Entries {
		e := &s.Entries[i]
		if !e.IsDir() {
			l.walked++
			continue
		}
		if l.due == nil {
			l.due = make(map[Ref]dueDir)
		}
		// The entry is copied, so that it does not keep its whole segment alive.
		l.due[Ref{s.Seq, int32(i)}] = dueDir{entry: new(*e), parent: s.Path, rooted: s.Rooted || e.Flags&entry.Rooted != 0}
	}
	return s
}

func (l *lister) finish() error {
	if l.ended || l.next == 0 || len(l.due) > 0 {
		return Violation("the list ends with %d directories unlisted", len(l.due))
	}
	l.ended = true
	return nil
}
