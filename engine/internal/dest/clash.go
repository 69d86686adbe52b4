package dest

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/tree"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
)

// Where the destination takes two names of the list for one, as with Notes and notes on exFAT, two
// directories are merged. Of any other pair one is stored, and the other is reported.

// A merger is the folders of the list that are one directory on disk, or may turn out to be:
// all that lies below a merged directory has one.
type merger struct {
	parent  *merger
	folders []*folder
	claims  map[string][]claim // by folded name
	swept   bool
}

// toSweep returns, once, the folders whose names are to be kept in m's directory. If a
// folder was skipped, what belongs in it and below is not known, and there are none.
func (m *merger) toSweep() []*folder {
	for above := m; above != nil; above = above.parent {
		if m.swept || slices.ContainsFunc(above.folders, func(f *folder) bool { return f.skipped }) {
			return nil
		}
	}
	m.swept = true
	return m.folders
}

// A claim is an entry that has, or wants, a name in a directory.
type claim struct {
	in *folder
	e  *entry.Entry
}

func (c claim) path() string { return entry.Join(c.in.path, c.e.Name) }

// clashes is what became of a folder's names. Only the generator writes it, before the folder has any job.
type clashes struct {
	refused   map[string]string  // why each of these is left out; "" if that needs no word
	contested map[string]bool    // these are stored, though another entry wanted the name
	mergers   map[string]*merger // of subdirectories
}

func (c *clashes) contests(name string) bool { return c != nil && c.contested[name] }

// leavesOut reports whether name in f has lost its place to another entry, and says so.
func (g *generator) leavesOut(f *folder, name string) bool {
	if f.clashes == nil {
		return false
	}
	why, refused := f.clashes.refused[name]
	if why != "" {
		g.complain(nil, "cannot store \"%s\": %s", entry.Join(f.path, name), why)
	}
	return refused
}

// joinMerger adds f to the merger that its parent has found for it, if any.
func (g *generator) joinMerger(f *folder) {
	if p := f.parent; p != nil && p.clashes != nil && p.clashes.mergers[f.entry.Name] != nil {
		f.merger = p.clashes.mergers[f.entry.Name]
		f.merger.folders = append(f.merger.folders, f)
		g.makeLate(f)
	}
}

// makeLate keeps f, and so the way to it, from being finished before the end.
func (g *generator) makeLate(f *folder) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for ; f != nil; f = f.parent {
		f.late = true
	}
}

// findClashes decides which entry gets each name in f's directory, before any of them is visited.
func (g *generator) findClashes(f *folder) {
	if f.dir == nil || f.merger == nil && !g.sieve.anyAlike(f.entries) {
		return
	}
	f.clashes = &clashes{refused: make(map[string]string), contested: make(map[string]bool), mergers: make(map[string]*merger)}
	rivals, earlier := g.claimsOf(f), map[string][]claim(nil)
	if f.merger != nil {
		earlier = f.merger.claims
	}
	keys := slices.Sorted(maps.Keys(rivals))
	var groups [][]string
	for _, key := range keys {
		if names := namesOf(slices.Concat(earlier[key], rivals[key])); len(names) > 1 {
			groups = append(groups, names)
		}
	}
	found := survey(f.dir, groups)
	same := g.whichAreOne(f, groups, found)
	for _, key := range keys {
		// What the directory has keeps its name, so that each run decides alike.
		rank := func(c claim) int {
			return slices.Index([]bool{c.e.Kind() != entry.Missing && found[c.e.Name] == spelled, c.e.IsDir(), c.e.Kind() != entry.Missing, true}, true)
		}
		slices.SortStableFunc(rivals[key], func(a, b claim) int { return rank(a) - rank(b) })
		if won := g.award(f, earlier[key], rivals[key], same); f.merger != nil {
			f.merger.claims[key] = append(earlier[key], won...)
		}
	}
}

// claimsOf returns the entries of f that want a name on disk, by folded name.
func (g *generator) claimsOf(f *folder) map[string][]claim {
	claims, o := make(map[string][]claim), g.o
	for i := range f.entries {
		e := &f.entries[i]
		switch kind := e.Kind(); {
		case kind == entry.Directory && f.pruned[e.Name], kind == entry.Symlink && !o.Links,
			kind == entry.Device && !o.Devices, kind == entry.Special && !o.Specials, g.hides(f, e.Name, e.IsDir()):
		default:
			key := entry.Fold(e.Name)
			claims[key] = append(claims[key], claim{f, e})
		}
	}
	return claims
}

