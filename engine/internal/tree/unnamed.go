package tree

import (
	"errors"
	"runtime"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/sys"
)

// Without a capability, the kernel links a descriptor only for the very credentials that opened it, and each
// thread here has its own. Before Linux 6.10 it does not do even that. The monitor then makes the link, which
// it can only within its own mounts.

// OpenUnnamed makes a file in d that has no name until Publish gives it one.
// The caller stays on its thread until it calls CloseUnnamed.
func (d *Dir) OpenUnnamed(mode uint32) (File, error) {
	runtime.LockOSThread()
	f, err := d.openUnnamed(mode)
	if err != nil {
		runtime.UnlockOSThread()
	}
	return f, err
}

func (d *Dir) openUnnamed(mode uint32) (File, error) {
	const flags = unix.O_TMPFILE | unix.O_WRONLY
	if d.proxied || d.fs.privateMounts() && !d.linksDescriptors() {
		return d.OpenByMonitor("", flags, mode, false)
	}
	fd, err := d.fs.openat(d.fd, ".", flags, mode)
	return File(fd), err
}

// linksDescriptors reports whether this process can link a descriptor that it has opened. It finds out once,
// by a link that cannot be made: the kernel judges the descriptor before it looks at the new name.
func (d *Dir) linksDescriptors() bool {
	d.fs.linkTrial.Do(func() {
		fd, err := d.fs.openat(d.fd, ".", unix.O_PATH, 0)
		if err == nil {
			d.fs.linksDescriptors = errors.Is(sys.Linkat(fd, "", fd, ".", unix.AT_EMPTY_PATH), unix.EEXIST)
			File(fd).Discard()
		}
	})
	return d.fs.linksDescriptors
}

// Publish gives a name to a file from OpenUnnamed. It never replaces another.
func (d *Dir) Publish(f File, name string) error {
	err := d.named(d.linkUnnamed(f, name))
	if err == nil && d.fs.Durable {
		return sys.Fsync(int(f)) // without a journal, the count of its names is not flushed with the directory
	}
	return err
}

func (d *Dir) linkUnnamed(f File, name string) error {
	if !d.proxied {
		err := sys.Linkat(int(f), "", d.fd, name, unix.AT_EMPTY_PATH)
		if !errors.Is(err, unix.ENOENT) {
			return err
		}
	}
	return d.fs.Monitor.DoWith(int(f), control.Op{Kind: control.OpPublish, Place: d.Place(name)}).Err()
}

// CloseUnnamed is Close for a file from OpenUnnamed.
func (f File) CloseUnnamed() error {
	runtime.UnlockOSThread()
	return f.Close()
}
