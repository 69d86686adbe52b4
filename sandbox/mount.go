package sandbox

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Detach returns an O_PATH descriptor for a private copy of the tree at dirfd,
// submounts included. In the copy ".." stops at the top, device nodes do not
// open and nothing executes. It needs CAP_SYS_ADMIN; where that is missing the
// error wraps EPERM, or ENOSYS. Links and renames between a copy and any other
// mount fail with EXDEV. A tree with an unbindable submount is refused, since
// the kernel would leave that out of the copy.
func Detach(dirfd int, readOnly bool) (int, error) {
	const whole = unix.AT_EMPTY_PATH | unix.AT_RECURSIVE
	fd, err := unix.OpenTree(dirfd, "", whole|unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return -1, fmt.Errorf("copying a mount: %w", err)
	}
	if point := unbindableIn(dirfd); point != "" {
		_ = unix.Close(fd)
		return -1, fmt.Errorf("copying a mount: %s is unbindable: %w", point, unix.EINVAL)
	}
	attr := unix.MountAttr{
		Attr_set:    unix.MOUNT_ATTR_NODEV | unix.MOUNT_ATTR_NOEXEC,
		Propagation: unix.MS_PRIVATE,
	}
	if readOnly {
		attr.Attr_set |= unix.MOUNT_ATTR_RDONLY
	}
	if err := unix.MountSetattr(fd, "", whole, &attr); err != nil {
		_ = unix.Close(fd)
		return -1, fmt.Errorf("restricting a copied mount: %w", err)
	}
	return fd, nil
}

// unbindableIn returns an unbindable mount point beneath dirfd, as far as /proc tells.
func unbindableIn(dirfd int) string {
	table, _ := os.ReadFile("/proc/self/mountinfo")
	if !bytes.Contains(table, []byte(" unbindable ")) {
		return ""
	}
	dir, _ := os.Readlink("/proc/self/fd/" + strconv.Itoa(dirfd))
	dir = strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`).Replace(strings.TrimSuffix(dir, "/") + "/")
	for line := range strings.Lines(string(table)) {
		const mountPoint, tags = 4, 6
		head, _, _ := strings.Cut(line, " - ")
		if f := strings.Split(head, " "); len(f) > tags && slices.Contains(f[tags:], "unbindable") && strings.HasPrefix(f[mountPoint], dir) {
			return f[mountPoint]
		}
	}
	return ""
}

// EmptyRoot returns a descriptor for a directory that is empty and stays so,
// for use as [Confinement.Root]. It needs no right to mount.
func EmptyRoot() (int, error) {
	if fd, err := emptyMount(); err == nil {
		return fd, nil
	}
	return EmptyRootWithoutMounts()
}

// EmptyRootWithoutMounts is [EmptyRoot] for a process that must not even try to mount.
// It needs a temporary directory that it may write.
func EmptyRootWithoutMounts() (int, error) {
	var errs []error
	for _, parent := range []string{"/dev/shm", "/run", os.TempDir()} {
		fd, err := removedDir(parent)
		if err == nil {
			return fd, nil
		}
		errs = append(errs, err)
	}
	return -1, fmt.Errorf("making an empty root: %w", errors.Join(errs...))
}

// emptyMount makes a read-only tmpfs that is attached nowhere.
func emptyMount() (int, error) {
	fs, err := unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return -1, err
	}
	defer func() { _ = unix.Close(fs) }()
	if err := unix.FsconfigCreate(fs); err != nil {
		return -1, err
	}
	return unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC,
		unix.MOUNT_ATTR_RDONLY|unix.MOUNT_ATTR_NODEV|unix.MOUNT_ATTR_NOEXEC|unix.MOUNT_ATTR_NOSUID)
}

// removedDir opens a new directory and removes it, after which the kernel lets
// nobody create anything in it. Any user may enter it.
func removedDir(parent string) (int, error) {
	dir, err := os.MkdirTemp(parent, ".empty")
	if err != nil {
		return -1, err
	}
	fd, openErr := unix.Open(dir, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err := errors.Join(openErr, unix.Chmod(dir, 0o555), unix.Rmdir(dir)); err != nil {
		if openErr == nil {
			_ = unix.Close(fd)
		}
		return -1, fmt.Errorf("%s: %w", dir, err)
	}
	return fd, nil
}

// changeRoot moves every thread into fd, as they share one root and one working
// directory. Where chroot is forbidden, only the working directory moves.
func changeRoot(fd int) error {
	if err := unix.Fchdir(fd); err != nil {
		return fmt.Errorf("entering the new root: %w", err)
	}
	if err := unix.Chroot("."); err != nil && !errors.Is(err, unix.EPERM) && !errors.Is(err, unix.ENOSYS) {
		return fmt.Errorf("changing the root: %w", err)
	}
	return nil
}
