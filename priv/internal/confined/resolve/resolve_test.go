package resolve_test

import (
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/priv/internal/confined/resolve"
)

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// A world has a tree "in" with symlinks of each kind, and a tree "out" beside it.
type world struct {
	*testing.T
	top *resolve.Dir
}

func newWorld(t *testing.T) *world {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	check(t, err)
	for name := range strings.FieldsSeq("in/f in/.hidden in/sub/f inner/f out/f") {
		check(t, os.MkdirAll(path.Dir(dir+"/"+name), 0o755), os.WriteFile(dir+"/"+name, []byte(name), 0o644))
	}
	for name, target := range map[string]string{
		"in/down": "sub", "in/abs": dir + "/in/sub", "in/sub/up": "..", "in/loop": "loop", "in/rooted": "/sub", "in/chain": "away",
		"in/away": "../out", "in/far": dir + "/out", "in/near": "../inner", "in/leak": "../out/f", "in/dangling": "../out/new",
		"entrance": "in", "out/back": "../in",
	} {
		check(t, os.Symlink(target, dir+"/"+name))
	}
	root, err := resolve.Root()
	check(t, err)
	defer root.Close()
	top, err := root.Dir(dir, resolve.NoLinks)
	check(t, err)
	t.Cleanup(top.Close)
	return &world{t, top}
}

func (w *world) path(p string) string { return path.Join(w.top.Path, p) }

func (w *world) dir(p string) *resolve.Dir {
	dir, err := w.top.Dir(p, resolve.NoLinks)
	check(w.T, err)
	w.Cleanup(dir.Close)
	return dir
}

// fenced returns a space with a fence around "in".
func (w *world) fenced() *resolve.Space {
	return &resolve.Space{Cwd: w.top, Links: resolve.AnyLinks, Fences: []*resolve.Fence{resolve.NewFence(w.dir("in"), "fence")}}
}

// cause gives the rule that refuses, or else the error's name.
func cause(err error) string {
	if denied, ok := errors.AsType[*control.DeniedError](err); ok {
		return denied.Rule
	}
	errno, _ := errors.AsType[unix.Errno](err)
	return unix.ErrnoName(errno)
}

// reached gives the outcome of a walk: its cause of failure, or its path in the world, which must be that of its descriptor.
func (w *world) reached(dir *resolve.Dir, name string, err error) string {
	w.Helper()
	if err != nil {
		return cause(err)
	}
	defer dir.Close()
	var held, named unix.Stat_t
	check(w.T, unix.Fstat(dir.FD, &held), unix.Lstat(dir.Path, &named))
	if held.Ino != named.Ino {
		w.Errorf("the descriptor is not that of %s", dir.Path)
	}
	return strings.TrimPrefix(path.Join(dir.Path, name), w.top.Path+"/")
}

func (w *world) want(walk func(p string) (*resolve.Dir, string, error), outcomes map[string]string) {
	w.Helper()
	for p, want := range outcomes {
		if got := w.reached(walk(strings.ReplaceAll(p, "$W", w.top.Path))); got != want {
			w.Errorf("%.40s: got %s, want %s", p, got, want)
		}
	}
}

func from(dir *resolve.Dir, links resolve.Links, follow bool) func(string) (*resolve.Dir, string, error) {
	return func(p string) (*resolve.Dir, string, error) { return dir.Parent(p, links, follow) }
}

func TestWalkGoesWhereTheKernelWould(t *testing.T) {
	w := newWorld(t)
	w.want(from(w.top, resolve.AnyLinks, true), map[string]string{
		"in//./sub/": "in/sub", "in/down/f": "in/sub/f", "$W/in/abs/up/f": "in/f", "in/away/../inner": "inner", "in/chain": "out",
		"in/leak": "out/f", "in/dangling": "out/new", "in/new": "in/new", "in/new/f": "ENOENT", "in/f/": "ENOTDIR", "in/loop": "ELOOP",
		strings.Repeat("./", 5000): "ENAMETOOLONG",
	})
	w.want(from(w.top, resolve.AnyLinks, false), map[string]string{"in/leak": "in/leak", "in/away/": "out"})
}

