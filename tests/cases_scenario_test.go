package tests

import (
	"encoding/binary"
	"strings"
	"unicode/utf16"

	"gorsync/tests/internal/harness"
)

// scenarioCases are whole uses that a sandbox or a rewrite is apt to break.
func scenarioCases() []*diffCase {
	dataLink := fixture(func(w *tree) {
		plainTree(w, "mnt/disk/data/src")
		w.Symlink("data", w.Path("mnt/disk/data"))
	})
	searchOnly := fixture(func(w *tree) {
		w.Files("home/u", "site/old site/old.keep work/site/a.txt work/site/a.tmp work/site/in/b.bak work/site/in/b.txt")
		w.File("home/u/.rsync-filter", "- *.tmp\nP *.keep\n")
		w.File("home/u/work/site/in/.rsync-filter", "- *.bak\n")
		if harness.IsRoot() {
			w.At("home/u").Owner(4000, 4000).Mode(0o711)
		} else {
			w.At("home/u").Mode(0o111)
		}
	})
	unlistable := fresh.with(files("dst/")).with(func(w *tree) { w.At("src").Mode(0o311) })
	readOnly := fixture(func(w *tree) {
		w.Files("src", "ro/f ro/in/g")
		w.Symlink("src/ro/l", "f")
		w.At("src/ro/f").Mode(0o444)
		w.At("src/ro/in").Mode(0o555)
		w.At("src/ro").Mode(0o555)
	})
	refill := fixture(func(w *tree) {
		w.At("src/ro").Mode(0o755)
		w.Files("src/ro", "new")
		w.File("src/ro/f", "changed").Mode(0o444)
		w.Remove("src/ro/l")
		w.At("src/ro").Mode(0o555)
	})
	leaving := fresh.with(files("out/ dst/")).with(symlink("dst/sub", "../out"))
	sudo := file("bin/sudo", "exec \"$@\"\n")
	const sideDirs = "-ai --delete --backup-dir=$W/side/old --temp-dir=$W/side/tmp --partial-dir=$W/side/part --log-file=$W/side/run.log"
	const ansible = "--delay-updates -F --compress --archive '--rsh=ssh -S none -o StrictHostKeyChecking=no' '--out-format=<<CHANGED>>%i %n%L'"
	const snapshot = "-a --delete --numeric-ids --relative --delete-excluded --exclude=*.o -ii --stats --log-file=run.log "
	return append(savedListCases(),
		run("snapshots", fresh.with(files("snaps/")), "-a S:src/ D:snaps/monday/").
			then(func(w *tree) { w.File("src/a.txt", "changed"); w.At("src/b.c").Mode(0o600) }, "-ai --link-dest=../monday S:src/ D:snaps/tuesday/").both(),
		run("below-symlink", dataLink, "-ai S:$W/data/src/ D:$W/data/dst/").twice().both(),
		run("search-only-parent", searchOnly, "-aiF --delete S:$W/home/u/work/site/ D:$W/home/u/site/").twice().user(),
		run("unlistable-parent", unlistable, "-ai S:src/sub S:src/a.txt D:dst/").user(),
		run("file-over-file", files("one.txt existing.txt sibling"), "-ai S:one.txt D:existing.txt").both(),
		run("file-to-new-name", files("one.txt sibling"), "-ai S:one.txt D:new-name.txt").twice().both(),
		run("side-dirs", stale.with(files("side/tmp/ side/part/")), sideDirs).both(),
		run("side-dirs-other-filesystem", stale.with(func(w *tree) { w.Mount("side", 1<<20); w.Files("side", "tmp/ part/") }),
			sideDirs+" --exclude=/link").root(),
		run("list-from-pipe", fresh, "-ai --exclude-from=/dev/stdin").input("*.txt\n"),
		run("list-from-descriptor", fresh, "-ai --exclude-from=/dev/fd/0").input("*.txt\n"),
		run("files-from-stdin", fresh, "-ai --files-from=-").input("a.txt\nsub/deep/d.o\n").both(),
		run("keep-dirlinks-leaving", leaving, "-aK").exit(23).says("sub"),
		run("keep-dirlinks-leaving-allowed", leaving, "-aKi --insecure-links -M--insecure-links").then(nil, "-aK --insecure-links -M--insecure-links").except(`^"out" dir`),
		run("everything-kept", devices.with(withACLs).with(attributed).with(owned).with(hardLinked), "-aHAX").then(nil, "-aHAXi").root(),
		run("read-only-dirs", readOnly, "-ai").then(refill, "-ai --delete").user(),
		run("read-only-dirs-without-perms", readOnly, "-rli").then(refill, "-rli --delete").exit(0, 23).user(),
		run("ansible", stale, ansible).twice(),
		run("ansible-sudo", stale.with(sudo), ansible+" '--rsync-path=sh bin/sudo rsync'").remote(),
		run("rsnapshot", fresh, snapshot+"S:$W/./src D:daily.1/").then(file("src/a.txt", "changed"), snapshot+"--link-dest=$W/daily.1 S:$W/./src D:daily.0/"),
		run("lsyncd", stale, "-rlts --delete --force --from0 --include-from=- --exclude=*").input("/a.txt\x00/sub/\x00/sub/extra.o\x00/gone/***\x00"),
		run("lines-before-from0", stale, "-ai --exclude-from=- --from0").input("a.txt\nsub\n"),
		run("empty-exclude", fresh, "-ai --exclude= --include="),
		run("underscore-rule", stale, "-ai --delete --filter=protect_extra"),
		run("packed-letters", stale, "-prltvHSB8192"),
		run("no-o", owned, "-ai --no-o").root(),
		run("options-last", stale, "S:src/ -a D:dst/ -i --delete"),
		run("password-env-unused", fresh, "-ai").withEnv("RSYNC_PASSWORD=unused"),
	)
}

