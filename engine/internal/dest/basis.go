package dest

import (
	"errors"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/options"
)

// A match says how like an entry the file under an alternate directory is.
type match struct {
	level matchLevel
	index int
}

type matchLevel uint8

const (
	noMatch matchLevel = iota
	sameName
	sameContent
	sameAll
)

// findBasis finds the directories that correspond to f under the alternate directories.
func (g *generator) findBasis(f *folder) {
	if len(g.To.Basis) == 0 {
		return
	}
	f.basis = make([]*tree.Dir, len(g.To.Basis))
	for i, root := range g.To.Basis {
		var dir *tree.Dir
		switch p := f.parent; {
		case p == nil && root >= 0:
			dir = g.FS.Root(root)
		case p != nil && p.basis[i] != nil:
			dir = p.basis[i].Sub(g.diskName(p, f.entry), false)
		}
		err := g.basisCursors[i].Move(dir)
		if errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) {
			// An earlier snapshot may have a symlink here, as -K leaves it.
			dir = f.parent.basis[i].Sub(g.diskName(f.parent, f.entry), true)
			err = g.basisCursors[i].Move(dir)
		}
		if err == nil {
			f.basis[i] = dir
		}
	}
}

// lookInBasis reads into g.other the file name of f under alternate directory i.
func (g *generator) lookInBasis(f *folder, i int, name string) bool {
	dir := f.basis[i]
	return dir != nil && g.basisCursors[i].Move(dir) == nil && dir.Stat(name, g.other.Reset()) == nil &&
		!g.Hides(dir, name, g.other.Kind() == entry.Directory) && g.load(dir, name, &g.other)
}

// searchBasis returns the best match for t, and leaves its metadata in g.other.
// If the destination has a file already, only a perfect match counts.
func (g *generator) searchBasis(t *target, have *meta.File) match {
	var best match
	if have != nil && g.o.Basis == options.BasisCopy {
		return best
	}
	last := -1
	for i := range t.folder.basis {
		if last = i; !g.lookInBasis(t.folder, i, t.name) || g.other.Kind() != t.e.Kind() {
			continue
		}
		level := sameName
		if g.sameContent(t.e, t.folder.basis[i], t.name, &g.other) {
			level = sameContent
			if want := g.want(t, &g.other); g.differences(t, &want, &g.other, 0)&^entry.ChangeATime == 0 {
				level = sameAll
			}
		}
		if level > best.level {
			best = match{level, i}
		}
		if level == sameAll {
			break
		}
	}
	if have != nil && best.level != sameAll || best.level != noMatch && best.index != last && !g.lookInBasis(t.folder, best.index, t.name) {
		return match{}
	}
	return best
}

// useBasis serves t from a match whose content is right. It reports false if
// the entry must be made or sent as usual.
func (g *generator) useBasis(t *target, have *meta.File, found match) (outcome, bool) {
	from := t.folder.basis[found.index]
	if found.level < sameAll || g.o.Basis == options.BasisCopy {
		return inPlace, g.copyFromBasis(t, from)
	}
	if have != nil && have.Dev == g.other.Dev && have.Ino == g.other.Ino && g.o.Basis == options.BasisLink {
		return notDone, false
	}
	if have != nil && g.Policy.NoDelete {
		return notDone, false
	}
	if g.o.Basis == options.BasisCompare {
		if have != nil && !g.dry {
			g.touch(t.folder)
			if err := t.folder.dir.Remove(t.name, false); err != nil && !errors.Is(err, tree.ErrMaxDelete) {
				g.complain(err, "unlink %s failed", t.folder.dir.Quoted(t.name))
			}
		}
		g.stage(t, g.atimeChange(t), "")
		g.noteUnchanged(t, 0)
		if t.e.IsRegular() {
			g.confirmSoon(t, &g.other.Stat)
		}
		return elsewhere, true
	}
	if !g.withinQuota(nameCost(t)) {
		return notDone, true
	}
	if !g.dry && have == nil {
		return g.linkFromBasis(t, from), true
	}
	if !g.dry && !g.relink(t, from, t.name) {
		return inPlace, g.copyFromBasis(t, from)
	}
	g.stageLink(t)
	g.linked(t)
	return inPlace, true
}

// relink replaces t's file by a hard link to name in from. No backup is made, since the content stays.
func (g *generator) relink(t *target, from *tree.Dir, name string) bool {
	g.touch(t.folder)
	g.temps.alive.RLock()
	defer g.temps.alive.RUnlock()
	dir := t.folder.dir
	temp := tempName(dir, t.name)
	return from.Link(name, dir, temp) == nil && putInPlace(dir, temp, t.name) == nil
}

