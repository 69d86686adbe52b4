package tests

import (
	"fmt"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

// nearTimes has entries of each kind whose copies are older or newer by a little.
var nearTimes fixture = func(w *tree) {
	for i, ms := range []int{-3000, -2000, -1000, -1, 0, 1, 1000, 2000, 3000} {
		for dir, age := range map[string]time.Duration{"src": 0, "dst": time.Duration(ms) * time.Millisecond, "prev": time.Duration(ms) * time.Millisecond} {
			name := fmt.Sprint(dir, "/", i)
			w.File(name+"same", "x").Age(age)
			w.File(name+"other", map[bool]string{true: "source", false: "copy"}[dir == "src"]).Age(age)
			w.Symlink(name+"link", "x").Age(age)
			w.Special(name+"fifo", unix.S_IFIFO, 0, 0).Age(age)
			w.Dir(name + "dir").Age(age)
		}
	}
}

// partlyCompared has four names of one file, of which prev has the first.
var partlyCompared fixture = func(w *tree) {
	w.Files(".", "dst/ src/m/ src/z/")
	w.File("prev/a", "content")
	w.File("src/a", "content")
	for _, name := range []string{"m/b", "m/c", "z/d"} {
		w.Link("src/"+name, "src/a")
	}
}

// mixCases holds options that change each other's meaning.
func mixCases() []*diffCase {
	owners := owned.with(func(w *tree) { w.File("dst/a.txt", "old").Owner(9, 9) })
	oldLink := files("dst/extra dst/gone/f").with(func(w *tree) {
		w.Symlink("src/l", "x").Age(day)
		w.Symlink("dst/l", "x")
	})
	var widths strings.Builder
	for _, letter := range "CBGUMLlnfio" {
		for _, width := range []string{"40", "-40", "040", "3", "'12", "-12''"} {
			fmt.Fprintf(&widths, "[%%%s%c]", width, letter)
		}
	}
	padded := run("format-widths", stale, "-a --delete")
	padded.last().args = append(padded.last().args, "--out-format=%i "+widths.String())
	return []*diffCase{
		run("update-window-1", nearTimes, "-aiu -@1 --info=skip"),
		run("update-window-2", nearTimes, "-aiuc --modify-window=2 --remove-source-files"),
		run("checksum-window", nearTimes, "-aic -@2"),
		run("checksum-names-retimed", nearTimes, "-ac --info=name2"),
		run("basis-window", nearTimes, "-aii -@1 --link-dest=../prev S:src/ D:new/"),
		run("basis-nanoseconds", nearTimes, "-aii -@-1 --copy-dest=../prev S:src/ D:new/"),
		run("basis-omit-times", nearTimes, "-aiOJ --compare-dest=../prev S:src/ D:new/"),
		run("basis-directory-xattrs", func(w *tree) {
			w.Dir("src/d").Xattr("user.long", harness.Text(1, 99))
			w.Dir("prev/d").Xattr("user.long", harness.Text(1, 99))
		}, "-aXi --link-dest=../prev"),
		run("retimed-keeps-atime", func(w *tree) {
			w.File("src/f", "x").Times(harness.Epoch.AddDate(80, 0, 0), harness.Epoch)
			w.File("dst/f", "x").Times(harness.Epoch.AddDate(80, 0, 0), harness.Epoch.Add(-day))
		}, "-aiU --size-only").atimes(),
		run("chown-taken-back", owners, "-ai --chown=1001:1002 --no-o").root().only(harness.Local, harness.Pull),
		run("groupmap-taken-back-on-wire", owners, "-aiz --groupmap=*:1002 --no-g --no-i-r").root().only(harness.Local, harness.Pull),
		run("acls-without-perms-on-wire", modes.with(files("dst/f666")), "-riAz --no-p"),
		run("acls-under-chmod", func(w *tree) { w.File("src/f", "x").ACL("u::6,u:1:6,g::4,m::4,o::4") }, "-aA --chmod=go-r"),
		run("links-partly-compared", partlyCompared, "-aH --no-i-r --compare-dest=../prev"),
		run("links-partly-compared-stale", partlyCompared.with(files("dst/a")), "-aH --no-i-r --compare-dest=../prev"),
		run("link-over-other-kinds", hardLinked.with(files("dst/b/")).with(symlink("dst/sub/c", "x")).with(file("dst/a", "a\n")), "-aiH"),
		run("existing-dry-run-new-destination", fresh, "-ain --existing --info=skip"),
		run("existing-dry-run-whole-list", fresh, "-ain --existing --info=skip --no-i-r"),
		run("items-protocol-28", oldLink, "-aiO --delete --protocol=28").only(harness.Local, harness.Pull),
		run("items-protocol-29", oldLink, "-aiO --delete --protocol=29"),
		run("missing-arg-makes-nothing", files("src/sub/ dst/"), "-aiR --no-implied-dirs --delete-missing-args S:src/sub/gone D:dst/"),
		padded,
	}
}
