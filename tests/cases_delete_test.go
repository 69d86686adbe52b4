package tests

import "strings"

func deleteCases() []*diffCase {
	lockedSource := stale.with(func(w *tree) { w.At("src/empty").Mode(0) })
	readOnly := stale.with(func(w *tree) {
		for _, dir := range []string{"dst/gone/in", "dst/gone", "dst/sub/deep", "src/sub/deep"} {
			w.At(dir).Mode(0o555)
		}
	})
	// A list of what has gone from the source, whole directories included.
	departed := func(list string) fixture { return stale.with(file("list", list)) }
	cases := []*diffCase{
		run("delete", stale, "-av --delete").twice().both(),
		run("del", stale, "-ai --del"),
		run("delete-silent", stale, "-a --delete"),
		run("delete-by-name", fresh.with(files("dst/sibling dst/src/extra dst/src/sub/extra")), "-ai --delete S:src D:dst"),
		run("delete-files-only", stale, "-ai --delete S:src/a.txt S:src/b.c D:dst"),
		run("delete-spares-link-target", stale.with(files("out/keep")).with(symlink("dst/away", "../out")), "-ai --delete"),
		run("delete-stats", stale, "-a --delete --stats"),
		run("delete-read-only-dirs", readOnly, "-ai --delete").user(),
		// When the deletion fails, rsync leaves the directory with mode 200.
		run("delete-unreadable-dir", stale.with(func(w *tree) { w.At("dst/gone/in").Mode(0) }), "-ai --delete").exit(0, 23).user().except(`^"dst/gone/in" dir|^cannot delete non-empty`),
		run("delete-warns-in-new-directory", fresh.with(func(w *tree) { w.At("src/sub").Mode(0o444) }), "-ai --delete").exit(23).user(),
		run("delete-excluded", stale, "-ai --delete-excluded --exclude=*.o --exclude=/a.txt"),
		run("delete-excluded-protected", stale, "-ai --delete-excluded --exclude=*.o -f 'P extra.o' -f '-r two'"),
		run("delete-stopped-by-error", lockedSource, "-ai --delete --no-i-r").exit(23).user(),
		run("delete-stopped-by-missing-source", stale, "-ai --delete S:src/ S:nothing D:dst").exit(23),
		run("ignore-errors", lockedSource, "-ai --delete --ignore-errors").exit(23).user(),
		run("delete-needs-recursion", stale, "--delete").exit(1),
		run("delete-two-timings", stale, "-a --delete-before --delete-after").exit(1),
		run("max-delete", stale, "-ai --delete --max-delete=3").exit(25),
		run("max-delete-zero", stale, "-ai --delete --max-delete=0").exit(25),
		run("max-delete-negative", stale, "-ai --delete-after --max-delete=-1").exit(25),
		run("max-delete-enough", stale, "-ai --delete --max-delete=8"),
		run("force", blocked, "-ai --force"),
		run("force-by-delete", blocked, "-av --delete"),
		run("force-excluded", blocked, "-ai --force --exclude=deep").exit(0, 23),
		run("force-excluded-by-wire", blocked, "-ai --force --no-W --exclude=deep").exit(23).local(),
		run("force-protected", blocked, "-ai --force --delete -f 'P deep'").exit(23),
		run("missing-with-parent", departed("a.txt\ngone/in/two\ngone/one\nnever/x\n"), "-ai --files-from=list --delete-missing-args").exit(24),
		run("missing-with-parent-listed", departed("gone/in\ngone/in/two\n"), "-ai --files-from=list --delete-missing-args").exit(24),
		run("missing-with-parent-recursive", departed("a.txt\ngone/one\n"), "-air --files-from=list --delete-missing-args").exit(24),
		run("remove-source-files", specials, "-ai --remove-source-files").both(),
		run("remove-source-files-up-to-date", stale, "-ai --remove-source-files --info=remove"),
		run("remove-source-files-skipped", stale, "-aui --remove-source-files --exclude=*.o --max-size=1k"),
		run("remove-source-files-dry-run", stale, "-ain --remove-source-files"),
		run("remove-source-files-single", fresh, "-ai --remove-source-files S:src/a.txt D:moved"),
		run("remove-source-files-hard-links", hardLinked, "-aH --remove-source-files"),
		run("remove-source-files-delayed", stale, "-ai --remove-source-files --delay-updates"),
		run("remove-source-files-onto-itself", fresh, "-a --remove-source-files S:src/a.txt D:src/").exit(0, 23).local(),
		run("remove-source-files-read-only", fresh.with(func(w *tree) { w.At("src/z").Mode(0o555) }), "-ai --remove-source-files").exit(23).user(),
	}
	for _, timing := range []string{"before", "during", "delay", "after"} {
		name := "delete-" + timing
		cases = append(cases,
			run(name, stale, "-ai --"+name),
			run(name+"-dry-run", stale, "-avn --"+name),
			run(name+"-filtered", stale, "-av --exclude=two --exclude=*.o --"+name),
			run(name+"-retyped", blocked, "-ai --"+name),
		)
	}
	return append(cases,
		run("delete-before-comes-first", stale, "-ai --delete-before").ordered().pull(),
		run("delete-after-comes-last", stale, "-ai --delete-after").ordered().pull(),
	)
}

