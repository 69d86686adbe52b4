package dest

import (
	"cmp"
	"errors"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/entry"
)

// backupDir returns, held, the directory for the backups of files in dir, whose transfer name is path.
func (v *voice) backupDir(dir *tree.Dir, path string) (*tree.Dir, error) {
	place := v.To.Backup
	if place == nil && v.o.BackupDir != "" {
		return nil, v.To.BackupFailure.Err()
	} else if place == nil {
		return dir, dir.Hold()
	}
	to, err := v.makePath(v.FS.Root(place.Root), place.Path, nil)
	if err != nil {
		return nil, err
	}
	defer to.Drop()
	return v.makePath(to, path, v.FS.Root(0))
}

// makePath returns, held, the directory at path below top, making what is missing.
// A new directory gets the owner and mode of its twin below like, unless that is nil.
func (v *voice) makePath(top *tree.Dir, path string, like *tree.Dir) (*tree.Dir, error) {
	if err := top.Hold(); err != nil || path == "" {
		return top, err
	}
	for name := range strings.SplitSeq(path, "/") {
		next := top.Sub(name, false)
		if like != nil {
			like = like.Sub(name, v.o.KeepDirlinks)
		}
		err := next.Hold()
		if like != nil && (errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP)) {
			err = cmp.Or(top.Remove(name, false), error(unix.ENOENT)) // an earlier backup of a file with this name
		}
		if errors.Is(err, unix.ENOENT) {
			if err = v.mkdirForBackup(top, name); err == nil || errors.Is(err, unix.EEXIST) {
				err = next.Hold()
			}
			if err == nil && like != nil {
				v.mirror(next, like)
			}
		}
		top.Drop()
		if err != nil {
			return nil, err
		}
		top = next
	}
	return top, nil
}

func (v *voice) mkdirForBackup(in *tree.Dir, name string) error {
	if err := v.spend(control.BlockCost); err != nil {
		v.fail(err)
		return err
	}
	return in.Mkdir(name, 0o777)
}

func (v *voice) mirror(dir, like *tree.Dir) {
	if like.Hold() != nil {
		return
	}
	defer like.Drop()
	var twin, have meta.File
	if like.Stat("", &twin.Stat) != nil || !v.load(like, "", &twin) {
		return
	}
	if err := dir.Stat("", &have.Stat); err != nil {
		v.complain(err, "stat %s failed", dir.Quoted(""))
	} else if v.load(dir, "", &have) {
		// As in rsync, the twin's extended attributes are not copied.
		twin.Xattrs, have.Xattrs = nil, nil
		want := v.wantAsIs(&twin)
		if want.MTime = meta.Omit; v.To.UID != 0 {
			want.Mode |= 0o700
		}
		v.apply(dir, "", &want, &have, nil)
	}
}

// wantAsIs returns the metadata for a copy of have.
func (d *Dest) wantAsIs(have *meta.File) meta.Want {
	e := entry.Entry{Mode: have.Mode, UID: have.UID, GID: have.GID, MTime: have.MTime.Sec, Nsec: int32(have.MTime.Nsec)}
	e.More = &entry.More{ATime: have.ATime.Sec, Major: unix.Major(have.Rdev), Minor: unix.Minor(have.Rdev)}
	d.Meta.Describe(have, &e)
	want := d.want(&target{e: &e}, have)
	want.MTime = have.MTime
	return want
}

// backUp moves name out of dir, whose transfer name is path. It reports any failure. If
// another file is about to replace it, it may stay, so that the name is never without a file.
func (v *voice) backUp(dir *tree.Dir, path, name string, replaced bool) bool {
	var to *tree.Dir
	newName := name + v.o.Suffix
	err := v.checkBackupName(path, newName)
	if err == nil {
		to, err = v.backupDir(dir, path)
	}
	if err == nil {
		defer to.Drop()
		err = v.checkBackup(dir, name, to)
	}
	switch {
	case err != nil:
	case v.dropsLink(dir, path, name):
		err = dir.RemoveSpare(name, false)
	case replaced && v.linkBackup(dir, name, to, newName):
		v.backedUp(path, name)
		return true
	default:
		err = dir.Rename(name, to, newName)
	}
	if errors.Is(err, unix.EXDEV) {
		if !v.copyAny(dir, name, to, newName) {
			return false
		}
		err = dir.RemoveSpare(name, false)
	}
	switch {
	case errors.Is(err, unix.ENOENT) && to != nil && errors.Is(dir.Stat(name, new(tree.Stat)), unix.ENOENT):
		return true // it is the file that has gone, not the backup's directory
	case err != nil:
		v.complain(err, "keep_backup failed: %s -> \"%s\"", v.unlessWriteOnly(dir.Quoted(name)), v.unlessWriteOnly(v.backupName(path, name)))
		return false
	}
	// Renaming one name of a file onto another does nothing, and leaves both. But a file that is its own backup has no other.
	if dir.Place(name) != to.Place(newName) {
		_ = dir.RemoveSpare(name, false)
	}
	v.backedUp(path, name)
	return true
}

// checkBackupName keeps a backup from landing on a name that a daemon module hides. The usual
// NAME~ beside the file can only be a backup, which a module hides to keep it from downloads.
func (v *voice) checkBackupName(path, name string) error {
	var place control.Place
	if v.To.Backup != nil {
		place = *v.To.Backup
	} else if v.o.Suffix == "~" {
		return nil
	}
	if v.Hides(v.FS.Root(place.Root), entry.Join(entry.Join(place.Path, path), name), false) {
		return &control.DeniedError{Errno: unix.EACCES, Rule: "the module's filter excludes the backup's name"}
	}
	return nil
}

