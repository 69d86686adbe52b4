package grant_test

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/filter"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/child"
	"gorsync/priv/internal/privileged/ident"
)

func check(t *testing.T, errs ...error) {
	t.Helper()
	for _, err := range errs {
		if err != nil {
			t.Fatal(err)
		}
	}
}

// A world is a directory with trees to grant, and a secret beside and between them.
type world struct {
	*testing.T
	dir string
	job grant.Job
}

func newWorld(t *testing.T, words string) *world {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	check(t, err)
	for _, name := range strings.Fields("outside/secret top/sibling top/f top/tree/f top/tree/sub/secret basis/f") {
		check(t, os.MkdirAll(filepath.Dir(dir+"/"+name), 0o755), os.WriteFile(dir+"/"+name, []byte(name), 0o644))
	}
	check(t, os.Symlink(dir+"/outside", dir+"/top/tree/out"), os.Symlink("../../outside/secret", dir+"/top/tree/leak"))
	noEnv := func(string) string { return "" }
	o, err := options.Parse("gorsync", append(strings.Fields(strings.ReplaceAll(words, "$W", dir)), "from", "to"), noEnv)
	check(t, err)
	layers, err := child.Detect(options.Layers{})
	check(t, err)
	root, err := resolve.Root()
	check(t, err)
	defer root.Close()
	cwd, err := root.Dir(dir, resolve.NoLinks)
	check(t, err)
	t.Cleanup(cwd.Close)
	space := &resolve.Space{Cwd: cwd, Links: resolve.TrustedLinks}
	w := &world{t, dir, grant.Job{Options: o, Layers: layers, Space: space, Names: new(ident.System)}}
	w.job.Rules, err = filter.FromOptions(o, false, w.job.ReadOptionRules, noEnv)
	check(t, err)
	return w
}

func (w *world) source(p string) *grant.Grant {
	g, _, err := w.job.Source([]string{p}, false)
	check(w.T, err)
	return g
}

func (w *world) dest(p string, top *control.Top) *grant.Grant {
	g, _, err := w.job.Dest(p, top)
	check(w.T, err)
	return g
}

func (w *world) tree() *grant.Grant { return w.dest("top/tree/", &control.Top{Dot: true}) }

func only(name string, mode uint32) *control.Top {
	return &control.Top{Count: 1, Entries: []control.TopEntry{{Name: name, Mode: mode}}, Only: mode == unix.S_IFREG}
}

// needMounts skips the test unless root's layers are to be had.
func (w *world) needMounts() {
	if !w.job.Layers.Chroots() || !w.job.Layers.Mounts(w.job.Space.Cwd.FD) {
		w.Skip("needs the right to mount")
	}
}

// state describes all in the world, by values that any change moves.
func (w *world) state() string {
	var b strings.Builder
	check(w.T, filepath.WalkDir(w.dir, func(path string, _ fs.DirEntry, _ error) error {
		var st unix.Stat_t
		err := unix.Lstat(path, &st)
		fmt.Fprintln(&b, path, st.Ino, st.Mode, st.Uid, st.Nlink, st.Size, st.Mtim, st.Ctim)
		return err
	}))
	return b.String()
}

// ask serves one operation. The outcome's descriptor lasts until the test ends.
func (w *world) ask(g *grant.Grant, op control.Op, with ...int) control.Outcome {
	answer, fds := g.Serve([]control.Op{op}, with)
	w.Cleanup(func() { ipc.CloseAll(fds...) })
	out := answer.Outcomes[0]
	if out.FD >= 0 {
		out.FD = fds[out.FD]
	}
	return out
}

func (w *world) allow(g *grant.Grant, op control.Op, with ...int) control.Outcome {
	w.Helper()
	out := w.ask(g, op, with...)
	if out.Err() != nil {
		w.Fatalf("%+v: %v", op, out.Err())
	}
	return out
}

// refuse wants each operation to fail, tell nothing and change nothing.
func (w *world) refuse(g *grant.Grant, ops ...control.Op) {
	w.Helper()
	before := w.state()
	for _, op := range ops {
		if out := w.ask(g, op); out.Err() == nil || out.FD >= 0 || out.Stat != nil || out.Text != "" || out.Value != nil {
			w.Errorf("%+v gave %+v", op, out)
		}
	}
	if after := w.state(); after != before {
		w.Errorf("the files changed from\n%sto\n%s", before, after)
	}
}

func at(root int, path string) control.Place { return control.Place{Root: root, Path: path} }

// reads and changes give every kind of request for p.
func reads(p control.Place) []control.Op {
	return []control.Op{
		{Kind: control.OpStat, Place: p}, {Kind: control.OpReadlink, Place: p}, {Kind: control.OpResolve, Place: p},
		{Kind: control.OpOpen, Place: p}, {Kind: control.OpOpen, Place: p, Flags: unix.O_DIRECTORY}, {Kind: control.OpList, Place: p},
		{Kind: control.OpListXattrs, Place: p}, {Kind: control.OpGetXattr, Place: p, Text: "user.a"},
	}
}

func changes(p control.Place) []control.Op {
	fresh := control.Place{Root: p.Root, Path: p.Path + "2"}
	return []control.Op{
		{Kind: control.OpOpen, Place: p, Flags: unix.O_WRONLY},
		{Kind: control.OpOpen, Place: fresh, Flags: unix.O_WRONLY | unix.O_CREAT | unix.O_EXCL},
		{Kind: control.OpSetXattr, Place: p, Text: "user.a"}, {Kind: control.OpRemoveXattr, Place: p, Text: "user.a"},
		{Kind: control.OpChown, Place: p, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())},
		{Kind: control.OpChmod, Place: p, Mode: 0o777}, {Kind: control.OpTimes, Place: p},
		{Kind: control.OpMkdir, Place: fresh}, {Kind: control.OpSymlink, Place: fresh, Text: "x"},
		{Kind: control.OpMknod, Place: fresh, Mode: unix.S_IFIFO},
		{Kind: control.OpLink, Place: p, To: at(0, "f")}, {Kind: control.OpLink, Place: at(0, "f"), To: fresh},
		{Kind: control.OpRename, Place: p, To: at(0, "f")}, {Kind: control.OpRename, Place: at(0, "f"), To: p},
		{Kind: control.OpRemove, Place: p},
	}
}

func following(ops []control.Op) []control.Op {
	for i := range ops {
		ops[i].Follow = true
	}
	return ops
}

// withoutRoot takes away the layers that only root has.
func (w *world) withoutRoot() {
	l := &w.job.Layers
	l.Root, l.PrivateMounts, l.EmptyRoot = false, child.NeedsRoot, child.NeedsRoot
}
