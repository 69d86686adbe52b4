package sandbox_test

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/sandbox"
)

func inode(t *testing.T, dir int, path string) [2]uint64 {
	t.Helper()
	var st unix.Stat_t
	check(t, unix.Fstatat(dir, path, &st, 0))
	return [2]uint64{st.Dev, st.Ino}
}

func TestDetachKeepsSubmounts(t *testing.T) {
	dir := t.TempDir()
	check(t, os.Mkdir(dir+"/sub", 0o700))
	// The mount lives in a namespace that ends with this test's thread.
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		t.Skipf("needs the right to mount: %v", err)
	}
	check(t, unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""))
	check(t, unix.Mount("none", dir+"/sub", "tmpfs", 0, ""))
	defer func() { check(t, unix.Unmount(dir+"/sub", unix.MNT_DETACH)) }()
	check(t, os.WriteFile(dir+"/sub/file", nil, 0o600))

	for _, readOnly := range []bool{false, true} {
		top := int(detach(t, openPath(t, dir), readOnly).Fd())
		if inode(t, top, "sub/file") != inode(t, unix.AT_FDCWD, dir+"/sub/file") {
			t.Error("the submount's file differs")
		}
		if inode(t, top, "sub/../..") != inode(t, top, ".") {
			t.Error(".. leaves the copy")
		}
		want := int64(unix.ST_NODEV | unix.ST_NOEXEC)
		if readOnly {
			want |= unix.ST_RDONLY
		}
		for _, path := range []string{".", "sub"} {
			var fs unix.Statfs_t
			check(t, unix.Statfs(fmt.Sprintf("/proc/self/fd/%d/%s", top, path), &fs))
			if got := fs.Flags & (unix.ST_NODEV | unix.ST_NOEXEC | unix.ST_RDONLY); got != want {
				t.Errorf("%s has mount flags %#x, want %#x", path, got, want)
			}
		}
	}
	check(t, os.WriteFile(dir+"/sub/file", nil, 0)) // the original is still writable
}

func TestEmptyRootStaysEmpty(t *testing.T) {
	root := int(own(t, must(sandbox.EmptyRoot())(t)).Fd())
	if err := unix.Mkdirat(root, "new", 0o700); !errors.Is(err, unix.EROFS) && !errors.Is(err, unix.ENOENT) {
		t.Errorf("making a folder in it: %v", err)
	}
	if names, _ := os.ReadDir(fmt.Sprintf("/proc/self/fd/%d", root)); len(names) > 0 {
		t.Errorf("it holds %v", names)
	}
}
