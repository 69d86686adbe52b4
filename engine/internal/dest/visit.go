package dest

import (
	"errors"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/entry"
	"gorsync/internal/options"
	"gorsync/internal/report"
)

// An outcome says what became of an entry that is not a directory.
type outcome uint8

const (
	notDone   outcome = iota // it was skipped, or failed
	inPlace                  // it is at the destination
	elsewhere                // it is under --compare-dest
	underWay                 // a job will tell
)

// look reads the metadata of name in f into g.have. It returns nil if there is no such file.
func (g *generator) look(f *folder, name string) (*meta.File, error) {
	if f.dir == nil || f.fresh && f.parent != nil && !g.o.Backup {
		return nil, nil
	}
	err := f.dir.Stat(name, g.have.Reset())
	switch {
	case errors.Is(err, unix.ENOENT):
		return nil, nil
	case err != nil:
		return nil, err
	}
	return &g.have, nil
}

// lookFor is look for a target, with all its metadata. It reports any failure.
func (g *generator) lookFor(t *target) (have *meta.File, ok bool) {
	have, err := g.look(t.folder, t.name)
	if err != nil {
		g.complain(err, "recv_generator: failed to stat %s", t.folder.dir.Quoted(t.name))
		return nil, false
	}
	return have, have == nil || g.load(t.folder.dir, t.name, have)
}

func (g *generator) visit(t *target) {
	if g.o.ListOnly {
		path := t.path()
		g.printer.now(func(r *report.Reporter) { r.List(path, t.e) })
		return
	}
	group := g.reach(t)
	have, ok := g.admit(t)
	switch {
	case group != nil && ok:
		g.visitLinked(t, have, group)
	case group != nil:
		g.linkOutcome(t, group, notDone)
	case ok:
		g.place(t, have)
	}
}

// admit reads what is at t's place, and applies the rules that skip an entry whatever it needs.
func (g *generator) admit(t *target) (*meta.File, bool) {
	if g.overQuota != nil || t.folder.blocked != nil || g.refuses(t.folder, t.name, false) {
		return nil, false
	}
	have, ok := g.lookFor(t)
	o, e := g.o, t.e
	skip := func(format, name string) (*meta.File, bool) {
		if o.Info.Skip > 0 {
			g.infof(format, entry.Join(t.folder.path, name))
		}
		return nil, false
	}
	switch {
	case !ok:
		return nil, false
	case e.Kind() == entry.Missing:
		g.deleteMissing(t, have)
		return nil, false
	case have == nil && o.Existing:
		g.skipNew("file", entry.Join(t.folder.path, t.name))
		return nil, false
	case have != nil && g.keepsExisting(t, have):
		return nil, false
	case !g.makes(e):
		if o.Info.Nonreg > 0 {
			g.infof("skipping non-regular file \"%s\"", entry.Join(t.folder.path, e.Name))
		}
		return nil, false
	case e.Kind() == entry.Symlink && o.SafeLinks && g.unsafeLink(t):
		if o.Info.Name > 0 {
			g.infof("ignoring unsafe symlink \"%s\" -> \"%s\"", entry.Join(t.folder.path, e.Name), e.Rare().Target)
		}
		return nil, false
	case !e.IsRegular():
	case o.MaxSize != options.NoLimit && e.Size > o.MaxSize:
		if g.Policy.OverSize(e.Size) {
			g.leftLarge++
		}
		return skip("%s is over max-size", e.Name)
	case o.MinSize != options.NoLimit && e.Size < o.MinSize:
		return skip("%s is under min-size", e.Name)
	case have != nil && have.Kind() == entry.Regular && g.keptAsNewer(e, &have.Stat):
		return skip("%s is newer", t.name)
	}
	g.noteSetID(e)
	return have, true
}

// skipNew says that --existing leaves path out.
func (g *generator) skipNew(kind, path string) {
	if g.o.Info.Skip > 0 {
		g.infof("not creating new %s \"%s\"", kind, path)
	}
}

