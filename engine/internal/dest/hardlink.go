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
	putOff  []target // before a name was chosen for the data
	waiting []target // for that data
	source  *linkSource

	// Names that --compare-dest has are left out, unless another name is stored after all.
	// The first of them outlive their segments; the last held keep theirs open.
	matched []target
	held    int
}

// A linkSource is the name of a group that is in place. It outlives its segment.
type linkSource struct {
	dir        *tree.Dir
	name, path string
	target     string // of a symlink
	mode       uint32
	dev, ino   uint64 // of the file under --link-dest that a dry run would have linked
	linkHistory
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
	absent := have == nil || have.Kind() != entry.Regular && !g.o.WriteDevices
	switch {
	case group.source != nil:
		g.link(t, have, group.source, false)
	case group.busy, absent && t.e.IsRegular() && g.moreAhead(group) && g.searchBasis(t, nil).level == noMatch:
		// A later name may be at the destination already, and spare the transfer.
		if group.busy {
			group.waiting = append(group.waiting, *t)
		} else {
			group.putOff = append(group.putOff, *t)
		}
		g.mu.Lock()
		t.folder.pending++
		g.mu.Unlock()
	default:
		g.linkOutcome(t, group, g.place(t, have))
	}
}

// linkOutcome moves a group on, now that one of its names has been dealt with.
func (g *generator) linkOutcome(t *target, group *linkGroup, result outcome) {
	source := &linkSource{
		dir: t.folder.dir, name: t.name, path: entry.Join(t.folder.path, t.e.Name), target: t.e.Rare().Target,
		mode: t.e.Mode,
	}
	if g.dry && result == inPlace && g.o.Basis == options.BasisLink && g.searchBasis(t, nil).level == sameAll {
		source.dev, source.ino = g.other.Dev, g.other.Ino
	}
	if j := g.valuesJob(t); j != nil && result == inPlace && g.Policy.Restricted {
		// Once the file has another name, it could not be given the values.
		j.leads, result = true, underWay
	}
	if result == elsewhere {
		g.holdMatched(t, group)
	}
	switch {
	case result == underWay && !g.dry:
		group.busy = true
	case result == underWay, result == inPlace:
		g.batch.Run(g.FS) // its metadata is set while it has one name
		g.linkWaiting(group, source)
	case group.busy || g.moreAhead(group):
	case len(group.putOff)+len(group.waiting) > 0:
		g.post(func(g *generator) { g.tryAnother(group) })
	default:
		g.releaseMatched(group)
	}
}

