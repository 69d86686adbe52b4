// Package sys makes the system calls that reach a filesystem. Each function is the one of the same name
// in golang.org/x/sys/unix, but is repeated when a signal interrupts it. FUSE, SMB and NFS let that happen
// to any call, and the Go runtime sends signals of its own.
package sys

import (
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Retry repeats call for as long as it is interrupted.
func Retry(call func() error) error {
	for {
		if err := call(); err != unix.EINTR {
			return err
		}
	}
}

func retry[T any](call func() (T, error)) (T, error) {
	for {
		if v, err := call(); err != unix.EINTR {
			return v, err
		}
	}
}

func Open(path string, flags int, mode uint32) (int, error) {
	return Openat(unix.AT_FDCWD, path, flags, mode)
}

func Openat(dir int, name string, flags int, mode uint32) (int, error) {
	return retry(func() (int, error) { return unix.Openat(dir, name, flags, mode) })
}

func Fstat(fd int, st *unix.Stat_t) error { return Retry(func() error { return unix.Fstat(fd, st) }) }

// Fstatat is the hottest call of a run with little to do, so for a name of usual length it allocates nothing.
func Fstatat(dir int, name string, st *unix.Stat_t, flags int) error {
	var cname [256]byte
	if len(name) >= len(cname) || strings.IndexByte(name, 0) >= 0 {
		return Retry(func() error { return unix.Fstatat(dir, name, st, flags) })
	}
	copy(cname[:], name)
	for {
		_, _, errno := unix.Syscall6(unix.SYS_NEWFSTATAT, uintptr(dir), uintptr(unsafe.Pointer(&cname)), uintptr(unsafe.Pointer(st)), uintptr(flags), 0, 0)
		if errno == 0 {
			return nil
		} else if errno != unix.EINTR {
			return errno
		}
	}
}

func Statx(dir int, name string, flags, mask int, st *unix.Statx_t) error {
	return Retry(func() error { return unix.Statx(dir, name, flags, mask, st) })
}

func Fstatfs(fd int, st *unix.Statfs_t) error {
	return Retry(func() error { return unix.Fstatfs(fd, st) })
}

func Getdents(fd int, buf []byte) (int, error) {
	return retry(func() (int, error) { return unix.Getdents(fd, buf) })
}

func Readlinkat(dir int, name string, buf []byte) (int, error) {
	return retry(func() (int, error) { return unix.Readlinkat(dir, name, buf) })
}

func Fchdir(fd int) error { return Retry(func() error { return unix.Fchdir(fd) }) }

func Mkdirat(dir int, name string, mode uint32) error {
	return Retry(func() error { return unix.Mkdirat(dir, name, mode) })
}

func Mknodat(dir int, name string, mode uint32, dev int) error {
	return Retry(func() error { return unix.Mknodat(dir, name, mode, dev) })
}

func Symlinkat(target string, dir int, name string) error {
	return Retry(func() error { return unix.Symlinkat(target, dir, name) })
}

func Linkat(dir int, name string, newDir int, newName string, flags int) error {
	return Retry(func() error { return unix.Linkat(dir, name, newDir, newName, flags) })
}

func Renameat(dir int, name string, newDir int, newName string) error {
	return Retry(func() error { return unix.Renameat(dir, name, newDir, newName) })
}

func Renameat2(dir int, name string, newDir int, newName string, flags uint) error {
	return Retry(func() error { return unix.Renameat2(dir, name, newDir, newName, flags) })
}

func Unlinkat(dir int, name string, flags int) error {
	return Retry(func() error { return unix.Unlinkat(dir, name, flags) })
}

func Fchown(fd, uid, gid int) error { return Retry(func() error { return unix.Fchown(fd, uid, gid) }) }

func Fchownat(dir int, name string, uid, gid, flags int) error {
	return Retry(func() error { return unix.Fchownat(dir, name, uid, gid, flags) })
}

func Fchmod(fd int, mode uint32) error { return Retry(func() error { return unix.Fchmod(fd, mode) }) }

func Fchmodat(dir int, name string, mode uint32, flags int) error {
	return Retry(func() error { return unix.Fchmodat(dir, name, mode, flags) })
}

func Flistxattr(fd int, buf []byte) (int, error) {
	return retry(func() (int, error) { return unix.Flistxattr(fd, buf) })
}

func Fgetxattr(fd int, name string, buf []byte) (int, error) {
	return retry(func() (int, error) { return unix.Fgetxattr(fd, name, buf) })
}

func Fsetxattr(fd int, name string, value []byte, flags int) error {
	return Retry(func() error { return unix.Fsetxattr(fd, name, value, flags) })
}

func Fremovexattr(fd int, name string) error {
	return Retry(func() error { return unix.Fremovexattr(fd, name) })
}

func Llistxattr(path string, buf []byte) (int, error) {
	return retry(func() (int, error) { return unix.Llistxattr(path, buf) })
}

func Lgetxattr(path, name string, buf []byte) (int, error) {
	return retry(func() (int, error) { return unix.Lgetxattr(path, name, buf) })
}

func Lsetxattr(path, name string, value []byte, flags int) error {
	return Retry(func() error { return unix.Lsetxattr(path, name, value, flags) })
}

func Lremovexattr(path, name string) error {
	return Retry(func() error { return unix.Lremovexattr(path, name) })
}

func Pread(fd int, p []byte, off int64) (int, error) {
	return retry(func() (int, error) { return unix.Pread(fd, p, off) })
}

func Pwrite(fd int, p []byte, off int64) (int, error) {
	return retry(func() (int, error) { return unix.Pwrite(fd, p, off) })
}

func Seek(fd int, off int64, whence int) (int64, error) {
	return retry(func() (int64, error) { return unix.Seek(fd, off, whence) })
}

func Ftruncate(fd int, size int64) error {
	return Retry(func() error { return unix.Ftruncate(fd, size) })
}

func Fallocate(fd int, mode uint32, off, size int64) error {
	return Retry(func() error { return unix.Fallocate(fd, mode, off, size) })
}

func Setxattr(path, name string, value []byte, flags int) error {
	return Retry(func() error { return unix.Setxattr(path, name, value, flags) })
}

func Removexattr(path, name string) error {
	return Retry(func() error { return unix.Removexattr(path, name) })
}

// Sync flushes all filesystems. Only a seccomp filter makes it fail.
func Sync() error {
	if _, _, errno := unix.Syscall(unix.SYS_SYNC, 0, 0, 0); errno != 0 {
		return errno
	}
	return nil
}

func Fsync(fd int) error { return Retry(func() error { return unix.Fsync(fd) }) }

func IoctlFileClone(to, from int) error {
	return Retry(func() error { return unix.IoctlFileClone(to, from) })
}

func IoctlFileCloneRange(to int, from *unix.FileCloneRange) error {
	return Retry(func() error { return unix.IoctlFileCloneRange(to, from) })
}

func CopyFileRange(from int, fromOff *int64, to int, toOff *int64, size, flags int) (int, error) {
	return retry(func() (int, error) { return unix.CopyFileRange(from, fromOff, to, toOff, size, flags) })
}

func Sendfile(to, from int, off *int64, size int) (int, error) {
	return retry(func() (int, error) { return unix.Sendfile(to, from, off, size) })
}

func FcntlFlock(fd uintptr, cmd int, lock *unix.Flock_t) error {
	return Retry(func() error { return unix.FcntlFlock(fd, cmd, lock) })
}
