package tree

import (
	"errors"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/sys"
)

// madeByMonitor reports whether the monitor must make what is new in d. Under
// --no-overwrite it changes only the files that it has made for this connection.
func (d *Dir) madeByMonitor() bool { return d.proxied || d.fs.Policy.NoOverwrite }

// Create makes a regular file that will get its metadata by its name.
func (d *Dir) Create(name string, mode uint32) (File, error) {
	const flags = unix.O_WRONLY | unix.O_CREAT | unix.O_EXCL
	if d.madeByMonitor() {
		f, err := d.askOpen(name, flags, mode, false)
		return f, d.named(err)
	}
	f, err := d.openNow(name, flags, mode)
	return f, d.named(err)
}

// OpenInPlace opens a file to change its content. Flags may ask for it to be created.
func (d *Dir) OpenInPlace(name string, flags int) (File, error) {
	f, err := d.Open(name, unix.O_WRONLY|flags, 0o600)
	if err != nil {
		return NoFile, err
	}
	if err := d.CheckInPlace(f, name); err != nil {
		f.Discard()
		return NoFile, err
	}
	d.Changed("") // the name may be new
	return f, nil
}

// CheckInPlace refuses to let f, which was opened as name, be changed if the policy has it stay as it is.
// It goes by the descriptor, since the name may have led to another file when it was last looked at.
func (d *Dir) CheckInPlace(f File, name string) error {
	if !d.fs.Policy.Restricted {
		return nil
	}
	var st Stat
	if err := f.Stat(&st); err != nil {
		return err
	}
	return d.fs.Policy.CheckOpened(&st, func(named *Stat) error { return d.Stat(name, named) })
}

// Mkdir makes a directory.
func (d *Dir) Mkdir(name string, mode uint32) error {
	if d.madeByMonitor() {
		return d.named(d.ask(control.Op{Kind: control.OpMkdir, Mode: mode}, name).Err())
	}
	return d.named(sys.Mkdirat(d.fd, name, mode))
}

// Symlink makes a symlink.
func (d *Dir) Symlink(target, name string) error {
	if d.madeByMonitor() {
		return d.named(d.ask(control.Op{Kind: control.OpSymlink, Text: target}, name).Err())
	}
	return d.named(sys.Symlinkat(target, d.fd, name))
}

// SymlinkLater has the monitor make a symlink with the rest of a batch, and then calls then.
func (d *Dir) SymlinkLater(target, name string, later *Batch, then func(error)) {
	later.add(control.Op{Kind: control.OpSymlink, Place: d.Place(name), Text: target}, func(err error) { then(d.named(err)) })
}

// LinkLater has the monitor link name into to with the rest of a batch, and then calls then.
func (d *Dir) LinkLater(name string, to *Dir, later *Batch, then func(error)) {
	later.add(control.Op{Kind: control.OpLink, Place: d.Place(name), To: to.Place(name)}, func(err error) { then(to.named(err)) })
}

// Mknod makes a FIFO, a socket or, through the monitor, a device.
func (d *Dir) Mknod(name string, mode uint32, rdev uint64) error {
	device := entry.KindOf(mode) == entry.Device
	if device {
		d.fs.madeDevice.Store(true)
	}
	if d.madeByMonitor() || device {
		return d.named(d.ask(control.Op{Kind: control.OpMknod, Mode: mode, Rdev: rdev}, name).Err())
	}
	return d.named(sys.Mknodat(d.fd, name, mode, 0))
}

// Link makes newName in to a hard link to name.
func (d *Dir) Link(name string, to *Dir, newName string) error {
	return to.named(d.across(control.Op{Kind: control.OpLink}, name, to, newName, func() error { return sys.Linkat(d.fd, name, to.fd, newName, 0) }))
}

// across tries an operation on two places directly, then through the monitor.
// EXDEV is how the sandbox refuses to cross between grants, and at Landlock's
// first ABI between any two directories. EACCES is how it refuses a new name to
// a kind of file that this process may not make.
func (d *Dir) across(op control.Op, name string, to *Dir, newName string, direct func() error) error {
	if !d.proxied && !to.proxied && d.place.Root == to.place.Root && !d.mayBeNewDevice(name) {
		if err := direct(); !errors.Is(err, unix.EXDEV) && !errors.Is(err, unix.EACCES) {
			return err
		}
	}
	op.To = to.Place(newName)
	return d.ask(op, name).Err()
}

// mayBeNewDevice reports whether the monitor must hear of each name that name gets, so as to finish it later.
func (d *Dir) mayBeNewDevice(name string) bool {
	var st Stat
	return d.fs.madeDevice.Load() && d.Stat(name, &st) == nil && entry.KindOf(st.Mode) == entry.Device
}

// Flush does to f's data what closing f would, and leaves it open. NFS, SMB and
// FUSE may send the data only then, and so report a failed write only then.
func (f File) Flush() error {
	return sys.Retry(func() error {
		again, err := unix.FcntlInt(uintptr(f), unix.F_DUPFD_CLOEXEC, 0)
		if err != nil {
			return err
		}
		return unix.Close(again)
	})
}

// Close closes a file that was written to. A call that was interrupted cannot be
// repeated and tells nothing, so where that can happen, Flush must come first.
func (f File) Close() error {
	if err := unix.Close(int(f)); err != unix.EINTR {
		return err
	}
	return nil
}
