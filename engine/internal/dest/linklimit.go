package dest

import (
	"errors"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/options"
)

// A filesystem limits the names of one file: ext4 to 65,000, NTFS to 1,024. Under --link-dest the earlier
// snapshots use them up. A group of hard links that meets the limit then moves to a fresh copy of its file.

// A linkedName is a name that a group has been given.
type linkedName struct {
	dir  *tree.Dir
	name string
}

// A linkHistory is what a group needs for that.
type linkHistory struct {
	names  []linkedName // of the file that new names are linked to, but for the first
	behind []linkedName // of the full file
}

// noteLinked records that t is a name of source's file.
func (g *generator) noteLinked(t *target, source *linkSource) {
	if g.o.Basis == options.BasisLink && (t.folder.dir != source.dir || t.name != source.name) {
		source.names = append(source.names, linkedName{t.folder.dir, t.name})
	}
}

// addLink makes name in t's folder another name of source's file, or else a fresh copy, which
// is the group's file from then on. It reports any failure. The caller is inside a step unless name is t's own.
func (g *generator) addLink(t *target, name string, source *linkSource) bool {
	dir := t.folder.dir
	err := g.linkCursor.Move(source.dir)
	if err == nil {
		err = g.withRoom(func() error { return source.dir.Link(source.name, dir, name) })
	}
	if err == nil {
		g.noteLinked(t, source)
		return true
	}
	moves := g.o.Basis == options.BasisLink && source.behind == nil && !g.Policy.NoOverwrite
	if !errors.Is(err, unix.EMLINK) || !moves {
		g.complain(err, "link %s => %s failed", dir.Quoted(t.name), source.path)
	}
	if !errors.Is(err, unix.EMLINK) {
		return false
	}
	if name == t.name {
		g.temps.alive.RLock()
		defer g.temps.alive.RUnlock()
	}
	if !g.copyAny(source.dir, source.name, dir, name) {
		return false
	}
	if moves {
		source.behind = append(source.names, linkedName{source.dir, source.name})
		g.moved = append(g.moved, source)
	} else {
		g.errorf("%s: hint: \"%s\" is stored as a copy, and the remaining names are linked to that", g.o.Program, t.path())
	}
	source.dir, source.name, source.path, source.names = dir, t.name, t.path(), nil
	return true
}

// rejoinLinks gives the names that a group left behind to its fresh copy. It runs when all else is done.
func (g *generator) rejoinLinks() {
	for _, source := range g.moved {
		for _, old := range source.behind {
			if err := g.rejoin(old, source); err != nil {
				g.complain(err, "link %s => %s failed", old.dir.Quoted(old.name), source.path)
			}
		}
	}
}

func (g *generator) rejoin(old linkedName, source *linkSource) error {
	var was tree.Stat
	if err := errors.Join(g.linkCursor.Move(source.dir), g.cursor.Move(old.dir)); err != nil {
		return err
	} else if err := old.dir.Stat("", &was); err != nil {
		return err
	}
	g.temps.alive.RLock()
	defer g.temps.alive.RUnlock()
	defer g.makeWritable(old.dir, &was)()
	temp := tempName(old.dir, old.name)
	if err := source.dir.Link(source.name, old.dir, temp); err != nil {
		return err
	}
	err := putInPlace(old.dir, temp, old.name)
	if g.o.Times && !g.o.OmitDirTimes {
		node := old.dir.Node("", was.Mode, false)
		defer node.Close()
		g.change(&node, []control.Op{{Kind: control.OpTimes, Times: [2]unix.Timespec{meta.Omit, was.MTime}}}, nil)
	}
	return err
}
