package grant

import (
	"golang.org/x/sys/unix"

	"gorsync/internal/entry"
	"gorsync/internal/ipc"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/procfd"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/outer"
)

// A subject is a file whose metadata the monitor changes. No method follows a symlink.
type subject interface {
	chown(uid, gid int) error
	chmod(mode uint32) error
	setTimes(times sys.Times) error
	setXattr(attribute string, value []byte) error
	removeXattr(attribute string) error
}

// byName is whatever file has the name at the time. It takes the fewest calls.
type byName struct {
	dir  *resolve.Dir
	name string
}

func (f byName) chown(uid, gid int) error {
	return sys.Fchownat(f.dir.FD, f.name, uid, gid, unix.AT_SYMLINK_NOFOLLOW)
}

func (f byName) chmod(mode uint32) error { return chmodAt(f.dir, f.name, mode) }

func (f byName) setTimes(times sys.Times) error { return sys.SetTimes(f.dir.FD, f.name, times) }

func (f byName) setXattr(attribute string, value []byte) error {
	return setXattr(f.dir, f.name, attribute, value)
}

func (f byName) removeXattr(attribute string) error { return removeXattr(f.dir, f.name, attribute) }

// chmodAt is chmod that follows no symlink.
func chmodAt(dir *resolve.Dir, name string, mode uint32) error {
	f, err := hold(dir, name)
	if err != nil {
		return err
	}
	defer f.close()
	return f.chmod(mode)
}

// A held file stays the same file, whatever becomes of its name. Its descriptor only names it.
type held struct {
	fd   int
	kind entry.Kind
	dir  *resolve.Dir
	name string
}

// hold follows no symlink.
func hold(dir *resolve.Dir, name string) (f held, err error) {
	f = held{fd: dir.FD, dir: dir, name: name} // a directory that may not be searched cannot name itself
	if name != "." {
		f.fd, err = sys.Openat(dir.FD, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		if err != nil {
			return f, err
		}
	}
	var st unix.Stat_t
	if err = sys.Fstat(f.fd, &st); err != nil {
		f.close()
	}
	f.kind = entry.KindOf(st.Mode)
	return f, err
}

func (f held) close() {
	if f.name != "." {
		ipc.CloseAll(f.fd)
	}
}

// reopened runs use on a descriptor that is really open on f. It reports false if there is none to be had.
func (f held) reopened(use func(fd int) error) (bool, error) {
	if f.kind == entry.Device { // to open one can act on it
		return false, nil
	}
	fd, err := sys.Openat(f.dir.FD, f.name, unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	if err != nil {
		return false, nil
	}
	defer ipc.CloseAll(fd)
	var was, is unix.Stat_t
	if sys.Fstat(f.fd, &was) != nil || sys.Fstat(fd, &is) != nil || idOf(&was) != idOf(&is) {
		return true, denied("another file has taken its place")
	}
	return true, use(fd)
}

func (f held) chown(uid, gid int) error { return sys.Fchownat(f.fd, "", uid, gid, unix.AT_EMPTY_PATH) }

func (f held) setTimes(times sys.Times) error { return sys.SetHeldTimes(f.fd, times) }

// chmod is offered by the kernel for such a descriptor only from Linux 6.6.
func (f held) chmod(mode uint32) error {
	if f.kind == entry.Symlink {
		return unix.ELOOP
	}
	if !outer.Kills(outer.Fchmodat2) && sys.Fchmodat(f.fd, "", mode, unix.AT_EMPTY_PATH) == nil {
		return nil
	}
	if proc := procfd.Dir(); proc >= 0 {
		return sys.Fchmodat(proc, procfd.Name(f.fd), mode, 0)
	}
	if opened, err := f.reopened(func(fd int) error { return sys.Fchmod(fd, mode) }); opened {
		return err
	}
	return needsProc("6.6")
}

// The path of a descriptor in /proc ends at its file, even if that is a symlink. With no /proc at all,
// the attributes of a file that cannot be opened are reached only by its name.

func (f held) setXattr(attribute string, value []byte) error {
	if proc := procfd.Dir(); proc >= 0 {
		return withPath(proc, procfd.Name(f.fd), func(path string) error { return sys.Setxattr(path, attribute, value, 0) })
	}
	if opened, err := f.reopened(func(fd int) error { return sys.Fsetxattr(fd, attribute, value, 0) }); opened {
		return err
	}
	return setXattr(f.dir, f.name, attribute, value)
}

func (f held) removeXattr(attribute string) error {
	if proc := procfd.Dir(); proc >= 0 {
		return withPath(proc, procfd.Name(f.fd), func(path string) error { return sys.Removexattr(path, attribute) })
	}
	if opened, err := f.reopened(func(fd int) error { return sys.Fremovexattr(fd, attribute) }); opened {
		return err
	}
	return removeXattr(f.dir, f.name, attribute)
}
