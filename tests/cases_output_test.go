package tests

import "gorsync/tests/internal/harness"

func outputCases() []*diffCase {
	big := files("src/small").with(file("src/large", harness.Random(1, 1_234_567)))
	cases := []*diffCase{
		run("verbose", stale, "-av"),
		run("verbose-twice", stale, "-avv --delete --exclude=*.o"),
		run("verbose-twice-delta", edited, "-avv --no-W"),
		run("verbose-thrice", stale, "-avvv").says("total size is"),
		run("verbose-without-debug", stale, "-avv --debug=none"),
		run("itemize", stale, "-a --itemize-changes --delete"),
		run("itemize-all", stale, "-aii"),
		run("itemize-verbose", stale, "-aiv"),
		run("itemize-off", stale, "-aiv --no-i"),
		run("out-format", stale, "-a --delete '--out-format=%o %i %n%L|%f|%l|%B|%U|%G|%M|%%'"),
		run("out-format-names", stale, "-a --delete --out-format=%n"),
		run("out-format-widths", big, "-a --out-format=[%12l][%-12n][%3n]"),
		run("out-format-unknown-escape", fresh, "-a --out-format=%n%Q%"),
		run("out-format-checksum", stale, "-a '--out-format=%C %n'"),
		run("out-format-old-name", stale, "-a '--log-format=%i %n'"),
		run("out-format-absolute-source", fresh, "-a --out-format=%f S:$W/src/sub D:dst"),
		run("log-file", stale, "-a --delete --log-file=run.log").twice().both(),
		run("log-file-quiet", stale, "-aq --log-file=$W/run.log"),
		run("log-file-format", stale, "-a --delete --log-file=run.log '--log-file-format=%o %l %n%L'"),
		run("log-file-format-empty", stale, "-a --log-file=run.log --log-file-format="),
		run("log-file-remote", stale, "-a -M--log-file=$W/far.log").remote(),
		run("log-file-errors", fresh, "-a --log-file=run.log S:src/a.txt S:nothing D:dst/").exit(23).local(),
		run("log-file-unwritable", fresh, "-a --log-file=no/such.log").says("failed to open log-file"),
		run("stats", specials, "-a --stats").twice(),
		run("stats-devices", devices, "-a --stats").root(),
		run("stats-dry-run", stale, "-an --stats --delete"),
		run("human-readable", big, "-av --stats --human-readable"),
		run("human-readable-twice", big, "-avhh --stats"),
		run("human-readable-off", big, "-av --stats --no-human-readable"),
		run("progress", big, "-a --progress"),
		run("progress-tree", stale, "-a --progress --no-i-r"),
		run("progress-compressed", files("src/f"), "-azP").local(),
		run("progress-human", big, "-aPh"),
		run("progress-items", stale, "-aPi --no-i-r"),
		run("progress-total", big, "-a --info=progress2 --no-i-r"),
		run("eight-bit", oddNames, "-ai8").withEnv("LC_ALL=C"),
		run("locale-not-installed", oddNames, "-ai").withEnv("LC_ALL=xx_YY.UTF-8").local(),
		run("eight-bit-long", oddNames, "-av --8-bit-output"),
		run("stderr-all", fresh, "-ai --stderr=all S:src/ S:nothing D:dst/").exit(23),
		run("stderr-client", fresh, "-ai --stderr=c S:src/ S:nothing D:dst/").exit(23),
		run("stderr-errors", stale, "-ai --stderr=e --delete"),
		run("stderr-old-names", stale, "-ai --msgs2stderr").then(nil, "-aIi --no-msgs2stderr"),
		run("outbuf", stale, "-ai --outbuf=N").then(nil, "-aIi --outbuf=line").then(nil, "-aIi --outbuf=B"),
		run("info-overrides-verbose", stale, "-av --delete --info=name0,FLIST0,stats0"),
		run("info-none", stale, "-av --delete --info=none"),
		run("info-all", stale, "-ab --delete --no-i-r --info=all,progress0"),
		run("info-symsafe", linky, "-a --copy-unsafe-links --info=symsafe"),
		run("info-stats3", stale, "-a --info=stats3").says("Number of files: 14"),
		run("info-help", none, "--info=help NOPATHS").says("PROGRESS").local(),
		run("debug-help", none, "--debug=help NOPATHS").says("DELTASUM").local(),
		run("debug-filter", stale, "-a --delete --debug=filter --include=a.txt --exclude=*.txt --exclude=*.o --exclude=deep/"),
		run("debug-del", stale, "-a --delete --debug=del"),
		run("debug-deltasum", edited, "-a --no-W --debug=deltasum"),
		run("debug-nstr", fresh, "-az --debug=nstr").remote(),
		run("debug-every-flag", fresh, "-av --debug=acl,backup2,bind,chdir,connect2,cmd2,del3,deltasum,dup,exit3,filter3,flist4,fuzzy2,"+
			"genr,hash,hlink3,iconv2,io,nstr,own2,proto,recv,send,time2").says("total size is"),
	}
	for _, flag := range []string{"del", "flist", "flist2", "misc2", "name", "name2", "stats", "stats2", "progress"} {
		cases = append(cases, run("info-"+flag, stale, "-a --delete --info="+flag))
	}
	return cases
}

func usageCases() []*diffCase {
	cases := []*diffCase{
		run("help", none, "--help NOPATHS").says("--delete-excluded").local(),
		run("help-short", none, "-h NOPATHS").says("--delete-excluded").local(),
		run("version", none, "--version NOPATHS").says("protocol version 32").local(),
		run("version-short", none, "-V NOPATHS").says("Capabilities:").local(),
		run("version-json", none, "-VV NOPATHS").says(`"protocol": "32.0"`).local(),
		run("no-arguments", none, "NOPATHS").exit(1).says("protocol version 32").local(),
		run("no-paths", none, "-av NOPATHS").exit(1).says("Usage:").local(),
		run("sources-local-and-remote", fresh, "-a src/ localhost:src/ dst/ NOPATHS").exit(1, 23).local(),
		run("value-missing", fresh, "-a src/ dst/ --exclude NOPATHS").exit(1).local(),
		run("value-as-next-word", stale, "-ai --max-size 1k --suffix .x -b -B=700"),
	}
	for name, option := range map[string]string{
		"unknown-long": "--no-such-option", "unknown-short": "-Y", "abbreviated": "--dele", "unwanted-value": "--delete=yes",
		"number": "--timeout=soon", "size": "--max-size=1q", "block-size": "--block-size=1g", "bwlimit": "--bwlimit=fast",
		"info": "--info=what", "debug": "--debug=what", "stderr": "--stderr=x", "outbuf": "--outbuf=x",
		"stop-at": "--stop-at=never", "stop-after": "--stop-after=0", "modify-window": "-@x",
	} {
		cases = append(cases, run("bad-"+name, fresh, "-a "+option).exit(1).local())
	}
	return cases
}
