package tests

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

// ownEnds are the pairings that run no stock rsync.
var ownEnds = slices.Concat(harness.Mixed[:1], harness.Pure)

func TestStrictContainer(t *testing.T) {
	t.Parallel()
	for _, errno := range []unix.Errno{unix.EPERM, unix.ENOSYS} {
		t.Run(unix.ErrnoName(errno), func(t *testing.T) {
			t.Parallel()
			calls := []int{unix.SYS_MOUNT, unix.SYS_OPEN_TREE, unix.SYS_MOUNT_SETATTR, unix.SYS_MOVE_MOUNT, unix.SYS_FSOPEN,
				unix.SYS_CHROOT, unix.SYS_PIVOT_ROOT, unix.SYS_UNSHARE, unix.SYS_SETNS, unix.SYS_OPENAT2}
			harness.Each(t, ownEnds, func(t *testing.T, p harness.Pairing) {
				w := prepared(harness.NewTree(t), mixedTree)
				cmd := p.Cmd(t, mirrorArgs("")...)
				cmd.Args = harness.Forbidding(t, errno, calls, cmd.Args)
				mirror(t, w, cmd)
			})
		})
	}
}

func TestWithoutLandlock(t *testing.T) {
	harness.NeedLayers(t, "landlock", "seccomp")
	t.Parallel()
	harness.NeedGorsync(t)
	calls := []int{unix.SYS_LANDLOCK_CREATE_RULESET, unix.SYS_LANDLOCK_ADD_RULE, unix.SYS_LANDLOCK_RESTRICT_SELF}
	harness.Each(t, harness.Mixed[:3], func(t *testing.T, p harness.Pairing) {
		w := prepared(harness.NewTree(t), mixedTree)
		before := w.Snapshot(".", harness.Detail{})
		cmd := p.Cmd(t, mirrorArgs("")...)
		cmd.Args = harness.Forbidding(t, unix.ENOSYS, calls, cmd.Args)
		checkFailed(t, w.Run(cmd), "--sandbox-without=landlock", 4)
		if diff := harness.Diff(before, w.Snapshot(".", harness.Detail{})); diff != "" {
			t.Errorf("the refused run changed the tree:\n%s", diff)
		}
		cmd.Args = append(cmd.Args, "--sandbox-without=landlock")
		mirror(t, w, cmd)
	})
}

func TestVersionUnderTheNameRsync(t *testing.T) {
	t.Parallel()
	w := harness.NewTree(t)
	want := w.MustRun(harness.Cmd{Args: []string{harness.Stock(t).Path, "--version"}}).Stdout
	got := w.MustRun(harness.Cmd{Args: []string{filepath.Join(harness.Tested().Dir, "rsync"), "--version"}}).Stdout
	if !regexp.MustCompile(`^rsync  version 3\.5\.\d+  protocol version 32\n`).MatchString(got) {
		t.Errorf("the first line is not in rsync's layout:\n%s", got)
	}
	heading := regexp.MustCompile(`(?m)^[A-Z][a-z ]+:$`)
	if diff := harness.Diff(heading.FindAllString(want, -1), heading.FindAllString(got, -1)); diff != "" {
		t.Errorf("the blocks differ from rsync's (-):\n%s", diff)
	}
	if !harness.StandIn() && !strings.Contains(got, "gorsync") {
		t.Errorf("no line names gorsync:\n%s", got)
	}
}

func TestHostNeverBecomesAnOption(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	w := prepared(harness.NewTree(t), fresh.with(file("shell.log", "")))
	cmd := harness.Mixed[0].Cmd(t, "-a", "--", "src/", "-oSomething=x:dst/")
	cmd.Env = []string{"TEST_SHELL_LOG=" + w.Path("shell.log")}
	r := w.Run(cmd)
	if given := w.Read("shell.log"); r.Exit == 0 || given != "" {
		t.Errorf("want a refusal; the shell was given %q\n%v", given, r)
	}
}

func TestLeavingLinkGetsAHint(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	w := prepared(harness.NewTree(t), fresh.with(files("out/")).with(symlink("dst/sub", "../out")))
	checkFailed(t, w.Run(harness.Mixed[0].Cmd(t, "-aK", "src/", "dst/")), "--insecure-links", 23)
	if entries, err := os.ReadDir(w.Path("out")); err != nil || len(entries) > 0 {
		t.Errorf("wrote through the link: %v %v", entries, err)
	}
}

// Only a least time is asked for, which a busy machine cannot upset.
func TestBandwidthLimitHolds(t *testing.T) {
	t.Parallel()
	harness.Each(t, harness.All, func(t *testing.T, p harness.Pairing) {
		w := prepared(harness.NewTree(t), file("src/f", harness.Random(1, 1<<20)))
		start := time.Now()
		w.MustRun(p.Cmd(t, "-a", "--bwlimit=500", "S:src/", "D:dst/"))
		if took := time.Since(start); took < time.Second {
			t.Errorf("1 MiB at 500 KiB/s took %v", took)
		}
		w.Same("src", "dst", harness.Detail{Seconds: true})
	})
}

func TestListFromProcessSubstitution(t *testing.T) {
	t.Parallel()
	harness.Each(t, harness.Mixed[:3], func(t *testing.T, p harness.Pairing) {
		w := prepared(harness.NewTree(t), fresh)
		cmd := p.Cmd(t, "-a", "--exclude-from=/dev/fd/7", "S:src/", "D:dst/")
		cmd.Args = append([]string{"sh", "-c", `echo "*.txt" | "$@" 7<&0 </dev/null`, "sh"}, cmd.Args...)
		w.MustRun(cmd)
		w.Remove("src/a.txt")
		w.Remove("src/sub/c.txt")
		w.Settle(harness.Epoch)
		w.Same("src", "dst", harness.Detail{})
	})
}
