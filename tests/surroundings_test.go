package tests

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/testtool"
	"gorsync/tests/internal/harness"
)

// gorsync runs in containers, jails and other programs' sandboxes, or says why it cannot.

// led returns cmd with lead before its program.
func led(lead []string, cmd harness.Cmd) harness.Cmd {
	cmd.Args = slices.Concat(lead, cmd.Args)
	return cmd
}

// needMounts skips the test unless it may mount.
func needMounts(t *testing.T) {
	t.Helper()
	harness.NewTree(t).Mount("trial", 1<<20)
}

// withOwnMounts leads a command that runs after script, which may change the mounts for it alone.
func withOwnMounts(t *testing.T, script string) []string {
	t.Helper()
	needMounts(t)
	return []string{"unshare", "--mount", "sh", "-ec", script + `; exec "$@"`, "sh"}
}

const hideProc = "while [ -e /proc/self ]; do umount -l /proc; done"

// private has what only its owner may read, who is not root.
var private = mixedTree.with(func(w *tree) {
	w.File("src/private/secret", "secret").Mode(0o600).Owner(7, 7)
	w.At("src/private").Mode(0o700).Owner(7, 7)
})

func TestRootInAContainerReadsPrivateFiles(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t)
	harness.Each(t, ownEnds, func(t *testing.T, p harness.Pairing) {
		w := prepared(harness.NewTree(t), private)
		mirror(t, w, led(harness.Split(harness.InContainer), p.Cmd(t, mirrorArgs("")...)))
	})
}

// There a sender keeps the capability that overrides modes, and the other layers must hold it.
func TestSandboxHoldsInAContainer(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t)
	harness.NeedGorsync(t)
	harness.NeedLayers(t, "landlock", "seccomp")
	harness.NewTree(t).MustRun(led(harness.Split(harness.InContainer), harness.Mixed[0].Cmd(t, "--sandbox-check")))
}

func TestUnderAFilterThatKills(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	for name, calls := range map[string][]int{
		"system-service": harness.OutsideSystemService,
		"newer-calls":    {unix.SYS_FCHMODAT2, unix.SYS_CLOSE_RANGE},
		"resources":      {unix.SYS_SCHED_SETAFFINITY, unix.SYS_SETRESUID, unix.SYS_SETRESGID, unix.SYS_SETGROUPS},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Each(t, ownEnds, func(t *testing.T, p harness.Pairing) {
				w := prepared(harness.NewTree(t), mixedTree)
				mirror(t, w, led(harness.Killing(t, calls, nil), p.Cmd(t, mirrorArgs("")...)))
			})
		})
	}
	t.Run("no sandbox calls", func(t *testing.T) {
		t.Parallel()
		harness.NeedLayers(t, "landlock")
		w := prepared(harness.NewTree(t), mixedTree)
		cmd := led(harness.Killing(t, harness.SandboxCalls, nil), harness.Mixed[0].Cmd(t, mirrorArgs("")...))
		checkFailed(t, w.Run(cmd), "SystemCallFilter=landlock_create_ruleset", 4)
		cmd.Args = append(cmd.Args, "--sandbox-without=landlock,seccomp")
		mirror(t, w, cmd)
	})
}

func TestInsideAnotherLandlockSandbox(t *testing.T) {
	t.Parallel()
	harness.Each(t, ownEnds, func(t *testing.T, p harness.Pairing) {
		w := prepared(harness.NewTree(t), mixedTree)
		mirror(t, w, led(harness.Landlocked(t, 1, nil), p.Cmd(t, mirrorArgs("")...)))
	})
	t.Run("no layer left", func(t *testing.T) {
		harness.NeedGorsync(t)
		w := prepared(harness.NewTree(t), mixedTree)
		cmd := led(harness.Landlocked(t, 16, nil), harness.Mixed[0].Cmd(t, mirrorArgs("")...))
		checkFailed(t, w.Run(cmd), "16", 4)
		cmd.Args = append(cmd.Args, "--sandbox-without=landlock")
		mirror(t, w, cmd)
	})
}

