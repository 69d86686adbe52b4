package tests

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

const (
	pullModule = "-a $U/m/ dst/"
	pushModule = "-a up/ $U/m/in/"
	writable   = "read only = no | "
	unrooted   = "use chroot = no | "
	withLogin  = "secrets file = $W/secrets | auth users = "
)

func TestDaemonAtEachProtocol(t *testing.T) {
	var cases []moduleCase
	for protocol := 27; protocol <= 32; protocol++ {
		p := fmt.Sprintf("--protocol=%d ", protocol)
		cases = append(cases, moduleCase{
			name: fmt.Sprint(protocol), module: writable + withLogin + "ann | transfer logging = yes",
			clients: p + "-aiz $A/m/ dst/ && " + p + "-as --delete up/ $A/m/sub/", says: "recv localhost [127.0.0.1] m (ann) sub/new",
		})
	}
	compareModules(t, append(cases, moduleCase{name: "daemon's own", daemonArgs: "--protocol=29", clients: "--debug=proto " + pullModule, says: "negotiated=29"}))
}

func TestDaemonListing(t *testing.T) {
	compareModules(t, []moduleCase{
		{name: "comment and list", module: "comment = in %TREE%, \\ |  100% %NONE% | [hidden] | list = no | [ a   b ] | [global] | comment = late",
			clients: "$U/", says: "in $W,  100% %NONE%"},
		{name: "motd file", global: "motd file = $W/mod/f", clients: "$U/ && $U/m/f", says: "f\n\nm "},
		{name: "dparam", global: "comment = file", daemonArgs: "-M comment=given --dparam=motdfile=$W/mod/f", clients: "$U/", says: "given"},
		{name: "include and merge", global: "&merge $W/d | &include $W/d", clients: "$U/", says: "merged",
			files: func(w *tree) {
				w.File("d/a.inc", "comment = merged\n")
				w.File("d/b.conf", "comment = own\n[b]\n")
				w.File("d/a.conf", "[a]\n")
			}},
		{name: "mistakes", module: "bogus = 1 | port = 1", clients: "$U/", says: "IGNORING unknown parameter"},
		{name: "unknown module", clients: "$U/M", exit: 5, says: "unknown module 'M' tried"},
		{name: "socket options", global: "socket options = SO_KEEPALIVE, SO_SNDBUF=65536 TCP_NODELAY | listen backlog = 20 | port = 1 | address = ::1 | pid file = $W/pid",
			clients: pullModule, says: "listening on port $P"},
	})
}

