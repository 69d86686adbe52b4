package tests

import (
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"gorsync/tests/internal/harness"
	"gorsync/tests/internal/quirkfs"
)

// fsyncTree has something for each way in which a run can change dst/day. Each lies in a directory of its own.
func fsyncTree(t *testing.T, cache *quirkfs.Cache) *tree {
	w := quirkyTree(t, quirkfs.Quirks{Cache: cache})
	w.Files("src", "new/deep/f changed/f moded/f basis/f thinned/ timed/ linked/")
	w.Symlink("src/pointer/to", "nowhere")
	w.Link("src/linked/f", "src/moded/f")
	w.Files("back/day", "moded/f thinned/extra timed/ linked/ pointer/ basis/")
	w.File("back/day/changed/f", "old")
	w.Files("back/prev", "basis/f")
	w.Settle(harness.Epoch)
	w.At("src/moded/f").Mode(0o600)
	w.At("src/timed").Time(harness.Epoch.Add(time.Hour))
	return w
}

func TestFsyncLeavesNothingInTheCache(t *testing.T) {
	t.Parallel()
	for _, line := range []string{
		"-rlpH --delete --link-dest=../prev S:src/ D:dst/day/",
		"-a --inplace --copy-dest=../prev S:src/ D:dst/day/",
		"-rl --delay-updates --delete --backup-dir=../kept/today S:src/ D:dst/day/",
		"-a --remove-source-files S:src D:dst/fresh",
		"-a --mkpath S:src/changed/f D:dst/a/b/f",
	} {
		t.Run(line, func(t *testing.T) {
			t.Parallel()
			harness.Each(t, ownReceiver(), func(t *testing.T, p harness.Pairing) {
				cache := new(quirkfs.Cache)
				w := fsyncTree(t, cache)
				mustRunLine(t, w, p, "--fsync "+line)
				if left := unflushed(t, w, cache); len(left) > 0 {
					t.Errorf("not flushed: %v", left)
				}
			})
		})
	}
	t.Run("control", func(t *testing.T) {
		t.Parallel()
		cache := new(quirkfs.Cache)
		w := fsyncTree(t, cache)
		mustRunLine(t, w, harness.All[0], "-a S:src/changed/f D:dst/day/")
		if left := unflushed(t, w, cache); len(left) != 2 {
			t.Errorf("want a file and its directory, got %v", left)
		}
	})
}

func unflushed(t *testing.T, w *tree, cache *quirkfs.Cache) (paths []string) {
	t.Helper()
	err := filepath.WalkDir(w.Path("back"), func(path string, e fs.DirEntry, err error) error {
		var st syscall.Stat_t
		if err == nil && e.Type() != fs.ModeSymlink { // no call flushes one
			err = syscall.Lstat(path, &st)
			if cache.Holds(st.Ino) {
				paths = append(paths, path)
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return paths
}

func TestFsyncComesBeforeTheSourceIsRemoved(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, options string
		dir, file     syscall.Errno
	}{
		{"changed", "", syscall.EIO, 0},
		{"changed", "", 0, syscall.EIO},
		{"moded", "", 0, syscall.EIO},
		{"pointer", "", syscall.EIO, 0},
		{"basis", "--link-dest=../../prev/basis", syscall.EIO, 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			harness.Each(t, ownReceiver(), func(t *testing.T, p harness.Pairing) {
				w := fsyncTree(t, &quirkfs.Cache{DirError: c.dir, FileError: c.file})
				r := runLine(t, w, p, "-a --fsync --remove-source-files "+c.options+" S:src/"+c.name+"/ D:dst/day/"+c.name)
				checkFailed(t, r, "fsync failed", 11, 12)
				if left, _ := os.ReadDir(w.Path("src/" + c.name)); len(left) != 1 {
					t.Errorf("the source is gone:\n%v", r)
				}
			})
		})
	}
}

func TestFsyncInADirectoryThatCannotBeOpened(t *testing.T) {
	t.Parallel()
	w := harness.NewUserTree(t)
	w.Files("src", "f")
	w.Dir("drop").Mode(0o300)
	mustRunLine(t, w, harness.All[0], "--fsync S:src/f D:drop/")
	w.At("drop").Mode(0o700)
	if w.Read("drop/f") != w.Read("src/f") {
		t.Error("the file differs")
	}
}

func TestFsyncUnderAnAppendOnlyKey(t *testing.T) {
	k := newKey(t, appendOnly+"--fsync")
	k.Symlink("src/sub/link", "deep")
	k.must("-a --remove-source-files src/ host:day/")
	k.holds("srv/root/day/sub/link=sub/deep !src/new !src/sub/link")
}
