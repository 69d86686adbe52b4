package dest

import (
	"errors"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/filter"
	"gorsync/internal/report"
	"gorsync/internal/stream"
)

// A folder is one segment of the list, and the directory that it goes into.
// Its mode and time are put right once all below it is done.
type folder struct {
	// From the intake.
	parent   *folder
	seq      uint32
	path     string
	entry    *entry.Entry // nil for a top that has no "."
	entries  []entry.Entry
	first    int64 // place of entries[0] in the whole list
	rooted   bool
	trouble  entry.Trouble
	allowed  bool // all below it was asked for
	unlisted int  // subdirectories whose segments have not come

	// From the generator.
	dir     *tree.Dir // nil in a dry run if it does not exist
	skipped bool      // nothing in it is touched
	fresh   bool      // it was just made, so it is empty
	blocked *tree.Dir // where it would be, if a file that is kept stands there
	hollow  bool      // it is never made: see markHollow
	late    bool      // backups or temporary files may change it until the end
	pruned  map[string]bool
	dev     uint64
	topDev  uint64 // of the source argument's directory, for --one-file-system
	perms   uint32 // that a new file may have, without --perms
	basis   []*tree.Dir
	scope   *filter.Scope
	hidden  *filter.Scope // a daemon module's rules, once a sweep has read their per-directory files
	fuzzy   *fuzzyIndex

	clashes    *clashes // nil unless it has names that are alike, or a merger
	merger     *merger
	misspelled []victim // to be renamed when it is finished

	mu       sync.Mutex
	settings bool   // mode and time are the transfer's to set
	mode     uint32 // to end with
	realMode uint32
	owned    bool
	mtime    unix.Timespec // to end with, or meta.Omit
	stale    bool          // the time is not that now

	// Under Dest.mu.
	walked  bool
	pending int // jobs, and hard links that wait
	waits   int // for its own segment, and for each subdirectory
}

func (f *folder) shown() string {
	if f.path == "" {
		return "."
	}
	return f.path
}

func (f *folder) self() *target { return &target{folder: f, pos: stream.Self, e: f.entry} }

// complete reports whether the source listed all that the directory holds.
func (f *folder) complete() bool { return f.entry != nil && f.entry.Flags&entry.NoContent == 0 }

// diskName returns the name that an entry of f has on disk.
func (d *Dest) diskName(f *folder, e *entry.Entry) string {
	if f.parent == nil && d.To.Rename != "" {
		return d.To.Rename
	}
	return e.Name
}

// touch comes before each change in f, which is held. It lends an ordinary user
// the right to write in a read-only directory of theirs.
func (v *voice) touch(f *folder) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.stale = true; f.owned && f.realMode&0o700 != 0o700 && v.To.UID != 0 && !v.dry {
		f.realMode |= 0o700
		v.changeDir(f, control.Op{Kind: control.OpChmod, Mode: f.realMode})
	}
}

func (v *voice) changeDir(f *folder, ops ...control.Op) {
	node := f.dir.Node("", unix.S_IFDIR, false)
	defer node.Close()
	v.change(&node, ops, nil)
}

// enter makes or updates f's directory, and leaves the cursor in it. It reports
// whether the contents are to be visited.
func (g *generator) enter(f *folder) bool {
	p := f.parent
	g.joinMerger(f)
	if f.hollow && !g.o.ListOnly {
		g.warnOfHollow(f)
	}
	if p != nil && p.blocked != nil && !f.hollow && !g.dry {
		if g.mkdirFailed(f, p.blocked, unix.ENOTDIR); g.leavesAlone(f) {
			g.block(f, p.blocked.Sub(f.entry.Name, false))
		}
	}
	if p != nil && (p.skipped || p.pruned[f.entry.Name]) {
		return false
	}
	if g.o.ListOnly {
		if f.entry != nil && !g.leavesAlone(f) {
			g.printer.now(func(r *report.Reporter) { r.List(f.shown(), f.entry) })
		}
		return true
	}
	f.mtime, f.perms = meta.Omit, 0o777&^g.Umask
	g.findBasis(f)
	var ok bool
	if p == nil {
		ok = g.enterTop(f)
	} else {
		ok = g.enterBelow(f, p)
	}
	if ok && f.dir != nil && !g.o.Perms {
		node := f.dir.Node("", unix.S_IFDIR, false)
		f.perms = meta.DefaultPerms(&node, g.Umask)
		node.Close()
	}
	return ok
}