func TestNoLinksFollowsNone(t *testing.T) {
	w := newWorld(t)
	w.want(from(w.top, resolve.NoLinks, true), map[string]string{"in/sub/f": "in/sub/f", "in/down/f": "ELOOP", "in/away/": "ELOOP", "in/leak": "ELOOP"})
	f, err := w.dir("in").Open("leak", unix.O_RDONLY, 0)
	if f.Close(); !errors.Is(err, unix.ELOOP) {
		t.Errorf("opening a symlink gave %v", err)
	}
}

func TestAnotherUsersLinkIsNotTrusted(t *testing.T) {
	w := newWorld(t)
	if os.Lchown(w.path("in/away"), 4242, 4242) != nil {
		t.Skip("needs the right to give a file away")
	}
	refusal := cause(resolve.ErrUntrusted)
	w.want(from(w.top, resolve.TrustedLinks, true), map[string]string{"in/far/f": "out/f", "in/away/f": refusal, "in/chain": refusal})
	space := resolve.Space{Cwd: w.top, Links: resolve.TrustedLinks}
	for use, want := range map[resolve.Use]string{resolve.Source: "out/f", resolve.Destination: refusal, resolve.ReadOption: refusal} {
		if got := w.reached(space.Parent(nil, "in/away/f", use)); got != want {
			t.Errorf("use %d: got %s", use, got)
		}
	}
}

func TestJail(t *testing.T) {
	w := newWorld(t)
	in := w.dir("in")
	w.want(from(in.Jailed(resolve.Jail{Rule: "jail"}), resolve.AnyLinks, true), map[string]string{
		"down/up/f": "in/f", "abs/f": "in/sub/f", "$W/in/f": "in/f",
		"..": "jail", "../in/f": "jail", "sub/up/..": "jail", "away/f": "jail", "far/f": "jail", "leak": "jail", "$W/inner/f": "jail", "rooted": "jail",
	})
	w.want(from(in.Jailed(resolve.Jail{Chrooted: true}), resolve.AnyLinks, true), map[string]string{
		"../../f": "in/f", "rooted/f": "in/sub/f", "/f": "in/f", "away/f": "ENOENT", "far/f": "ENOENT",
	})
	w.want(from(in.Jailed(resolve.Jail{Leaky: true}), resolve.AnyLinks, true), map[string]string{"away/f": "out/f", "far/f": "out/f"})
}

func TestJailHoldsADirectoryThatWasMovedOut(t *testing.T) {
	w := newWorld(t)
	sub, err := w.dir("in").Jailed(resolve.Jail{Rule: "jail"}).Dir("sub", resolve.NoLinks)
	check(t, err, os.Rename(w.path("in/sub"), w.path("out/sub")))
	defer sub.Close()
	w.want(from(sub, resolve.NoLinks, false), map[string]string{"../f": "in/f"})
}

func TestNamesInAJail(t *testing.T) {
	w := newWorld(t)
	dir, err := w.dir("in").Jailed(resolve.Jail{Virtual: true, ByName: true}).Dir("down", resolve.AnyLinks)
	check(t, err)
	defer dir.Close()
	if dir.Abs() != "/sub" || dir.Name() != "/down" {
		t.Errorf("it is at %s, and known as %s", dir.Abs(), dir.Name())
	}
}

func TestOnlyTheTreesOfAJailAreEntered(t *testing.T) {
	w := newWorld(t)
	dir, tree, err := w.top.Trace("entrance/sub", resolve.AnyLinks)
	check(t, err)
	dir.Close()
	space := resolve.Space{Cwd: w.top.Jailed(resolve.Jail{Rule: "jail", Trees: []resolve.Tree{tree}}), Links: resolve.AnyLinks}
	w.want(func(p string) (*resolve.Dir, string, error) { return space.Parent(nil, p, resolve.Destination) }, map[string]string{
		"entrance/sub/f": "in/sub/f", "in/sub/": "in/sub", "in/": "jail", "in/f": "jail", "in/absent": "jail", "in/sub/up/f": "jail", "out/f": "jail",
	})
	if found, _ := space.Glob("in/*", true, nil, path.Clean); !slices.Equal(found, []string{"in/*"}) {
		t.Errorf("a directory on the way was listed: %q", found)
	}
}