func TestWithoutRootsLayers(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t)
	harness.NeedGorsync(t)
	for layers, calls := range map[string][]int{
		"mounts": {unix.SYS_OPEN_TREE, unix.SYS_FSOPEN}, "chroot": {unix.SYS_CHROOT}, "mounts,chroot": {unix.SYS_OPEN_TREE, unix.SYS_CHROOT},
	} {
		t.Run(layers, func(t *testing.T) {
			t.Parallel()
			harness.NeedLayers(t, "landlock", "seccomp", "mounts", "chroot")
			option, w := "--sandbox-without="+layers, prepared(harness.NewTree(t), private)
			explained := w.MustRun(harness.Mixed[0].Cmd(t, mirrorArgs(option+" --sandbox-explain")...))
			if strings.Count(explained.Stdout, "turned off") != strings.Count(layers, ",")+1 {
				t.Errorf("want each layer shown as off:\n%v", explained)
			}
			w.MustRun(harness.Mixed[0].Cmd(t, option, "--sandbox-check"))
			mirror(t, w, led(harness.Forbidding(t, unix.EIO, calls, nil), harness.Mixed[0].Cmd(t, mirrorArgs(option)...)))
		})
	}
}

func TestWithoutProc(t *testing.T) {
	t.Parallel()
	for _, options := range []string{"-aHAX", "-aHA", "-aX D%--fake-super"} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			harness.Each(t, ownEnds, func(t *testing.T, p harness.Pairing) {
				lead := withOwnMounts(t, hideProc)
				w := prepared(harness.NewTree(t), hardLinked.with(func(w *tree) {
					w.File("src/f", "x").Xattr("user.k", "v").ACL("u::6,u:77:4,g::4,m::4,o::4")
					w.Symlink("src/link", "f").Owner(12, 34).Xattr("trusted.k", "v")
					w.Special("src/fifo", unix.S_IFIFO, 0, 0).Mode(0o620).ACL("u::6,u:77:6,g::2,m::6,o::0")
					w.Special("src/null", unix.S_IFCHR, 1, 3).Mode(0o664)
				}))
				w.MustRun(p.Reference().Cmd(t, harness.Split(options+" S:src/ D:want/")...))
				w.MustRun(led(lead, p.Cmd(t, harness.Split(options+" S:src/ D:dst/")...)))
				w.Same("want", "dst", harness.Detail{})
			})
		})
	}
}

func TestWithoutProcRunsNoStranger(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	w := prepared(harness.NewTree(t), fresh)
	w.File("gorsync", "#!/bin/sh\n: >ran\n").Mode(0o755)
	w.MustRun(led(withOwnMounts(t, hideProc), harness.Cmd{
		Args: []string{"gorsync", "-a", "src/", "dst/"}, Env: []string{"PATH=" + harness.Tested().Dir + ":/usr/bin:/bin"},
	}))
	w.Same("src", "dst", harness.Detail{})
	if _, err := os.Stat(w.Path("ran")); err == nil {
		t.Error("the file in the working directory was run")
	}
}

func TestUnderFakeroot(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	testtool.Need(t, "fakeroot")
	harness.Each(t, ownEnds, func(t *testing.T, p harness.Pairing) {
		w := prepared(harness.NewUserTree(t), fresh)
		cmd := led([]string{"fakeroot"}, p.Cmd(t, "-a", "S:src/", "D:dst/"))
		checkFailed(t, w.Run(cmd), "add --no-o --no-g --no-devices --no-specials", 4, 12) // a server that sends just hangs up
		if _, err := os.Stat(w.Path("dst/a.txt")); err == nil {
			t.Error("the refused run stored a file")
		}
		cmd.Args = append(cmd.Args, "--no-o", "--no-g", "--no-devices", "--no-specials")
		w.MustRun(cmd)
		w.Same("src", "dst", harness.Detail{})
	})
}

func TestUnderFakechroot(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	testtool.Need(t, "fakechroot")
	w := prepared(harness.NewTree(t), fresh.with(files("jail/")))
	cmd := harness.Mixed[0].Cmd(t, "-a", "src/", "dst/")
	// The variable is what its chroot sets.
	checkFailed(t, w.Run(led([]string{"fakechroot", "sh", "-c", fmt.Sprintf(`FAKECHROOT_BASE=%s FAKECHROOT_EXCLUDE_PATH=%s exec "$@"`,
		w.Path("jail"), harness.Tested().Dir), "sh"}, cmd)), "inside fakechroot", 4)
	w.MustRun(led([]string{"fakechroot"}, cmd))
	w.Same("src", "dst", harness.Detail{})
}

func TestBuiltWithMusl(t *testing.T) {
	t.Parallel()
	harness.Each(t, ownEnds, func(t *testing.T, p harness.Pairing) {
		mirror(t, prepared(harness.NewTree(t), mixedTree), p.CmdWith(t, harness.Musl(t), mirrorArgs("-z")...))
	})
}

func TestNoArgumentsPrintTheHelp(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	w := harness.NewTree(t)
	checkFailed(t, w.Run(harness.Mixed[0].Cmd(t)), w.MustRun(harness.Mixed[0].Cmd(t, "--help")).Stdout, 1)
}
