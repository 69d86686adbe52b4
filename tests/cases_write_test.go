package tests

import (
	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

// growing holds logs whose copies are shorter, longer, and wrong at the start.
var growing fixture = func(w *tree) {
	log := harness.Text(1, 50_000)
	for name, old := range map[string]string{"shorter": log[:20_000], "equal": log, "longer": log + "x", "wrong": "X" + log[1:20_000]} {
		w.File("src/"+name, log)
		w.File("dst/"+name, old).Age(day)
	}
	w.File("src/new", log)
}

func writeCases() []*diffCase {
	interrupted := fresh.with(func(w *tree) { w.File("dst/sub/.part/data", harness.Text(1, 5000)) })
	linkedCopy := edited.with(func(w *tree) { w.Link("other", "dst/inserted") })
	zeros := string(make([]byte, 3000))
	// The test's own node of the driver behind /dev/null.
	sink := func(name string) fixture { return func(w *tree) { w.Special(name, unix.S_IFCHR, 1, 3) } }
	return []*diffCase{
		run("replace-breaks-links", linkedCopy, "-ai"),
		run("inplace", linkedCopy, "-ai --inplace").both(),
		run("inplace-shared", files("src/a/f src/b/long-name dst/a/f").with(func(w *tree) {
			w.File("src/a/f", harness.Random(1, 200_000))
			w.Link("dst/b/long-name", "dst/a/f")
		}), "-a --inplace"),
		run("inplace-delta", linkedCopy, "-a --inplace --no-W --stats"),
		run("inplace-retyped", retyped, "-ai --inplace"),
		run("inplace-read-only", edited.with(func(w *tree) { w.At("dst/cut").Mode(0o444) }), "-ai --inplace").exit(0, 23).user(),
		run("inplace-with-partial-dir", stale, "-a --inplace --partial-dir=p").exit(1),
		run("inplace-with-delay-updates", stale, "-a --inplace --delay-updates").exit(1),
		run("append", growing, "-ai --append --stats"),
		run("append-verify", growing, "-a --append-verify"),
		run("append-verify-redo", growing, "-av --append-verify S:src/wrong D:dst/"),
		run("append-verify-redo-item", growing.with(func(w *tree) { w.File("dst/wrong", "X") }), "-ai --append-verify S:src/wrong D:dst/"),
		// rsync fills the start of such a file with zeros, so only a basis of zeros gives the same tree.
		run("append-with-copy-dest", file("src/f", zeros+"end").with(file("prev/f", zeros)), "-ai --append --copy-dest=../prev"),
		run("append-with-fuzzy", file("src/f.2", zeros+"end").with(file("dst/f.1", zeros)), "-ay --append-verify"),
		run("append-old-protocol", growing, "-a --append --protocol=29"),
		run("append-with-whole-file", growing, "-aW --append").exit(1),
		run("partial", stale, "-ai --partial"),
		run("partial-dir-resumes", interrupted, "-ai --partial-dir=.part --no-W --stats").both(),
		run("partial-dir-whole-file", interrupted, "-aiW --partial-dir=.part"),
		run("partial-dir-protected", synced.with(files("dst/.part/other")), "-ai --partial-dir=.part --delete"),
		run("partial-dir-absolute", fresh.with(file("parts/data", harness.Text(1, 5000))), "-a --partial-dir=$W/parts --no-W --stats"),
		run("partial-dir-env", interrupted, "-a --partial --no-W --stats").withEnv("RSYNC_PARTIAL_DIR=.part"),
		run("partial-dir-env-alone", interrupted, "-a --no-W --stats").withEnv("RSYNC_PARTIAL_DIR=.part"),
		run("delay-updates", stale, "-ai --delay-updates --delete").both(),
		run("delay-updates-leftover", stale.with(files("dst/.~tmp~/a.txt")), "-ai --delay-updates"),
		run("delay-updates-partial-dir", stale, "-ai --delay-updates --partial-dir=.part"),
		run("delay-updates-absolute", stale, "-ai --delay-updates --partial-dir=$W/parts"),
		run("delay-updates-retyped", retyped, "-ai --delay-updates"),
		run("sparse", holey, "-aSi").holes(),
		run("sparse-off", holey, "-ai S:src/zeros S:src/dense D:dst/").holes(),
		run("sparse-delta", holey.with(file("dst/middle", harness.Random(2, 200_000))), "-ai --sparse --no-W").holes(),
		run("sparse-inplace", holey.with(file("dst/middle", harness.Random(2, 900_000))), "-aSiW --inplace").holes(),
		run("preallocate", edited, "-ai --preallocate"),
		run("preallocate-inplace", edited, "-ai --preallocate --inplace"),
		run("preallocate-sparse", holey, "-aSi --preallocate"),
		run("temp-dir", stale.with(files("tmp/")), "-ai --temp-dir=$W/tmp").both(),
		run("temp-dir-inside", stale.with(files("dst/tmp/")), "-ai -T tmp"),
		run("temp-dir-single-file", stale.with(files("tmp/")), "-ai -T $W/tmp S:src/a.txt D:dst/b.c"),
		run("temp-dir-missing-makes-nothing", stale, "-a -T none S:src D:dst/").exit(1, 12).says("temp-dir does not exist"),
		run("temp-dir-is-file", stale, "-a -T $W/dst/a.txt").exit(1, 12).says("The temp-dir is not a directory"),
		run("temp-dir-below-file", stale, "-a -T $W/dst/a.txt/tmp").exit(11, 12).says("Failed to stat temp-dir"),
		run("temp-dir-missing", stale, "-a -T $W/nothing").exit(1, 12).says("temp-dir does not exist"),
		run("fsync", stale, "-ai --fsync"),
		run("copy-devices", fresh.with(sink("src/dev")), "-ai --copy-devices").root().exit(0, 23),
		run("write-devices", fresh.with(sink("dst/a.txt")), "-ri --write-devices").root(),
		run("write-devices-single", fresh.with(sink("dev")), "-i --write-devices S:src/a.txt D:dev").root(),
		run("write-devices-off", fresh.with(sink("dst/a.txt")), "-ai --inplace").root(),
	}
}

func basisCases() []*diffCase {
	previous := fresh.with(func(w *tree) { staleTree(w, "prev") })
	twoPrevious := previous.with(func(w *tree) { plainTree(w, "best"); w.Remove("best/b.c") })
	renamed := fixture(func(w *tree) {
		w.File("src/d/report-2.txt", harness.Random(1, 20_000)+"more")
		w.File("dst/d/report-1.txt", harness.Random(1, 20_000)).Age(day)
		w.File("dst/d/report-1.pdf", harness.Random(2, 20_000)).Age(day)
		w.File("src/d/moved", harness.Random(3, 9000))
		w.File("dst/d/unlike-in-name", harness.Random(3, 9000))
	})
	cases := []*diffCase{
		run("link-dest-hard-links", hardLinked, "-aH S:src/ D:prev/").then(files("src/new"), "-aHi --link-dest=../prev"),
		run("link-dest-hard-links-joined", hardLinked, "-a S:src/ D:prev/").then(nil, "-aHi --link-dest=../prev"),
		run("link-dest-hard-links-dry-run", hardLinked, "-aH S:src/ D:prev/").then(files("dst/"), "-aHin --link-dest=../prev"),
		run("link-dest-ignore-times", previous, "-aIi --link-dest=../prev"),
		run("link-dest-without-perms", previous, "-rlti --link-dest=../prev"),
		run("link-dest-specials", devices, "-a S:src/ D:prev/").then(nil, "-aii --link-dest=../prev").root(),
		run("link-dest-owners", owned.with(func(w *tree) { plainTree(w, "prev") }), "-ai --link-dest=../prev").root(),
		run("link-dest-xattrs", attributed.with(func(w *tree) { plainTree(w, "prev") }), "-aXi --link-dest=../prev"),
		run("link-dest-acls", withACLs.with(func(w *tree) { plainTree(w, "prev") }), "-aAi --link-dest=../prev"),
		run("link-dest-single-file", twoPrevious.with(files("dst/")), "-aii --link-dest=../best S:src/a.txt D:dst/a.txt"),
		run("link-dest-by-name", fresh.with(func(w *tree) { plainTree(w, "prev/src") }), "-ai --link-dest=../prev S:src D:dst"),
		run("link-dest-is-source", fresh, "-ai --link-dest=$W/src"),
		run("link-dest-other-filesystem", fresh.with(func(w *tree) { w.Mount("prev", 1<<20); plainTree(w, "prev") }),
			"-ai --link-dest=../prev --exclude=link").root(),
		run("basis-kinds-mixed", previous, "-a --link-dest=../prev --copy-dest=../prev").exit(1),
		run("compare-dest-removes-sources", twoPrevious, "-ai --remove-source-files --compare-dest=../best"),
		run("copy-dest-explained", previous, "-a --copy-dest=../prev --info=copy,name"),
		run("fuzzy", renamed, "-ay --no-W --stats"),
		run("fuzzy-delete-after", renamed, "-ai --fuzzy --no-W --delete-after --stats"),
		run("fuzzy-single-file", renamed, "-ay --no-W --stats S:src/d/report-2.txt D:dst/d/"),
		run("fuzzy-twice", renamed.with(files("new/d/")), "-ayy --no-W --stats --compare-dest=../dst S:src/ D:new/"),
	}
	for _, kind := range []string{"compare-dest", "copy-dest", "link-dest"} {
		option := " --" + kind + "="
		cases = append(cases,
			run(kind, previous, "-ai"+option+"../prev").twice().both(),
			run(kind+"-all-items", previous, "-aii"+option+"$W/prev"),
			run(kind+"-checksum", previous, "-acv"+option+"../prev"),
			run(kind+"-delta", previous, "-a --no-W --stats"+option+"../prev"),
			run(kind+"-several", twoPrevious, "-ai"+option+"../prev"+option+"../best"),
			run(kind+"-over-stale", stale.with(func(w *tree) { plainTree(w, "prev") }), "-ai"+option+"../prev"),
			run(kind+"-dry-run", previous, "-ain"+option+"../prev"),
			run(kind+"-hard-links-changed", hardLinked, "-aH S:src/ D:prev/").then(func(w *tree) { w.At("src/a").WriteAt(0, "changed") }, "-aHi --no-i-r"+option+"../prev"),
			run(kind+"-without-times", previous.with(func(w *tree) { w.At("prev/sub").Mode(0o700) }), "-aii --no-t --size-only"+option+"../prev"),
			run(kind+"-without-dir-times", previous.with(func(w *tree) { w.At("prev/sub").Mode(0o700) }), "-ainOm"+option+"../prev"),
			run(kind+"-missing-dry-run", fresh, "-an"+option+"../nothing"+option+"inside"),
			run(kind+"-missing", fresh, "-ai"+option+"../nothing"),
		)
	}
	return cases
}
