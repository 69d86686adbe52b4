package dest

import (
	"cmp"
	"slices"

	"gorsync/engine/internal/tree"
	"gorsync/internal/entry"
	"gorsync/internal/filter"
	"gorsync/internal/options"
)

// scopeIn returns the filter scope inside dir, which is f's directory.
func (g *generator) scopeIn(f *folder, dir *tree.Dir) *filter.Scope {
	scope, err := g.Scope, error(nil)
	switch p := f.parent; {
	case p == nil:
		if scope = scope.At(dir.Abs()); f.entry == nil {
			return scope
		}
		fallthrough
	case p.entry == nil:
		if p != nil {
			scope = p.scope
		}
		if scope.PerDirectory() {
			scope, err = scope.Parents(dir.Abs(), g.RuleOpener(nil))
		}
	default:
		scope = p.scope
	}
	if err == nil {
		scope, err = g.Enter(scope, dir, f.path)
	}
	g.check(err) // without its rules nothing may be deleted
	return scope
}

// readRules gives f the rules that hold in its directory, dir.
func (g *generator) readRules(f *folder, dir *tree.Dir) {
	var above *filter.Scope
	if f.parent != nil {
		above = f.parent.hidden
	}
	f.scope, f.hidden = g.scopeIn(f, dir), g.hiddenIn(above, dir, f.path)
}

// hiddenIn returns a daemon module's rules inside dir, given those above it, if any were read.
func (g *generator) hiddenIn(above *filter.Scope, dir *tree.Dir, path string) *filter.Scope {
	scope, err := g.Enter(cmp.Or(above, g.Hidden), dir, entry.Join(g.Policy.Subdir, path))
	g.check(err)
	return scope
}

// sweeps reports whether there can be anything extraneous. A lone entry that gets a new name brings no old directory.
func (g *generator) sweeps() bool { return g.o.Delete && !g.o.ListOnly && g.To.Rename == "" }

// sweepDuring deletes in f, or notes what to delete, as the walk reaches it.
func (g *generator) sweepDuring(f *folder) {
	if !g.sweeps() || f.dir == nil {
		return
	}
	if g.readRules(f, f.dir); f.fresh && f.parent != nil && (!g.distrust || g.warned) {
		return
	}
	at := f.site()
	switch when := g.deleteWhen; {
	case f.merger != nil && (when == options.DeleteDuring || when == options.DeleteDelay):
		g.postponed = append(g.postponed, f)
	case when == options.DeleteDuring:
		g.deleteAll(&at, g.extraneous(&at))
	case when == options.DeleteDelay:
		if victims := g.extraneous(&at); len(victims) > 0 {
			g.delayed = append(g.delayed, doomed{at, victims})
		}
	}
}

func (g *generator) deleteDelayed() {
	for _, d := range g.delayed {
		if g.moveTo(d.folder) {
			g.deleteAll(&d.site, d.victims)
		}
	}
	for _, f := range g.postponed {
		if at := f.site(); f.dir != nil && !f.skipped && g.moveTo(f) {
			g.deleteAll(&at, g.extraneous(&at))
		}
	}
}

// sweepAll deletes in every folder, if when is the chosen time for it.
func (g *generator) sweepAll(all []*folder, when options.DeleteWhen) {
	if !g.sweeps() || g.deleteWhen != when || g.To.Absent {
		return
	}
	dirs, merging, postponed := make(map[*folder]*tree.Dir), make(map[*folder]map[string]bool), make(map[*folder]bool)
	for _, f := range all {
		if p := f.parent; p != nil && (postponed[p] || merging[p][f.entry.Name]) {
			postponed[f], g.postponed = true, append(g.postponed, f)
			g.makeLate(f)
			continue
		}
		var st tree.Stat
		dir := g.existingDir(f, dirs[f.parent])
		if dir == nil || f.skipped || g.cursor.Move(dir) != nil || f.entry != nil && dir.Stat("", &st) != nil {
			continue
		}
		dirs[f] = dir
		g.readRules(f, dir)
		at := site{dir: dir, path: f.path, scope: f.scope, hidden: f.hidden, dev: st.Dev, folder: f}
		if g.o.Debug.Flist > 0 && f.complete() && f.entry.Flags&entry.Top != 0 {
			g.infof("deleting in %s", f.shown())
		}
		victims := g.extraneous(&at)
		if when == options.DeleteBefore {
			if names := g.mayMerge(f, dir); len(names) > 0 {
				merging[f] = names
			}
		}
		if when == options.DeleteAfter || len(victims) == 0 {
			g.deleteAll(&at, victims)
			continue
		}
		// The walk has not been here yet, so the folder knows nothing of its directory.
		at.folder = nil
		restore := g.makeWritable(dir, &st)
		g.deleteAll(&at, victims)
		restore()
	}
}

// existingDir returns f's directory if it is there now, given its parent's.
func (g *generator) existingDir(f *folder, parent *tree.Dir) *tree.Dir {
	if f.parent == nil {
		return g.FS.Root(0)
	}
	name := g.diskName(f.parent, f.entry)
	var st tree.Stat
	if parent == nil || f.parent.pruned[f.entry.Name] || g.hides(f.parent, name, true) || g.cursor.Move(parent) != nil || parent.Stat(name, &st) != nil {
		return nil
	}
	if kind := entry.KindOf(st.Mode); kind == entry.Directory || kind == entry.Symlink && (g.o.KeepDirlinks || g.leavesAlone(f)) {
		return parent.Sub(name, kind == entry.Symlink)
	}
	return nil
}

// extraneous returns what is in a folder's directory and not in its segment.
func (g *generator) extraneous(at *site) []victim {
	f := at.folder
	if f.topDev = at.dev; f.parent != nil && f.parent.complete() && f.entry.Flags&entry.Top == 0 {
		f.topDev = f.parent.topDev
	}
	if !f.complete() || g.err != nil || g.o.OneFileSystem > 0 && at.dev != f.topDev {
		return nil
	}
	if g.o.Debug.Del > 1 {
		g.infof("delete_in_dir(%s)", f.shown())
	}
	if g.distrust {
		if !g.warned {
			g.warned = true
			g.infof("IO error encountered -- skipping file deletion")
		}
		return nil
	}
	if g.names == nil || len(g.names) > chunk {
		g.names = make(map[string]bool)
	}
	clear(g.names)
	sharing := []*folder{f}
	if f.merger != nil {
		sharing = f.merger.toSweep()
	}
	for _, f := range sharing {
		for i := range f.entries {
			if e := &f.entries[i]; !e.IsDir() || !f.pruned[e.Name] {
				g.names[e.Name] = true
			}
		}
	}
	if len(sharing) == 0 {
		return nil
	}
	victims, _ := g.victims(at, g.names)
	if len(victims) > 0 && len(g.seen) < len(g.names) {
		for _, name := range g.seen {
			delete(g.names, name)
		}
		victims = g.spareAliases(at.dir, victims, g.seen, g.names)
	}
	for _, other := range sharing {
		if other != f {
			victims = slices.DeleteFunc(victims, func(v victim) bool { return g.protects(new(other.site()), v, false) })
		}
	}
	return victims
}