// clearBackupPlace deletes a directory that has the name which the backup of name, at a site, will take.
// If it stays, the backup fails and says so.
func (g *generator) clearBackupPlace(at *site, name string) {
	in := site{dir: at.dir, path: at.path, scope: at.scope, ofBackups: true}
	if place := g.To.Backup; place != nil {
		in.dir, in.scope = g.FS.Root(place.Root).Walk(entry.Join(place.Path, at.path)), g.Scope
		in.path = entry.Join(strings.TrimSuffix(g.o.BackupDir, "/"), at.path)
	} else if g.o.BackupDir != "" {
		return
	}
	if g.Policy.NoDelete || in.dir.Hold() != nil {
		return
	}
	defer in.dir.Drop()
	var st tree.Stat
	if name += g.o.Suffix; in.dir.Stat(name, &st) != nil || entry.KindOf(st.Mode) != entry.Directory || g.Hides(in.dir, name, true) {
		return
	}
	if in.dev = st.Dev; !g.empty(&in, name, true) || !g.remove(&in, victim{name: name, mode: st.Mode}, false) {
		g.errorf("could not make way for backup directory: %s", g.unlessWriteOnly(entry.Join(in.path, name)))
	}
}

// dropsLink reports whether name in dir is a symlink that --safe-links keeps out of the backups.
func (v *voice) dropsLink(dir *tree.Dir, path, name string) bool {
	if !v.o.SafeLinks || !v.o.Links || v.Policy.NoDelete {
		return false
	}
	target, err := dir.Readlink(name)
	unsafe := err == nil && entry.UnsafeTarget(target, path)
	if unsafe && v.o.Info.Symsafe > 0 {
		v.tellf("not backing up unsafe symlink \"%s\" -> \"%s\"", entry.Join(path, name), target)
	}
	return unsafe
}

// linkBackup makes the backup a second name of the file, where that needs no monitor, and reports whether it did.
func (d *Dest) linkBackup(dir *tree.Dir, name string, to *tree.Dir, newName string) bool {
	if d.Policy.Restricted || !dir.Granted() || !to.Granted() || dir.Place("").Root != to.Place("").Root || dir.Place(name) == to.Place(newName) {
		return false
	}
	err := dir.Link(name, to, newName)
	if errors.Is(err, unix.EEXIST) && to.Remove(newName, false) == nil {
		err = dir.Link(name, to, newName)
	}
	return err == nil
}

func (d *Dest) backupName(path, name string) string {
	return entry.Join(strings.TrimSuffix(d.o.BackupDir, "/"), entry.Join(path, name+d.o.Suffix))
}

func (v *voice) backedUp(path, name string) {
	if v.backups.Add(1); v.o.Info.Backup > 0 {
		v.tellf("backed up %s to %s", entry.Join(path, name), v.backupName(path, name))
	}
}

// copyAny copies a file of any kind but a directory, with its metadata. It reports any failure.
func (v *voice) copyAny(dir *tree.Dir, name string, to *tree.Dir, newName string) bool {
	var have meta.File
	if err := dir.Stat(name, &have.Stat); err != nil {
		v.complain(err, "stat %s failed", v.unlessWriteOnly(dir.Quoted(name)))
		return false
	}
	if !v.load(dir, name, &have) {
		return false
	}
	want := v.wantAsIs(&have)
	if entry.KindOf(have.Real().Mode) == entry.Regular {
		src, err := dir.Open(name, unix.O_RDONLY, 0)
		if err != nil {
			v.complain(err, "open %s failed", v.unlessWriteOnly(dir.Quoted(name)))
			return false
		}
		defer src.Discard()
		w := writer{voice: v}
		return w.copyTo(to, newName, src, have.Size, &want)
	}
	e := entry.Entry{Mode: have.Mode, More: &entry.More{Major: unix.Major(have.Rdev), Minor: unix.Minor(have.Rdev)}}
	var err error
	if e.Kind() == entry.Symlink {
		e.More.Target, err = dir.Readlink(name)
	}
	if err == nil {
		err = to.Displace(newName, func() uint32 { return have.Mode }, func() error {
			_ = to.RemoveSpare(newName, false) // if one stays in the way, the next step says so
			return v.createSpecial(to, newName, &e, have.Mode)
		})
	}
	if err != nil {
		v.complain(err, "copy %s -> %s failed", v.unlessWriteOnly(dir.Quoted(name)), v.unlessWriteOnly(to.Quoted(newName)))
		return false
	}
	v.applyFresh(to, newName, &want, nil)
	return true
}

// backUpForInPlace copies a file that is about to be written over, and makes the copy j's basis.
func (g *generator) backUpForInPlace(j *job, have *meta.File) bool {
	g.beforeSlowWork(have.Size)
	f, newName := j.folder, j.name+g.o.Suffix
	to, err := g.backupDir(f.dir, f.path)
	if err == nil {
		defer to.Drop()
		err = cmp.Or(g.checkBackupName(f.path, newName), g.checkBackup(f.dir, j.name, to))
	}
	if err != nil {
		g.complain(err, "keep_backup failed: %s -> \"%s\"", f.dir.Quoted(j.name), g.backupName(f.path, j.name))
		return false
	}
	if !g.temps.step(func() bool { return g.copyAny(f.dir, j.name, to, newName) }) {
		return false
	}
	g.backedUp(f.path, j.name)
	if !g.wholeFile && !j.appending {
		j.basis, j.change = basis{entry.BasisBackup, to, newName}, j.change|entry.HasBasis
	}
	return true
}