// makes reports whether the options have e's kind made here.
func (g *generator) makes(e *entry.Entry) bool {
	switch o := g.o; e.Kind() {
	case entry.Symlink:
		return o.Links
	case entry.Device:
		if o.Devices && g.Policy.NoDevices && !o.FakeSuper {
			g.leftDevices++
			return false
		}
		return o.Devices && g.super && !o.DropD
	case entry.Special:
		return o.Specials && !o.DropD
	}
	return true
}

// keepsExisting applies --ignore-existing and --no-overwrite to a file that is there.
func (g *generator) keepsExisting(t *target, have *meta.File) bool {
	if g.Policy.NoOverwrite && !g.o.IgnoreExisting {
		g.leftExisting++
		return true
	}
	if !g.o.IgnoreExisting {
		return false
	}
	if g.o.Info.Skip == 0 || t.e.Flags&entry.Implied != 0 {
		return true
	}
	why := ""
	if g.o.Info.Skip > 1 {
		want := g.want(t, have)
		switch sameKind := have.Mode&unix.S_IFMT == t.e.Mode&unix.S_IFMT; {
		case !sameKind:
			why = " (type change)"
		case !g.sameContent(t.e, t.folder.dir, t.name, have) && g.o.Checksum:
			why = " (sum change)"
		case !g.o.Checksum && !g.sameContent(t.e, t.folder.dir, t.name, have):
			why = " (file change)"
		case g.differences(t, &want, have, 0) != 0:
			why = " (attr change)"
		default:
			why = " (uptodate)"
		}
	}
	g.infof("%s exists%s", t.path(), why)
	return true
}

// sameContent is the quick check of e against have, which is name in dir.
func (g *generator) sameContent(e *entry.Entry, dir *tree.Dir, name string, have *meta.File) bool {
	if have.Mode&unix.S_IFMT != e.Mode&unix.S_IFMT {
		return false
	}
	switch o, more := g.o, e.Rare(); {
	case e.Kind() == entry.Symlink:
		if o.FakeSuper && entry.KindOf(have.Real().Mode) == entry.Symlink {
			return false // it must become a file, since a symlink can hold no record
		}
		target, err := meta.Target(dir, name, have)
		return err == nil && target == more.Target
	case e.Kind() == entry.Device:
		return have.Rdev == unix.Mkdev(more.Major, more.Minor)
	case !e.IsRegular():
		return true
	case have.Size != e.Size:
		return false
	case o.Checksum:
		return g.sameSum(e, dir, name, &have.Stat)
	default:
		return o.SizeOnly || !o.IgnoreTimes && g.sameTime(e, &have.Stat)
	}
}

// beforeSlowWork lets the source get on with earlier requests while this many bytes are read.
func (g *generator) beforeSlowWork(size int64) {
	if size > 1<<20 {
		g.flush()
	}
}

// place brings one entry up to date, or starts to.
func (g *generator) place(t *target, have *meta.File) outcome {
	if !t.e.IsRegular() {
		return g.placeSpecial(t, have)
	}
	device := have != nil && g.o.WriteDevices && entry.KindOf(have.Real().Mode) == entry.Device
	if have != nil && have.Kind() != entry.Regular && !device {
		if !g.makeWay(t, have) {
			return notDone
		}
		have = nil
	}
	j := job{target: *t, device: device, existed: have != nil, basis: basis{entry.BasisDest, t.folder.dir, t.name}}
	old := have
	if found := g.searchBasis(t, have); found.level >= sameContent {
		if result, ok := g.useBasis(t, have, found); ok {
			return result
		}
	} else if found.level == sameName {
		j.basis, old = basis{entry.Basis(found.index), t.folder.basis[found.index], t.name}, &g.other
	}
	if have != nil && !device && g.sameContent(t.e, t.folder.dir, t.name, have) {
		if g.keep(t, have) {
			return inPlace
		}
	} else if have != nil && g.o.Append && !device && have.Size >= t.e.Size {
		return notDone
	}
	return g.transfer(new(j), have, old)
}

