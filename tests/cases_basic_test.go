package tests

import (
	"time"

	"gorsync/tests/internal/harness"
)

func basicCases() []*diffCase {
	large := func(w *tree) {
		data := harness.Random(1, 600_000)
		for i, name := range []string{"a", "b", "c", "d", "e", "f"} {
			w.File("src/"+name, name+data)
			if old := w.File("dst/"+name, name+data); i%2 == 1 {
				old.WriteAt(int64(i)*100_000, "edit").Age(0)
			}
		}
	}
	nearTimes := synced.with(func(w *tree) {
		w.At("dst/a.txt").Age(time.Second)
		w.At("dst/b.c").Age(-2 * time.Second)
		w.At("dst/zero").Age(3 * time.Second)
		w.At("dst/run.sh").Age(time.Millisecond)
		w.At("dst/sub").Age(time.Millisecond)
	})
	return []*diffCase{
		run("archive", fresh, "-a").both(),
		run("archive-verbose", fresh, "--archive --verbose").twice(),
		run("archive-update", stale, "-ai").twice().both(),
		run("archive-parts", specials, "--recursive --links --perms --times --group --owner --devices --specials -i"),
		run("archive-letters", stale, "-rlptgoDi"),
		run("archive-minus", stale, "-ai --no-perms --no-t --no-l --no-g --no-D"),
		run("negation-order", stale, "--no-r --no-p -ai --no-v"),
		run("no-recursive", fresh, "-ai --no-r"),
		run("no-options", fresh, "S:src/a.txt S:src/sub S:src/link D:dst/"),
		run("recursive", specials, "-ri").twice(),
		run("recursive-update", stale, "-rv"),
		run("inc-recursive", stale, "-ai --no-i-r --inc-recursive").then(files("src/n/o"), "-ai --i-r"),
		run("no-inc-recursive", stale, "-av --no-inc-recursive --delete"),
		run("dirs", fresh, "-dlti"),
		run("dirs-named", fresh, "--dirs -i S:src/sub S:src/z/ S:src/empty/. D:dst"),
		run("dirs-delete", stale, "-dlpti --delete"),
		run("old-dirs", fresh, "--old-dirs -lti").then(files("src/n/o"), "--old-d -lti"),
		run("dry-run", stale, "-ain --delete").both(),
		run("dry-run-new", fresh, "-av --dry-run"),
		run("dry-run-retyped", retyped, "-ain"),
		run("quiet", stale, "-avq --delete").then(nil, "-aIi --quiet"),
		run("quiet-error", fresh, "-ai --quiet S:src/ S:missing D:dst/").exit(23),
		run("checksum", stale, "-aci").twice(),
		run("checksum-on-all-cores", large, "-acii"),
		run("checksum-no-times", stale, "-rl --checksum -ii"),
		run("ignore-times", stale, "-aIi").then(nil, "-a --ignore-times -v"),
		run("size-only", stale, "-ai --size-only"),
		run("size-only-no-times", stale, "-ri --size-only"),
		run("modify-window", nearTimes, "-ai --modify-window=2"),
		run("modify-window-default", nearTimes, "-ai"),
		run("modify-window-nanoseconds", nearTimes, "-ai -@-1"),
		run("whole-file", edited, "-aW --stats"),
		run("whole-file-long", edited, "-a --whole-file --stats").remote(),
		run("no-whole-file", edited, "-a --no-whole-file --stats"),
		run("block-size", edited, "-a --no-W --block-size=1k --stats"),
		run("block-size-odd", edited, "-a --no-W -B 37 --stats"),
		run("block-size-large", edited, "-a --no-W -B131072 --stats"),
		run("large-file", file("src/f", harness.Random(1, 3<<20+1)), "-ai").
			then(func(w *tree) { w.At("src/f").WriteAt(1<<20, "changed") }, "-a --no-W --stats"),
		run("retype", retyped, "-ai").twice().both(),
		run("retype-verbose", retyped, "-av --delete"),
		run("retype-without-links", retyped, "-rti"),
		run("retype-blocked", blocked, "-ai").exit(23),
		run("odd-names", oddNames, "-ai").twice(),
		run("odd-names-c-locale", oddNames, "-av").withEnv("LC_ALL=C"),
		run("odd-names-deleted", oddNames.with(files("none/")), "-av --delete S:none/ D:src/"),
		run("sort-order", sorting, "-av"),
		run("sort-order-whole-list", sorting, "-av --no-i-r"),
		run("wide-tree", wide, "-ai").then(files("dst/d3/e3/extra dst/d6/extra"), "-ai --delete"),
		run("deep-tree", deep, "-ai").twice(),
		run("empty-source", files("src/"), "-av"),
		run("unreadable-file", fresh.with(func(w *tree) { w.At("src/b.c").Mode(0) }), "-ai").exit(23).user(),
		run("unreadable-file-checksum", stale.with(func(w *tree) { w.At("src/sub/c.txt").Mode(0) }), "-aci").exit(23).user(),
		run("unreadable-basis", edited.with(func(w *tree) { w.At("dst/same").Mode(0) }), "-ai --no-W").exit(0, 23).user(),
		run("unsearchable-source", fresh.with(func(w *tree) { w.At("src/z").Mode(0o444) }), "-ai").exit(23).user(),
		run("unwritable-destination", files("src/f src/d/g dst/").with(func(w *tree) { w.At("dst").Mode(0o555) }),
			"-ri S:src/f S:src/d D:dst/").exit(23).user().except(`^>f\++ f$`),
	}
}
