package tests

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

// rsync 3.5.0 is no measure in these tests, since it goes wrong as each comment says.

func TestFaultsOfRsyncAreNotCopied(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	owners := owned.with(func(w *tree) { w.File("dst/a.txt", "old").Owner(9, 9) })
	linkedDir := files("src/sub/f dst/real/f").with(symlink("dst/sub", "real")).with(func(w *tree) {
		w.File("dst/real/f", "old")
		w.At("src/sub").Mode(0o750).Age(day)
	})
	local, receiving := harness.All[:1], []harness.Pairing{harness.All[0], harness.All[2], harness.All[3]}
	for _, c := range []struct {
		*diffCase
		pairings []harness.Pairing
		want     string // each line is a pattern for the tree
	}{
		// It overwrites a file that is newer by up to a second.
		{run("update-nanoseconds", func(w *tree) {
			w.Files("src", "a b")
			w.File("dst/a", "newer").Age(-time.Millisecond)
			w.File("dst/b", "newer").Age(-time.Second)
		}, "-au -@-1"), receiving, `"dst/a" .*"newer"` + "\n" + `"dst/b" .*"newer"`},
		// Its server takes the map for -o and gives every file to root, or hangs without incremental recursion.
		{run("chown-no-o", owners, "-a --chown=1001:1002 --no-o").root(), harness.All, `"dst/b.c" .* owner=0:1002 `},
		{run("chown-no-g", owners, "-a --chown=1001:1002 --no-g --no-i-r").root(), harness.All, `"dst/b.c" .* owner=1001:0 `},
		{run("usermap-no-o", owners, "-a --inplace --usermap=*:1001 --no-o").root(), harness.All, `"dst/a.txt" .* owner=9:2 `},
		{run("usermap-no-o-acls", withACLs, "-aA --usermap=0-1:1001 --no-o --no-i-r").root(), harness.All, `"dst/a.txt" .* owner=0:0 .*u:1001:4`},
		// It hangs or stops with exit code 2 if the basis has only some names of a file.
		{
			run("links-partly-compared", partlyCompared, "-aH --compare-dest=../prev"), receiving,
			`"dst/m/b" .*same-inode-as="dst/a"` + "\n" + `"dst/z/d" .*same-inode-as="dst/a"`,
		},
		{run("links-compared-last", partlyCompared.with(func(w *tree) {
			w.Link("prev/z/d", "prev/a")
			w.Remove("prev/a")
		}), "-aH --compare-dest=../prev"), receiving, `"dst/m/c" .*same-inode-as="dst/a"` + "\n" + `"dst/z/d" .*same-inode-as="dst/a"`},
		// It stops with exit code 2 if a non-empty directory stands in the place of one name.
		{run("link-over-directory", hardLinked.with(files("dst/b/in")), "-aH").exit(23), local, `"dst/z/deep/d" .*same-inode-as="dst/a"`},
		// It gives a linked directory's time to the symlink, and fails if the mode must change.
		{run("keep-dirlinks", linkedDir, "-aK"), local, `"dst/real" dir mode=0750 .* mtime=2020-02-02`},
		// It gives mode 777 to the twin of a linked directory.
		{run("keep-dirlinks-backup", linkedDir, "-aK --backup-dir=../old"), local, `"old/sub" dir mode=07[05][05] `},
		// It takes a character device for a block device with the same numbers.
		{run("device-kind", func(w *tree) {
			w.Special("src/d", unix.S_IFBLK, 60, 1)
			w.Special("dst/d", unix.S_IFCHR, 60, 1)
		}, "-a").root(), local, `"dst/d" block=60,1`},
		// It exits 23, and the backup has the wrong mode and time.
		{run("inplace-backup-dir", files("src/f").with(func(w *tree) { w.File("dst/f", "old").Mode(0o640).Age(day) }),
			"-a --inplace --backup-dir=../old"), local, `"old/f" .*"old" mode=0640 .* mtime=2020-02-02`},
		// An ordinary user cannot fill a directory whose new mode has no search right.
		{run("unsearchable-directory", files("src/d/f"), "-a --chmod=D444 S:src/d D:dst/").user(), local, `"dst/d" dir mode=0444 ` + "\n" + `"dst/d/f" file`},
		// It keeps an empty directory that two sources both have.
		{run("prune-twice-listed", files("one/e/ two/e/ two/f"), "-am S:one/ S:two/ D:dst/"), local, `"dst" dir .*\s"dst/f" `},
		// A pull fails over an existing file.
		{run("only-write-batch-zlib", edited, "-a --zc=zlib --only-write-batch=b.batch"), harness.All[2:3], `"b.batch" file`},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			newTree := c.who.trees(t)
			harness.Each(t, c.pairings, func(t *testing.T, p harness.Pairing) {
				got := c.play(t, newTree, p)[0]
				if !c.last().admits(got.result) {
					t.Fatal(got.result)
				}
				all := strings.Join(got.tree, "\n")
				for pattern := range strings.SplitSeq(c.want, "\n") {
					if !regexp.MustCompile(pattern).MatchString(all) {
						t.Errorf("nothing matches %s in:\n%s", pattern, all)
					}
				}
			})
		})
	}
}

// The second name is listed long after the first was left to the basis, and its directory was done with.
func TestLateNameOfAComparedFile(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	far := run("far", func(w *tree) {
		w.File("src/a/first", "content")
		w.File("prev/a/first", "content")
		for i := range 20_000 {
			w.Symlink(fmt.Sprintf("src/m/%d/%d", 1+i/100, i), "x")
		}
		w.Link("src/z/second", "src/a/first")
		w.At("src/a").Mode(0o555).Age(day)
	}, "-aiH --no-l --info=nonreg0 --compare-dest=../prev")
	want := regexp.MustCompile(`"dst/a" dir mode=0555 .* mtime=2020-02-02(?s:.*)"dst/z/second" .*same-inode-as="dst/a/first"`)
	harness.Each(t, []harness.Pairing{harness.All[0], harness.All[3]}, func(t *testing.T, p harness.Pairing) {
		got := far.play(t, harness.NewUserTree, p)[0]
		if got.result.Exit != 0 || !strings.Contains(got.result.Stdout, "a/first => z/second") || !want.MatchString(strings.Join(got.tree, "\n")) {
			t.Errorf("%v\n%q", got.result, got.tree[:4])
		}
	})
}
