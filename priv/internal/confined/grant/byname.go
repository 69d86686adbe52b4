package grant

import (
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/procfd"
	"gorsync/priv/internal/confined/resolve"
)

// Some calls take only a path, or only a file that is really open. They reach a held directory
// through /proc. A chroot may have none, so each has a second way.

// workDir guards the working directory, which all threads share. The monitor's other paths do not start there.
var workDir sync.Mutex

// withPath calls use with a path that leads to name in the directory fd.
func withPath(fd int, name string, use func(path string) error) error {
	if procfd.Mounted() {
		return use(procfd.Path + "/" + procfd.Name(fd) + "/" + name)
	}
	workDir.Lock()
	defer workDir.Unlock()
	back, err := resolve.Cwd()
	if err != nil {
		return err
	}
	defer back.Close()
	if err := sys.Fchdir(fd); err != nil {
		return err
	}
	defer sys.Fchdir(back.FD) //nolint:errcheck // as above, nothing depends on it
	return use(name)
}

func needsProc(kernel string) error {
	return resolve.Denied(unix.EOPNOTSUPP, "to do this safely, gorsync needs /proc to be mounted, or Linux %s", kernel)
}

// linkFile gives the open file fd a name in dir.
func linkFile(fd int, dir *resolve.Dir, name string) error {
	if proc := procfd.Dir(); proc >= 0 {
		return sys.Linkat(proc, procfd.Name(fd), dir.FD, name, unix.AT_SYMLINK_FOLLOW)
	}
	if err := sys.Linkat(fd, "", dir.FD, name, unix.AT_EMPTY_PATH); err != unix.ENOENT {
		return err
	}
	return needsProc("6.10")
}

// maxXattr is the kernel's limit for a value, and for a list of names.
const maxXattr = 64 << 10

func listXattrs(dir *resolve.Dir, name string) (names []string, err error) {
	err = withPath(dir.FD, name, func(path string) error {
		if size, err := sys.Llistxattr(path, nil); size <= 0 {
			return err
		}
		buf := make([]byte, maxXattr)
		n, err := sys.Llistxattr(path, buf)
		if n > 0 {
			names = strings.Split(string(buf[:n-1]), "\x00")
		}
		return err
	})
	return names, err
}

func getXattr(dir *resolve.Dir, name, attribute string) (value []byte, err error) {
	err = withPath(dir.FD, name, func(path string) error {
		size, err := sys.Lgetxattr(path, attribute, nil)
		if size > 0 {
			value = make([]byte, size)
			size, err = sys.Lgetxattr(path, attribute, value)
			value = value[:max(size, 0)]
		}
		return err
	})
	return value, err
}

func setXattr(dir *resolve.Dir, name, attribute string, value []byte) error {
	return withPath(dir.FD, name, func(path string) error { return sys.Lsetxattr(path, attribute, value, 0) })
}

func removeXattr(dir *resolve.Dir, name, attribute string) error {
	return withPath(dir.FD, name, func(path string) error { return sys.Lremovexattr(path, attribute) })
}

func copyXattrs(dir *resolve.Dir, from, to string) error {
	attributes, _ := listXattrs(dir, from) // a filesystem without attributes has none to copy
	for _, attribute := range attributes {
		value, err := getXattr(dir, from, attribute)
		if err != nil {
			return err
		}
		if err := setXattr(dir, to, attribute, value); err != nil {
			return err
		}
	}
	return nil
}