// keep puts right the metadata of a file whose content is right. It reports
// false if the file must be replaced instead.
func (g *generator) keep(t *target, have *meta.File) bool {
	want := g.want(t, have)
	change := g.differences(t, &want, have, 0)
	if change&entry.ChangeTime == 0 && (!g.o.Checksum || !t.e.IsRegular()) {
		want.MTime = meta.Omit
	}
	if want.ATime.Sec == have.ATime.Sec {
		want.ATime = have.ATime // it needs no call, and stays if the other time needs one
	}
	if g.shared(have) {
		gainsNames := g.o.HardLinks && t.e.Link != 0 && g.Policy.NoSetID && have.Real().IsSetID()
		if change != 0 || want.Mode != have.Mode && t.e.Kind() != entry.Symlink || gainsNames {
			return false
		}
	} else if g.dry {
		g.stage(t, change, "")
	} else {
		g.stageWithValues(t, change, &want, have)
		g.apply(t.folder.dir, t.name, &want, have, &g.batch)
	}
	if g.shared(have) {
		g.stage(t, 0, "")
	}
	if want.MTime != meta.Omit && want.MTime != have.MTime && !g.shared(have) {
		change |= entry.ChangeTime // too little for an item
	}
	g.noteUnchanged(t, change)
	if t.e.IsRegular() && g.o.PartialDir != "" && !g.dry {
		g.dropStalePartial(t)
	}
	g.confirmSoon(t, &have.Stat)
	return true
}

// shared reports whether a restricted peer must not change have in place: its
// other names may be in an earlier snapshot, or outside the grant.
func (d *Dest) shared(have *meta.File) bool { return d.staysAsIs(have.Real()) }

// noteUnchanged prints what -vv says of a file that needs no data, unless -i says it.
func (g *generator) noteUnchanged(t *target, change entry.Change) {
	switch {
	case g.o.Info.Name < 2 || g.o.Itemize > 0 && (g.Session.Items || !g.o.Server):
	case change.Significant():
		g.infof("%s", t.path())
	case t.pos < 0:
		g.infof("%s/ is uptodate", t.path())
	default:
		g.infof("%s is uptodate", t.path())
	}
}

// transfer stages the request for j. Have is the destination's file, and old
// the file that the item is compared with; either may be nil.
func (g *generator) transfer(j *job, have, old *meta.File) outcome {
	t := &j.target
	if !g.withinQuota(costOf(t)) {
		return notDone
	}
	j.want = g.want(t, old) // as in rsync, without --perms a new file takes its basis's mode
	j.change = entry.IsTransfer
	if g.o.Checksum {
		j.change |= entry.ChangeValue
	}
	j.change = g.changeFrom(t, &j.want, old, j.change)
	j.inPlace = g.o.Inplace && (have == nil || !g.shared(have))
	j.appending = g.o.Append && j.inPlace && have != nil
	j.hasBasis = old != nil
	switch {
	case g.claimPartial(j) && g.usePartial(j), old != nil:
	case g.o.DetectRenames && !g.dry && g.useRenamed(j):
	case g.o.Fuzzy > 0:
		g.useFuzzy(j)
	}
	j.aliased = j.aliased || j.inPlace && have != nil && have.Real().Nlink > 1
	if j.basis.kind != entry.BasisDest {
		j.change |= entry.HasBasis
	}
	if g.dry {
		g.items = append(g.items, stagedItem{target: *t, change: j.change, extra: j.extra, job: j})
		return underWay
	}
	g.touch(t.folder)
	switch {
	case !g.o.Backup || have == nil || j.device:
	case !j.inPlace:
		g.clearBackupPlace(g.siteOf(t.folder), t.name)
	case !g.backUpForInPlace(j, have):
		return notDone
	}
	if j.missing = j.want.Resolve(old); len(j.missing) > 0 {
		j.change |= entry.ChangeXattr
	}
	g.items = append(g.items, stagedItem{target: *t, job: j})
	return underWay
}
