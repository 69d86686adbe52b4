package tests

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/testtool"
	"gorsync/tests/internal/harness"
	"gorsync/tests/internal/quirkfs"
)

// quirkyTree returns a tree in which dst shows back through a filesystem with quirks.
func quirkyTree(t *testing.T, quirks quirkfs.Quirks) *tree {
	t.Helper()
	harness.NeedGorsync(t)
	harness.NeedRoot(t)
	w := harness.NewTree(t)
	w.Files(".", "back/ dst/")
	quirkfs.Mount(t, w.Path("back"), w.Path("dst"), quirks)
	return w
}

// mountBy runs a command that mounts something at name, until the test ends.
func mountBy(t *testing.T, w *tree, name string, command ...string) {
	t.Helper()
	harness.NeedRoot(t)
	w.Dir(name)
	if out, err := exec.CommandContext(t.Context(), command[0], append(command[1:], w.Path(name))...).CombinedOutput(); err != nil {
		t.Skipf("needs the right to mount, and a kernel that can: %v: %s", err, out)
	}
	t.Cleanup(func() {
		if err := unix.Unmount(w.Path(name), unix.MNT_DETACH); err != nil {
			t.Error(err)
		}
	})
}

// mountImage puts a new filesystem, which mkfs makes with the given options, at name.
func mountImage(t *testing.T, w *tree, name string, size int64, mkfs string, options ...string) {
	t.Helper()
	harness.NeedRoot(t)
	image := w.Path(name + ".img")
	w.File(name+".img", "")
	if err := os.Truncate(image, size); err != nil {
		t.Fatal(err)
	}
	w.MustRun(harness.Cmd{Args: append(append([]string{testtool.Need(t, mkfs)}, options...), image)})
	mountBy(t, w, name, "mount", "-o", "loop", image)
}

func runLine(t *testing.T, w *tree, p harness.Pairing, line string) harness.Result {
	t.Helper()
	return w.Run(p.Cmd(t, harness.Split(line)...))
}

func mustRunLine(t *testing.T, w *tree, p harness.Pairing, line string) harness.Result {
	t.Helper()
	return w.MustRun(p.Cmd(t, harness.Split(line)...))
}

func TestNameFitsButItsTemporaryNameDoesNot(t *testing.T) {
	t.Parallel()
	const limit = 143 // that of eCryptfs
	file, link, other := strings.Repeat("f", limit), strings.Repeat("l", limit), "g"+strings.Repeat("é", limit/2)
	harness.Each(t, ownReceiver(), func(t *testing.T, p harness.Pairing) {
		w := quirkyTree(t, quirkfs.Quirks{NameMax: limit})
		for i, options := range []string{"", "", "--delay-updates", "--partial-dir=part", "-b --backup-dir=../kept"} {
			w.Remove("src")
			w.File("src/"+file, strings.Repeat("x", i))
			w.Link("src/"+other, "src/"+file)
			w.Symlink("src/"+link, fmt.Sprint("to", i))
			w.Settle(harness.Epoch)
			mustRunLine(t, w, p, "-aH "+options+" S:src/ D:dst/")
			w.Same("src", "back", harness.Detail{})
		}

		// Here the monitor makes the temporary files.
		w.Remove("src/" + link)
		w.Symlink("src/"+link, "last")
		mustRunLine(t, w, p, "-aI S:src/"+file+" S:src/"+link+" D:dst/")
		w.Same("src/"+file, "back/"+file, harness.Detail{})
		w.Same("src/"+link, "back/"+link, harness.Detail{})

		// A backup has no other name to take, so the old file stays.
		old := w.Read("back/" + file)
		w.At("src/"+file).WriteAt(0, "newer and longer")
		checkFailed(t, runLine(t, w, p, "-ab S:src/"+file+" D:dst/"), "File name too long", 11, 12)
		if got := w.Read("back/" + file); got != old {
			t.Errorf("the file that could not be backed up now holds %q", got)
		}
	})
}

func TestErrorThatComesAtClose(t *testing.T) {
	t.Parallel()
	harness.Each(t, ownReceiver(), func(t *testing.T, p harness.Pairing) {
		w := quirkyTree(t, quirkfs.Quirks{CloseError: syscall.EIO})
		w.File("src/doomed", "data")
		w.File("prev/doomed", "data")
		w.Settle(harness.Epoch)
		for _, options := range []string{"", "--inplace", "--delay-updates", "--copy-dest=" + w.Path("prev")} {
			r := runLine(t, w, p, "-a --remove-source-files "+options+" S:src/ D:dst/")
			checkFailed(t, r, "Input/output error", 11, 12, 23)
			// The next run must not take what is left for a good copy.
			if st, err := os.Stat(w.Path("back/doomed")); err == nil && st.ModTime().Equal(harness.Epoch) {
				t.Errorf("with %q the file looks up to date", options)
			}
			w.Read("src/doomed")
			w.Remove("back/doomed")
		}
	})
}

