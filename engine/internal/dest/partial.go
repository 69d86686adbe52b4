package dest

import (
	"cmp"
	"errors"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/options"
)

// stagingDir is the partial directory of --delay-updates. It holds only uploads, so a
// daemon module that hides it does so to keep it from downloads.
const stagingDir = options.DelayDir

// partialDir returns the directory where f's unfinished file waits, not yet held. If it belongs
// to f alone, it is name in parent, and is removed when empty. Hidden says that there is none,
// since a daemon module's own rules keep the client from the file's name there.
func (d *Dest) partialDir(f *folder, file string) (dir, parent *tree.Dir, name string, hidden bool) {
	dir, parent, name = d.findPartialDir(f, path.Clean(d.o.PartialDir))
	// Where the finished files lie, one would be taken for a partial file and removed.
	clashes := dir != nil && (dir.Abs() == f.dir.Abs() || dir.Abs() == d.FS.Root(0).Abs())
	switch {
	case !clashes && (dir == nil || d.o.PartialDir == stagingDir || !d.Hides(dir, file, false)):
		return dir, parent, name, false
	case clashes || d.o.DelayUpdates:
		return f.dir.Sub(stagingDir, false), f.dir, stagingDir, false
	}
	return nil, nil, "", true
}

func (d *Dest) findPartialDir(f *folder, option string) (dir, parent *tree.Dir, name string) {
	within, top := option, f.dir
	if strings.HasPrefix(option+"/", "../") {
		within, top = path.Join(f.path, option), d.FS.Root(0)
	}
	if place := d.To.Partial; place != nil && (path.IsAbs(option) || !entry.ValidPath(within)) {
		within, top = place.Path, d.FS.Root(place.Root)
	} else if !entry.ValidPath(within) {
		return nil, nil, ""
	}
	if within == "" {
		return top, nil, ""
	}
	above, name := entry.Split(within)
	parent = top.Walk(above)
	return parent.Sub(name, false), parent, name
}

// openPartialDir returns f's partial directory for the given file, held, and makes it if it is missing.
func (v *voice) openPartialDir(f *folder, file string) (*tree.Dir, error) {
	dir, parent, name, hidden := v.partialDir(f, file)
	if hidden {
		return nil, &control.DeniedError{Errno: unix.EACCES, Rule: "the module's filter excludes the partial file's name"}
	} else if dir == nil {
		return nil, cmp.Or(v.To.PartialFailure.Err(), error(unix.ENOENT))
	}
	err := dir.Hold()
	if parent == nil || !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ENOTDIR) && !errors.Is(err, unix.ELOOP) {
		return dir, err
	}
	if err := parent.Hold(); err != nil {
		return nil, err
	}
	defer parent.Drop()
	if !errors.Is(err, unix.ENOENT) {
		// If it stays in the way for another reason than a rule, the next step says so.
		if denied, ok := errors.AsType[*control.DeniedError](parent.Remove(name, false)); ok {
			return nil, denied
		}
	}
	err = parent.Mkdir(name, 0o700)
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return nil, err
	}
	if err == nil && v.partialsMayBeFiles() {
		v.madePartials.Store(parent.Place(name), true)
	}
	return dir, dir.Hold()
}

// partialsMayBeFiles reports whether a key's client may have named a directory of finished files
// as its partial directory. To use up a file that was there before then counts as a removal.
func (d *Dest) partialsMayBeFiles() bool {
	return d.Policy.Key && !control.OnlyForPartials(d.o.PartialDir)
}

// removePartial removes name in dir, which is a partial file or a partial directory.
func (d *Dest) removePartial(dir *tree.Dir, name string, isDir bool) error {
	if d.partialsMayBeFiles() {
		if _, made := d.madePartials.Load(dir.Place(name)); !made {
			return dir.Remove(name, isDir)
		}
	}
	return dir.RemoveSpare(name, isDir)
}

// sharesPartialDir reports whether files of one name from several folders meet in the partial directory.
func (d *Dest) sharesPartialDir() bool {
	return path.IsAbs(d.o.PartialDir) || strings.HasPrefix(path.Clean(d.o.PartialDir)+"/", "../")
}

// claimPartial reports whether j's name in the partial directory is free for it.
// If --delay-updates holds another file there, j waits under a name of its own.
func (g *generator) claimPartial(j *job) bool {
	if !g.o.DelayUpdates || !g.sharesPartialDir() {
		return true
	}
	if g.claimed == nil {
		g.claimed = make(map[string]bool)
	}
	key := entry.Fold(j.name)
	if g.claimed[key] {
		j.waitsAs = randomName(entry.ShortTemp.Prefix(j.name, true))
	}
	g.claimed[key] = true
	return j.waitsAs == ""
}

// usePartial makes an earlier run's partial file j's basis, if there is one.
func (g *generator) usePartial(j *job) bool {
	if g.o.PartialDir == "" || j.folder.dir == nil {
		return false
	}
	dir, _, _, _ := g.partialDir(j.folder, j.name)
	if dir == nil || dir.Hold() != nil {
		return false
	}
	defer dir.Drop()
	var st tree.Stat
	if dir.Stat(j.name, &st) != nil || entry.KindOf(st.Mode) != entry.Regular {
		return false
	}
	j.basis, j.hasBasis = basis{entry.BasisPartial, dir, j.name}, true
	j.partialInPlace = g.Session.PartialInPlace && st.Nlink == 1 && st.Mode&0o200 != 0 && !g.staysAsIs(&st) && !g.partialsMayBeFiles()
	j.aliased = g.sharesPartialDir()
	return true
}

// dropPartial removes t's partial file, if any, and the directory if that leaves it empty.
func (v *voice) dropPartial(t *target) {
	dir, parent, name, _ := v.partialDir(t.folder, t.name)
	if dir == nil || dir.Hold() != nil {
		return
	}
	defer dir.Drop()
	// Both are tidying that the next run repeats, so a failure loses nothing.
	_ = v.removePartial(dir, t.name, false)
	if parent != nil && (name == stagingDir || !path.IsAbs(v.o.PartialDir)) {
		v.partials.Lock()
		defer v.partials.Unlock()
		_ = v.removePartial(parent, name, true)
	}
}

// dropStalePartial removes the partial file of an entry that turned out to be up to date.
func (g *generator) dropStalePartial(t *target) {
	if j := (job{target: *t}); !g.claimed[entry.Fold(t.name)] && g.usePartial(&j) {
		g.touch(t.folder)
		g.dropPartial(t)
	}
}

// placeStaged moves into place, in the order of the list, what --delay-updates held back.
func (g *generator) placeStaged() {
	g.mu.Lock()
	staged := g.staged
	g.staged = nil
	g.mu.Unlock()
	slices.SortFunc(staged, compareJobs)
	for _, j := range staged {
		stored := false
		if g.err == nil && g.moveTo(j.folder) {
			if dir, err := g.openPartialDir(j.folder, j.name); err != nil {
				g.complain(err, "rename failed for %s", j.folder.dir.Quoted(j.name))
			} else {
				stored = g.temps.step(func() bool { return g.install(dir, j.partialName(), j) })
				dir.Drop()
			}
		}
		if stored {
			g.dropPartial(&target{folder: j.folder, name: j.partialName()})
		}
		g.conclude(j, stored, true)
	}
}