// savedListCases give each kind of list in each form that an editor may save.
func savedListCases() []*diffCase {
	crlf := func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") }
	wide := func(order binary.AppendByteOrder) func(string) string {
		return func(s string) string {
			var out []byte
			for _, unit := range utf16.Encode([]rune("\ufeff" + crlf(s))) {
				out = order.AppendUint16(out, unit)
			}
			return string(out)
		}
	}
	forms := []struct {
		name        string
		save        func(string) string
		beyondRsync bool
	}{
		{"crlf", crlf, false},
		{"untidy", func(s string) string { return "\n" + strings.TrimSpace(strings.ReplaceAll(s, "\n", "\n\n")) }, false},
		{"bom", func(s string) string { return "\ufeff" + s }, true},
		{"utf16le", wide(binary.LittleEndian), true},
		{"utf16be", wide(binary.BigEndian), true},
	}
	source := fresh.with(files("src/caf\u00e9"))
	var cases []*diffCase
	for _, list := range []struct{ name, text, options string }{
		{"exclude-from", "a.txt\ncaf\u00e9\ndeep\n", "--exclude-from=lists/l"},
		{"include-from", "a.txt\ncaf\u00e9\nzero\n", "--include-from=lists/l --exclude=*"},
		{"merge", "- a.txt\n- caf\u00e9\n- deep\n", "-f '. lists/l'"},
		{"files-from", "a.txt\ncaf\u00e9\nz/last\n", "--files-from=lists/l"},
	} {
		for _, form := range forms {
			c := run("saved-"+list.name+"-"+form.name, source.with(file("lists/l", form.save(list.text))), "-ai "+list.options)
			if form.beyondRsync {
				c.like(source.with(file("lists/l", list.text)))
			}
			cases = append(cases, c)
		}
	}
	for _, form := range forms {
		const rules, line = "- a.txt\n- zero\n", "-ai -f ':e l' S:lists/ D:dst/"
		inside := files("lists/a.txt lists/zero lists/kept")
		c := run("saved-dir-merge-"+form.name, inside.with(file("lists/l", form.save(rules))), line)
		if form.beyondRsync {
			c.like(inside.with(file("lists/l", rules))).only(harness.Local, harness.Push)
		}
		cases = append(cases, c)
	}
	return cases
}