func TestDaemonPaths(t *testing.T) {
	links := func(w *tree) {
		w.File("outside/file", "outside")
		w.Symlink("mod/out", "../outside")
		w.Symlink("mod/abs", "/sub")
		w.Symlink("up/climbs", "../../../etc")
		w.Symlink("up/dir/climbs", "../../../etc")
		w.Symlink("up/rooted", "/etc")
	}
	compareModules(t, []moduleCase{
		{name: "no path", module: "[n]", clients: "$U/n", exit: 5, says: "no path setting"},
		{name: "missing", module: unrooted + "path = $W/none", clients: "$U/m", exit: 5, says: "chdir failed"},
		{name: "missing root", chroots: true, module: "path = $W/none", clients: "$U/m", exit: 5, says: "chroot failed"},
		{name: "by user", module: withLogin + "* | path = $W/mod/%RSYNC_USER_NAME%", files: func(w *tree) { w.Files("mod", "ann/hers") }, clients: "-ai $A/m/ dst/", says: "hers"},
		{name: "wildcards and dots", module: "exclude = secret", clients: "-aiR $U/m/s*/* ::m/f dst/ && -ai $U/m/../../f dst/up && -a $U/m/none ::m/sub/none ::m/no/ne dst/", exit: 23, says: "sub/g"},
		{name: "use chroot without root", user: true, module: "use chroot = yes", clients: pullModule, exit: 5, says: "chroot failed"},
		{name: "use chroot unset without root", user: true, module: writable, clients: pullModule + " && " + pushModule, says: "Switching"},
		{name: "use chroot", chroots: true, module: writable + "use chroot = yes", files: links, clients: "-ai $U/m/abs/ dst/ && -av up/ $U/m/in/", says: "/etc"},
		{name: "inner path", chroots: true, module: writable + "path = $W/./mod", files: links, clients: "-av up/ $U/m/in/ && " + pullModule, says: "/rsyncd-munged//etc"},
		{name: "munged", module: writable + unrooted, files: links, clients: pushModule + " && " + pullModule, says: "/rsyncd-munged/../"},
		{name: "munge symlinks", module: writable + unrooted + "munge symlinks = no", files: links, clients: pushModule, says: `"in/dir/climbs" symlink="../etc"`},
		{name: "munge symlinks in a chroot", module: writable + "munge symlinks = yes", files: links, clients: pushModule, says: "/rsyncd-munged/"},
		{name: "insecure links", module: writable + unrooted + "insecure links = yes", files: links, clients: "-ai $U/m/out/ dst/", says: "+ file"},
		{name: "daemon chroot", chroots: true, global: "daemon chroot = $W | reverse lookup = no", module: "path = /mod | " + withLogin + "ann | secrets file = /secrets",
			clients: "-ai $A/m/ dst/", says: "sub/g"},
		{name: "root as the path", module: writable + unrooted + "path = /", clients: "-ai up/ $U/m$W/mod/in/", says: "created directory $W/mod/in"},
		{name: "temp dir", module: writable + "temp dir = /sub", clients: pushModule, says: "in/new"},
		{name: "temp dir missing", chroots: true, module: writable + "temp dir = /none", clients: pushModule, exit: 1, cutShort: true, says: "temp-dir does not exist"},
		{name: "option paths", module: writable + unrooted, clients: pushModule + " && -ai --link-dest=/in up/ $U/m/two/ && -aiI -b --backup-dir=../old up/ $U/m/in/ && -ai --copy-dest=../../../../in up/ $U/m/three/", says: "old/new"},
		{name: "confine root", clients: "-i -M--confine-root=/ " + pullModule, says: "+ sub/g"},
		{name: "files from", files: func(w *tree) { w.File("mod/list", "f\nsub/g\n") }, clients: "-ai --files-from=:/list $U/m/ dst/", says: "+ sub/g"},
		{name: "charset", module: writable + "charset = ISO-8859-1", files: func(w *tree) { w.File("up/é", "") }, clients: "--iconv=UTF-8,KOI8-R " + pushModule, says: `\xe9`},
		{name: "no charset", module: writable, clients: "--iconv=UTF-8 " + pushModule, exit: 4, cutShort: true, says: "refuse --iconv"},
	})
}

