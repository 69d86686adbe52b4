package tests

import (
	"strings"

	"gorsync/tests/internal/harness"
)

func selectCases() []*diffCase {
	listed := func(name, list, options string) *diffCase {
		return run(name, stale.with(file("list", list)), "--files-from=list "+options)
	}
	sized := fixture(func(w *tree) {
		for name, size := range map[string]int{"0": 0, "999": 999, "1000": 1000, "1023": 1023, "1024": 1024, "1025": 1025, "d/1536": 1536, "d/2000": 2000} {
			w.File("src/"+name, strings.Repeat("x", size))
		}
		w.File("dst/d/2000", "old")
	})
	mounted := fresh.with(func(w *tree) {
		w.Mount("src/sub/mnt", 1<<20)
		w.Files("src/sub/mnt", "in dir/deep")
	})
	mountedDst := stale.with(func(w *tree) {
		w.Mount("dst/gone/mnt", 1<<20)
		w.Mount("dst/empty", 1<<20)
		w.Files("dst", "gone/mnt/in empty/in")
	})
	hollow := fresh.with(files("src/e/f/g/ src/only/x.o src/only/in/y.o dst/e/old dst/only/old.o"))
	return []*diffCase{
		listed("files-from", "a.txt\nsub/deep/d.o\nz\nlink\n", "-ai").both(),
		listed("files-from-recursive", "z\nsub/deep\n", "-ari --delete"),
		listed("files-from-dir-slash", "sub/\n.\n", "-ai"),
		listed("files-from-no-relative", "sub/deep/d.o\nz/last\n", "-ai --no-R"),
		listed("files-from-no-implied-dirs", "z/last\n", "-ai --no-implied-dirs"),
		listed("files-from-forms", "/a.txt\n./b.c\n\nsub/./deep/d.o\nz//last\na.txt\n", "-ai"),
		// In a pull, rsync rejects "sub/../a.txt", and a source "dir/..", as not requested.
		listed("files-from-dot-dot", "../list\nsub/../a.txt\n", "-ai").exit(23).only(harness.Local, harness.Push),
		listed("files-from-missing-name", "a.txt\nnothing\n", "-ai").exit(23),
		listed("files-from-delete-missing", "a.txt\nextra\nsub/extra.o\n", "-ai --delete-missing-args"),
		listed("files-from-excluded", "a.txt\nb.c\nsub/c.txt\n", "-ai --exclude=*.txt"),
		listed("files-from-all-excluded", "z/last\nsub/deep/\n", "-ai --exclude=last --exclude=deep"),
		listed("files-from-comments", "# note\n; note\na.txt\n", "-ai").only(harness.Local, harness.Push),
		listed("files-from-empty", "", "-av"),
		listed("files-from-nul", "a.txt\x00z/last\x00", "-ai --from0"),
		listed("files-from-two-sources", "a.txt\n", "-a S:src S:src D:dst").exit(1).says("error"),
		run("files-from-odd-names", oddNames.with(file("list", "new\nline\x00latin\xe9\x00st*r?[x]\x00 lead\x00")), "-ai0 --files-from=list"),
		run("files-from-through-symlink", linky.with(file("list", "to-dir/g\nout-dir/in\n")), "-ai --files-from=list").exit(0, 23),
		run("files-from-remote", stale.with(file("list", "a.txt\nz/last\n")), "-ai --files-from=:list").remote(),
		run("files-from-remote-host", stale.with(file("list", "a.txt\x00z/last\x00")), "-ai0 --files-from=localhost:$W/list").remote(),
		run("files-from-missing-list", fresh, "-a --files-from=nothing").exit(1),
		run("max-size", sized, "-ai --max-size=1k --delete"),
		run("max-size-units", sized, "-ai --max-size=1KB").then(nil, "-ai --max-size=1KiB-1").then(nil, "-ai --max-size=1.5k"),
		run("max-size-zero", sized, "-ai --max-size=0"),
		run("min-size", sized, "-ai --min-size=1k+1"),
		run("size-range-explained", sized, "-ai --min-size=1000 --max-size=1024 --info=skip"),
		run("update", stale, "-aui"),
		run("update-explained", stale, "-a --update -v --info=skip"),
		run("update-retyped", retyped.with(func(w *tree) { w.At("dst/link-to-file").Age(-day); w.At("dst/file-to-link").Age(-day) }), "-aui"),
		run("existing", stale, "-ai --existing"),
		run("existing-explained", stale, "-ai --ignore-non-existing --info=skip"),
		run("ignore-existing", stale, "-ai --ignore-existing"),
		run("ignore-existing-explained", stale, "-aci --ignore-existing --info=skip2"),
		run("ignore-existing-retyped", retyped, "-ai --ignore-existing --info=skip2 --exclude=in"),
		run("existing-only-deletes", stale, "-ai --existing --ignore-existing --delete"),
		run("prune-empty-dirs", hollow, "-aim --exclude=*.o"),
		run("prune-empty-dirs-delete", hollow, "-ai --prune-empty-dirs --delete --exclude=*.o"),
		run("prune-empty-dirs-protected", hollow, "-aim -f 'P empty/' -f 'H *.o'"),
		run("one-file-system", mounted, "-aix").root(),
		run("one-file-system-twice", mounted, "-ai --one-file-system -x --info=mount").root(),
		run("one-file-system-off", mounted, "-ai").root(),
		run("one-file-system-named", mounted, "-aix S:src/sub S:src/sub/mnt D:dst").root(),
		run("one-file-system-copy-links", mounted.with(symlink("src/via", "sub/mnt/dir")), "-aixL").root(),
		run("one-file-system-delete", mountedDst, "-aix --delete").root(),
		run("delete-in-submount", synced.with(func(w *tree) { w.Mount("dst/z", 1<<20); w.Files("dst/z", "last extra") }), "-ai --delete").root(),
		run("list-only", specials, "-a --list-only"),
		run("list-implied", fresh, "S:src/"),
		run("list-by-name", fresh, "S:src"),
		run("list-recursive", modes, "-r S:src"),
		run("list-several", fresh, "-l --list-only S:src/link S:src/sub/ D:dst"),
		run("list-human", edited, "-h S:src/").then(nil, "-hh S:src/").then(nil, "--no-h S:src/"),
		run("list-verbose", fresh, "-av S:src/"),
		run("list-devices", devices, "-a S:src/").root(),
		run("list-odd-names", oddNames, "-a S:src/"),
		run("list-atimes", files("src/f"), "-U S:src/f"),
		run("list-time-zone", fresh, "S:src/").withEnv("TZ=XXX-5:30"),
		run("list-missing", none, "S:nothing").exit(23).says("link_stat"),
	}
}
