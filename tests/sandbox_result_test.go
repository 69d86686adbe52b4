package tests

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/sandbox"
	"gorsync/tests/internal/harness"
)

func wantSameFile(t *testing.T, w *tree, a, b string) {
	t.Helper()
	infoA, errA := os.Lstat(w.Path(a))
	infoB, errB := os.Lstat(w.Path(b))
	if errA != nil || errB != nil || !os.SameFile(infoA, infoB) {
		t.Errorf("%s and %s are not one file: %v %v", a, b, errA, errB)
	}
}

// The first ABI cannot move or link between directories, and the next lack other rights. None may change the result.
func TestSandboxAtEachABI(t *testing.T) {
	t.Parallel()
	harness.NeedLayers(t, "landlock")
	newest, err := sandbox.LandlockABI()
	if err != nil {
		t.Fatal(err)
	}
	asRootAndUser(t, func(t *testing.T, newTree func(testing.TB) *tree, _ bool) {
		for abi := 1; abi <= newest; abi++ {
			t.Run(fmt.Sprint(abi), func(t *testing.T) {
				t.Parallel()
				harness.Each(t, []harness.Pairing{harness.Mixed[0], harness.Pure[abi%2]}, func(t *testing.T, p harness.Pairing) {
					w := prepared(newTree(t), func(w *tree) {
						w.Files("src", "a/first b/ c/resumed c/changed tmp/")
						w.Link("src/b/second", "src/a/first")
						w.File("src/a/kept", "kept")
						w.File("prev/a/kept", "kept")
						w.File("dst/c/changed", "old").Age(day)
						w.File("dst/gone/deep/f", "deleted")
						w.File("dst/c/.part/resumed", "c/res")
						w.Dir("scratch")
					})
					cmd := p.Cmd(t, harness.Split("-aHb --delete --link-dest=../prev --backup-dir=../old --partial-dir=.part -T ../scratch S:src/ D:dst/")...)
					cmd.Env = []string{fmt.Sprint("GORSYNC_LANDLOCK_ABI=", abi)}
					if r := w.MustRun(cmd); r.Stderr != "" {
						t.Error(r)
					}
					w.Same("src", "dst", harness.Detail{})
					wantSameFile(t, w, "dst/a/kept", "prev/a/kept")
					if w.Read("old/c/changed") != "old" || w.Read("old/gone/deep/f") != "deleted" {
						t.Error("the backups are wrong")
					}
				})
			})
		}
	})
}

// A private mount that left out submounts would show them empty, and --delete would erase their copies.
func TestSandboxKeepsSubmounts(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t)
	harness.Each(t, ownEnds, func(t *testing.T, p harness.Pairing) {
		w := harness.NewTree(t)
		w.Mount("src/from", 1<<20)
		if p.Direction == harness.Push {
			if err := unix.Mount("", w.Path("src/from"), "", unix.MS_UNBINDABLE, ""); err != nil {
				t.Fatal(err)
			}
		}
		w.Mount("dst/to", 1<<20)
		prepared(w, files("src/from/precious dst/from/precious src/to/new dst/to/extra"))
		w.MustRun(p.Cmd(t, "-a", "--delete", "S:src/", "D:dst/"))
		for name, want := range map[string]bool{"dst/from/precious": true, "dst/to/new": true, "dst/to/extra": false} {
			if _, err := os.Stat(w.Path(name)); (err == nil) != want {
				t.Errorf("%s: want there %v, got %v", name, want, err)
			}
		}
	})
}

