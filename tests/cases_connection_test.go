package tests

import "gorsync/tests/internal/harness"

func connectionCases() []*diffCase {
	// shell.log records what the remote shell was asked to run.
	const logShell = "TEST_SHELL_LOG=$W/shell.log"
	spaced := files("'src/two words' src/one src/two")
	accented := files("src/caf\u00e9/\u00fcber src/plain").with(symlink("src/link", "caf\u00e9"))
	latin := files("src/caf\xe9/\xfcber src/plain")
	cases := []*diffCase{
		run("rsh", fresh, "-ai -e 'ssh -p 22 -o \"A b\"'").withEnv(logShell).remote(),
		run("rsh-long", fresh, "-ai --rsh=ssh").withEnv(logShell, "RSYNC_RSH=false").remote(),
		run("rsh-env", fresh, "-ai").withEnv(logShell, "RSYNC_RSH=ssh -x").remote(),
		run("rsh-user", fresh, "-ai S:src/ someone@localhost:dst/").withEnv(logShell).push(),
		run("rsh-user-given", fresh, "-ai -e 'ssh -l other' someone@localhost:src/ D:dst/").withEnv(logShell).pull(),
		run("rsh-ipv6-address", fresh, "-ai [::1]:src/ D:dst/").withEnv(logShell).pull(),
		run("rsh-missing", fresh, "-a -e ./nothing").exit(12, 14).says("Failed to exec").remote(),
		run("rsh-fails", fresh, "-a -e false").exit(1, 12).says("error").remote(),
		run("rsh-noisy", fresh, "-a '--rsync-path=echo welcome; rsync'").exit(2).says("is your shell clean").remote(),
		run("rsync-path", fresh, "-ai '--rsync-path=cd src && rsync' S:sub/ D:dst/").withEnv(logShell).pull(),
		run("rsync-path-missing", fresh, "-a --rsync-path=./nothing").exit(12, 127).says("not found").remote(),
		run("ipv4", fresh, "-a -4").then(nil, "-a --ipv4").withEnv(logShell).remote(),
		run("ipv6", fresh, "-a -6").then(nil, "-a --ipv6").withEnv(logShell).remote(),
		run("blocking-io", edited, "-ai --blocking-io").then(nil, "-aIi --no-blocking-io"),
		run("server-arguments", stale.with(files("prev/ tmp/")), "-aHAXSxuzvi --delete-after --max-delete=50 --max-size=1m --partial --numeric-ids "+
			"--link-dest=../prev -T $W/tmp --timeout=60 --safe-links -B 800 --backup-dir=../old").withEnv(logShell).remote(),
		run("remote-option", stale, "-ai -M--size-only").then(nil, "-ai --remote-option=--ignore-times").withEnv(logShell),
		run("remote-option-without-dash", fresh, "-a -M size-only").exit(1),
		run("remote-option-unknown", fresh, "-a -M--no-such-option").exit(1, 12).says("unknown option").remote(),
		run("secluded-args", spaced, "-ais 'S:src/two words' 'D:new dir/'").withEnv(logShell),
		run("secluded-args-options", stale, "-ai --secluded-args '--backup-dir=../o l$d' --delete"),
		run("secluded-args-counted-once", stale, "-aiszv --delete").remote(),
		run("secluded-args-wildcard", spaced, "-ais S:src/t* D:dst/").pull(),
		run("secluded-args-env", spaced, "-ai").withEnv(logShell, "RSYNC_PROTECT_ARGS=1").remote(),
		run("secluded-args-old-name", spaced, "-ai --protect-args").withEnv(logShell).remote(),
		run("old-args", spaced, "-ai --old-args 'S:src/one src/two' D:dst/").withEnv(logShell).pull(),
		run("old-args-env", spaced, `-ai S:src/ 'D:new\ dir/'`).withEnv(logShell, "RSYNC_OLD_ARGS=1").push(),
		run("old-args-with-secluded", spaced, "-as --old-args").exit(1),
		run("trust-sender", spaced, "-ai --trust-sender '--rsync-path=f() { rsync \"$@\" src/two; }; f' S:src/one D:dst/").pull(),
		run("trust-sender-off", spaced, "-a '--rsync-path=f() { rsync \"$@\" src/two; }; f' S:src/one D:dst/").exit(2, 4).says("unrequested").pull(),
		run("iconv", accented, "-ai --iconv=utf8,latin1").only(harness.Local, harness.Push),
		run("iconv-pull", latin, "-ai --iconv=UTF-8,ISO-8859-1").twice().pull(),
		run("iconv-delete", accented.with(files("dst/caf\xe9/\xe4lt")), "-ai --delete --iconv=utf8,latin1").push(),
		run("iconv-files-from", latin.with(file("list", "caf\u00e9/\u00fcber\n")), "-ais --iconv=utf8,latin1 --files-from=list").pull(),
		run("iconv-locale", accented, "-ai --iconv=."),
		run("iconv-env", accented, "-ai").withEnv("RSYNC_ICONV=utf8,latin1").push(),
		run("iconv-off", accented, "-ai --no-iconv").withEnv("RSYNC_ICONV=utf8,latin1").push(),
		run("iconv-unconvertible", files("src/\u65e5 src/plain"), "-a --iconv=utf8,latin1").exit(23).says("cannot convert filename").push(),
		run("iconv-unknown", fresh, "-a --iconv=no-such-charset").exit(4, 12).says("iconv_open"),
		run("compress", edited, "-az --no-W --stats"),
		run("compress-long", stale, "-ai --compress"),
		run("compress-twice", edited, "-aizz").withEnv(logShell),
		run("compress-old", edited, "-ai --old-compress").then(nil, "-aIi --new-compress").remote(),
		run("compress-level", edited, "-aiz --compress-level=9").then(nil, "-aIiz --zl=-5"),
		run("compress-level-zero", edited, "-aiz --zc=zlib --compress-level=0 --debug=nstr").remote(),
		run("compress-large-among-small", func(w *tree) {
			text := harness.Text(1, 4<<20) // it ends where a part that one thread takes does
			for name, size := range map[string]int{"a": 4 << 20, "b": 100, "c": 3<<20 + 1, "d": 3 << 20, "e": 5000} {
				w.File("src/"+name, text[:size])
			}
		}, "-aiz"),
		run("compress-threads", edited, "-aiz --compress-threads=2").then(nil, "-aIiz --zt=1"),
		run("compress-list-env", edited, "-az --debug=nstr").withEnv("RSYNC_COMPRESS_LIST=lz4 zlib").remote(),
		run("compress-list-disjoint", fresh, "-az").withEnv("RSYNC_COMPRESS_LIST=lz4&zlib").exit(4, 12).says("Failed to negotiate").remote(),
		run("compress-choice-unknown", fresh, "-a --zc=what").exit(4, 12).says("unknown compress name"),
		run("skip-compress", edited.with(file("src/f.gz", harness.Text(1, 9000))), "-aiz --skip-compress=gz/mp[34]"),
		run("checksum-choice-pair", stale, "-aci --cc=md5,xxh64"),
		run("checksum-choice-none", edited, "-a --cc=none --stats"),
		run("checksum-choice-unknown", fresh, "-a --cc=what").exit(4, 12).says("unknown checksum name"),
		run("checksum-list-env", stale, "-ac --debug=nstr").withEnv("RSYNC_CHECKSUM_LIST=sha1 md5").remote(),
		run("checksum-list-disjoint", fresh, "-a").withEnv("RSYNC_CHECKSUM_LIST=md5&xxh64").exit(4, 12).says("Failed to negotiate").remote(),
		run("checksum-seed", edited, "-a --no-W --checksum-seed=32761 --stats"),
		run("bwlimit", stale, "-ai --bwlimit=1.5m").withEnv(logShell),
		run("bwlimit-zero", fresh, "-ai --bwlimit=0"),
		run("timeout", stale, "-ai --timeout=50"),
		run("stop-after", stale, "-ai --stop-after=5"),
		run("stop-at", stale, "-ai --stop-at=2099-12-31T23:59"),
		run("stop-at-past", fresh, "-a --stop-at=2001-01-01T00:00").exit(1),
		run("max-alloc", stale, "-ai --max-alloc=64m").withEnv(logShell),
		run("max-alloc-env", stale, "-ai").withEnv(logShell, "RSYNC_MAX_ALLOC=2g").remote(),
		run("max-alloc-too-small", fresh, "-a --max-alloc=1k").exit(1),
		run("protocol-too-old", fresh, "-a --protocol=19").exit(1, 2, 12).says("protocol"),
		run("protocol-lacks-acls", fresh, "-aA --protocol=29").exit(2, 12).says("requires protocol 30").remote(),
	}
	for _, name := range []string{"zstd", "lz4", "zlibx", "zlib", "none"} {
		cases = append(cases, run("compress-choice-"+name, edited, "-a --no-W --stats --compress-choice="+name))
	}
	for _, name := range []string{"auto", "xxh128", "xxh3", "xxh64", "xxhash", "md5", "md4", "sha1"} {
		cases = append(cases, run("checksum-choice-"+name, stale, "-ac --no-W '--out-format=%i %C %n' --checksum-choice="+name))
	}
	for _, version := range []string{"27", "28", "29", "30", "31", "32"} {
		c := run("protocol-"+version, stale, "-av --delete --stats --protocol="+version)
		if cases = append(cases, c); version < "29" {
			c.except(`/$| -> `) // the receiver prints these, in a race with the sender's names
		}
	}
	return append(cases, run("protocol-29-items", stale, "-ai --delete --protocol=29"))
}