func (g *generator) enterTop(f *folder) bool {
	// As in rsync, what --mkpath has made counts as old, unless that would keep it from being given its metadata.
	made := slices.Contains(g.To.Made, "") && (!g.o.Mkpath || g.Policy.NoOverwrite)
	if f.fresh = g.To.Absent || made; !g.To.Absent {
		f.dir = g.FS.Root(0)
	}
	if f.entry == nil {
		return g.cursor.Move(f.dir) == nil
	}
	if g.To.Absent && g.o.Existing {
		g.skipNew("directory", ".")
		return g.Session.Incremental // only then does rsync go on to name what it holds
	}
	return g.update(f)
}

func (g *generator) enterBelow(f, p *folder) bool {
	name, implied := g.diskName(p, f.entry), g.leavesAlone(f)
	if g.refuses(p, name, true) {
		g.sink.Line(report.Error, skippingContents)
		return false
	}
	if !g.moveTo(p) {
		return false
	}
	have, err := g.look(p, name)
	follow := false
	if have != nil && have.Kind() == entry.Symlink && (g.o.KeepDirlinks || implied) {
		var st tree.Stat
		if err = p.dir.StatTarget(name, &st); err == nil && entry.KindOf(st.Mode) == entry.Directory {
			have.Stat, follow = st, true
		} else if _, denied := errors.AsType[*control.DeniedError](err); !denied {
			err = nil
		}
	}
	switch {
	case err != nil:
		g.complain(err, "recv_generator: failed to stat %s", p.dir.Quoted(name))
		return false
	case (f.hollow || g.holdsOnlyMissing(f)) && (have == nil || have.Kind() != entry.Directory):
		return false
	case have == nil && g.o.Existing:
		g.skipNew("directory", f.path)
		return false
	case have != nil && have.Kind() != entry.Directory:
		t := &target{folder: p, e: f.entry, name: name}
		if implied || g.keepsExisting(t, have) {
			if implied || g.o.IgnoreExisting && !g.dry {
				g.block(f, p.dir.Sub(name, false))
			}
			return implied && g.dry // as in rsync, a dry run takes the directories below for new
		}
		if !g.makeWay(t, have) {
			return false
		}
		have = nil
	}
	f.fresh = have == nil || p.parent == nil && slices.Contains(g.To.Made, name)
	if f.fresh && !g.withinQuota(control.BlockCost) {
		return false
	}
	if have == nil && !g.dry && !g.mkdir(f, name) {
		return false
	}
	if have != nil || !g.dry {
		f.dir = p.dir.Sub(name, follow)
	}
	return g.update(f)
}

// block says that f's files have nowhere to go, since place is no directory.
func (g *generator) block(f *folder, place *tree.Dir) {
	f.blocked = place
	for i := range f.entries {
		if e := &f.entries[i]; !e.IsDir() {
			g.complain(unix.ENOTDIR, "recv_generator: failed to stat %s", f.blocked.Quoted(e.Name))
		}
	}
}

const skippingContents = "*** Skipping any contents from this failed directory ***"

// leavesAlone reports whether f is only the way to something else, and keeps its own metadata.
func (g *generator) leavesAlone(f *folder) bool {
	flags := f.entry.Flags
	return flags&entry.Unlisted != 0 || flags&entry.Implied != 0 && g.o.Relative && !g.o.ImpliedDirs
}

