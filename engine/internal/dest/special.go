package dest

import (
	"cmp"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/entry"
	"gorsync/internal/sys"
)

// placeSpecial is place for a symlink, a device, a FIFO or a socket.
func (g *generator) placeSpecial(t *target, have *meta.File) outcome {
	if have != nil && g.sameContent(t.e, t.folder.dir, t.name, have) && g.keep(t, have) {
		return inPlace
	}
	old := have
	if have == nil {
		found := g.searchBasis(t, nil)
		if found.level == sameAll {
			if result, ok := g.useBasis(t, nil, found); ok {
				return result
			}
		} else if found.level != noMatch {
			old = &g.other
		}
	} else if have.Kind() != t.e.Kind() {
		old = nil
	}
	want := g.want(t, nil)
	if have != nil && old != nil {
		want = g.want(t, have)
	}
	change := g.changeFrom(t, &want, old, entry.IsLocal|entry.ChangeValue)
	if !g.makeSpecial(t, have, &want, change) {
		return notDone
	}
	return inPlace
}

// makeSpecial makes t in place of have, which may be nil, and stages its item.
func (g *generator) makeSpecial(t *target, have *meta.File, want *meta.Want, change entry.Change) bool {
	if !g.withinQuota(costOf(t)) {
		return false
	}
	if g.Policy.NoOverwrite && t.e.Kind() == entry.Symlink && t.e.Link == 0 && !g.o.FakeSuper && !g.dry {
		g.symlinkInBatch(*t, *want, change)
		return true
	}
	made := g.replace(t, have, func(name string) bool {
		return g.created(t, g.withRoom(func() error { return g.createSpecial(t.folder.dir, name, t.e, want.Mode) }))
	})
	switch {
	case !made:
		return false
	case g.dry:
		g.stage(t, change, "")
	default:
		if g.o.FakeSuper && g.o.Times {
			want.MTime = unix.Timespec{Sec: t.e.MTime, Nsec: int64(t.e.Nsec)} // it is a file, so --omit-link-times does not apply
		}
		g.stageWithValues(t, change, want, nil)
		g.applyFresh(t.folder.dir, t.name, want, &g.batch)
		g.confirmSoon(t, nil)
	}
	return true
}

// symlinkInBatch is makeSpecial for a new symlink that the monitor must make, along with the rest of its directory.
func (g *generator) symlinkInBatch(t target, want meta.Want, change entry.Change) {
	g.touch(t.folder)
	slot := len(g.items)
	g.stageWithValues(&t, change, &want, nil)
	staged := len(g.items) > slot
	t.folder.dir.SymlinkLater(t.e.Rare().Target, t.name, &g.batch, func(err error) {
		if g.created(&t, err) {
			g.applyFresh(t.folder.dir, t.name, &want, &g.batch)
			g.confirmSoon(&t, nil)
		} else if staged {
			g.items[slot].dropped = true
		}
	})
}

// created reports whether t was made, and says why if it was not.
func (g *generator) created(t *target, err error) bool {
	if err != nil && t.e.Kind() == entry.Symlink {
		g.complain(err, "symlink %s -> \"%s\" failed", t.folder.dir.Quoted(t.name), t.e.Rare().Target)
	} else if err != nil {
		g.complain(err, "mknod %s failed", t.folder.dir.Quoted(t.name))
	}
	return err == nil
}

func (v *voice) createSpecial(dir *tree.Dir, name string, e *entry.Entry, mode uint32) error {
	more := e.Rare()
	if v.o.FakeSuper {
		f, err := dir.Create(name, 0o600)
		if err != nil {
			return err
		}
		_, err = f.WriteAt([]byte(more.Target), 0)
		if err == nil && v.o.Fsync {
			err = sys.Fsync(int(f))
		}
		if err = cmp.Or(err, f.Close()); err != nil {
			_ = dir.RemoveSpare(name, false) // the write error is the one to report
		}
		return err
	}
	if e.Kind() == entry.Symlink {
		return dir.Symlink(more.Target, name)
	}
	if v.o.Perms {
		mode &= unix.S_IFMT | 0o600 // until it has its owner
	}
	return dir.Mknod(name, mode, unix.Mkdev(more.Major, more.Minor))
}

// replace has create make a file, and puts it in the place of have, which may be
// nil. The name is never without a file, unless a directory or a backup is involved.
func (g *generator) replace(t *target, have *meta.File, create func(name string) bool) bool {
	if have != nil && g.goesFirst(t, have) {
		if !g.makeWay(t, have) {
			return false
		}
		have = nil
	}
	if g.dry {
		return true
	}
	g.touch(t.folder)
	if have == nil {
		return create(t.name)
	}
	if g.o.Backup {
		g.clearBackupPlace(g.siteOf(t.folder), t.name)
	}
	g.temps.alive.RLock()
	defer g.temps.alive.RUnlock()
	dir := t.folder.dir
	temp := tempName(dir, t.name)
	if !create(temp) {
		return false
	}
	if g.o.Backup && !g.backUp(dir, t.folder.path, t.name, true) {
		_ = dir.RemoveSpare(temp, false) // the backup's failure has been reported
		return false
	}
	err := putInPlace(dir, temp, t.name)
	if err != nil {
		g.complain(err, "rename %s -> \"%s\" failed", dir.Quoted(temp), t.path())
	}
	return err == nil
}

// goesFirst reports whether have is removed, or made a backup, before t is made. For a key that
// counts as a removal, so a file of the same kind stays until its successor is there.
func (g *generator) goesFirst(t *target, have *meta.File) bool {
	if have.Kind() == t.e.Kind() {
		return g.o.Backup && !g.Policy.Key
	}
	return have.Kind() == entry.Directory || g.o.Backup || g.Policy.NoDelete
}

// putInPlace renames temp, which may be a hard link, over name, and leaves no temp behind. A rename between two
// names of one file does nothing, and on some filesystems, such as sshfs, inode numbers do not show that they are.
func putInPlace(dir *tree.Dir, temp, name string) error {
	err := dir.Rename(temp, dir, name)
	_ = dir.RemoveSpare(temp, false) // it is usually gone
	return err
}