func TestFence(t *testing.T) {
	w := newWorld(t)
	space := w.fenced()
	by := func(use resolve.Use) func(string) (*resolve.Dir, string, error) {
		return func(p string) (*resolve.Dir, string, error) { return space.Parent(nil, p, use) }
	}
	for _, use := range []resolve.Use{resolve.ReadOption, resolve.WriteOption} {
		w.want(by(use), map[string]string{
			"in/down/": "in/sub", "in/abs/": "in/sub", "entrance/down/up/": "in", "in/../out/": "out", "in/down/absent/": "ENOENT",
			"in/away/": "fence", "in/far/": "fence", "in/chain/": "fence", "in/near/": "fence", "in/sub/up/../out/": "fence",
			"out/back/away/": "fence", "in/away/absent/": "fence",
		})
	}
	w.want(by(resolve.Source), map[string]string{"in/away/": "out"})
	w.want(by(resolve.Destination), map[string]string{"in/away/": "out"})
}

func TestFenceLetsNothingBeMadeOutside(t *testing.T) {
	w := newWorld(t)
	space := w.fenced()
	_, openErr := space.Open(nil, "in/dangling", unix.O_WRONLY|unix.O_CREAT, 0o644)
	_, _, mkdirErr := space.MkdirAll(nil, "in/away/new/deeper", resolve.WriteOption, false)
	if _, err := os.Lstat(w.path("out/new")); err == nil || cause(openErr) != "fence" || cause(mkdirErr) != "fence" {
		t.Errorf("open: %v, mkdir: %v, what is outside: %v", openErr, mkdirErr, err)
	}
}

func TestFenceHoldsUnderAnotherPath(t *testing.T) {
	w := newWorld(t)
	space, alias := w.fenced(), fmt.Sprint("/proc/self/fd/", w.dir("in").FD)
	check(t, os.Symlink(fmt.Sprint("/proc/self/fd/", w.dir("out").FD), w.path("in/magic")))
	if _, err := space.ReadFile(alias + "/down/f"); err != nil {
		t.Skipf("needs /proc: %v", err)
	}
	for _, p := range []string{alias + "/leak", "in/magic/f"} {
		if data, err := space.ReadFile(p); cause(err) != "fence" {
			t.Errorf("%s gave %q, %v", p, data, err)
		}
	}
}

func TestNoDeviceIsOpenedInsideAFence(t *testing.T) {
	w := newWorld(t)
	if unix.Mknod(w.path("in/null"), unix.S_IFCHR|0o666, int(unix.Mkdev(1, 3))) != nil {
		t.Skip("needs the right to make devices")
	}
	if _, err := w.fenced().Open(nil, "in/null", unix.O_WRONLY, 0); cause(err) != "fence" {
		t.Errorf("got %v", err)
	}
}

func TestFenceAroundSomeNames(t *testing.T) {
	w := newWorld(t)
	fence := resolve.NewFence(w.top, "fence").Only([]string{"in/sub", "out"})
	for p, want := range map[string]bool{"in/sub": true, "in/sub/f": true, "out/f": true, "in/f": false, "in/subway": false, "inner/f": false} {
		if got := fence.Holds(w.dir(path.Dir(p)), path.Base(p)); got != want {
			t.Errorf("%s: got %v", p, got)
		}
	}
}

