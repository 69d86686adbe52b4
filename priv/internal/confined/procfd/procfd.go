// Package procfd gives names to the monitor's own descriptors, for the calls that take only a path.
package procfd

import (
	"strconv"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"gorsync/internal/entry"
	"gorsync/internal/ipc"
	"gorsync/internal/sys"
	"gorsync/priv/internal/privileged/outer"
	"gorsync/sandbox"
)

// Path is the directory that has a link for each descriptor. It leads there only if Mounted says so.
const Path = "/proc/self/fd"

var (
	leftBehind atomic.Bool
	wasMounted = sync.OnceValue(func() bool {
		var fs unix.Statfs_t
		return unix.Statfs(Path, &fs) == nil && fs.Type == unix.PROC_SUPER_MAGIC
	})
)

// Mounted reports whether Path can be used.
func Mounted() bool { return wasMounted() && !leftBehind.Load() }

// LeaveBehind says that the process is about to change its root. A peer may write what Path then leads to.
func LeaveBehind() { leftBehind.Store(true) }

// Dir returns a descriptor of that directory. With no /proc, root mounts one nowhere. For anyone else it is then negative.
var Dir = sync.OnceValue(func() int {
	const flags = unix.O_PATH | unix.O_DIRECTORY | unix.O_CLOEXEC
	if wasMounted() {
		fd, _ := sys.Open(Path, flags, 0)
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
	// This descriptor stays open, or the mount would be taken apart.
	proc, _ := unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, unix.MOUNT_ATTR_NODEV|unix.MOUNT_ATTR_NOEXEC|unix.MOUNT_ATTR_NOSUID)
	fd, _ := sys.Openat(proc, "self/fd", flags, 0)
	return fd
})

// Detach makes Dir a private mount, from which ".." leads nowhere, and reports whether it could.
var Detach = sync.OnceValue(func() bool {
	fd, err := sandbox.Detach(Dir(), true)
	defer ipc.CloseAll(fd)
	return err == nil && unix.Dup3(fd, Dir(), unix.O_CLOEXEC) == nil
})

// Name returns the name of fd in Dir.
func Name(fd int) string { return strconv.Itoa(fd) }

// PathOf returns the absolute path that fd has now, as the table of mounts would give it.
func PathOf(fd int) (string, error) {
	if !Mounted() {
		return "", unix.ENOENT
	}
	var buf [entry.MaxPath + 1]byte
	n, err := sys.Readlinkat(Dir(), Name(fd), buf[:])
	return string(buf[:max(n, 0)]), err
}