func namesOf(claims []claim) []string {
	names := make([]string, len(claims))
	for i, c := range claims {
		names[i] = c.e.Name
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// whichAreOne maps the names of each group that are one in f's directory to one of them. Where
// that cannot be learned, it refuses the names that might take the place of another.
func (g *generator) whichAreOne(f *folder, groups [][]string, found map[string]presence) (same map[string]string) {
	groups = slices.DeleteFunc(groups, func(group []string) bool { return surelyApart(group, found) })
	switch {
	case len(groups) == 0:
		return nil
	case g.Policy.NoOverwrite && g.Policy.NoDelete:
		// This key could not remove a probe. But it replaces nothing either, so it is enough to look afterwards.
		f.fresh = false
		g.unprobed = append(g.unprobed, unprobed{f, groups})
		g.makeLate(f)
		return nil
	case g.dry:
		return guessSame(groups, found)
	case g.o.Existing && len(found) == 0:
		return nil
	}
	g.touch(f)
	err := g.withRoom(func() (err error) {
		g.temps.alive.RLock()
		defer g.temps.alive.RUnlock()
		same, err = probe(f.dir, groups)
		return err
	})
	if err == nil {
		return same
	}
	if !errors.Is(err, unix.EACCES) && !errors.Is(err, unix.EROFS) { // with those, each new name fails in its turn
		for _, group := range groups {
			for _, name := range group[1:] {
				if found[name] == absent {
					f.clashes.refused[name] = "cannot learn whether the destination tells it from \"" + entry.Join(f.path, group[0]) + "\": " + exit.Reason(err)
				}
			}
		}
	}
	return guessSame(groups, found)
}

// award gives names to rivals, which lie in f, in their order. Earlier folders of its merger
// have those in held. It returns the rivals that got a name of their own.
func (g *generator) award(f *folder, held, rivals []claim, same map[string]string) (won []claim) {
	place := func(c claim) string { return cmp.Or(same[c.e.Name], c.e.Name) }
	holders := make(map[string]claim)
	for _, c := range held {
		holders[place(c)] = c
	}
	for _, c := range rivals {
		name := c.e.Name
		switch holder, taken := holders[place(c)]; {
		case c.e.Kind() == entry.Missing:
			if taken && holder.path() != c.path() {
				f.clashes.refused[name] = "" // the file that it would delete is the holder's
			}
		case !taken:
			holders[place(c)], won = c, append(won, c)
			if c.e.IsDir() && f.merger != nil {
				mergerOf(c)
			}
		case c.e.IsDir() && holder.e.IsDir():
			f.clashes.mergers[name], f.fresh = mergerOf(holder), false
		default:
			f.clashes.refused[name] = "the destination's filesystem takes it for \"" + holder.path() + "\""
			if holder.in == f {
				f.clashes.contested[holder.e.Name] = true
			}
		}
	}
	return won
}

// mergerOf returns the merger of the directory c, and starts one if it has none.
func mergerOf(c claim) *merger {
	mergers := c.in.clashes.mergers
	if mergers[c.e.Name] == nil {
		mergers[c.e.Name] = &merger{parent: c.in.merger, claims: make(map[string][]claim)}
	}
	return mergers[c.e.Name]
}

// mayMerge returns the subdirectories of f that seem to share their directory in dir with another.
// It is for a sweep that comes before the walk.
func (g *generator) mayMerge(f *folder, dir *tree.Dir) map[string]bool {
	if !g.sieve.anyAlike(f.entries) {
		return nil
	}
	var groups [][]string
	for _, claims := range g.claimsOf(f) {
		if names := namesOf(claims); len(names) > 1 {
			groups = append(groups, names)
		}
	}
	found, merged := survey(dir, groups), make(map[string]bool)
	for _, group := range groups {
		if slices.ContainsFunc(group, func(name string) bool { return found[name] == aliased }) {
			for _, name := range group {
				merged[name] = true
			}
		}
	}
	return merged
}

// unprobed is names in a folder that are alike, and were taken to be apart.
type unprobed struct {
	in     *folder
	groups [][]string
}

// checkUnprobed reports the names that turned out to be one. It runs when all is stored.
func (g *generator) checkUnprobed() {
	for _, u := range g.unprobed {
		if !g.moveTo(u.in) {
			continue
		}
		for _, group := range u.groups {
			first := make(map[uint64]string)
			for _, name := range group {
				var st tree.Stat
				if u.in.dir.Stat(name, &st) != nil || st.Nlink > 1 && entry.KindOf(st.Mode) != entry.Directory {
					continue
				}
				if other, taken := first[st.Ino]; taken {
					g.complain(nil, "the destination's filesystem takes \"%s\" for \"%s\"", entry.Join(u.in.path, name), entry.Join(u.in.path, other))
				}
				first[st.Ino] = name
			}
		}
	}
}
