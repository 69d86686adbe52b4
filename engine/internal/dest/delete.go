package dest

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/internal/stream"
)

// A deleter is the generator's state for removing what the source does not have.
type deleter struct {
	deleted  [5]int64 // by kind
	total    int
	spared   int  // by --max-delete
	distrust bool // the list may lack files that exist
	warned   bool
	names    map[string]bool // scratch: those of one segment
	seen     []string        // scratch: those of them that the directory has
	delayed  []doomed
	// postponed are the folders that share a directory, and are swept when all their names are known.
	postponed []*folder
}

// A site is a directory in which files may be deleted. It is held.
type site struct {
	dir    *tree.Dir
	path   string
	scope  *filter.Scope
	hidden *filter.Scope // as in a folder
	dev    uint64
	folder *folder // nil inside a directory that is itself being deleted
	// ofBackups is set where all is an earlier backup. No filter file is read there, and no backup made.
	ofBackups bool
}

func (f *folder) site() site {
	return site{dir: f.dir, path: f.path, scope: f.scope, hidden: f.hidden, dev: f.dev, folder: f}
}

// A victim is a file that no rule protects.
type victim struct {
	name string
	mode uint32
	// listedAs is another spelling of its name, which the list has. It is given that, and not deleted.
	listedAs string
}

func (v victim) isDir() bool { return entry.KindOf(v.mode) == entry.Directory }

type doomed struct {
	site
	victims []victim
}

// makeWritable lends an ordinary user the right to empty a directory of theirs.
func (g *generator) makeWritable(dir *tree.Dir, st *tree.Stat) (restore func()) {
	chmod := func(mode uint32) {
		node := dir.Node("", st.Mode, false)
		defer node.Close()
		g.change(&node, []control.Op{{Kind: control.OpChmod, Mode: mode & 0o7777}}, nil)
	}
	if g.dry || st.Mode&0o200 != 0 || st.UID != g.To.UID || st.UID == 0 {
		return func() {}
	}
	chmod(st.Mode | 0o200)
	return func() { chmod(st.Mode) }
}

// victims lists what may be deleted at a site besides the names in keep, in the
// order to delete it. All reports whether that is everything else there. A nil
// keep means that the directory itself is to go.
func (g *generator) victims(at *site, keep map[string]bool) (victims []victim, all bool) {
	all, g.seen = true, g.seen[:0]
	err := at.dir.List(func(name string, typ uint8) {
		if keep[name] {
			if g.seen = append(g.seen, name); g.o.Debug.Filter == 0 {
				return
			}
		}
		v := victim{name: name, mode: uint32(typ) << 12}
		var st tree.Stat
		if typ == unix.DT_UNKNOWN || typ == unix.DT_DIR || g.printer.wants || g.o.Debug.Del > 1 {
			if at.dir.Stat(name, &st) != nil {
				return
			}
			v.mode = st.Mode
		}
		switch {
		case g.protects(at, v, keep == nil):
			all = false
		case keep[name]:
		case v.isDir() && g.o.OneFileSystem > 0 && st.Dev != at.dev:
			if all = false; g.o.Info.Mount > 0 && keep == nil {
				g.tellf("mount point, %s, pins parent directory", entry.Join(at.path, name))
			} else if g.o.Info.Mount > 0 {
				g.tellf("cannot delete mount point: %s", entry.Join(at.path, name))
			}
		default:
			victims = append(victims, v)
		}
	})
	if err != nil {
		g.sourceTrouble(entry.TroubleIO)
		g.complain(err, "opendir %s failed", g.unlessWriteOnly(at.dir.Quoted("")))
		return nil, false
	}
	slices.SortFunc(victims, func(a, b victim) int {
		return entry.CompareNames(b.name, b.isDir() && g.Session.Items, a.name, a.isDir() && g.Session.Items)
	})
	return victims, all
}

func (g *generator) protects(at *site, v victim, dirDoomed bool) bool {
	if hidden, _ := cmp.Or(at.hidden, g.Hidden).Check(entry.Join(g.Policy.Subdir, at.path), v.name, v.isDir(), false); hidden || at.ofBackups && g.Hides(at.dir, v.name, v.isDir()) {
		return true
	}
	protected, why := at.scope.Check(at.path, v.name, v.isDir(), dirDoomed)
	if why != nil && g.o.Debug.Filter > 0 {
		g.tellf("%s", filter.Explain(filter.Receiver, entry.Join(at.path, v.name), v.isDir(), why))
	}
	return protected
}

// tellf is infof for a line that names files which the peer did not send.
func (v *voice) tellf(format string, args ...any) {
	if !v.Policy.WriteOnly {
		v.infof(format, args...)
	}
}

func (d *Dest) unlessWriteOnly(name string) string {
	if d.Policy.WriteOnly {
		return "(name withheld)"
	}
	return name
}

func (g *generator) deleteAll(at *site, victims []victim) {
	for _, v := range victims {
		switch {
		case g.err != nil:
		case v.listedAs != "":
			g.respell(at, v)
		case !v.isDir() || g.empty(at, v.name, true):
			g.remove(at, v, true)
		}
	}
}

// empty deletes what the directory name at a site holds, if recurse allows, and reports whether it is then empty.
func (g *generator) empty(parent *site, name string, recurse bool) bool {
	var cursor tree.Cursor
	defer func() { _ = cursor.Move(nil) }() // letting go cannot fail
	return g.emptyWith(&cursor, parent, name, recurse)
}