func TestReadRules(t *testing.T) {
	w := newWorld(t)
	check(t, unix.Mkfifo(w.path("in/pipe"), 0o644))
	space := w.fenced()
	for p, want := range map[string]string{"in/down/f": "in/sub/f", "out/f": "fence", "out/absent": "fence", "in/pipe": "fence", "in/sub": "EISDIR", "in/absent": "ENOENT"} {
		file, err := space.ReadRules(nil, p, 0, space.Fences, space.Fences, 100)
		if got := string(file.Data) + cause(err); got != want {
			t.Errorf("%s: got %q, want %q", p, got, want)
		}
	}
	for p, want := range map[string]int{"in/f": 1, "out/f": 0} {
		if file, err := space.ReadRules(nil, p, 0, nil, space.Fences, 100); err != nil || len(file.Within) != want {
			t.Errorf("%s lies in %d fences: %v", p, len(file.Within), err)
		}
	}
	if _, err := space.ReadRules(nil, "in/f", 0, nil, nil, 2); err == nil {
		t.Error("a file over the limit was read")
	}
}

func TestARestrictedPeerOpensOnlyRegularFiles(t *testing.T) {
	w := newWorld(t)
	check(t, unix.Mkfifo(w.path("in/pipe"), 0o644))
	space := resolve.Space{Cwd: w.dir("in").Jailed(resolve.Jail{})}
	if _, err := space.ReadFile("pipe"); !errors.Is(err, unix.EINVAL) {
		t.Errorf("got %v", err)
	}
}

func TestConfine(t *testing.T) {
	w := newWorld(t)
	space := resolve.Space{Cwd: w.top, Links: resolve.AnyLinks, Confine: w.path("in")}
	for p, refused := range map[string]bool{"in/down/f": false, "out/back/f": false, "in/leak": true, "inner/f": true} {
		if _, err := space.ReadFile(p); strings.Contains(cause(err), "--confine-root") != refused || !refused && err != nil {
			t.Errorf("%s: got %v", p, err)
		}
	}
}

func TestMkdirAllCountsWhatItMakes(t *testing.T) {
	w := newWorld(t)
	space := resolve.Space{Cwd: w.top, Links: resolve.AnyLinks}
	if dir, made, err := space.MkdirAll(nil, "in/down/a/b", resolve.Destination, true); dir != nil || made != 2 || err != nil {
		t.Errorf("a dry run gave %v, %d, %v", dir, made, err)
	}
	for _, c := range []struct {
		p, want string
		made    int
	}{{"in/down/a/b", "in/sub/a/b", 2}, {"in/down/a/b/", "in/sub/a/b", 0}, {"in/c/../sub", "in/sub", 0}, {"in/f/a", "ENOTDIR", 0}} {
		dir, made, err := space.MkdirAll(nil, c.p, resolve.Destination, false)
		if got := w.reached(dir, ".", err); got != c.want || made != c.made {
			t.Errorf("%s: got %s, with %d made", c.p, got, made)
		}
	}
}

func TestGlob(t *testing.T) {
	w := newWorld(t)
	space := resolve.Space{Cwd: w.top}
	hidden := func(p string, _ bool) bool { return p == "inner" }
	for _, c := range []struct {
		pattern string
		dots    bool
		want    string
	}{{"[io]*/f", false, "in/f out/f"}, {"in/*den", false, "in/*den"}, {"in/*den", true, "in/.hidden"}, {"in/.h*", false, "in/.hidden"}, {"*/none", true, "*/none"}} {
		found, err := space.Glob(c.pattern, c.dots, hidden, func(p string) string { return p })
		if got := strings.Join(found, " "); got != c.want || err != nil {
			t.Errorf("%s: got %q, %v", c.pattern, got, err)
		}
	}
}

func TestWalksLeaveNoDescriptorOpen(t *testing.T) {
	w := newWorld(t)
	space := w.fenced()
	before, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		t.Skipf("needs /proc: %v", err)
	}
	for p := range strings.FieldsSeq("in/abs/up/f in/leak in/loop in/f/x in/away/absent/f out/back/f") {
		_, _ = space.ReadFile(p) // some fail, at each of the steps that can
	}
	if after, _ := os.ReadDir("/proc/self/fd"); len(after) != len(before) {
		t.Errorf("%d descriptors became %d", len(before), len(after))
	}
}
