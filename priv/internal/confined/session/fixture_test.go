package session_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/confined/session"
	"gorsync/priv/internal/unprivileged/output"
)

// A session locks its process, so each runs in one of its own: this binary, under this name.
const monitorName = "test-monitor"

// A world is a directory with trees to grant, and a secret beside and between them.
type world struct {
	testing.TB
	dir string
}

func newWorld(t testing.TB) *world { return newWorldIn(t, t.TempDir()) }

func newWorldIn(t testing.TB, dir string) *world {
	dir, err := filepath.EvalSymlinks(dir)
	w := &world{t, dir}
	w.check(err)
	for name := range strings.FieldsSeq("outside/secret top/sibling top/f top/tree/f top/tree/sub/secret") {
		w.check(os.MkdirAll(filepath.Dir(dir+"/"+name), 0o755), os.WriteFile(dir+"/"+name, []byte(name), 0o644))
	}
	w.check(os.Symlink(dir+"/outside", dir+"/top/tree/out"), os.Symlink("../../outside/secret", dir+"/top/tree/leak"))
	return w
}

func (w *world) check(errs ...error) {
	w.Helper()
	if err := errors.Join(errs...); err != nil {
		w.Fatal(err)
	}
}

// state describes all in the world but the trees except, by values that any change moves.
func (w *world) state(except ...string) string {
	var b strings.Builder
	w.check(filepath.WalkDir(w.dir, func(path string, _ fs.DirEntry, _ error) error {
		if slices.Contains(except, strings.TrimPrefix(path, w.dir+"/")) {
			return fs.SkipDir
		}
		var st unix.Stat_t
		err := unix.Lstat(path, &st)
		fmt.Fprintln(&b, path, st.Ino, st.Mode, st.Uid, st.Nlink, st.Size, st.Mtim, st.Ctim)
		return err
	}))
	return b.String()
}

// run starts this binary in the world, and returns what it printed and its exit code.
func (w *world) run(args ...string) (string, exit.Code) {
	self, err := os.Executable()
	w.check(err)
	ctx, cancel := context.WithTimeout(w.Context(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, self)
	cmd.Args, cmd.Dir = args, w.dir
	out, _ := cmd.CombinedOutput()
	return string(out), exit.Code(cmd.ProcessState.ExitCode())
}

type printer struct{}

func (printer) Log(_ report.Kind, text string) { fmt.Println(text) }

// newSession is for a process that world.run has started.
func newSession(words string) *session.Session {
	o, err := options.Parse("gorsync", append(strings.Fields(words), "from", "to"), func(string) string { return "" })
	if err != nil {
		panic(err)
	}
	s, err := session.New(o, output.LogOnly(o, printer{}))
	if err != nil {
		panic(err)
	}
	s.Space.Links = resolve.TrustedLinks
	return s
}

// finish runs s with no peer, and ends the process as that ends.
func finish(s *session.Session, setup control.ProtoSetup) {
	end := s.RunWire(session.Conn{In: -1, Out: -1, Batch: -1, Close: func() {}}, setup)
	fmt.Println(strings.Join(end.Lines, "\n"))
	os.Exit(int(end.Failure))
}

func only(name string, mode uint32) *control.Top {
	return &control.Top{Count: 1, Entries: []control.TopEntry{{Name: name, Mode: mode}}, Only: mode == unix.S_IFREG}
}

func at(root int, path string) control.Place { return control.Place{Root: root, Path: path} }