// atimeChange compares t's access time with that of its match, g.other.
func (g *generator) atimeChange(t *target) entry.Change {
	if g.o.Atimes && t.e.IsRegular() && t.e.Rare().ATime != g.other.ATime.Sec {
		return entry.ChangeATime
	}
	return 0
}

func (g *generator) stageLink(t *target) {
	change := entry.IsLocal | entry.HasExtra
	if g.o.Itemize > 1 {
		change |= g.atimeChange(t)
	}
	g.stage(t, change, "")
	g.noteUnchanged(t, 0)
}

// linked follows the linking of t to its match. The access time is all that they may differ in.
func (g *generator) linked(t *target) {
	if g.o.Atimes && t.e.IsRegular() && !g.dry && !g.Policy.Restricted {
		node := t.folder.dir.Node(t.name, t.e.Mode, false)
		g.change(&node, []control.Op{{Kind: control.OpTimes, Times: [2]unix.Timespec{{Sec: t.e.Rare().ATime}, meta.Omit}}}, nil)
		node.Close()
	}
	g.confirmSoon(t, nil)
}

// linkFromBasis has the monitor link t, along with the rest of its directory. A
// link that the filesystem refuses becomes a copy, as in rsync; one that the
// sandbox refuses is an error.
func (g *generator) linkFromBasis(t *target, from *tree.Dir) outcome {
	g.touch(t.folder)
	result, at := inPlace, *t
	shown := g.o.Itemize > 1 || g.o.Info.Name > 1
	slot := len(g.items)
	g.stageLink(t)
	from.LinkLater(t.name, t.folder.dir, &g.batch, func(err error) {
		if err == nil {
			g.linked(&at)
			return
		}
		if shown {
			g.items[slot].dropped = true
		}
		result = g.linkFailed(&at, from, err)
	})
	if t.e.Link != 0 {
		g.batch.Run(g.FS) // the rest of its group needs it now
	}
	return result
}

func (g *generator) linkFailed(t *target, from *tree.Dir, err error) outcome {
	if _, denied := errors.AsType[*control.DeniedError](err); denied || errors.Is(err, unix.EEXIST) {
		g.complain(err, "link %s => %s failed", t.folder.dir.Quoted(t.name), from.Shown(t.name))
		return notDone
	}
	if g.o.Info.Name > 0 {
		g.infof("%s", g.Complaint(g.who, "link "+t.folder.dir.Quoted(t.name)+" => "+from.Shown(t.name)+" failed", err)[0])
	}
	if from.Stat(t.name, g.other.Reset()) == nil && g.load(from, t.name, &g.other) && g.copyFromBasis(t, from) {
		return inPlace
	}
	return g.transfer(&job{target: *t, basis: basis{kind: entry.BasisDest}}, nil, nil)
}

// copyFromBasis makes t from its match in from, which g.other describes.
func (g *generator) copyFromBasis(t *target, from *tree.Dir) bool {
	want := g.want(t, nil)
	change := g.differences(t, &want, &g.other, entry.IsLocal)
	if !t.e.IsRegular() {
		change &^= entry.ChangeTime // it matches in all that is kept
		want.Resolve(&g.other)
		if !g.makeSpecial(t, nil, &want, change) {
			return false
		}
	} else if g.dry {
		g.stage(t, change, "")
	} else {
		src, err := from.Open(t.name, unix.O_RDONLY, 0)
		if err != nil {
			return false
		}
		defer src.Discard()
		want.Resolve(&g.other)
		g.beforeSlowWork(t.e.Size)
		g.touch(t.folder)
		if !g.withinQuota(costOf(t)) || !g.temps.step(func() bool { return g.writer.copyTo(t.folder.dir, t.name, src, g.other.Size, &want) }) {
			return false
		}
		g.served.files.Add(1)
		g.served.bytes.Add(g.other.Size)
		g.stageWithValues(t, change, &want, nil)
		g.confirmSoon(t, nil)
	}
	if !change.Significant() {
		g.noteUnchanged(t, 0)
	}
	return true
}

// newDirChange returns the item for a new directory, which is compared with its like under the alternate directories.
func (g *generator) newDirChange(t *target, want *meta.Want) entry.Change {
	change := g.changeFrom(t, want, nil, entry.IsLocal)
	for i, dir := range t.folder.basis {
		if !g.lookInBasis(t.folder, i, "") || dir.Follows() {
			continue
		}
		// As in rsync, the time counts here even under --omit-dir-times.
		if g.differences(t, want, &g.other, 0) == 0 && (!g.o.Times || g.sameTime(t.e, &g.other.Stat)) {
			want.Resolve(&g.other)
			g.noteUnchanged(t, 0)
			return entry.IsLocal
		}
		if change&entry.IsNew != 0 {
			change = g.differences(t, want, &g.other, entry.IsLocal)
		}
	}
	return change
}
