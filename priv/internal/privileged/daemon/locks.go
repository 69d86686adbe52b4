package daemon

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/resolve"
)

// lockBytes takes, as rsync does, a record lock on the four bytes at offset.
func lockBytes(f *os.File, offset int64) error {
	return sys.FcntlFlock(f.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: offset, Len: 4})
}

// testBytes fails as lockBytes would, and takes nothing.
func testBytes(f *os.File, offset int64) error {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: offset, Len: 4}
	if err := sys.FcntlFlock(f.Fd(), unix.F_GETLK, &lock); err != nil || lock.Type == unix.F_UNLCK {
		return err
	}
	return unix.EAGAIN
}

// findSlot applies try to the module's places in a lock file that daemons of either program can share, until one is free.
func (c *connection) findSlot(try func(f *os.File, offset int64) error) (err error) {
	limit, name := c.module.MaxConnections, c.text(c.module.LockFile)
	if limit == 0 {
		return nil
	}
	if c.slot == nil {
		if c.slot, err = c.files.open(name, unix.O_RDWR|unix.O_CREAT, 0o600); err != nil {
			return c.refuse(c.failure("failed to open lock file "+name, err), "failed to open lock file")
		}
	}
	for i := range limit {
		if err := try(c.slot, 4*int64(i)); err == nil {
			return nil
		} else if !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EACCES) {
			return c.refuse(c.failure("failed to lock "+name, err), "failed to open lock file")
		}
	}
	why := fmt.Sprintf("max connections (%d) reached", limit)
	return c.refuse(why, "%s -- try again later", why)
}

// lockPIDFile writes the process's id to the file at path, which stays locked until it is removed.
// No link lets another user choose a file to empty.
func lockPIDFile(path string) (remove func(), err error) {
	failed := func(verb string, err error) error {
		return exit.Baref(exit.FileIO, "failed to %s pid file %s: %s", verb, path, reason(err))
	}
	cwd, err := resolve.Cwd()
	if err != nil {
		return nil, failed("open", err)
	}
	defer cwd.Close()
	dir, name, err := cwd.Parent(path, resolve.TrustedLinks, false)
	if err != nil {
		return nil, failed("open", err)
	}
	unlink := func() error { return sys.Unlinkat(dir.FD, name, 0) }
	var st unix.Stat_t
	if sys.Fstatat(dir.FD, name, &st, unix.AT_SYMLINK_NOFOLLOW) == nil && st.Mode&unix.S_IFMT == unix.S_IFLNK {
		_ = unlink() // if it stays, opening fails
	}
	f, err := dir.Open(name, unix.O_RDWR|unix.O_CREAT, 0o644)
	if err == nil {
		if err = sys.Fstat(int(f.Fd()), &st); err == nil && st.Nlink > 1 {
			err = unix.EMLINK
		}
	}
	if err != nil {
		return nil, failed("open", err)
	}
	if err := lockBytes(f, 0); err != nil {
		return nil, failed("lock", err)
	}
	if err = f.Truncate(0); err == nil {
		_, err = fmt.Fprintln(f, os.Getpid())
	}
	if err != nil {
		return nil, failed("write", err)
	}
	return func() { _, _ = unlink(), f.Close() }, nil // without its lock, one that stays does no harm
}
