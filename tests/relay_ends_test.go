package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"gorsync/tests/internal/harness"
)

// twoHosts is a remote shell for the hosts a and b. $A_ENV and $A_OPTS change a's
// server alone, and $A_VIA is a shell to reach it through; likewise for b.
const twoHosts = `echo "$1" >>called
case $1 in
a) set -- "$A_VIA" "$A_ENV" "$A_OPTS" "$@" ;;
b) set -- "$B_VIA" "$B_ENV" "$B_OPTS" "$@" ;;
esac
via=${1:-ssh} env=$2 opts=$3
shift 3
[ -z "$env" ] || export "$env"
eval "exec $via" '"$@" $opts'
`

// A relayCase copies a:src/ to b:dst/, unless its arguments name other paths.
type relayCase struct {
	name, args string
	files      fixture
	env        []string
	user       bool
	exit       int
	says       []string // patterns for the output
	differ     bool     // dst is not to end up like src
	after      func(*testing.T, *tree)
}

const (
	withDelta  = `Matched data: [1-9]`
	wholeFiles = `(?s)Matched data: 0 .*sending whole files: `
)

func (c relayCase) start(t *testing.T, w *tree, far harness.Program) *harness.Process {
	w.File("hosts", twoHosts)
	args := append([]string{harness.Tested().Path, "-e", "sh hosts"}, harness.Split(c.args)...)
	if !strings.Contains(c.args, ":") {
		args = append(args, "a:src/", "b:dst/")
	}
	return w.Start(harness.Cmd{Args: args, Env: c.env, Far: far})
}

func (c relayCase) check(t *testing.T, w *tree, r harness.Result) {
	t.Helper()
	if r.Exit != c.exit || c.exit == 0 && r.Stderr != "" && !slices.Contains(c.says, wholeFiles) {
		t.Fatalf("want exit %d:\n%v", c.exit, r)
	}
	for _, pattern := range c.says {
		if !regexp.MustCompile(pattern).MatchString(r.Stdout + r.Stderr) {
			t.Errorf("want %q:\n%v", pattern, r)
		}
	}
	if !c.differ && c.exit == 0 {
		w.Same("src", "dst", harness.Detail{Seconds: true})
	}
	if c.after != nil {
		c.after(t, w)
	}
}

func runRelayCases(t *testing.T, cases []relayCase) {
	t.Parallel()
	harness.NeedGorsync(t)
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			newTree := harness.NewTree
			if c.user {
				newTree = harness.NewUserTree
			}
			w := prepared(newTree(t), c.files)
			c.check(t, w, c.start(t, w, harness.Stock(t)).Wait())
		})
	}
}

func present(names string, want bool) func(*testing.T, *tree) {
	return func(t *testing.T, w *tree) {
		for name := range strings.FieldsSeq(names) {
			if _, err := os.Lstat(w.Path(name)); (err == nil) != want {
				t.Errorf("%s should exist: %v, but: %v", name, want, err)
			}
		}
	}
}

// relayDeep has more files than a stock source lists ahead, in many directories.
var relayDeep fixture = func(w *tree) {
	for i := range 1300 {
		w.File(fmt.Sprintf("src/%d/%d", i%50, i), "")
	}
}

