package dest

import (
	"slices"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/entry"
	"gorsync/internal/options"
)

// A linkGroup is the names of one file. One of them gets the data, and the
// others are linked to it. Only ahead is shared; the rest is the generator's.
type linkGroup struct {
	ahead   int // names that are listed and not yet visited; under Dest.mu
	busy    bool
	waiting []target
	source  *linkSource
}

// A linkSource is the name of a group that is in place. It outlives its segment.
type linkSource struct {
	dir        *tree.Dir
	name, path string
	mode       uint32
	elsewhere  bool // it is under --compare-dest
	pretend    bool // a dry run would have written it
}

func (d *Dest) groupLocked(id uint32) *linkGroup {
	if d.groups[id] == nil {
		d.groups[id] = new(linkGroup)
	}
	return d.groups[id]
}

// reach returns t's group, or nil if it has none, and counts t as visited.
func (g *generator) reach(t *target) *linkGroup {
	if t.e.Link == 0 || !g.o.HardLinks {
		return nil
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	group := g.groupLocked(t.e.Link)
	group.ahead--
	return group
}

func (g *generator) moreAhead(group *linkGroup) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return group.ahead > 0
}

// skipLinks tells the groups of a skipped folder's entries not to wait for them.
func (g *generator) skipLinks(f *folder) {
	for i := range f.entries {
		if e := &f.entries[i]; !e.IsDir() {
			t := &target{folder: f, pos: int32(i), e: e}
			if group := g.reach(t); group != nil {
				g.linkOutcome(t, group, notDone)
			}
		}
	}
}

func (g *generator) visitLinked(t *target, have *meta.File, group *linkGroup) {
	switch {
	case group.source != nil:
		g.link(t, have, group.source)
	case group.busy, have == nil && t.e.IsRegular() && g.moreAhead(group) && g.searchBasis(t, nil).level == noMatch:
		// A later name may be at the destination already, and spare the transfer.
		group.waiting = append(group.waiting, *t)
		g.mu.Lock()
		t.folder.pending++
		g.mu.Unlock()
	default:
		g.linkOutcome(t, group, g.place(t, have))
	}
}

// linkOutcome moves a group on, now that one of its names has been dealt with.
func (g *generator) linkOutcome(t *target, group *linkGroup, result outcome) {
	switch result {
	case underWay:
		group.busy = true
	case inPlace, elsewhere:
		g.batch.Run(g.FS) // its metadata is set while it has one name
		g.linkWaiting(group, &linkSource{t.folder.dir, t.name, entry.Join(t.folder.path, t.e.Name), t.e.Mode, result == elsewhere, false})
	case notDone:
		if len(group.waiting) > 0 && !group.busy && !g.moreAhead(group) {
			g.post(func(g *generator) { g.tryAnother(group) })
		}
	}
}

// post queues a task for the generator, to run between folders.
func (d *Dest) post(task func(*generator)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.tasks = append(d.tasks, task)
	d.changed.Signal()
}

// linkJobOver is the task that follows the transfer of one of a group's names.
func (g *generator) linkJobOver(j *job, stored, sent bool) {
	g.mu.Lock()
	group := g.groupLocked(j.e.Link)
	g.mu.Unlock()
	switch group.busy = false; {
	case stored:
		g.linkWaiting(group, &linkSource{j.folder.dir, j.name, entry.Join(j.folder.path, j.e.Name), j.e.Mode, false, g.dry})
		g.emit()
	case !sent && g.Session.LateNotSent:
		g.giveUp(group) // this peer would not say that it cannot send the next name either
	default:
		g.linkOutcome(&j.target, group, notDone)
	}
}

// linkWaiting links the names that were put off, last first. It may move the cursor.
func (g *generator) linkWaiting(group *linkGroup, source *linkSource) {
	waiting := group.waiting
	group.source, group.waiting = source, nil
	if len(waiting) == 0 {
		return
	}
	here := g.cursor.Dir()
	for _, t := range slices.Backward(waiting) {
		if g.moveTo(t.folder) {
			if have, ok := g.lookFor(&t); ok {
				g.link(&t, have, source)
			}
		}
	}
	g.emit() // a segment's items go before its release
	for i := range waiting {
		g.settle(waiting[i].folder)
	}
	g.check(g.cursor.Move(here))
}

// tryAnother gives the data to a name that was put off, since the chosen one did not get it.
func (g *generator) tryAnother(group *linkGroup) {
	if group.busy || len(group.waiting) == 0 {
		return
	}
	if g.asked {
		g.giveUp(group)
		return
	}
	t := group.waiting[len(group.waiting)-1]
	group.waiting = group.waiting[:len(group.waiting)-1]
	result := notDone
	if g.moveTo(t.folder) {
		if have, ok := g.lookFor(&t); ok {
			result = g.place(&t, have)
		}
	}
	g.linkOutcome(&t, group, result)
	g.emit()
	g.settle(t.folder)
}

func (g *generator) giveUp(group *linkGroup) {
	for _, t := range group.waiting {
		g.complain(nil, "cannot link %s: the file that it shares did not arrive", t.path())
		g.settle(t.folder)
	}
	group.waiting = nil
}

// link makes t, where have is now, another name of source.
func (g *generator) link(t *target, have *meta.File, source *linkSource) {
	if source.mode != t.e.Mode && entry.KindOf(source.mode) != t.e.Kind() || source.elsewhere && g.o.Basis == options.BasisCompare {
		g.place(t, have)
		return
	}
	var st tree.Stat
	if !source.pretend && source.dir != nil {
		if err := g.linkCursor.Move(source.dir); err == nil {
			err = source.dir.Stat(source.name, &st)
			if err != nil && !g.dry {
				g.complain(err, "stat %s failed", source.dir.Quoted(source.name))
				return
			}
		} else {
			g.complain(err, "stat %s failed", source.dir.Quoted(source.name))
			return
		}
	}
	want := g.want(t, have)
	if have != nil && have.Dev == st.Dev && have.Ino == st.Ino {
		g.stage(t, g.differences(t, &want, have, 0)&^entry.ChangeXattr|entry.IsLocal|entry.HasExtra, "")
		g.noteUnchanged(t, 0)
		g.stored(t, &have.Stat)
		return
	}
	old := have
	if have == nil && g.searchBasis(t, nil).level != noMatch {
		old = &g.other
	} else if have != nil && have.Kind() != t.e.Kind() {
		old = nil
	}
	change := g.changeFrom(t, &want, old, entry.IsLocal|entry.HasExtra)
	linked := g.withinQuota() && g.replace(t, have, func(name string) bool {
		err := source.dir.Link(source.name, t.folder.dir, name)
		if err != nil {
			g.complain(err, "link %s => %s failed", t.folder.dir.Quoted(t.name), source.path)
		}
		return err == nil
	})
	if linked {
		g.stage(t, change, source.path)
		g.stored(t, nil)
	}
}
