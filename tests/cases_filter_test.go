package tests

func filterCases() []*diffCase {
	project := files("src/a.c src/a.o src/B.C src/core src/x1 src/st*r src/doc/a.txt src/doc/tmp/t src/tmp " +
		"src/lib/b.c src/lib/b.o src/lib/doc/n.txt src/lib/sub/c.c src/lib/sub/c.o " +
		"dst/old.o dst/old.c dst/lib/old.o dst/lib/old.c dst/gone/keep.o dst/gone/x")
	filtered := func(name, options string) *diffCase { return run(name, project, "-ai "+options) }
	merged := func(name, path, rules, options string) *diffCase {
		return run(name, project.with(file(path, rules)), "-ai "+options)
	}
	perDir := project.with(func(w *tree) {
		w.File("src/.rsync-filter", "- *.o\n- /tmp\n")
		w.File("src/lib/.rsync-filter", "+ b.o\n- /b.c\n- doc/\n")
		w.File("src/lib/sub/.rsync-filter", "!\n- c.c\n")
	})
	cvs := project.with(files("src/.git/HEAD src/CVS/Root src/f~ src/f.bak src/#x src/lib/x1 dst/gone/f.bak")).with(func(w *tree) {
		w.File("src/.cvsignore", "x1 *.txt\n")
		w.File("src/lib/.cvsignore", "b.c\n")
		w.File("home/.cvsignore", "tmp\n")
	})
	return []*diffCase{
		filtered("exclude", "--exclude=*.o --exclude core"),
		filtered("exclude-anchored", "--exclude=/doc --exclude=/lib/*.c"),
		filtered("exclude-anchored-by-name", "--exclude=/doc --exclude=/src/lib S:src D:dst"),
		filtered("exclude-anchored-relative", "-R --exclude=/src/lib/sub --exclude=/doc S:src/lib D:dst"),
		filtered("exclude-directories", "--exclude=tmp/"),
		filtered("exclude-inner-slash", "--exclude=sub/c.c --exclude=doc/*.txt"),
		filtered("exclude-double-star", "--exclude=lib/**.o --exclude=**/tmp --exclude=/**/n.txt"),
		filtered("exclude-triple-star", "--include=/lib/*** --exclude=*"),
		filtered("exclude-classes", "--exclude=[[:upper:]].* --exclude=x[0-9] --exclude=[!a].o --exclude=cor?"),
		filtered("exclude-escaped", `--exclude=st\*r --exclude=[ --exclude=a\.c`),
		filtered("exclude-prefixed", "'--exclude=+ a.o' '--include=- a.c' --exclude=*.o"),
		filtered("exclude-clear", "--exclude=*.c --exclude=! --exclude=*.o"),
		filtered("exclude-source-argument", "--exclude=a.c --exclude=lib S:src/a.c S:src/lib S:src/a.o D:dst/"),
		filtered("exclude-protects", "--delete --exclude=*.o"),
		filtered("include", "--include=*/ --include=*.c --exclude=*"),
		filtered("include-needs-parents", "--include=/lib/sub/c.c --include=/a.c --exclude=*"),
		merged("exclude-from", "rules", "# note\n; note\n\n*.o\n+ core\nc*\n", "--exclude-from=rules"),
		merged("include-from", "rules", "*/\n- b.c\n*.c\n", "--include-from=rules --exclude=*"),
		filtered("exclude-from-stdin", "--exclude-from=-").input("*.o\n/doc\n"),
		merged("exclude-from-nul", "rules", "*.o\x00/doc\x00", "-0 --exclude-from=rules"),
		filtered("exclude-from-missing", "--exclude-from=nothing").exit(11),
		filtered("filter-long-names", "'--filter=include a.o' '--filter=exclude *.o' '--filter=exclude,! *[ac-z]' --delete"),
		filtered("filter-short", "-f '+ b.o' -f -_*.o"),
		filtered("filter-negated", "-f '-! */'"),
		filtered("filter-absolute", "-f '-/ $W/src/lib/sub' -f '-/ src/a.c'"),
		filtered("filter-hide", "--delete -f 'S b.o' -f 'H *.o'"),
		filtered("filter-hide-long", "--delete -f 'show b.o' -f 'hide *.o'"),
		filtered("filter-protect", "--delete -f 'R lib/*.o' -f 'P *.o'"),
		filtered("filter-protect-long", "--delete -f 'risk lib/*.o' -f 'protect *.o'"),
		filtered("filter-sides", "--delete -f '-s *.o' -f '-r *.c'"),
		filtered("filter-perishable", "--delete -f '-p *.o'"),
		filtered("filter-clear", "-f '- *.c' -f clear -f '- *.o'"),
		filtered("filter-old-protocol", "--delete --protocol=28 --include=a.o --exclude=*.o").except("deleting"),
		filtered("filter-unknown-rule", "-f 'what *.o'").exit(1),
		filtered("filter-bad-modifier", "-f '-z *.o'").exit(1),
		filtered("filter-no-pattern", "-f -").exit(1),
		merged("merge", "rules", "+ a.o\n- *.o\nP old.c\n", "--delete -f 'merge rules'"),
		merged("merge-excludes", "rules", "*.o\n+ a.c\n", "-f '.- rules'"),
		merged("merge-includes", "rules", "*/\n*.c\n", "-f '.+ rules' -f '- *'"),
		merged("merge-words", "rules", "*.o core\n  tmp\n", "-f '.w- rules'"),
		merged("merge-sender-side", "rules", "- *.o\n", "--delete -f '.s rules'"),
		run("merge-nested", project.with(file("one", ". more/two\n- core\n")).with(file("more/two", "- *.o\n")), "-ai -f '. one'"),
		filtered("merge-stdin", "-f '. -'").input("- *.o\n"),
		filtered("merge-missing", "-f '. nothing'").exit(11),
		run("dir-merge", perDir, "-aiF").both(),
		run("dir-merge-twice", perDir, "-aiFF"),
		run("dir-merge-delete", perDir.with(file("dst/lib/.rsync-filter", "- old.c\n")), "-aiF --delete"),
		run("dir-merge-delete-after", perDir, "-aiF --delete-after"),
		run("dir-merge-delete-excluded", perDir, "-aiF --delete-excluded"),
		run("dir-merge-not-inherited", perDir, "-ai -f ':n .rsync-filter'"),
		run("dir-merge-self-excluded", perDir, "-ai -f 'dir-merge,e .rsync-filter'"),
		run("dir-merge-position", perDir, "-ai -f '+ a.o' -f ': .rsync-filter' -f '- b.o'"),
		run("dir-merge-parents", perDir, "-aiF S:src/lib/ D:dst/"),
		run("dir-merge-parents-relative", perDir, "-aiRF S:src/lib/sub D:dst/"),
		run("dir-merge-from-above", perDir, "-ai -f ': ../.rsync-filter' S:src/lib/ D:dst/"),
		merged("dir-merge-words", "src/lib/.skip", "b.c c.o\n", "-f ':w- .skip'"),
		run("dir-merge-adds-dir-merge", project.with(file("src/.one", ": .two\n")).with(file("src/lib/.two", "- *.c\n")), "-ai -f ': .one'"),
		run("dir-merge-merges-outside", project.with(func(w *tree) {
			w.File("shared/rules", "- *.o\n")
			w.File("src/lib/.rsync-filter", ". "+w.Path("shared/rules")+"\n")
		}), "-aiFF"),
		run("dir-merge-unreadable-dir", perDir.with(func(w *tree) { w.Dir("src/doc").Mode(0) }), "-aiFC").exit(23).user(),
		run("dir-merge-unreadable-file", perDir.with(func(w *tree) { w.At("src/lib/.rsync-filter").Mode(0) }), "-aiFF").user(),
		run("dir-merge-unreadable-above", perDir.with(func(w *tree) { w.At("src/.rsync-filter").Mode(0) }), "-aiF S:src/lib/ D:dst/").user(),
		run("dir-merge-unreadable-at-receiver", perDir.with(func(w *tree) { w.File("dst/.cvsignore", "old.c\n").Mode(0) }), "-aiC --delete").user(),
		run("dir-merge-link-loop", project.with(symlink("src/.rsync-filter", ".rsync-filter")), "-aiF"),
		merged("dir-merge-bad-rule", "src/.rsync-filter", "bad rule\n", "-F").exit(12).says("Unknown filter rule").pull(),
		run("server-reads-own-lists", project.with(file("one", ". two\n")).with(file("two", "- *.o\n")).with(file("three", "core\n")),
			"-ai --delete -M--filter=._one -M--exclude-from=three"),
		filtered("debug-filter-rules", "--debug=filter2 --exclude=x -f 'P y' -f '+! z ' S:src/a.c D:dst/").local(),
		run("cvs-exclude", cvs, "-aiC"),
		run("cvs-exclude-delete", cvs, "-ai --cvs-exclude --delete"),
		run("cvs-exclude-delete-excluded", cvs.with(files("dst/left.o")), "-aiC --delete-excluded").pull(),
		run("cvs-exclude-env", cvs, "-aiC --include=core").withEnv("CVSIGNORE=*.C a.c"),
		run("cvs-filter-rules", cvs, "-ai -f :C -f '+ a.o' -f -C"),
		run("xattr-filter", attributed, "-aXi -f '-x user.long'"),
		run("xattr-filter-negated", attributed, "-aXi -f '-x! user.one'"),
		run("xattr-filter-receiver", attributed.with(func(w *tree) { w.File("dst/a.txt", "a.txt\n").Xattr("user.keep", "1").Xattr("user.drop", "1") }),
			"-aXi -f '-xr user.keep'"),
	}
}