func batchCases() []*diffCase {
	replica := stale.with(func(w *tree) { staleTree(w, "copy") })
	const read = " --read-batch=b.batch copy/ NOPATHS"
	cases := []*diffCase{
		run("only-write-batch", replica, "-ai --only-write-batch=b.batch").then(nil, "-ai"+read).byStock(),
		run("write-batch-in-old-order", replica, "-a --protocol=28 --write-batch=b.batch").then(nil, "-a"+read).byStock().only(harness.Local, harness.Pull),
		run("write-batch-script", stale, "-a --write-batch=b.batch --exclude=*.o -f 'P ex tra' --delete S:src/ 'D:my dst/'"),
		run("read-batch-twice", replica, "-a --write-batch=b.batch").byStock().then(nil, "-ai"+read).then(nil, "-a"+read).local(),
		run("read-batch-dry-run", replica, "-a --write-batch=b.batch").byStock().then(nil, "-ain"+read).local(),
		run("read-batch-sets-options", replica, "-a --write-batch=b.batch").byStock().then(nil, "-r"+read).local(),
		run("write-batch-script-cvs", stale, "-aC --write-batch=b.batch -f :C --delete"),
		run("write-batch-script-cvs-rule", stale, "-a --write-batch=b.batch -f -C"),
		run("write-batch-script-old", stale, "-a --protocol=28 --write-batch=b.batch --include=a.o --exclude=*.o"),
		run("read-batch-directory", files("b.batch/"), "-a"+read).exit(11).local(),
		run("read-batch-missing", none, "-a"+read).exit(11).local(),
		run("write-batch-in-missing-directory", stale, "-a --write-batch=none/b.batch").exit(3),
		run("read-and-write-batch", none, "-a --write-batch=c.batch"+read).exit(1).local(),
	}
	for name, options := range map[string]string{
		"plain": "-ai", "delete": "-ai --delete", "compressed": "-aiz", "checksum": "-aci --no-i-r",
		"metadata": "-aHAXi", "protocol-29": "-ai --protocol=29",
	} {
		write := options + " --write-batch=b.batch"
		cases = append(cases,
			run("write-batch-"+name, replica, write).then(nil, options+read).byStock(),
			run("read-batch-"+name, replica, write).byStock().then(nil, options+read).local(),
			run("read-batch-pulled-"+name, replica, write+" localhost:src/ D:dst/").byStock().then(nil, options+read).local(),
		)
	}
	return cases
}
