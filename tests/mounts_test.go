package tests

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

// Root's children work in a private copy of the mounts. It must hide nothing that is mounted later.

// mountingShell is a remote shell that runs $LATE once the server has opened its trees and
// greeted, and before the client has heard that.
const mountingShell = `#!/bin/sh
shift
PATH=$TEST_FAR_DIR:$PATH
sh -c "$*" | { dd bs=1 count=4 status=none >greeting; sleep 0.3; sh -ec "$LATE"; cat greeting -; }
`

func TestMountThatComesAfterTheStart(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ tree, late, want, got string }{
		"below the source": {"src/sub/home/ disk/f dst/sub/home/f", "mount --bind disk src/sub/home", "disk", "dst/sub/home"},
		"on the source":    {"src/ disk/f dst/f", "mount --bind disk src", "disk", "dst"},
		"below the target": {"src/home/f disk/ dst/home/", "mount --bind disk dst/home", "src/home", "disk"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Each(t, harness.Remote, func(t *testing.T, p harness.Pairing) {
				w := prepared(harness.NewTree(t), files(c.tree))
				w.File("shell", mountingShell).Mode(0o755)
				cmd := led(withOwnMounts(t, ":"), p.Cmd(t, "-aI", "--delete", "-e", "./shell", "S:src/", "D:dst/"))
				cmd.Env = []string{"LATE=" + c.late}
				w.MustRun(cmd)
				if want, got := w.Read(c.want+"/f"), w.Read(c.got+"/f"); got != want {
					t.Errorf("the copy holds %q, and not %q", got, want)
				}
			})
		})
	}
}

func TestHooksMountAndUnmountTheDisk(t *testing.T) {
	t.Parallel()
	needMounts(t)
	w := prepared(harness.NewTree(t), files("src/f disk/ point/"))
	writeDaemonConfig(w, "[m] | path = $W/point | read only = no | uid = 0 | gid = 0 | early exec = mount --bind $W/disk $W/point"+
		" | post-xfer exec = for i in 1 2 3 4 5 6 7 8 9; do umount $W/point && : >$W/unmounted && break; sleep 1; done")
	d := startDaemonUnder(t, w, withOwnMounts(t, ":"), harness.Tested())
	w.MustRun(harness.Cmd{Args: []string{harness.Stock(t).Path, "-a", "src/", d.url() + "/m/"}})
	w.Same("src", "disk", harness.Detail{})
	harness.Await(t, "the hook to unmount the disk", func() bool {
		_, err := os.Stat(w.Path("unmounted"))
		return err == nil
	})
}

// Only the guest of `make test-systems` has an automounter.
func TestSystemAutomounts(t *testing.T) {
	if !*automounts {
		t.Skip("`make test-systems` runs this")
	}
	for _, c := range []struct{ name, point, line, from, to string }{
		{"source", "nas", "S:nas D:dst/", "nas.store/files", "dst/nas"},
		{"source-contents", "nas", "S:nas/ D:dst/nas/", "nas.store/files", "dst/nas"},
		{"late-argument", "nas", "S:a/1 S:a/2 S:a/3 S:a/4 S:a/5 S:a/6 S:a/7 S:a/8 S:nas D:dst/", "nas.store/files", "dst/nas"},
		{"below-source", "src/nas", "--exclude=*.store S:src/ D:dst/", "src/nas.store/files", "dst/nas"},
		{"target", "nas", "S:src/ D:nas", "src", "nas.store/files"},
		{"below-target", "dst/nas", "--exclude=*.store S:src/ D:dst/", "src/nas", "dst/nas.store/files"},
	} {
		for _, p := range ownEnds {
			t.Run(c.name+"@"+p.Name, func(t *testing.T) {
				w := prepared(harness.NewTree(t), files(fmt.Sprintf("%s/f %[1]s/sub/g %s/f %[2]s/extra", c.from, c.to)))
				w.Files("a", "1/ 2/ 3/ 4/ 5/ 6/ 7/ 8/")
				automount(t, w, c.point)
				mustRunLine(t, w, p, "-aI --delete "+c.line)
				w.At(c.to).Time(harness.Epoch) // as in rsync, a point below a tree is listed before it is triggered
				w.Same(c.from, c.to, harness.Detail{})
			})
		}
	}
	for _, line := range []string{"src/nas dst/", "src/ dst/"} {
		t.Run("broken-"+strings.ReplaceAll(strings.Fields(line)[0], "/", "-"), func(t *testing.T) {
			w := prepared(harness.NewTree(t), files("dst/nas/f"))
			automount(t, w, "src/nas")
			w.Remove("src/nas.store/files")
			checkFailed(t, runLine(t, w, harness.Mixed[0], "-a --delete "+line), "nas", 23, 24)
			w.Read("dst/nas/f")
		})
	}
}

// automount makes point an automount point for point.store/files, until the test ends.
func automount(t *testing.T, w *tree, point string) {
	t.Helper()
	store := w.Path(point + ".store")
	w.Dir(point + ".store/files")
	w.File(point+".store/map", fmt.Sprintf("%s -fstype=bind :%s/files\n", w.Path(point), store))
	w.File(point+".store/master", fmt.Sprintf("/- file:%s/map\n", store))
	w.Dir(point)
	daemon := w.Start(harness.Cmd{Args: []string{"/usr/sbin/automount", "--foreground", "--dont-check-daemon", store + "/master"}, Timeout: 10 * time.Minute})
	t.Cleanup(func() {
		if err := unix.Kill(daemon.Pid, unix.SIGTERM); err != nil {
			t.Error(err)
		}
		daemon.Wait()
	})
	harness.Await(t, "the automount point", func() bool {
		table, err := os.ReadFile("/proc/self/mounts")
		return err == nil && strings.Contains(string(table), " "+w.Path(point)+" autofs ")
	})
}