func TestRelayAgreesOnTerms(t *testing.T) {
	grown := file("src/log", harness.Text(1, 50_000)).with(file("dst/log", harness.Text(1, 50_000)[:20_000]))
	diverged := file("src/log", harness.Text(1, 50_000)).with(file("dst/log", harness.Text(2, 20_000)))
	apart := []string{"A_ENV=RSYNC_CHECKSUM_LIST=xxh64", "B_ENV=RSYNC_CHECKSUM_LIST=sha1"}
	cases := []relayCase{
		{name: "a lesser checksum", files: edited, args: "-ac --stats --debug=nstr", says: []string{withDelta, "checksum: md5"},
			env: []string{"A_ENV=RSYNC_CHECKSUM_LIST=xxh128 md5", "B_ENV=RSYNC_CHECKSUM_LIST=xxh3 md5"}},
		{name: "two compressions", files: edited, args: "-az --stats", says: []string{withDelta},
			env: []string{"A_ENV=RSYNC_COMPRESS_LIST=lz4", "B_ENV=RSYNC_COMPRESS_LIST=zlibx zlib"}},
		{name: "no shared checksum", files: edited, args: "-a --stats", env: apart, says: []string{wholeFiles, "xxh64, the destination sha1"}},
		{name: "no shared checksum to append", files: grown, args: "-a --append --stats", env: apart, says: []string{wholeFiles, "Literal data: 30,000"}},
		{name: "no shared checksum to verify", files: grown, args: "-a --append-verify --stats", env: apart, says: []string{wholeFiles, "Literal data: 30,000"}},
		{name: "no shared checksum to redo", files: diverged, args: "-a --append-verify --stats", env: apart, says: []string{wholeFiles, "Literal data: 80,000"}},
		{name: "no shared checksum for -c", files: edited, args: "-ac", env: apart, exit: 4, says: []string{"--checksum needs one checksum"}},
		{name: "another seed", files: edited, args: "-a --stats", env: []string{"B_OPTS=--checksum-seed=7"}, says: []string{wholeFiles, "seeds"}},
		{name: "another seed at 29", files: edited, args: "-a --stats", env: []string{"A_OPTS=--checksum-seed=7 --protocol=29"}, says: []string{wholeFiles}},
		{name: "zlib at one end", files: edited, args: "-az --stats", env: []string{"A_ENV=RSYNC_COMPRESS_LIST=zlib"}, says: []string{wholeFiles, "zlib"}},
		{name: "zlib at 29", files: edited, args: "-az --stats", env: []string{"B_OPTS=--protocol=29"}, says: []string{wholeFiles, "zlib"}},
		{name: "whole files asked for", files: edited, args: "-aW", env: apart},
		{name: "a long list", files: relayDeep, args: "-a"},
		{name: "a flat source", files: relayDeep.with(edited), args: "-a --stats", env: []string{"A_OPTS=--no-inc-recursive"}, says: []string{withDelta}},
		{name: "a flat destination", files: fresh, args: "-a", env: []string{"B_OPTS=--no-inc-recursive"},
			exit: 2, says: []string{"add --no-inc-recursive"}, after: present("dst", false)},
		{name: "a list at the source", files: fresh.with(file("list", "sub/c.txt\n")), args: "-a --files-from=a:list a:src/ b:dst/",
			differ: true, after: present("dst/sub/c.txt", true)},
	}
	for version := 27; version <= 31; version++ {
		for _, end := range []string{"A", "B"} {
			cases = append(cases, relayCase{
				name: fmt.Sprint(end, version), files: edited.with(stale), args: "-aHI --delete --stats --debug=proto",
				env:  []string{fmt.Sprintf("%s_OPTS=--protocol=%d", end, version)},
				says: []string{withDelta, fmt.Sprintf(`remote=32, negotiated=%d`, version)},
			})
		}
	}
	runRelayCases(t, cases)
}

func faultyVia(t *testing.T, end string, d harness.Direction, fault harness.Fault) string {
	return end + "_VIA=" + strings.TrimPrefix(harness.FaultyShell(t, d, fault, 100_000), "--rsh=")
}

func TestRelayFailures(t *testing.T) {
	big := file("src/big", harness.Random(1, 4<<20))
	long := strings.Repeat("long value ", 20)
	unreadable := func(w *tree) {
		w.Files("src", "a b c d e")
		w.At("src/b").Mode(0)
		w.At("src/e").Mode(0)
	}
	// The destination asks for the value once, with b. That goes when the list has begun, 14 bytes in.
	vanishing := func(w *tree) {
		w.File("src/b", "b").Xattr("user.x", long)
		w.File("src/c", "c").Xattr("user.x", long)
		w.File("lose", `ssh "$@" | { dd bs=1 count=14 2>/dev/null; rm src/b; cat; }`)
	}
	partly := func(t *testing.T, w *tree) {
		present("dst/a dst/c dst/d", true)(t, w)
		present("dst/b dst/e", false)(t, w)
	}
	nothing := present("dst/big", false)
	runRelayCases(t, []relayCase{
		{name: "unreadable", files: unreadable, user: true, args: "-a", exit: 23, says: []string{`src/b": Permission denied`}, after: partly},
		{name: "unreadable at 29", files: unreadable, user: true, args: "-a --protocol=29", exit: 23, after: partly},
		{name: "unreadable at 27", files: unreadable, user: true, args: "-a --protocol=27", exit: 23, after: partly},
		{name: "values of a vanished file", files: vanishing, args: "-aX --checksum-choice=md5", env: []string{"A_VIA=sh lose"}, exit: 24,
			after: func(t *testing.T, w *tree) { w.Same("src/c", "dst/c", harness.Detail{}) }},
		{name: "unlistable keeps files", user: true, args: "-a --delete", exit: 23, says: []string{"IO error encountered"}, after: present("dst/shut/old", true),
			files: files("src/shut/f dst/shut/old").with(func(w *tree) { w.At("src/shut").Mode(0) })},
		{name: "no source", files: files("dst/old"), args: "-a --delete", exit: 23, says: []string{"No such file"}, after: present("dst/old", true)},
		{name: "no destination", files: fresh, args: "-a a:src/ b:no/such/dst/", exit: 11, says: []string{"mkdir", `failed at the destination \(b\)`}},
		{name: "delete limit", files: stale, args: "-a --delete --max-delete=1", exit: 25},
		{name: "the worse of two", files: stale, args: "-a --delete --ignore-errors --max-delete=1 a:src/ a:missing b:dst/", exit: 23},
		{name: "source unreachable", files: fresh, args: "-a", env: []string{"A_VIA=sh -c 'exit 255'"}, exit: 255, says: []string{`failed at the source \(a\)`},
			after: func(t *testing.T, w *tree) {
				if called := w.Read("called"); called != "a\n" {
					t.Errorf("called %q", called)
				}
			}},
		{name: "destination unreachable", files: fresh, args: "-a", env: []string{"B_VIA=sh -c 'exit 255'"}, exit: 255, says: []string{`failed at the destination \(b\)`}},
		{name: "source cut", files: big, args: "-a", env: []string{faultyVia(t, "A", harness.Pull, harness.Cut)}, exit: 255, says: []string{"failed at the source"}, after: nothing},
		{name: "destination cut", files: big, args: "-a --remove-source-files", env: []string{faultyVia(t, "B", harness.Push, harness.Cut)},
			exit: 255, says: []string{"failed at the destination"}, after: present("src/big", true)},
		{name: "damage from the source", files: big, args: "-a --stats", env: []string{faultyVia(t, "A", harness.Pull, harness.Flip)}, says: []string{"Literal data: 8,388,608"}},
		{name: "damage before a new sum", files: big, args: "-a --stats", says: []string{wholeFiles, "Literal data: 8,388,608"},
			env: []string{faultyVia(t, "A", harness.Pull, harness.Flip), "B_OPTS=--checksum-seed=7"}},
	})
}

