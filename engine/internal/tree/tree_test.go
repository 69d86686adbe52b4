package tree

import (
	"errors"
	"os"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
)

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// newRoot returns a root that no sandbox guards, in the working directory. It holds the files f, g and sub/f.
func newRoot(t *testing.T, policy control.Policy) *Dir {
	t.Chdir(t.TempDir())
	check(t, os.Mkdir("sub", 0o755), os.WriteFile("f", nil, 0o644), os.WriteFile("g", nil, 0o644), os.WriteFile("sub/f", nil, 0o644))
	fd, err := unix.Open(".", unix.O_PATH|unix.O_CLOEXEC, 0)
	check(t, err)
	t.Cleanup(File(fd).Discard)
	fs := New(nil, []control.Root{{FD: fd}}, control.Mounts{Changes: -1}, false)
	fs.Policy = policy
	return fs.Root(0)
}

func TestWalkFollowsNoSymlink(t *testing.T) {
	root := newRoot(t, control.Policy{})
	check(t, os.Symlink("sub", "to-sub"), os.Symlink("f", "to-f"))
	for name, opens := range map[string]bool{"sub": true, "to-sub": false} {
		dir := root.Walk(name)
		err := dir.Hold()
		if err == nil {
			dir.Drop()
		}
		if opens != (err == nil) {
			t.Errorf("entering %s: %v", name, err)
		}
	}
	for name, opens := range map[string]bool{"f": true, "to-f": false} {
		f, err := root.Open(name, unix.O_RDONLY, 0)
		f.Discard()
		if opens != (err == nil) {
			t.Errorf("opening %s: %v", name, err)
		}
	}
}

var key = control.Policy{Restricted: true, NoSetID: true}

// protections give the file f a reason to stay as it is.
var protections = map[string]func() error{
	"linked": func() error { return os.Link("f", "sub/twin") },
	"set-id": func() error { return unix.Chmod("f", 0o4644) },
}

func TestProtectedFileDoesNotOpenInPlace(t *testing.T) {
	for why, protect := range protections {
		for _, policy := range []control.Policy{{}, key} {
			root := newRoot(t, policy)
			check(t, protect())
			f, err := root.OpenInPlace("f", unix.O_CREAT)
			f.Discard()
			if policy.Restricted != (err != nil) {
				t.Errorf("%s, restricted %v: %v", why, policy.Restricted, err)
			}
		}
	}
}

// The file changes its standing after it was opened, so only a check of the descriptor can tell.
func TestProtectedFileKeepsItsMetadata(t *testing.T) {
	for why, protect := range map[string]func() error{
		"":       func() error { return nil },
		"linked": protections["linked"],
		"set-id": protections["set-id"],
		"left with one name, elsewhere": func() error {
			return errors.Join(os.Link("f", "sub/twin"), os.Rename("g", "f"))
		},
	} {
		node := newRoot(t, key).Node("f", unix.S_IFREG, false)
		check(t, protect())
		var refusal error
		node.Change([]control.Op{{Kind: control.OpChmod, Mode: 0o666}}, nil, func(_ control.Op, err error) { refusal = err })
		var st Stat
		check(t, node.File.Stat(&st))
		node.Close()
		if changed := st.Mode&0o777 == 0o666; changed != (why == "") || changed != (refusal == nil) {
			t.Errorf("%q: the mode is %o, and the error %v", why, st.Mode, refusal)
		}
	}
}

// Each way to lose the file f is refused or counted, and to replace it by its own kind is neither.
func TestKeyCountsAndLimitsRemovals(t *testing.T) {
	ways := map[string]func(*Dir) error{
		"remove":       func(d *Dir) error { return d.Remove("f", false) },
		"another kind": func(d *Dir) error { return errors.Join(d.Symlink("g", "link"), d.Rename("link", d, "f")) },
		"same kind":    func(d *Dir) error { return d.Rename("g", d, "f") },
	}
	for _, c := range []struct {
		way          string
		policy       control.Policy
		want         error
		done, spared int64
	}{
		{"remove", control.Policy{MaxDelete: -1}, nil, 1, 0},
		{"remove", control.Policy{MaxDelete: 1}, nil, 1, 0},
		{"remove", control.Policy{MaxDelete: 0}, ErrMaxDelete, 0, 1},
		{"remove", control.Policy{MaxDelete: -1, NoDelete: true}, errNoDelete, 0, 0},
		{"another kind", control.Policy{MaxDelete: -1}, nil, 1, 0},
		{"another kind", control.Policy{MaxDelete: 0}, ErrMaxDelete, 0, 1},
		{"another kind", control.Policy{MaxDelete: -1, NoDelete: true}, errNoDelete, 0, 0},
		{"same kind", control.Policy{MaxDelete: 0, NoDelete: true}, nil, 0, 0},
		{"same kind", control.Policy{MaxDelete: -1, NoOverwrite: true}, errNoOverwrite, 0, 0},
	} {
		c.policy.Key = true
		root := newRoot(t, c.policy)
		var before, after Stat
		check(t, root.Stat("f", &before))
		err := ways[c.way](root)
		kept := root.Stat("f", &after) == nil && after.Ino == before.Ino
		if spared, done := root.fs.Spared(), root.fs.StopRemoving(); !errors.Is(err, c.want) || kept != (c.want != nil) || done != c.done || spared != c.spared {
			t.Errorf("%+v: got %v; kept %v, %d removed, %d spared", c, err, kept, done, spared)
		}
	}
}

func TestFailedRemovalIsNotCounted(t *testing.T) {
	root := newRoot(t, control.Policy{Key: true, MaxDelete: 1})
	if root.Remove("sub", true) == nil || root.Remove("absent", false) == nil {
		t.Fatal("a removal that cannot work gave no error")
	}
	check(t, root.Remove("f", false))
}

// The kernel links such a file only for the credentials that opened it, and after --copy-as each thread has its own.
func TestUnnamedFileKeepsItsThread(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	f, err := newRoot(t, control.Policy{}).OpenUnnamed(0o600)
	if errors.Is(err, unix.EOPNOTSUPP) {
		t.Skip("needs O_TMPFILE")
	}
	check(t, err)
	opener := unix.Gettid()
	// With one processor, this takes the thread if that is free to be taken.
	taken, done := make(chan struct{}), make(chan struct{})
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		close(taken)
		<-done
	}()
	<-taken
	if now := unix.Gettid(); now != opener {
		t.Errorf("thread %d opened the file, and %d would link it", opener, now)
	}
	close(done)
	check(t, f.CloseUnnamed())
}
