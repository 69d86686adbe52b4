package tests

import "golang.org/x/sys/unix"

func linkCases() []*diffCase {
	dangling := linky.with(symlink("src/broken", "nowhere"))
	keptLink := fresh.with(func(w *tree) {
		w.Files("dst", "real/old")
		w.At("dst/real").Mode(0o750)
		w.Symlink("dst/sub", "real")
	})
	planted := func(target string) fixture {
		return stale.with(files("side/ side/rules")).with(func(w *tree) { w.Symlink("planted", target).Owner(4000, 4000) })
	}
	return []*diffCase{
		run("links", dangling, "-rlti").twice(),
		run("links-skipped", dangling, "-rv"),
		run("links-skipped-quietly", dangling, "-r --info=nonreg0"),
		run("links-in-destination-replaced", fresh.with(files("out/")).with(symlink("dst/sub", "../out")).with(symlink("dst/a.txt", "../out/x")), "-ai"),
		run("copy-links", linky, "-aLi").twice().both(),
		run("copy-links-long", linky, "-ri --copy-links S:src/d D:dst"),
		run("copy-links-dangling", dangling, "-ai --copy-links").exit(23),
		run("copy-links-self", fresh.with(symlink("src/self", "self")), "-aLi").exit(23),
		run("copy-links-argument", linky, "-aLi S:src/abs S:src/out-dir D:dst/"),
		run("copy-links-hard-links", linky, "-aLH"),
		run("copy-links-delete", linky.with(files("dst/out-dir/old")), "-aLi --delete --exclude=deep"),
		run("copy-unsafe-links", linky, "-ai --copy-unsafe-links"),
		run("copy-unsafe-links-by-name", linky, "-av --copy-unsafe-links S:src/d D:dst/"),
		run("copy-unsafe-links-dangling-argument", fresh.with(symlink("src/m", "../../m")).with(symlink("src/n", "../../n")),
			"-ai --copy-unsafe-links --exclude=m S:src/m S:src/n S:src/a.txt D:dst/").exit(23),
		run("safe-links", linky, "-av --safe-links"),
		run("safe-links-delete", linky.with(files("dst/abs")), "-ai --safe-links --delete"),
		run("safe-links-relative", linky, "-aRi --safe-links S:src/d D:dst"),
		run("munge-links", linky, "-ai D%--munge-links").twice(),
		run("munge-links-undone", fresh.with(symlink("src/m", "/rsyncd-munged/a.txt")), "-ai S%--munge-links"),
		run("munge-links-client", linky.with(symlink("src/m", "/rsyncd-munged/f")), "-ai --munge-links"),
		run("copy-dirlinks", dangling, "-aki").then(nil, "-ai --copy-dirlinks"),
		run("keep-dirlinks", keptLink, "-aKi").then(func(w *tree) { w.Files("src", "sub/new"); w.At("src/sub").Age(0) }, "-a --keep-dirlinks").except(`^"dst/real" dir`),
		run("keep-dirlinks-without-dir-times", keptLink, "-aKOi").then(files("src/sub/new"), "-aKOi"),
		run("implied-dir-is-file-dry-run", fresh.with(files("dst/sub")), "-ainR --no-implied-dirs S:src/./sub/deep D:dst/").
			then(nil, "-ainR --no-implied-dirs S:src/./sub/deep/d.o D:dst/").
			then(nil, "-ainR --no-implied-dirs S:src/./sub/c.txt D:dst/").exit(23),
		run("implied-dir-is-file", fresh.with(files("dst/sub")), "-aiR --no-implied-dirs S:src/./sub/c.txt S:src/./a.txt D:dst/").exit(23),
		run("kept-file-blocks-directory", fresh.with(files("dst/sub")).with(func(w *tree) { w.At("src/sub").Age(0) }), "-ai --ignore-existing").exit(23),
		run("keep-dirlinks-delete", keptLink, "-aKi --delete --exclude=/real").except(`^"dst/real" dir`),
		run("keep-dirlinks-to-file", fresh.with(files("dst/real")).with(symlink("dst/sub", "real")), "-aKi"),
		run("keep-dirlinks-to-no-directory-outside", fresh.with(files("out dst/")).with(symlink("dst/sub", "../out")).with(symlink("dst/z", "$W/never")), "-aKi"),
		run("planted-destination", planted("dst"), "-a S:src/ D:planted/").exit(3, 11, 12).says("planted").root(),
		run("planted-exclude-from", planted("side"), "-a --exclude-from=planted/rules").exit(11).says("symlink owned by an untrusted user").root(),
		run("planted-link-dest", planted("dst"), "-ai --link-dest=../planted S:src/ D:new/").says("symlink owned by an untrusted user").root(),
		run("planted-source", planted("src"), "-ai S:planted/ D:dst/").exit(0, 23).root(),
		run("insecure-links", planted("dst"), "-ai --insecure-links -M--insecure-links S:src/ D:planted/").root(),
		run("insecure-links-backup-dir", planted("side"), "-ai --insecure-links -M--insecure-links --backup-dir=../planted").root(),
		run("confine-root", stale.with(file("in/rules", "*.o\n")), "-ai --confine-root=$W/in --exclude-from=in/rules").push(),
		run("confine-root-inside", stale, "-ai D%--confine-root=$W --backup-dir=../old"),
		run("confine-root-outside", stale.with(files("old/")), "-a D%--confine-root=$W/dst --backup-dir=$W/old S:src/a.txt D:dst/").exit(11, 12).says("(code 11)"),
		run("confine-root-link-dest", fresh.with(files("dst/")).with(func(w *tree) { plainTree(w, "prev") }),
			"-ai D%--confine-root=$W/dst --link-dest=../prev").exit(23).says("prev"),
		run("confine-root-relative", fresh, "-a --confine-root=dst").exit(1),
		run("confine-root-with-insecure-links", fresh, "-a --confine-root=$W --insecure-links").exit(1),
		run("hard-links", hardLinked, "-aH").twice().both(),
		run("hard-links-items", hardLinked, "-ai --hard-links --no-i-r").then(nil, "-aHii"),
		run("hard-links-verbose", hardLinked, "-aHv --no-i-r"),
		run("hard-links-incremental", hardLinked, "-aHi"),
		run("hard-links-off", hardLinked, "-ai"),
		run("hard-links-joined", hardLinked, "-a").then(nil, "-aHi --no-i-r"),
		run("hard-links-changed", hardLinked, "-aH").then(func(w *tree) { w.At("src/a").WriteAt(0, "changed") }, "-aHi --no-i-r"),
		run("hard-links-split", hardLinked, "-aH").then(file("src/b", "alone"), "-aHi"),
		run("hard-links-one-present", hardLinked.with(file("dst/sub/c", "a\n")), "-aHi --no-i-r"),
		run("hard-links-over-directory", hardLinked.with(files("dst/a/in")), "-aHi --force"),
		run("hard-links-first-skipped", hardLinked.with(files("dst/a")), "-aH --ignore-existing"),
		run("hard-links-first-excluded", hardLinked, "-aH --exclude=/a"),
		run("hard-links-dry-run", hardLinked, "-aHin --no-i-r"),
		run("hard-links-delay-updates", hardLinked, "-aHi --delay-updates"),
		run("hard-links-old-protocol", hardLinked, "-aH --protocol=29"),
		run("hard-links-across-sources", hardLinked, "-aH S:src/sub S:src/z S:src/solo S:outside D:dst"),
		run("hard-links-of-others", func(w *tree) {
			w.Symlink("src/l1", "x")
			w.Link("src/l2", "src/l1")
			w.Special("src/p1", unix.S_IFIFO, 0, 0)
			w.Link("src/p2", "src/p1")
		}, "-aHi").twice(),
	}
}