// holdMatched remembers t, which is under --compare-dest. A name that is not
// listed yet may still need it, so its directories are finished at the end.
func (g *generator) holdMatched(t *target, group *linkGroup) {
	group.matched, group.held = append(group.matched, *t), group.held+1
	if g.Session.Incremental {
		g.makeLate(t.folder)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	t.folder.pending++
}

// releaseMatched lets the segments of a group's matched names go.
func (g *generator) releaseMatched(group *linkGroup) {
	if group.held == 0 {
		return
	}
	g.emit() // a segment's items go before its release
	for _, t := range group.matched[len(group.matched)-group.held:] {
		g.settle(t.folder)
	}
	group.held = 0
}

// linkMatched links the names that were left to --compare-dest. The source has been told of them.
func (g *generator) linkMatched(group *linkGroup) {
	for i, t := range slices.Backward(group.matched) {
		if !group.source.fits(t.e) || !g.moveTo(t.folder) || !g.makeLink(&t, nil, group.source) {
			continue
		}
		want := g.want(&t, nil)
		change := g.changeFrom(&t, &want, nil, entry.IsLocal|entry.HasExtra)
		switch released := i < len(group.matched)-group.held; {
		case !released:
			g.stage(&t, change, group.source.path)
		case !g.o.Server:
			g.printer.item(&t, change, group.source.path)
		case g.o.Info.Name > 0 || g.o.Itemize > 0:
			g.infof("%s => %s", t.path(), group.source.path)
		}
	}
	g.releaseMatched(group)
	group.matched = nil
}

// post queues a task for the generator, to run between folders.
func (d *Dest) post(task func(*generator)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.tasks = append(d.tasks, task)
	d.changed.Signal()
}

// A leader is the transfer that a group waits for.
type leader struct {
	job                *job
	over, stored, sent bool
}

// linkJobOver is the task that follows the transfer of one of a group's names.
// Workers finish in any order, but groups go on in the order of their requests.
func (g *generator) linkJobOver(j *job, stored, sent bool) {
	*j.leader = leader{j, true, stored, sent}
	for len(g.leaders) > 0 && g.leaders[0].over {
		l := g.leaders[0]
		g.leaders = g.leaders[1:]
		g.mu.Lock()
		group := g.groupLocked(l.job.e.Link)
		g.mu.Unlock()
		switch group.busy = false; {
		case l.stored:
			g.linkOutcome(&l.job.target, group, inPlace)
		case !l.sent && g.Session.LateNotSent:
			g.giveUp(group) // this peer would not say that it cannot send the next name either
		default:
			g.linkOutcome(&l.job.target, group, notDone)
		}
	}
}

// take returns the names that wait, in the order in which rsync links them.
func (group *linkGroup) take() []target {
	slices.Reverse(group.putOff)
	all := append(group.putOff, group.waiting...)
	group.putOff, group.waiting = nil, nil
	return all
}

// linkWaiting links the names that were put off. It may move the cursor.
func (g *generator) linkWaiting(group *linkGroup, source *linkSource) {
	putOff := len(group.putOff)
	waiting := group.take()
	group.source = source
	if len(waiting)+len(group.matched) == 0 {
		return
	}
	here := g.cursor.Dir()
	for i, t := range waiting {
		if g.moveTo(t.folder) {
			if have, ok := g.lookFor(&t); ok {
				g.link(&t, have, source, i < putOff && !g.dry)
			}
		}
	}
	g.linkMatched(group)
	g.emit() // a segment's items go before its release
	for i := range waiting {
		g.settle(waiting[i].folder)
	}
	g.check(g.cursor.Move(here))
}

// tryAnother gives the data to a name that was put off, since the chosen one did not get it.
func (g *generator) tryAnother(group *linkGroup) {
	if group.busy || len(group.putOff)+len(group.waiting) == 0 {
		return
	}
	if g.asked {
		g.giveUp(group)
		return
	}
	all := group.take()
	t := all[0]
	group.waiting = all[1:]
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
	for _, t := range group.take() {
		g.complain(nil, "cannot link %s: the file that it shares did not arrive", t.path())
		g.settle(t.folder)
	}
	g.releaseMatched(group)
}

// fits reports whether e may be another name of s. A symlink was admitted by its own target, so it must not get another.
func (s *linkSource) fits(e *entry.Entry) bool {
	return entry.KindOf(s.mode) == e.Kind() && s.target == e.Rare().Target
}

// link makes t, where have is now, another name of source. Cleared says that
// rsync would have removed another kind of file by now, and so shows the name as new.
func (g *generator) link(t *target, have *meta.File, source *linkSource, cleared bool) {
	if !source.fits(t.e) {
		g.place(t, have)
		return
	}
	var st tree.Stat
	if source.dir != nil {
		err := g.linkCursor.Move(source.dir)
		if err == nil {
			err = source.dir.Stat(source.name, &st)
		}
		if err != nil && !g.dry {
			g.complain(err, "stat %s failed", source.dir.Quoted(source.name))
			return
		}
	}
	if source.ino != 0 {
		st.Dev, st.Ino = source.dev, source.ino
	}
	want := g.want(t, have)
	if have != nil && have.Dev == st.Dev && have.Ino == st.Ino {
		g.stage(t, g.differences(t, &want, have, 0)&^entry.ChangeXattr|entry.IsLocal|entry.HasExtra, "")
		g.noteUnchanged(t, 0)
		g.noteLinked(t, source)
		g.confirmSoon(t, &have.Stat)
		return
	}
	old, asBefore := have, false
	if have == nil && g.searchBasis(t, nil).level >= sameContent {
		// Under --link-dest the link is new, unless the basis has it as a name of the same file.
		asBefore = g.other.Dev == st.Dev && g.other.Ino == st.Ino
		if asBefore || g.o.Basis != options.BasisLink && t.e.IsRegular() {
			old = &g.other
		}
	} else if have != nil && have.Kind() != t.e.Kind() && cleared {
		old = nil
	}
	change := g.changeFrom(t, &want, old, entry.IsLocal|entry.HasExtra)
	if old != nil && t.e.Kind() == entry.Symlink && g.o.Perms && old.Mode&0o777 != 0o777 {
		change |= entry.ChangePerms // it was no symlink
	}
	if !g.makeLink(t, have, source) {
		return
	}
	if !asBefore || g.o.Itemize > 1 || g.o.Itemize > 0 && g.o.Info.Name > 1 {
		g.stage(t, change, source.path)
	} else {
		g.noteUnchanged(t, 0)
	}
	g.confirmSoon(t, nil)
}

func (g *generator) makeLink(t *target, have *meta.File, source *linkSource) bool {
	return g.withinQuota(nameCost(t)) && g.replace(t, have, func(name string) bool { return g.addLink(t, name, source) })
}
