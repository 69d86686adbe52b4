package harness

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"
)

var (
	scratchDir string
	treeCount  atomic.Int64
)

// chooseScratch prefers memory, if it is roomy and holds all that a disk does.
func chooseScratch() (string, error) {
	if *scratch != "" {
		parent, err := filepath.Abs(*scratch)
		if err != nil {
			return "", err
		}
		return publicDir(parent)
	}
	var st unix.Statfs_t
	if unix.Statfs("/dev/shm", &st) == nil && st.Bavail*uint64(st.Bsize) > 2<<30 && st.Flags&(unix.ST_NODEV|unix.ST_NOEXEC) == 0 {
		if dir, err := publicDir("/dev/shm"); err == nil {
			if unix.Setxattr(dir, "user.probe", nil, 0) == nil && unix.Setxattr(dir, accessACL, encodeACL("u::7,g::5,o::5"), 0) == nil {
				return dir, nil
			}
			removeAll(dir)
		}
	}
	return publicDir(os.TempDir())
}

// A Tree is a scratch directory in which a test builds fixtures and runs
// commands. Its methods take relative names and end the test on an error.
type Tree struct {
	Root     string
	t        testing.TB
	dropRoot bool
	outside  bool
	mounts   []string
}

// NewTree returns an empty tree of the user who runs the tests.
func NewTree(t testing.TB) *Tree { return newTree(t, false) }

// NewUserTree returns an empty tree whose files and commands belong to an
// ordinary user: [OrdinaryID] under root.
func NewUserTree(t testing.TB) *Tree { return newTree(t, IsRoot()) }

func newTree(t testing.TB, dropRoot bool) *Tree {
	t.Helper()
	// Names are of one length, since it shows in the size of absolute symlinks.
	w := &Tree{Root: fmt.Sprintf("%s/%07d", scratchDir, treeCount.Add(1)), t: t, dropRoot: dropRoot}
	w.check(os.Mkdir(w.Root, 0o755))
	t.Cleanup(w.Discard)
	w.own(".")
	return w
}

// Discard removes the tree before the end of the test.
func (w *Tree) Discard() {
	for _, dir := range w.mounts {
		if err := unix.Unmount(dir, unix.MNT_DETACH); err != nil {
			w.t.Errorf("unmounting %s: %v", dir, err)
		}
	}
	w.mounts = nil
	removeAll(w.Root)
}

// Mount makes name a tmpfs of the given size, or skips the test where it cannot.
func (w *Tree) Mount(name string, size int) {
	w.t.Helper()
	w.Dir(name)
	err := unix.Mount("tmpfs", w.Path(name), "tmpfs", 0, fmt.Sprintf("size=%d,mode=755", size))
	if errors.Is(err, fs.ErrPermission) {
		w.t.Skip("needs the right to mount")
	}
	w.check(err)
	w.mounts = append(w.mounts, w.Path(name))
	w.own(name)
}

// Path returns the absolute path of name.
func (w *Tree) Path(name string) string { return filepath.Join(w.Root, name) }

func (w *Tree) check(err error) {
	if err == nil {
		return
	}
	w.t.Helper()
	if errors.Is(err, unix.EOPNOTSUPP) {
		w.t.Skipf("the scratch filesystem lacks a feature: %v", err)
	}
	w.t.Fatal(err)
}

// removeAll removes a tree, read-only directories included, as far as it can.
func removeAll(dir string) {
	if dir == "" || os.RemoveAll(dir) == nil {
		return
	}
	_ = filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() {
			_ = os.Chmod(path, 0o700)
		}
		return nil
	})
	_ = os.RemoveAll(dir)
}
