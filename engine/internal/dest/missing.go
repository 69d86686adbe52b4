package dest

import (
	"slices"

	"gorsync/engine/internal/meta"
	"gorsync/internal/entry"
)

// deleteMissing carries out --delete-missing-args.
func (g *generator) deleteMissing(t *target, have *meta.File) {
	if have == nil {
		return
	}
	at, v := g.siteOf(t.folder), victim{name: t.name, mode: have.Mode}
	at.dev = have.Dev
	if !g.protects(at, v, false) && (!v.isDir() || g.empty(at, t.name, g.o.Delete || g.o.Force)) {
		g.remove(at, v, true)
	}
}

// markHollow marks the directories that the source does not have, and that lead only to missing arguments.
func markHollow(all []*folder) {
	needed := make(map[*folder]bool)
	present := func(e entry.Entry) bool { return !e.IsDir() && e.Kind() != entry.Missing }
	for _, f := range slices.Backward(all) {
		f.hollow = f.parent != nil && f.entry.Flags&entry.Unlisted != 0 && !needed[f] && !slices.ContainsFunc(f.entries, present)
		needed[f.parent] = needed[f.parent] || !f.hollow
	}
}

// holdsOnlyMissing reports whether f is an implied directory that --no-implied-dirs makes only for
// what it holds, and that is nothing.
func (g *generator) holdsOnlyMissing(f *folder) bool {
	return g.o.DeleteMissingArgs && f.parent != nil && g.leavesAlone(f) && len(f.entries) > 0 &&
		!slices.ContainsFunc(f.entries, func(e entry.Entry) bool { return e.Kind() != entry.Missing })
}

// warnOfHollow says what rsync says of missing arguments whose directory is not listed, not even as missing.
func (g *generator) warnOfHollow(f *folder) {
	_, listed := slices.BinarySearchFunc(f.parent.entries, &entry.Entry{Name: f.entry.Name}, func(e entry.Entry, want *entry.Entry) int {
		return entry.Compare(&e, want)
	})
	if !listed && len(f.entries) > 0 && !f.entries[0].IsDir() {
		g.warnf("WARNING: parent dir is absent in the file list: %s", f.path)
	}
}