func TestRelayRefusesBeforeItConnects(t *testing.T) {
	var cases []relayCase
	for _, option := range []string{
		"--write-batch=x", "--only-write-batch=x", "--list-only", "--iconv=utf8,latin1", "--fake-super", "--copy-as=nobody",
		"--munge-links", "--drop-D", "--detect-renames", "--reflink=always",
	} {
		name, _, _ := strings.Cut(option, "=")
		cases = append(cases, relayCase{name: name, files: fresh, args: "-a " + option, exit: 1, says: []string{name + " "}, after: present("called dst x", false)})
	}
	runRelayCases(t, append(cases,
		relayCase{name: "no module", files: fresh, args: "-a a:src/ b::", exit: 1, says: []string{"module name"}, after: present("called", false)},
		relayCase{name: "explain", files: fresh, args: "-a --sandbox-explain", says: []string{"relay child"}, differ: true, after: present("called dst", false)},
	))
}

func TestRelayTransports(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	rich := edited.with(stale).with(func(w *tree) {
		w.Link("src/sub/twin", "src/a.txt")
		for _, name := range []string{"src/new", "src/same", "src/zero", "src/sub"} {
			w.At(name).Xattr("user.long", strings.Repeat("value ", 50)).Xattr("user.own", strings.Repeat(name, 9))
		}
	})
	const options = "-aHXIz --delete --stats "
	each := func(name string, f func(*testing.T, *tree) (relayCase, harness.Program)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := prepared(harness.NewTree(t), rich.with(stockDaemonConfig))
			c, far := f(t, w)
			if c.exit == 0 {
				c.says = []string{withDelta}
			}
			c.check(t, w, c.start(t, w, far).Wait())
		})
	}
	for name, c := range map[string]relayCase{
		"daemon to shell":  {args: "$U/src/ b:dst/"},
		"shell to daemon":  {args: "a:src/ $U/dst/"},
		"daemon to daemon": {args: "-e '' $U/locked/ $U/dst/", env: []string{"USER=nobody", "RSYNC_PASSWORD=other"}},
		"unknown module":   {args: "a:src/ $U/none/", exit: 5, says: []string{"Unknown module"}},
		"read-only module": {args: "a:src/ $U/src/", exit: 1, says: []string{"read only"}},
	} {
		each(name, func(t *testing.T, w *tree) (relayCase, harness.Program) {
			c.args = options + strings.ReplaceAll(c.args, "$U", "rsync://127.0.0.1:"+stockDaemonAt(t, w, "127.0.0.1"))
			return c, harness.Stock(t)
		})
	}
	each("daemons behind a shell", func(t *testing.T, _ *tree) (relayCase, harness.Program) {
		env := []string{"A_OPTS=--config=rsyncd.conf", "B_OPTS=--config=rsyncd.conf"}
		return relayCase{args: options + "a::src/ b::dst/", env: env}, harness.Stock(t)
	})
	each("gorsync at both ends", func(*testing.T, *tree) (relayCase, harness.Program) {
		return relayCase{args: options + "-s"}, harness.Tested()
	})
	each("sshd", func(t *testing.T, w *tree) (relayCase, harness.Program) {
		ssh := strings.Join(harness.StartSSHD(t, harness.Stock(t)).Authorize("restrict"), " ")
		return relayCase{args: fmt.Sprintf("%s-e '%s' a:%s/ b:%s/", options, ssh, w.Path("src"), w.Path("dst"))}, harness.Stock(t)
	})
}

