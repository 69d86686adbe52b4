package tests

import (
	"os"
	"os/exec"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/testtool"
	"gorsync/tests/internal/harness"
)

// mountXFS puts a new XFS filesystem, which has reflinks, at name.
func mountXFS(t *testing.T, w *tree, name string) {
	t.Helper()
	harness.NeedRoot(t)
	mkfs, image := testtool.Need(t, "mkfs.xfs"), w.Path(name+".img")
	w.File(name+".img", "")
	if err := os.Truncate(image, 320<<20); err != nil {
		t.Fatal(err)
	}
	w.MustRun(harness.Cmd{Args: []string{mkfs, "-q", "-m", "reflink=1", image}})
	w.Dir(name)
	if out, err := exec.CommandContext(t.Context(), "mount", "-o", "loop", image, w.Path(name)).CombinedOutput(); err != nil {
		t.Skipf("needs the right to mount an XFS image: %v: %s", err, out)
	}
	t.Cleanup(func() {
		if err := unix.Unmount(w.Path(name), unix.MNT_DETACH); err != nil {
			t.Error(err)
		}
	})
}

// growth returns how many bytes of its filesystem f takes.
func growth(t *testing.T, path string, f func()) int64 {
	t.Helper()
	free := func() int64 {
		var st unix.Statfs_t
		dir, err := os.Open(path)
		if err != nil {
			t.Fatal(err)
		}
		defer dir.Close()
		if err := unix.Syncfs(int(dir.Fd())); err != nil || unix.Fstatfs(int(dir.Fd()), &st) != nil {
			t.Fatal("cannot measure the filesystem: ", err)
		}
		return int64(st.Bfree) * st.Bsize
	}
	before := free()
	f()
	return before - free()
}

func TestReflink(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	const size = 8 << 20
	w, local := harness.NewTree(t), harness.All[0]
	mountXFS(t, w, "fs")
	w.File("fs/src/f", harness.Random(1, size))
	w.File("fs/src/small", "small")
	for mode, shared := range map[string]bool{"auto": true, "always": true, "never": false} {
		used := growth(t, w.Path("fs"), func() { w.MustRun(local.Cmd(t, "-a", "--reflink="+mode, "fs/src/", "fs/"+mode+"/")) })
		if w.Same("fs/src", "fs/"+mode, harness.Detail{}); shared != (used < size/4) {
			t.Errorf("--reflink=%s took %d bytes for a file of %d", mode, used, size)
		}
	}

	w.File("new/f", harness.Random(1, size)).WriteAt(size/2, "changed").Age(day)
	for _, p := range ownReceiver() {
		dst := "fs/" + p.Name
		used := growth(t, w.Path("fs"), func() {
			w.MustRun(p.Cmd(t, "-a", "--no-W", "--copy-dest=../src", atReceiver(p, "--reflink=always"), "S:new/", "D:"+dst+"/"))
		})
		if w.Same("new", dst, harness.Detail{}); used > size/4 {
			t.Errorf("%s: a delta took %d bytes beside a basis of %d", p.Name, used, size)
		}
	}

	r := w.Run(local.Cmd(t, "-a", "--reflink=always", "fs/src/", "elsewhere/"))
	checkFailed(t, r, "cannot share blocks", 11)
	if left, err := os.ReadDir(w.Path("elsewhere")); err != nil || len(left) > 0 {
		t.Errorf("want nothing stored, have %v, %v", left, err)
	}
}