func TestDaemonAccess(t *testing.T) {
	netgroups := func(w *tree) {
		w.File("mounts", "mount --bind etc /etc")
		w.File("etc/nsswitch.conf", "hosts: files\nnetgroup: files\n")
		w.File("etc/hosts", "127.0.0.1 near.test\n")
		w.File("etc/netgroup", "friends (near.test,ann,)\nothers (far.test,,)\nall others friends\n")
	}
	compareModules(t, []moduleCase{
		{name: "read only", clients: pushModule, exit: 1, cutShort: true, says: "module is read only"},
		{name: "read only keeps sources", clients: "--remove-source-files " + pullModule, exit: 1, cutShort: true, says: "read-only module"},
		{name: "write only", module: writable + "write only = yes", clients: pushModule + " && " + pullModule, exit: 1, cutShort: true, says: "module is write only"},
		{name: "hosts allow", module: "hosts allow = 10.0.0.0/8, 127.0.0.2/255.255.255.254", clients: "--address=127.0.0.3 $U/m/f && $U/m/f", exit: 5,
			global: "reverse lookup = no", says: "access denied to m from UNDETERMINED (127.0.0.1)"},
		{name: "hosts deny", module: "hosts deny = LOCAL* | list = no", clients: "$U/m/f", exit: 5, says: "Unknown module 'm'"},
		{name: "hosts in neither", module: "hosts allow = ::1 | hosts deny = 10.1.2.3", clients: "$U/m/f", says: "allowed access"},
		{name: "netgroup", root: true, global: "path = $W/mod | uid = 0", module: "hosts allow = @friends | [n] | hosts deny = @others | [o] | hosts deny = @all", files: netgroups,
			clients: "$U/m/f && $U/n/f && $U/o/f", exit: 5, says: "denied on module o from near.test"},
		{name: "reverse lookup", global: "reverse lookup = no", module: "reverse lookup = yes | hosts allow = local*", clients: "$U/m/f", says: "m from localhost"},
		{name: "forward lookup", global: "reverse lookup = no | hosts allow = localhost", module: "[n] | forward lookup = no", clients: "$U/m/f && $U/n/f", exit: 5, says: "denied on module n"},
		{name: "max connections", module: "max connections = 1 | [n] | max connections = -1", clients: "$U/m/f && $U/m/f && $U/n", exit: 5, says: "max connections (-1) reached"},
		{name: "lock file", module: "max connections = 1 | lock file = $W/none/lock", clients: "$U/m/f", exit: 5, says: "failed to open lock file"},
		{name: "auth users", module: withLogin + "b?b", clients: "$A/m/f", exit: 5, says: "no matching rule"},
		{name: "auth users deny", module: withLogin + ", ann:deny, *", clients: "$A/m/f", exit: 5, says: "denied by rule"},
		{name: "auth users rw", module: withLogin + "bob a*:rw", clients: "-a up/ $A/m/in/", says: "in/new"},
		{name: "auth users ro", module: writable + withLogin + "ann:ro", clients: "-a up/ $A/m/in/", exit: 1, cutShort: true, says: "read only"},
		{name: "auth users group", module: withLogin + "@root", clients: "rsync://root@127.0.0.1:$P/m/f && $A/m/f", exit: 5, says: "from root@localhost"},
		{name: "wrong password", module: withLogin + "bob", clients: "rsync://bob@127.0.0.1:$P/m/f", exit: 5, says: "password mismatch"},
		{name: "no secret", module: withLogin + "*", clients: "rsync://ANN@127.0.0.1:$P/m/f", exit: 5, says: "secret not found"},
		{name: "secrets file", module: "auth users = ann", clients: "$A/m/f", exit: 5, says: "no secrets file"},
		{name: "strict modes", global: withLogin + "ann", module: "strict modes = no | [n]", files: func(w *tree) { w.At("secrets").Mode(0o604) },
			clients: "$A/m/f && $A/n/f", exit: 5, says: "ignoring secrets file"},
		{name: "auth digest", global: withLogin + "ann", module: "auth digest = sha512 | [n] | auth digest = sha3", clients: "$A/m/f && $A/n/f", exit: 5, says: "not a supported digest"},
		{name: "refuse options", module: writable + "refuse options = c delete", clients: pushModule + " && --delete-after " + pushModule, exit: 4, cutShort: true, says: "refuse --delete"},
		{name: "refuse confine root", module: "refuse options = confine-root", clients: "-M--confine-root=/ " + pullModule, exit: 4, cutShort: true, says: "refuse --confine-root"},
		{name: "refuse all but", module: writable + "refuse options = * !a", clients: pushModule + " && -H " + pushModule, exit: 4, cutShort: true, says: "refuse --hard-links (-H)"},
		{name: "refuse a way to compress", module: writable + "refuse options = * !a !z", clients: "-z " + pushModule + " && --zc=zlibx " + pushModule,
			exit: 4, cutShort: true, says: "refuse --new-compress"},
		{name: "log file refused", module: writable, clients: "-M--log-file=$W/log2 " + pushModule, exit: 4, cutShort: true, says: "refuse --log-file"},
	})
}

func TestDaemonOwnersAndModes(t *testing.T) {
	open := func(w *tree) { w.At("mod").Mode(0o777) }
	converter := `name converter = while read verb name; do echo $verb $name >>$W/hook; case $verb in usr) echo 41;; grp) echo 42;; *) echo daemon;; esac; done`
	owned := func(w *tree) { w.File("one", "").Owner(1, 1); w.File("mod/one", "").Owner(77, 77) }
	compareModules(t, []moduleCase{
		{name: "nobody", root: true, keepsNobody: true, module: writable, files: open, clients: pushModule, says: "65534"},
		{name: "uid and gid", root: true, module: writable + "uid = 1234 | gid = 55, 66", clients: "-a --chown=:66 up/ $U/m/in/ && -r up/ $U/m/two/", files: open, says: "1234"},
		{name: "gid of the user", root: true, module: writable + "uid = daemon | gid = *", clients: pushModule, files: open, says: "in/new"},
		{name: "invalid uid", module: "uid = no-such-user", clients: pullModule, exit: 5, says: "invalid uid no-such-user"},
		{name: "invalid gid", module: "gid = no-such-group", clients: pullModule, exit: 5, says: "invalid gid no-such-group"},
		{name: "daemon uid and gid", root: true, keepsNobody: true, global: "daemon uid = 1234 | daemon gid = 55", module: writable + unrooted,
			files: func(w *tree) { open(w); w.At("").Mode(0o755) }, clients: pushModule, says: "1234"},
		{name: "fake super", root: true, module: writable + "fake super = yes | uid = 1234", files: open, clients: "-a --chown=5:6 up/ $U/m/in/ && -a $U/m/in/ dst/", says: "user.rsync.%stat"},
		{name: "name converter", root: true, module: writable + converter, files: owned, clients: "-a one $U/m/two && -a $U/m/one dst/", says: "usr daemon"},
		{name: "numeric ids", root: true, module: writable + "numeric ids = yes | " + converter, files: owned, clients: "-a one $U/m/two && -a $U/m/one dst/", says: "77"},
		{name: "numeric ids without a chroot", root: true, module: writable + unrooted + "numeric ids = yes | " + converter, files: owned, clients: "-a one $U/m/two", says: "77"},
		{name: "incoming chmod", module: writable + "incoming chmod = Fo-r,Dg+w", clients: pushModule + " && -r up/ $U/m/two/ && " + pullModule, says: "640"},
		{name: "outgoing chmod", module: writable + "outgoing chmod = F600", clients: pushModule + " && " + pullModule, says: "600"},
		{name: "ignore nonreadable", user: true, module: unrooted + "ignore nonreadable = yes", files: func(w *tree) { w.At("mod/f").Mode(0o200) },
			clients: "-ai --exclude=link $U/m/ dst/ && -a --chmod=u+r --existing --size-only dst/sub/g dst/sub/g", says: "+ sub/g"},
		{name: "unreadable and named", user: true, module: unrooted + "ignore nonreadable = yes", files: func(w *tree) { w.At("mod/f").Mode(0o200) },
			clients: "-a $U/m/f dst/", exit: 23, says: "send_files failed to open"},
		{name: "another's directory", root: true, module: writable + "uid = 1234", files: files("one/new"), clients: "-a one/ $U/m/sub/", exit: 23, says: "mkstemp"},
		{name: "ignore errors", user: true, module: unrooted + writable + "ignore errors = yes", clients: "-ai --delete up/ none $U/m/sub/", exit: 23, says: "deleting"},
	})
}