func backupCases() []*diffCase {
	long := strings.Repeat("n", 255)
	return []*diffCase{
		run("backup", stale, "-abi").then(file("src/a.txt", "again\n"), "-a --backup -i").both(),
		run("backup-delete-dry-run", stale, "-abn --delete --info=backup,del"),
		run("backup-delete", stale.with(files("dst/old~")), "-abi --delete"),
		run("backup-delete-excluded", stale.with(files("dst/old~")), "-abi --delete-excluded --exclude=*.o"),
		run("backup-explained", stale, "-ab --info=backup"),
		run("backup-dir-xattrs", func(w *tree) {
			w.File("src/x/f", "new")
			w.Files("dst", "x/f gone/f")
			for _, dir := range []string{"src/x", "dst/x", "dst/gone"} {
				w.At(dir).Xattr("user.k", "v").ACL("u::7,u:5:4,g::5,m::5,o::5")
			}
		}, "-aAXb --delete --backup-dir=../old"),
		run("backup-dir-is-file", stale.with(files("old")), "-abi --delete --backup-dir=../old/").exit(1, 12).says("The backup-dir is not a directory: ../old\n"),
		run("backup-dir-below-file", stale, "-abi --delete --backup-dir=a.txt/old").exit(11, 12).says("Failed to stat a.txt/old: Not a directory\n"),
		run("backup-dir-is-destination", synced.with(files("dst/extra")), "-abi --delete --backup-dir=../dst"),
		run("backup-retyped", retyped, "-abi"),
		run("backup-over-directory", stale.with(files("dst/a.txt~/in/f dst/a.txt~/g")), "-abi"),
		run("backup-over-directory-single", stale.with(files("dst/a.txt~/in/f")), "-abv S:src/a.txt D:dst/"),
		run("backup-of-others-over-directory", stale.with(files("dst/link~/f dst/extra~/f")), "-abi --delete"),
		run("backup-over-protected", stale.with(files("dst/a.txt~/f")), "-ab -f 'P f' --delete S:src/a.txt D:dst/").exit(11, 12).says("could not make way for backup").except(`^"dst" dir`),
		run("backup-name-too-long", files("src/"+long).with(file("dst/"+long, "old")), "-ab").exit(11, 12).says("File name too long"),
		run("backup-unsafe-links", stale.with(symlink("dst/link", "/away")).with(symlink("dst/sub/up", "../../away")), "-abi --safe-links --delete"),
		run("backup-dry-run", stale, "-abin --delete --backup-dir=../old"),
		run("backup-inplace", edited, "-ab --inplace --no-W --stats"),
		run("backup-delay-updates", stale, "-abi --delay-updates"),
		run("backup-hard-links", stale.with(func(w *tree) { w.Link("other", "dst/a.txt") }), "-abi"),
		run("suffix", stale, "-abi --suffix=.old --delete-after"),
		run("suffix-with-slash", stale, "-ab --suffix=a/b").exit(1),
		run("suffix-empty", stale, "-ab --suffix=").exit(1),
		run("backup-dir", stale, "-ai --delete --backup-dir=../old").both(),
		run("backup-dir-inside", stale, "-ai --delete --backup-dir=.old --exclude=/.old"),
		run("backup-dir-inside-deep", synced.with(file("src/sub/deep/d.o", "changed")), "-a --no-i-r --delete-after --backup-dir=z/old --exclude=old"),
		run("backup-dir-absolute", stale, "-abi --delete --backup-dir=$W/old/new --suffix=.1 --info=backup"),
		run("backup-dir-occupied", stale.with(files("old/a.txt old/sub old/b.c/")), "-ai --delete --backup-dir=../old"),
		run("backup-dir-over-directory", stale.with(files("old/b.c/in/f")), "-ai --backup-dir=../old"),
		run("backup-dir-retyped", retyped, "-ai --backup-dir=../old"),
		run("backup-dir-forced", blocked, "-ai --force --backup-dir=../old"),
		run("backup-dir-attributes", stale.with(func(w *tree) {
			w.At("dst/sub").Owner(1, 2).Xattr("user.dir", "1").ACL("u::7,u:2:7,g::5,m::7,o::0")
			w.At("dst/sub/data").Owner(2, 1).Xattr("user.file", "2")
		}), "-aAXi --delete --backup-dir=../old").root(),
	}
}