// emptyWith is empty with one cursor for all levels, so that a deep tree takes few descriptors. It moves that.
func (g *generator) emptyWith(cursor *tree.Cursor, parent *site, name string, recurse bool) bool {
	at := &site{dir: parent.dir.Sub(name, false), path: entry.Join(parent.path, name), scope: parent.scope, dev: parent.dev, ofBackups: parent.ofBackups}
	var st tree.Stat
	err := cursor.Move(at.dir)
	if err == nil {
		err = at.dir.Stat("", &st)
	}
	if len(at.path) > 2*entry.MaxPath {
		err = unix.ENAMETOOLONG
	}
	if err != nil {
		if !errors.Is(err, unix.ENOENT) {
			g.complain(err, "opendir %s failed", g.unlessWriteOnly(at.dir.Quoted("")))
		}
		return errors.Is(err, unix.ENOENT)
	}
	if !at.ofBackups {
		at.scope, err = g.Enter(parent.scope, at.dir, at.path)
		at.hidden = g.hiddenIn(parent.hidden, at.dir, at.path)
	}
	if g.check(err); g.err != nil {
		return false
	}
	victims, emptied := g.victims(at, nil)
	if !recurse {
		emptied = emptied && len(victims) == 0
	} else if len(victims) > 0 {
		restore := g.makeWritable(at.dir, &st)
		for _, v := range victims {
			// Like rsync, try a directory even if something is left in it.
			left := v.isDir() && !g.emptyWith(cursor, at, v.name, true)
			if err := cursor.Move(at.dir); err != nil {
				g.complain(err, "opendir %s failed", g.unlessWriteOnly(at.dir.Quoted("")))
				return false
			}
			emptied = g.remove(at, v, true) && !left && emptied
		}
		if !emptied {
			restore()
		}
	}
	if !emptied {
		g.tellf("cannot delete non-empty directory: %s", at.path)
	}
	return emptied
}

// remove deletes one file or empty directory, or makes it a backup. One that
// only makes way for another kind is not reported, and only a key counts or limits it.
func (g *generator) remove(at *site, v victim, counts bool) bool {
	path := entry.Join(at.path, v.name)
	if g.o.Debug.Del > 1 {
		g.tellf("delete_item(%s) mode=%o", path, v.mode)
	}
	if g.Policy.NoDelete {
		g.errorf("%s: refused: removing \"%s\" (--no-delete)", g.o.Program, g.unlessWriteOnly(path))
		return false
	}
	if counts && g.o.MaxDelete != options.NoLimit && g.total >= g.o.MaxDelete {
		g.spared++
		return false
	}
	var err error
	if at.folder != nil {
		g.touch(at.folder)
	}
	kept := g.o.Backup && !v.isDir() && !at.ofBackups && (g.o.BackupDir != "" || !strings.HasSuffix(v.name, g.o.Suffix))
	switch {
	case g.dry && kept:
		g.backedUp(at.path, v.name)
	case g.dry:
	case kept:
		err = at.dir.Displace(v.name, nil, func() error { return g.removeToBackup(at, v.name) })
	default:
		err = at.dir.Remove(v.name, v.isDir())
	}
	switch {
	case errors.Is(err, errNoBackup), errors.Is(err, tree.ErrMaxDelete): // the one has been reported, and the other is at the end
	case errors.Is(err, unix.ENOENT):
		return true
	case errors.Is(err, unix.ENOTEMPTY) || errors.Is(err, unix.EEXIST):
		g.tellf("cannot delete non-empty directory: %s", path)
	case err != nil && v.isDir():
		g.complain(err, "delete_file: rmdir(%s) failed", g.unlessWriteOnly(path))
	case err != nil:
		g.complain(err, "delete_file: unlink(%s) failed", g.unlessWriteOnly(path))
	case counts:
		g.reportDeleted(path, v)
	}
	return err == nil
}

var errNoBackup = errors.New("the backup failed")

func (g *generator) removeToBackup(at *site, name string) error {
	g.clearBackupPlace(at, name)
	if !g.temps.step(func() bool { return g.backUp(at.dir, at.path, name, false) }) {
		return errNoBackup
	}
	return nil
}

func (g *generator) reportDeleted(path string, v victim) {
	g.total++
	g.deleted[min(entry.KindOf(v.mode), entry.Special)]++
	event := func(r *report.Reporter) { r.Deleted(path, v.mode) }
	switch {
	case g.Policy.WriteOnly && !g.Session.Items:
		// Here the reporter would send the name as text.
		g.printer.now(func(r *report.Reporter) { r.Stats().Deleted[min(entry.KindOf(v.mode), entry.Special)]++ })
	case g.Direct && g.printer.wants:
		g.printer.note(func() { event(g.printer.rep) })
	default:
		g.printer.now(event)
	}
	if g.o.Server && g.Session.Items && !g.Policy.WriteOnly && len(path) <= entry.MaxPath {
		g.check(g.Out.Deleted(stream.Deleted{Path: path, Dir: v.isDir()}))
	}
}

func (g *generator) siteOf(f *folder) *site {
	if !g.o.Delete {
		f.scope = g.Scope.At(g.FS.Root(0).Abs())
	}
	return new(f.site())
}

// makeWay removes have, which is of another kind than t.
func (g *generator) makeWay(t *target, have *meta.File) bool {
	at, v := g.siteOf(t.folder), victim{name: t.name, mode: have.Mode}
	at.dev = have.Dev
	if g.Policy.NoDelete {
		g.errorf("%s: refused: replacing \"%s\" by another kind of file (--no-delete)", g.o.Program, t.path())
		return false
	}
	if (!v.isDir() || g.empty(at, t.name, g.o.Delete || g.o.Force)) && g.remove(at, v, false) {
		return true
	}
	kind := [...]string{"regular file", "directory", "symlink", "device file", "special file"}[t.e.Kind()]
	g.errorf("could not make way for new %s: %s", kind, entry.Join(t.folder.path, t.name))
	return false
}