func TestDaemonFilters(t *testing.T) {
	rules := func(w *tree) {
		w.File("drop", "*.o\n/secret/\n")
		w.File("keep", "h.o\n")
	}
	compareModules(t, []moduleCase{
		{name: "exclude", module: "exclude = *.o /secret/***", clients: "-ai $U/m/ dst/ && -a $U/m/secret/key ::m/sub/h.o ::m/secret/ ::m/secret dst/", exit: 23, says: "+ sub/g"},
		{name: "missing without a chroot", module: unrooted, clients: "-a $U/m/sub/none ::m/none ::m/no/dir dst/", exit: 23, says: `"/sub/none"`},
		{name: "include", module: "include = h.o | exclude = *.o g", clients: "-ai $U/m/sub/ dst/", says: "+ h.o"},
		{name: "from files", module: "include from = $W/keep | exclude from = $W/drop", files: rules, clients: "-ai $U/m/ dst/", says: "+ sub/h.o"},
		{name: "missing file", module: "exclude from = $W/none", clients: pullModule, exit: 5, says: "failed to open exclude file"},
		{name: "filter", module: "filter = - /sub/g merge,- $W/drop", files: rules, clients: "-aiR $U/m/sub/ dst/ && -aiR $U/m/secret/./key dst/", exit: 23, says: "sub/"},
		{name: "listed names", module: "exclude = /secret/", files: func(w *tree) { w.File("names", "secret/key\nf\n") }, clients: "-ai --files-from=names $U/m/ dst/", exit: 23, says: "+ f"},
		{name: "push", module: writable + "exclude = *.o /sub/dir/", files: files("mod/sub/dir/"), clients: "-ai --delete up/ $U/m/sub/", exit: 23, says: "daemon refused to receive directory"},
		{name: "protect", module: writable + "filter = R /sub/h.o P /sub/*", clients: "-ai $U/m/sub/ dst/ && -ai --delete dst/none/ $U/m/sub/", files: files("dst/none/"), says: "+ h.o"},
		{name: "rules go by the name asked for", module: writable + "exclude = /via/h.o /via/x.o /sub/g", files: symlink("mod/via", "sub"),
			clients: "-ai $U/m/via/ dst/ && -ai up/ $U/m/via/", exit: 23, says: "+ g"},
		{name: "option paths go by the name asked for", module: writable + "exclude = /sub/", files: symlink("mod/via", "sub").with(files("mod/sub/tmp/")),
			clients: "-aIb --backup-dir=old -T tmp up/new $U/m/via/g", says: "sub/old/g"},
		{name: "per-directory rules", module: writable + "filter = : .rules", files: file("mod/sub/.rules", "- h.o\n").with(files("dst/none/")),
			clients: "-ai $U/m/sub/ dst/ && -ai --delete dst/none/ $U/m/sub/", says: "deleting"},
		{name: "hidden backups", module: writable + "exclude = *~", clients: "-ab up/new $U/m/f && " + pullModule, says: `"f~"`},
		{name: "hidden staging", module: writable + "exclude = .*", clients: "--delay-updates --partial-dir=.p " + pushModule, says: "in/dir/deep"},
		{name: "destination", module: writable + "exclude = /secret/", clients: "-a up/ $U/m/secret/", exit: 3, cutShort: true, says: "excluded destination"},
		{name: "backup dir", module: writable + "exclude = /secret/", clients: "-b --backup-dir=/secret " + pushModule, exit: 4, cutShort: true, says: "rejected by the server"},
		{name: "basis", chroots: true, module: writable + "exclude = /secret/", clients: "-a --copy-dest=../secret up/ $U/m/sub/", exit: 1, cutShort: true, says: "rejected by the server"},
	})
}