func TestBatchErrorThatComesAtClose(t *testing.T) {
	t.Parallel()
	w := quirkyTree(t, quirkfs.Quirks{CloseError: syscall.EIO})
	w.Files("src", "a")
	w.Symlink("batch", "dst/doomed") // so that the script beside it is spared
	for _, p := range []harness.Pairing{harness.All[0], harness.All[2]} {
		checkFailed(t, runLine(t, w, p, "-a --write-batch=batch S:src/ D:copy/"), "writing the batch file failed", 11)
	}
}

func TestTimeOutlastsAWriteAtClose(t *testing.T) {
	t.Parallel()
	harness.Each(t, ownReceiver(), func(t *testing.T, p harness.Pairing) {
		w := quirkyTree(t, quirkfs.Quirks{CloseTouches: true})
		w.Files("src", "a sub/b")
		w.Settle(harness.Epoch)
		mustRunLine(t, w, p, "-a S:src/ D:dst/")
		w.Same("src", "back", harness.Detail{})
	})
}

// Filesystems built on libfuse 2 ignore a call that sets only one of the two times.
func TestTimesOnBindfs(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t)
	w := harness.NewTree(t)
	w.Dir("back")
	mountBy(t, w, "dst", testtool.Need(t, "bindfs"), w.Path("back"))
	w.Files("src", "a sub/b empty/")
	w.Symlink("src/link", "a")
	w.Special("src/fifo", unix.S_IFIFO, 0, 0)
	for _, p := range ownReceiver() {
		for i, options := range []string{"-a", "-a --size-only", "-aU --open-noatime"} {
			at := harness.Epoch.Add(time.Duration(i) * time.Hour)
			for _, name := range []string{"a", "sub/b", "sub", "empty", "link", "fifo", "."} {
				w.At("src/" + name).Time(at)
			}
			mustRunLine(t, w, p, options+" S:src/ D:dst/"+p.Name)
			w.Same("src", "back/"+p.Name, harness.Detail{Atimes: i == 2})
		}
	}
}

func TestNoOverwriteWithWholeSecondTimes(t *testing.T) {
	t.Parallel()
	w := forcedTree(t, harness.NewTree(t))
	mountImage(t, w, "coarse", 8<<20, "mkfs.ext4", "-q", "-I", "128")
	w.Symlink("src/link", "new").Time(harness.Epoch)
	w.Special("src/sub/fifo", unix.S_IFIFO, 0, 0).Time(harness.Epoch)
	w.Settle(harness.Epoch)
	keyByScript(t, w, harness.Tested().Path, "--restrict=$W/coarse --write-only --no-delete --no-overwrite").must("-a src host:")
	w.Same("src", "coarse/src", harness.Detail{Seconds: true})
}

func TestReflinkWithLargeBlocks(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	const size = 8 << 20
	w := harness.NewTree(t)
	mountImage(t, w, "fs", 320<<20, "mkfs.xfs", "-q", "-m", "reflink=1", "-b", "size=16384")
	w.File("fs/old/f", harness.Random(1, size))
	w.File("new/f", harness.Random(1, size)).WriteAt(size/2+5000, "changed").Age(day)
	for _, mode := range []string{"auto", "always"} {
		used := growth(t, w.Path("fs"), func() {
			mustRunLine(t, w, harness.All[0], "-a --no-W --copy-dest=../old --reflink="+mode+" new/ fs/"+mode)
		})
		if w.Same("new", "fs/"+mode, harness.Detail{}); used > size/4 {
			t.Errorf("--reflink=%s: a delta took %d bytes beside a basis of %d", mode, used, size)
		}
	}
}

// This one is not parallel, since it may have to change a setting of the whole machine for a moment.
func TestInplaceWithProtectedRegular(t *testing.T) {
	harness.NeedRoot(t)
	const setting = "/proc/sys/fs/protected_regular"
	if was, err := os.ReadFile(setting); err != nil || string(was) == "0\n" {
		if err := os.WriteFile(setting, []byte("1"), 0); err != nil {
			t.Skipf("needs fs.protected_regular: %v", err)
		}
		t.Cleanup(func() {
			if err := os.WriteFile(setting, was, 0); err != nil {
				t.Error(err)
			}
		})
	}
	for _, p := range ownReceiver() {
		for _, source := range []string{"src/", "src/f"} {
			w := harness.NewTree(t)
			w.File("src/f", "the new content")
			w.File("dst/f", "old").Owner(harness.OrdinaryID, harness.OrdinaryID)
			w.At("dst").Mode(0o1777)
			if mustRunLine(t, w, p, "-r --inplace S:"+source+" D:dst/"); w.Read("dst/f") != "the new content" {
				t.Errorf("%s: the file holds %q", p.Name, w.Read("dst/f"))
			}
		}
	}
}