func TestRelayIsConfined(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	w := prepared(harness.NewTree(t), files("bait from/ to/").with(file("src/m", harness.Random(1, 16<<20))))
	proc := relayCase{args: "-a --bwlimit=200"}.start(t, w, harness.Stock(t))
	harness.Await(t, "a temporary file", func() bool {
		temps, _ := filepath.Glob(w.Path("dst/.m.*"))
		return len(temps) > 0
	})
	var names []string
	for _, pid := range proc.Family() {
		if name := strings.TrimSuffix(procText(t, pid, "cmdline"), "\x00"); strings.HasPrefix(name, "gorsync-") {
			names = append(names, name)
			if checkConfined(t, pid, name, harness.IsRoot()); harness.IsRoot() {
				checkHoldings(t, w, pid, name)
			}
		}
	}
	if slices.Sort(names); strings.Join(names, " ") != "gorsync-proto gorsync-proto gorsync-relay" {
		t.Errorf("the children are %v", names)
	}
	if err := syscall.Kill(proc.Pid, syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	if r := proc.Wait(); r.Exit != 20 {
		t.Errorf("want exit 20:\n%v", r)
	}
}

// TestRelayWithARogue puts a rogue at one end, and stock rsync at the other.
func TestRelayWithARogue(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	dot := wireDir(".")
	kept := present("dst/old", true)
	confirmEarly := func(p *rogue) {
		p.read(1) // the list has begun, and comes in one frame
		// One write, or the file may have been sent between the two.
		_, _ = p.out.Write(append(wireFrame(0, append(wireItem(0), le32(1, 700, 2, 0)...)), wireFrame(100, le32(0))...))
	}
	for _, c := range []struct {
		relayCase
		script func(*rogue)
	}{
		{relayCase{name: "honest", args: "a:f b:dst/", says: []string{wholeFiles}, after: present("dst/f", true)}, listing(wireFile("f"))},
		{relayCase{name: "unrequested name", args: "a:f b:dst/", exit: 4, says: []string{"unrequested file-list name: .profile"}, after: present("dst/.profile dst/f", false)},
			listing(wireFile("f"), wireFile(".profile"))},
		{relayCase{name: "unrequested dot", args: "--delete a:f b:dst/", exit: 4, says: []string{"unrequested"}, after: kept}, listing(dot, wireFile("f"))},
		{relayCase{name: "unrequested sibling", args: "-R a:d/f b:dst/", exit: 4, says: []string{"name: d/g"}, after: present("dst/d", false)},
			listing(wireDir("d"), wireFile("d/f"), wireFile("d/g"))},
		{relayCase{name: "a parent is not emptied", args: "-R --delete a:d/f b:dst/", says: []string{wholeFiles}, after: present("dst/old dst/d/old dst/d/f", true), files: files("dst/d/old")},
			listing(dot, wireDir("d"), wireFile("d/f"))},
		{relayCase{name: "excluded name", args: "--exclude=*.o a: b:dst/", exit: 4, says: []string{"excluded file-list name: d/x.o"}, after: present("dst/d", false)},
			listing(dot, wireDir("d"), wireFile("d/x.o"))},
		{relayCase{name: "dot-dot", args: "a: b:dst/", exit: 4, says: []string{"unsafe pathname"}, after: present("outside/new", false)}, listing(dot, wireFile("../outside/new"))},
		{relayCase{name: "blocks not offered", args: "a: b:dst/", exit: 2, says: []string{"failed|Invalid block"}, after: kept}, withHead(9, 700, 2, 0)},
		{relayCase{name: "stored before it is sent", args: "--remove-source-files a:src/f b:", exit: 2, says: []string{"has not been sent"}, after: present("src/f", true)}, confirmEarly},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			w, sends := prepared(harness.NewTree(t), guarded), !strings.HasSuffix(c.args, "b:")
			if c.files != nil {
				c.files(w)
			}
			c.args, c.differ, c.env = "-rlt --stats --no-inc-recursive "+c.args, true, []string{"B_VIA=sh wire/shell"}
			if sends {
				c.env = []string{"A_VIA=sh wire/shell"}
			}
			(&rogue{root: w.Root, server: true}).play(pipeWire(w), func(p *rogue) {
				p.greet(rogueRun{rogueSends: sends})
				c.script(p)
			})
			c.check(t, w, c.start(t, w, harness.Stock(t)).Wait())
		})
	}
}