// withShell copies /bin/sh and its libraries into the tree, for a chroot.
func withShell(w *tree) {
	for _, name := range append(strings.Fields(w.MustRun(harness.Cmd{Args: []string{"ldd", "/bin/sh"}}).Stdout), "/bin/sh") {
		if data, err := os.ReadFile(name); name[0] == '/' && err == nil {
			w.File(name[1:], string(data)).Mode(0o755)
		}
	}
}

func TestDaemonLogsAndHooks(t *testing.T) {
	const variables = "env | grep ^RSYNC_ | grep -v _PID= | sort >>$W/hook"
	hooks := func(w *tree) {
		w.File("vars", "#!/bin/sh\n"+variables[:len(variables)-len("$W/hook")]+w.Path("hook")+"\n").Mode(0o755)
	}
	compareModules(t, []moduleCase{
		{name: "transfer logging", module: writable + "transfer logging = yes", clients: "-a $U/m/sub dst/ && -a --delete up/ $U/m/sub/", says: "del. localhost"},
		{name: "log format", module: writable + withLogin + "ann | transfer logging = yes | log format = %o %i %m %P %u %a %h %-9n|%f %5l %B%L",
			clients: "-a $A/m/sub/ ::m/link dst/ && -a up/ $A/m/in/", says: "recv >f+++++++++ m $W/mod ann 127.0.0.1 localhost new      |in/new"},
		{name: "log file", module: "log file = $W/log2", clients: pullModule, says: "log2:\nTIME [PID] rsync on m/"},
		{name: "log options", global: "path = $W/mod", module: "log file = $W/hook | [n]", daemonArgs: "--log-file=$W/log2 --log-file-format=got:%n",
			clients: pullModule + " && $U/n/f", says: "got:sub/g"},
		{name: "max verbosity", module: writable + "max verbosity = 0", clients: "-av up/ $U/m/in/ && -avv up/ $U/m/in/", says: "total size"},
		{name: "timeout", module: "timeout = 77", clients: "--debug=io0 --info=misc2 " + pullModule, says: "Setting --timeout=77"},
		{name: "dont compress", module: "dont compress = *", files: func(w *tree) { w.File("mod/big", harness.Text(1, 100000)) }, clients: "-z --zc=zlib " + pullModule, says: "big"},
		{name: "hooks", module: withLogin + "ann | early exec = cat >>$W/hook; $W/vars | pre-xfer exec = $W/vars | post-xfer exec = $W/vars", files: hooks,
			clients: "-a --early-input=secrets '--suffix=a b' $A/m/s* ::m/f dst/", says: "RSYNC_EXIT_STATUS=0"},
		{name: "hooks without a chroot", module: unrooted + writable + "pre-xfer exec = $W/vars; echo %RSYNC_MODULE_NAME%:'%RSYNC_USER_NAME%' >>$W/hook", files: hooks,
			clients: "-as up/ '$U/m/$(id);`id`'", says: "RSYNC_REQUEST=m/$(id);`id`"},
		{name: "hooks under daemon chroot", chroots: true, global: "daemon chroot = $W | reverse lookup = no", files: withShell, clients: pullModule, says: "early /mod\npre m/\npost 0",
			module: "path = /mod | early exec = echo early $RSYNC_MODULE_PATH >>/hook | pre-xfer exec = echo pre $RSYNC_REQUEST >>/hook | post-xfer exec = echo post $RSYNC_EXIT_STATUS >>/hook"},
		{name: "status of a partial transfer", module: "post-xfer exec = echo $RSYNC_EXIT_STATUS >$W/hook", clients: "-a $U/m/none dst/", exit: 23, says: "hook:\n23"},
		{name: "pre-xfer exec fails", module: writable + "pre-xfer exec = echo not; echo today; exit 3 | post-xfer exec = $W/vars", files: hooks,
			clients: pushModule, exit: 4, cutShort: true, says: "returned failure (768):"},
	})
}
