package tree

import (
	"errors"
	"sync"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/sys"
)

// The refusals of Displace.
var (
	ErrMaxDelete   error = &control.DeniedError{Errno: unix.EACCES, Rule: "no more files may be removed, or replaced by another kind (--max-delete)"}
	errNoDelete    error = &control.DeniedError{Errno: unix.EACCES, Rule: "no file is removed, or replaced by another kind (--no-delete)"}
	errNoOverwrite error = &control.DeniedError{Errno: unix.EEXIST, Rule: "no file is replaced (--no-overwrite)"}
)

// removals is a key's account of the files that it has removed.
type removals struct {
	mu           sync.Mutex
	done, spared int64
}

// Spared returns how many files a key's --max-delete has kept from being removed.
func (fs *FS) Spared() int64 {
	fs.removals.mu.Lock()
	defer fs.removals.mu.Unlock()
	return fs.removals.spared
}

// StopRemoving returns how many files a key has removed, and makes any later removal wait
// for ever, so that none escapes the count. The process must then end.
func (fs *FS) StopRemoving() int64 {
	fs.removals.mu.Lock()
	return fs.removals.done
}

// Displace runs act, which takes name in d from the file that has it, if a key's policy allows that.
// Every removal and replacement comes through here. Heir returns the mode of the file that gets
// the name, and is nil if none does. To be replaced by another kind of file counts as a removal.
func (d *Dir) Displace(name string, heir func() uint32, act func() error) error {
	fs := d.fs
	if !fs.Policy.Key {
		return act()
	}
	var old Stat
	err := d.Stat(name, &old)
	switch {
	case errors.Is(err, unix.ENOENT):
		return act()
	case err != nil:
		return err
	case heir != nil && fs.Policy.NoOverwrite:
		return errNoOverwrite
	case heir != nil && entry.KindOf(heir()) == entry.KindOf(old.Mode):
		return act()
	case fs.Policy.NoDelete:
		return errNoDelete
	case !fs.removals.take(fs.Policy.MaxDelete):
		return ErrMaxDelete
	}
	if err = act(); err != nil {
		fs.removals.giveBack()
	}
	return err
}

// take counts one more removal, unless that would pass limit. A negative limit is none.
func (r *removals) take(limit int64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if limit >= 0 && r.done >= limit {
		r.spared++
		return false
	}
	r.done++
	return true
}

func (r *removals) giveBack() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.done--
}

// Remove removes a file, or an empty directory.
func (d *Dir) Remove(name string, isDir bool) error {
	return d.Displace(name, nil, func() error { return d.RemoveSpare(name, isDir) })
}

// RemoveSpare removes what is no loss: a temporary or partial file, or one that has been copied to its new place.
func (d *Dir) RemoveSpare(name string, isDir bool) error {
	flags := 0
	if isDir {
		flags = unix.AT_REMOVEDIR
	}
	if d.proxied {
		return d.named(d.ask(control.Op{Kind: control.OpRemove, Flags: uint32(flags)}, name).Err())
	}
	return d.named(sys.Unlinkat(d.fd, name, flags))
}

// Rename moves name to newName in to, in the place of any file there.
func (d *Dir) Rename(name string, to *Dir, newName string) error {
	heir := func() uint32 {
		var st Stat
		_ = d.Stat(name, &st) // the rename meets the same error
		return st.Mode
	}
	return to.Displace(newName, heir, func() error {
		err := d.across(control.Op{Kind: control.OpRename}, name, to, newName, func() error { return sys.Renameat2(d.fd, name, to.fd, newName, 0) })
		return d.named(to.named(err))
	})
}
