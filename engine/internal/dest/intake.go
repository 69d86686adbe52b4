package dest

import (
	"path"
	"strings"

	"gorsync/engine/internal/env"
	"gorsync/engine/internal/meta"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/stream"
)

// An intake checks the source's segments and puts their entries in this side's terms.
type intake struct {
	*Dest
	ids       idMapper
	requested *filter.Requested // nil if any name may come
	withheld  *filter.Scope     // what the source was told to leave out
	parents   map[uint32]*folder
	acls      map[*entry.ACL]*entry.ACL // the large ones, mapped
}

func newIntake(d *Dest) *intake {
	in := &intake{Dest: d, ids: newIDMapper(d.Env), parents: make(map[uint32]*folder), acls: make(map[*entry.ACL]*entry.ACL)}
	if d.To.CheckNames {
		in.requested = filter.NewRequested(d.To.Requested, filter.RequestedConfig{Relative: d.o.Relative, Recursive: d.o.Recursive, Dirs: d.o.Dirs})
	}
	if d.To.CheckRules {
		in.withheld = filter.NewScope(d.To.SourceRules, filter.Sender, filter.Config{})
	}
	return in
}

// mapACL gives a the ids of this side. Entries that share a large ACL go on sharing it.
func (in *intake) mapACL(a *entry.ACL) *entry.ACL {
	if !stream.LargeACL(a) {
		return meta.MapACL(a, in.ids.local)
	}
	if in.acls[a] == nil {
		in.acls[a] = meta.MapACL(a, in.ids.local)
	}
	return in.acls[a]
}

func (in *intake) segment(seg *stream.Segment) error {
	f := &folder{seq: seg.Seq, path: seg.Path, entry: seg.Dir, entries: seg.Entries, rooted: seg.Rooted, trouble: seg.Trouble, waits: 1}
	if f.first = seg.Walked; in.Session.Incremental {
		f.first = seg.Before
	}
	if seg.Seq > 0 {
		f.parent = in.parents[seg.Parent.Seg]
		if f.parent.unlisted--; f.parent.unlisted == 0 {
			delete(in.parents, seg.Parent.Seg)
		}
	}
	if err := in.check(f); err != nil {
		return err
	}
	in.printer.count(seg)
	if f.entry != nil {
		in.localize(f.entry, f.path)
	}
	for i := range f.entries {
		if e := &f.entries[i]; e.IsDir() {
			f.unlisted++
		} else {
			in.localize(e, f.path)
		}
	}
	if f.waits += f.unlisted; f.unlisted > 0 {
		in.parents[f.seq] = f
	}

	in.mu.Lock()
	defer in.mu.Unlock()
	for i := 0; in.o.HardLinks && i < len(f.entries); i++ {
		if e := &f.entries[i]; e.Link != 0 && !e.IsDir() {
			in.groupLocked(e.Link).ahead++
		}
	}
	in.unwalked, in.open = append(in.unwalked, f), append(in.open, f)
	in.listed += int64(len(f.entries))
	in.releaseLocked()
	in.changed.Signal()
	return nil
}

func (in *intake) listEnded() {
	in.printer.listComplete()
	in.mu.Lock()
	defer in.mu.Unlock()
	in.listEnd = true
	in.releaseLocked()
	in.changed.Signal()
}

// check refuses names that were not asked for. A directory that was asked for
// only as the way to something else loses the right to have its contents deleted.
func (in *intake) check(f *folder) error {
	if f.parent == nil && in.To.Rename != "" && (f.entry != nil || len(f.entries) != 1) {
		return stream.Violation("several entries for a destination that is one file")
	}
	switch {
	case in.requested == nil || f.entry == nil:
	case f.parent == nil && !in.requested.Root():
		f.entry.Flags |= entry.Implied | entry.NoContent
	case f.parent == nil || f.parent.allowed:
		f.allowed = in.o.Recursive
	case in.requested.Check(f.parent.path, f.entry.Name, true) == filter.ParentOnly:
		f.entry.Flags |= entry.Implied | entry.NoContent
	default:
		f.allowed = in.o.Recursive
	}
	for i := range f.entries {
		e, verdict := &f.entries[i], filter.Allowed
		if e.Kind() == entry.Missing && !in.o.DeleteMissingArgs {
			return exit.Baref(exit.Protocol, "invalid file mode 00 for %s [receiver]", entry.Join(f.path, e.Name))
		}
		if in.requested != nil && !f.allowed {
			verdict = in.requested.Check(f.path, e.Name, e.IsDir() || e.Kind() == entry.Missing)
		}
		if verdict == filter.Unrequested || verdict == filter.ParentOnly && !e.IsDir() {
			return exit.Baref(exit.Unsupported, "ERROR: rejecting unrequested file-list name: %s", entry.Join(f.path, e.Name))
		}
		if excluded, _ := in.withheld.Check(f.path, e.Name, e.IsDir(), false); excluded && verdict == filter.Allowed {
			return exit.Baref(exit.Unsupported, "ERROR: rejecting excluded file-list name: %s", entry.Join(f.path, e.Name))
		}
	}
	return nil
}

// localize applies to e, which lies in dir, the options that change what the source said.
func (in *intake) localize(e *entry.Entry, dir string) {
	o := in.o
	if o.Owner {
		e.UID = in.ids.local(false, e.UID)
	}
	if o.Group {
		e.GID = in.ids.local(true, e.GID)
	}
	// In a direct copy the source has applied --chmod, and --munge-links is its alone.
	if kind := e.Kind(); kind != entry.Symlink && kind != entry.Missing && !in.Direct {
		e.Mode = o.Chmod.Apply(e.Mode)
	}
	if e.More == nil {
		return
	}
	e.More.Access, e.More.Default = in.mapACL(e.More.Access), in.mapACL(e.More.Default)
	switch {
	case e.Kind() != entry.Symlink || !o.Links || in.Direct:
	case o.MungeLinks:
		e.More.Target = env.MungePrefix + e.More.Target
	case in.Policy.SanitizeLinks:
		e.More.Target = sanitizeTarget(e.More.Target, dir)
	}
}

// sanitizeTarget rewrites the target of a symlink in dir so that its text cannot lead above the top.
func sanitizeTarget(target, dir string) string {
	depth := 0
	if dir != "" && !strings.HasPrefix(target, "/") {
		depth = 1 + strings.Count(dir, "/")
	}
	rest, ups := path.Clean(strings.TrimLeft(target, "/"))+"/", 0
	for ; strings.HasPrefix(rest, "../"); ups++ {
		rest = rest[3:]
	}
	return path.Clean(strings.Repeat("../", min(ups, depth)) + rest)
}
