package grant

import (
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"gorsync/internal/ipc"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/outer"
)

// Some calls take only a path, or only a file that is really open. They reach a held directory
// through /proc. A chroot may have none, so each has a second way.

var hasProc = sync.OnceValue(func() bool {
	var fs unix.Statfs_t
	return unix.Statfs("/proc/self/fd", &fs) == nil && fs.Type == unix.PROC_SUPER_MAGIC
})

// ownFD is the way to fd from the top of /proc.
func ownFD(fd int) string { return "self/fd/" + strconv.Itoa(fd) }

// workDir guards the working directory, which all threads share. The monitor's other paths do not start there.
var workDir sync.Mutex

// withPath calls use with a path that leads to name in the directory fd.
func withPath(fd int, name string, use func(path string) error) error {
	if hasProc() {
		return use("/proc/" + ownFD(fd) + "/" + name)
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

// procDir is /proc, or else one that root has mounted nowhere. It is negative if there is neither.
var procDir = sync.OnceValue(func() int {
	if hasProc() {
		fd, _ := sys.Open("/proc", unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
		return fd
	}
	if outer.Kills(outer.Mounts) {
		return -1
	}
	fs, err := unix.Fsopen("proc", unix.FSOPEN_CLOEXEC)
	defer ipc.CloseAll(fs)
	if err != nil || unix.FsconfigCreate(fs) != nil {
		return -1
	}
	fd, _ := unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, unix.MOUNT_ATTR_NODEV|unix.MOUNT_ATTR_NOEXEC|unix.MOUNT_ATTR_NOSUID)
	return fd
})

func needsProc(kernel string) error {
	return resolve.Denied(unix.EOPNOTSUPP, "to do this safely, gorsync needs /proc to be mounted, or Linux %s", kernel)
}

// linkFile gives the open file fd a name in dir.
func linkFile(fd int, dir *resolve.Dir, name string) error {
	if proc := procDir(); proc >= 0 {
		return sys.Linkat(proc, ownFD(fd), dir.FD, name, unix.AT_SYMLINK_FOLLOW)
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