func TestSandboxMakesDevicesWithoutMounts(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t)
	harness.Each(t, ownEnds, func(t *testing.T, p harness.Pairing) {
		w := prepared(harness.NewTree(t), func(w *tree) {
			w.Special("src/sub/null", unix.S_IFCHR, 1, 3).Owner(7, 8).Mode(0o640)
			w.Special("src/zero", unix.S_IFCHR, 1, 5)
			w.Link("src/twin", "src/zero")
			w.Special("dst/sub/null", unix.S_IFCHR, 1, 7).Age(day)
			w.At("src/sub").DefaultACL("u::7,u:2:5,g::5,m::5,o::5")
		})
		cmd := p.Cmd(t, "-aHA", "S:src/", "D:dst/")
		cmd.Args = harness.Forbidding(t, unix.EPERM, []int{unix.SYS_OPEN_TREE, unix.SYS_FSOPEN}, cmd.Args)
		w.MustRun(cmd)
		w.Same("src", "dst", harness.Detail{})

		w.Remove("dst/twin")
		w.Remove("dst/sub/null")
		w.Special("dst/sub/null", unix.S_IFCHR, 1, 7).Age(day)
		cmd.Env = append(cmd.Env, harness.Without("landlock"))
		w.MustRun(cmd)
		w.Same("src", "dst", harness.Detail{})
	})
}

// The runtime, with its collector and all threads at work, must find what it needs in the filters.
func TestSandboxLetsABusyTransferRun(t *testing.T) {
	t.Parallel()
	for name, build := range map[string]func(testing.TB) harness.Program{
		"static": func(testing.TB) harness.Program { return harness.Tested() }, "cgo": harness.Cgo,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := prepared(harness.NewTree(t), func(w *tree) {
				for i := range 1500 {
					w.File(fmt.Sprintf("src/%d/%d", i%30, i), harness.Text(byte(i), i*4))
				}
				w.File("src/big", harness.Text(1, 6<<20))
				w.File("dst/big", harness.Text(1, 3<<20)).Age(day)
			})
			w.MustRun(harness.Pure[0].CmdWith(t, build(t), "-azc", "S:src/", "D:dst/"))
			w.Same("src", "dst", harness.Detail{})
		})
	}
}

// A user who owns a directory in either tree keeps exchanging it for a symlink, while root copies.
func TestSandboxAgainstSwappedDirectories(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	for _, side := range []string{"src", "dst"} {
		t.Run(side, func(t *testing.T) {
			t.Parallel()
			harness.Each(t, ownEnds[:2], func(t *testing.T, p harness.Pairing) {
				w := prepared(harness.NewTree(t), func(w *tree) {
					for i := range 60 {
						w.File(fmt.Sprint("src/dir/sub/", i), "public").Mode(0o666)
						w.Symlink(fmt.Sprint("src/dir/sub/link", i), "x").Age(day)
						w.File(fmt.Sprint("outside/sub/", i), "secret").Mode(0o600)
					}
					w.Files(".", "outside/extra dst/dir/sub/extra")
					w.Symlink(side+"/swap", w.Path("outside"))
				})
				before := w.Snapshot("outside", harness.Detail{})
				var swapper sync.WaitGroup
				stop, swaps := make(chan struct{}), 0
				swapper.Go(func() {
					for tick := time.Tick(200 * time.Microsecond); ; <-tick {
						select {
						case <-stop:
							return
						default:
						}
						if unix.Renameat2(unix.AT_FDCWD, w.Path(side+"/dir"), unix.AT_FDCWD, w.Path(side+"/swap"), unix.RENAME_EXCHANGE) == nil {
							swaps++
						}
					}
				})
				func() {
					defer swapper.Wait()
					defer close(stop)
					for range 4 {
						if r := w.Run(p.Cmd(t, "-aI", "--delete", "--exclude=/swap", "S:src/", "D:dst/")); r.Exit != 0 && r.Exit != 23 && r.Exit != 24 {
							t.Error(r)
						}
						if r := w.Run(harness.Cmd{Args: []string{"grep", "-rl", "secret", "dst"}}); strings.TrimSpace(r.Stdout) != "" {
							t.Errorf("outside files were copied:\n%v", r)
						}
					}
				}()
				if diff := harness.Diff(before, w.Snapshot("outside", harness.Detail{})); diff != "" || swaps == 0 {
					t.Errorf("after %d swaps, the outside changed so:\n%s", swaps, diff)
				}
			})
		})
	}
}