func (g *generator) mkdir(f *folder, name string) bool {
	mode := f.entry.Mode&0o777 | 0o700
	switch {
	case g.leavesAlone(f):
		mode = 0o777
	case g.o.Perms && !g.ownsByDefault(f.entry):
		mode &= 0o755 // no one else writes in it while the group is still the wrong one
	}
	g.touch(f.parent)
	err := g.withRoom(func() error { return f.parent.dir.Mkdir(name, mode) })
	if err != nil {
		g.mkdirFailed(f, f.parent.dir, err)
	}
	return err == nil
}

func (g *generator) mkdirFailed(f *folder, in *tree.Dir, err error) {
	if !g.leavesAlone(f) {
		g.stage(f.self(), entry.IsNew|entry.IsLocal, "")
	}
	g.complain(err, "recv_generator: mkdir %s failed", in.Quoted(g.diskName(f.parent, f.entry)))
	if !g.leavesAlone(f) || f.parent.blocked == nil {
		g.sink.Line(report.Error, skippingContents)
	}
}

// update opens f's directory, reports how it differs, and gives it all but its last mode and time.
func (g *generator) update(f *folder) bool {
	t, have := f.self(), &g.have
	if f.dir != nil {
		if !g.moveTo(f) {
			return false
		}
		if err := f.dir.Stat("", have.Reset()); err != nil {
			g.complain(err, "recv_generator: failed to stat %s", f.dir.Quoted(""))
			return false
		}
		f.dev, f.mode, f.realMode, f.owned = have.Dev, have.Mode&0o7777, have.Mode&0o7777, have.UID == g.To.UID
		if !g.load(f.dir, "", have) {
			return false
		}
	}
	if !f.fresh && g.Policy.NoOverwrite {
		f.owned = false
		return true
	}
	if g.leavesAlone(f) {
		return true
	}

	want, change := g.want(t, have), entry.Change(0)
	if !f.fresh {
		change = g.differences(t, &want, have, 0)
	} else {
		if !g.o.Perms && f.dir != nil {
			// The kernel has applied the umask or a default ACL, and passed on the set-group-id bit.
			mode := have.Mode
			if f.parent != nil {
				mode |= f.parent.perms & g.Umask // on FUSE it may have applied both
			}
			want.Mode = g.limit(unix.S_IFDIR | mode&(f.entry.Mode&0o777|unix.S_ISGID))
		}
		change = g.newDirChange(t, &want)
	}
	if g.dry {
		g.stage(t, change, "")
		return true
	}
	g.stageWithValues(t, change, &want, have)

	f.settings, f.mtime = true, want.MTime
	f.late = f.late || leadsTo(f.path, g.To.Backup) || leadsTo(f.path, g.To.Temp)
	f.stale = f.fresh || f.late || !g.sameTime(f.entry, &have.Stat)
	if f.mode = want.Mode & 0o7777; g.o.FakeSuper {
		f.mode = f.mode&0o777 | 0o700
	} else if g.To.UID != 0 && (f.fresh || want.Mode&0o500 != 0o500) {
		want.Mode |= 0o700
	}
	if f.realMode = want.Mode & 0o7777; g.o.FakeSuper {
		f.realMode = f.mode
	}
	want.MTime = meta.Omit
	g.apply(f.dir, "", &want, have, nil)
	return true
}

// leadsTo reports whether place, which may be nil, is the destination's directory path or lies below it.
func leadsTo(path string, place *control.Place) bool {
	return place != nil && place.Root == 0 && (path == "" || strings.HasPrefix(place.Path+"/", path+"/"))
}

// moveTo puts the cursor in f.
func (g *generator) moveTo(f *folder) bool {
	err := g.cursor.Move(f.dir)
	if err != nil {
		g.complain(err, "opendir %s failed", f.dir.Quoted(""))
	}
	return err == nil
}
