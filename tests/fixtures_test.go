package tests

import (
	"fmt"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

const day = 24 * time.Hour

var none fixture = func(*tree) {}

// files makes the named files, as [harness.Tree.Files] does.
func files(names string) fixture { return func(w *tree) { w.Files(".", names) } }

// file makes one file with the given content.
func file(name, data string) fixture { return func(w *tree) { w.File(name, data) } }

func symlink(name, target string) fixture {
	return func(w *tree) { w.Symlink(name, strings.ReplaceAll(target, "$W", w.Root)) }
}

func plainTree(w *tree, dir string) {
	w.Files(dir, "a.txt b.c empty/ sub/c.txt sub/deep/d.o z/last")
	w.File(dir+"/zero", "")
	w.File(dir+"/run.sh", "#!/bin/sh\n").Mode(0o755)
	w.File(dir+"/sub/data", harness.Text(1, 9000)).Mode(0o640).Age(day)
	w.SymlinkIfAble(dir+"/link", "a.txt")
	w.At(dir + "/sub").Mode(0o750)
}

// fresh is a small source and no destination.
var fresh fixture = func(w *tree) { plainTree(w, "src") }

// synced is a source and an equal destination.
var synced = fresh.with(func(w *tree) { plainTree(w, "dst") })

// staleTree differs from plainTree in every way that a copy may.
func staleTree(w *tree, dir string) {
	plainTree(w, dir)
	w.File(dir+"/a.txt", "older and longer\n").Age(day)
	w.File(dir+"/b.c", "newer\n").Age(-day)
	w.File(dir+"/sub/c.txt", "SUB/C.TXT\n") // the same size and time
	w.File(dir+"/sub/data", harness.Text(1, 4000)+"edit"+harness.Text(1, 9000)[4000:]).Age(2 * day)
	w.At(dir + "/run.sh").Mode(0o600)
	w.At(dir + "/zero").Age(time.Hour)
	w.SymlinkIfAble(dir+"/link", "b.c")
	w.Remove(dir + "/z")
	w.Files(dir, "extra gone/one gone/in/two sub/extra.o sub/deep/extra")
	w.SymlinkIfAble(dir+"/extra-link", "nowhere")
}

// stale is a source and an outdated destination with extra files.
var stale = fresh.with(func(w *tree) { staleTree(w, "dst") })

// edited holds files that need the delta algorithm in different ways.
var edited fixture = func(w *tree) {
	base := harness.Random(1, 30_000) + harness.Text(2, 40_000)
	for name, data := range map[string]string{
		"appended":  base + "tail",
		"cut":       base[:33_333],
		"inserted":  base[:1000] + "new" + base[1000:50_000] + "more" + base[50_000:],
		"prefixed":  "x" + base,
		"same":      base,
		"swapped":   base[35_000:] + base[:35_000],
		"unrelated": harness.Text(3, 20_000),
		"emptied":   "",
	} {
		w.File("src/"+name, data)
		w.File("dst/"+name, base).Age(day)
	}
	w.File("src/new", base)
}

// retyped changes each kind of entry into each other. No directory is in the way with files in it.
var retyped fixture = func(w *tree) {
	kinds := map[string]func(name string){
		"dir":  func(name string) { w.Dir(name) },
		"file": func(name string) { w.File(name, "data\n") },
		"link": func(name string) { w.Symlink(name, "dir-to-dir") },
		"fifo": func(name string) { w.Special(name, unix.S_IFIFO, 0, 0) },
	}
	for from, makeOld := range kinds {
		for to, makeNew := range kinds {
			makeOld("dst/" + from + "-to-" + to)
			makeNew("src/" + from + "-to-" + to)
		}
	}
	w.Files("src", "file-to-dir/in link-to-dir/in")
}

// blocked has full directories where the source has a file and a symlink.
var blocked = files("src/f src/ok dst/f/in dst/f/sub/deep dst/l/in").with(symlink("src/l", "ok"))

var oddNames fixture = func(w *tree) {
	for _, name := range []string{
		"two words", " lead", "trail ", "-dash", "new\nline", "tab\there", "esc\x1b[1m", "back\\slash", "\\#012", "quo'te\"s",
		"$(x)`y`;&", "st*r?[x]", "caf\u00e9", "\u65e5\u672c", "latin\xe9", "del\x7f", "%n%s", "co:lon", "...", "~", "#hash",
		strings.Repeat("n", 255), "dir \xff/in\rside",
	} {
		w.File("src/"+name, "x")
	}
	w.Symlink("src/link", "to\n\xe9 where")
}

// sorting has names whose order depends on how a directory's slash is compared.
var sorting = files("src/a/x src/a.b src/a-b/x src/a0 src/A src/a.d/x src/ab/c/d src/ab/c.e src/ab/c-/f src/_ src/.hid/x")

// wide has more entries than a sender lists ahead.
var wide fixture = func(w *tree) {
	for i := range 1300 {
		w.File(fmt.Sprintf("src/d%d/e%d/f%d", i%7, i%11, i), "")
	}
}

var deep fixture = func(w *tree) { w.File("src/"+strings.Repeat("level-of-a-deep-tree/", 60)+"leaf", "x") }

var specials = fresh.with(func(w *tree) {
	w.Special("src/fifo", unix.S_IFIFO, 0, 0).Mode(0o620)
	w.Special("src/sub/socket", unix.S_IFSOCK, 0, 0)
})

// devices uses numbers set aside for local use, so that no driver answers.
var devices = specials.with(func(w *tree) {
	w.Special("src/char", unix.S_IFCHR, 60, 3).Owner(1, 2).Mode(0o660)
	w.Special("src/sub/block", unix.S_IFBLK, 61, 70_000).Owner(4000, 4001)
})

// owned has owners with and without names.
var owned = fresh.with(func(w *tree) {
	w.At("src/a.txt").Owner(1, 2)
	w.At("src/b.c").Owner(4000, 4001)
	w.At("src/sub").Owner(2, 4001)
	w.At("src/link").Owner(4000, 1)
	w.At("src/run.sh").Owner(1, 1).Mode(0o6755)
})

var modes fixture = func(w *tree) {
	for _, mode := range []uint32{0o400, 0o444, 0o600, 0o666, 0o711, 0o777, 0o4755, 0o2755, 0o1644} {
		w.File(fmt.Sprintf("src/f%o", mode), "x").Mode(mode)
	}
	for _, mode := range []uint32{0o500, 0o700, 0o777, 0o1777, 0o2775} {
		w.File(fmt.Sprintf("src/d%o/in", mode), "x")
		w.At(fmt.Sprintf("src/d%o", mode)).Mode(mode)
	}
}

var hardLinked fixture = func(w *tree) {
	w.Files("src", "a m/one solo")
	for _, name := range []string{"b", "sub/c", "z/deep/d"} {
		w.Link("src/"+name, "src/a")
	}
	w.Link("src/m/two", "src/m/one")
	w.Link("outside", "src/solo")
}

var attributed = fresh.with(func(w *tree) {
	w.At("src/a.txt").Xattr("user.one", "1").Xattr("user.empty", "").Xattr("user.long", harness.Random(1, 900))
	w.At("src/b.c").Xattr("user.one", "1").Xattr("user.empty", "").Xattr("user.long", harness.Random(1, 900))
	w.At("src/sub").Xattr("user.dir", "\x00\xff")
	w.At("src/zero").Xattr("user.locked", "x").Mode(0o444)
})

var withACLs = fresh.with(func(w *tree) {
	w.At("src/a.txt").ACL("u::6,u:1:4,u:4000:6,g::4,g:2:5,m::7,o::0")
	w.At("src/b.c").ACL("u::6,u:1:4,u:4000:6,g::4,g:2:5,m::7,o::0")
	w.At("src/run.sh").ACL("u::7,g::7,m::5,o::0")
	w.At("src/sub").ACL("u::7,u:2:7,g::5,m::7,o::0").DefaultACL("u::7,u:2:5,g::5,g:4001:7,m::7,o::0")
	w.At("src/empty").DefaultACL("u::7,g::0,o::0")
})

// linky has symlinks that stay inside the source and symlinks that leave it.
var linky fixture = func(w *tree) {
	w.Files(".", "src/f src/d/g src/d/e/h out/file out/dir/in out/dir/more/deep")
	w.Symlink("src/to-file", "f")
	w.Symlink("src/to-dir", "d")
	w.Symlink("src/chain", "to-file")
	w.Symlink("src/d/up", "../f")
	w.Symlink("src/d/far", "../../out/file")
	w.Symlink("src/out-dir", "../out/dir")
	w.Symlink("src/abs", w.Path("out/file"))
	w.Symlink("src/roundabout", "d/../f")
	w.Symlink("out/dir/onward", "../file")
}

var holey fixture = func(w *tree) {
	w.File("src/middle", "head").WriteAt(1<<20, "tail")
	w.File("src/zeros", strings.Repeat("\x00", 300_000))
	w.File("src/ends-empty", "head").WriteAt(500_000, "\x00")
	w.File("src/dense", harness.Random(1, 50_000))
}
