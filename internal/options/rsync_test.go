package options

import (
	"bytes"
	"context"
	"errors"
	goflag "flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"gorsync/internal/exit"
	"gorsync/internal/testtool"
)

// fakeShell records its arguments. Then it plays as much of a server as it takes
// to be sent the rest of them, and hangs up.
const fakeShell = `#!/bin/sh
printf '%s\0' "$@" >argv
case "$*" in
*--daemon*) printf '@RSYNCD: 32.0 md5\n@RSYNCD: OK\n' ;;
*"--server -s"* | *"--sender -s"*) ;;
*) exit 0 ;;
esac
cat >input
exit 0
`

// An oracle runs the real rsync in a directory of its own.
type oracle struct {
	*testing.T
	rsync, dir string
}

func newOracle(t *testing.T) oracle {
	r := oracle{t, testtool.Need(t, "rsync"), t.TempDir()}
	if out, _ := r.run(nil, "--version"); !strings.Contains(out, "version "+rsyncRelease) {
		testtool.Missing(t, "rsync "+rsyncRelease)
	}
	r.check(os.WriteFile(filepath.Join(r.dir, "ssh"), []byte(fakeShell), 0o700))
	r.check(os.WriteFile(filepath.Join(r.dir, "list"), []byte("f\n"), 0o600))
	return r
}

func (r oracle) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r oracle) run(env []string, words ...string) (output string, code exit.Code) {
	ctx, cancel := context.WithTimeout(r.Context(), 30*time.Second)
	defer cancel()
	cmd := exec.CommandContext(ctx, r.rsync, words...)
	cmd.Dir, cmd.Env = r.dir, append([]string{"PATH=" + os.Getenv("PATH"), "RSYNC_RSH=./ssh"}, env...)
	out, _ := cmd.CombinedOutput()
	return string(out), exit.Code(cmd.ProcessState.ExitCode())
}

// take returns a file's contents and removes it.
func (r oracle) take(name string) string {
	data, err := os.ReadFile(filepath.Join(r.dir, name))
	if err == nil {
		r.check(os.Remove(filepath.Join(r.dir, name)))
	}
	return string(data)
}

func environment(env []string) func(string) string {
	return func(name string) string {
		for _, pair := range append(env, "RSYNC_RSH=./ssh") {
			if value, ok := strings.CutPrefix(pair, name+"="); ok {
				return value
			}
		}
		return ""
	}
}

func nulList(words []string) string { return strings.Join(words, "\x00") + "\x00" }

// compare checks that words give rsync's remote command, or rsync's refusal.
func (r oracle) compare(env []string, words ...string) {
	r.Helper()
	var (
		plan Plan
		argv []string
	)
	o, err := Parse("rsync", words, environment(env))
	if err == nil {
		plan, err = o.Plan()
	}
	if err == nil {
		if plan.Mode == Push && (o.UserMap != nil && !o.Owner || o.GroupMap != nil && !o.Group) {
			return // rsync's words mislead its own server: see addMap
		}
		argv, _, err = ShellCommand(o, plan, environment(env))
	}
	out, code := r.run(env, words...)
	want := r.take("argv")
	if err != nil {
		if line := exit.Lines("rsync", err)[0]; !strings.Contains("\n"+out, "\n"+line+"\n") || code != exit.CodeOf(err, -1) {
			r.Errorf("%q:\n got %d %s\nwant %d %s", words, exit.CodeOf(err, -1), line, code, out)
		}
	} else if got := nulList(argv[1:]); got != want {
		r.Errorf("%q %q:\n got %q\nwant %q\n%s", env, words, got, want, out)
	}
}

func plainOptions() (words []string) {
	for _, opt := range All() {
		if opt.Arg == "" && !opt.Is(OwnOption|DaemonOnly) && opt.Group != General &&
			!slices.Contains([]string{"server", "sender", "qsort"}, opt.Name) {
			words = append(words, strings.Fields(opt.String())[0])
		}
	}
	return words
}

const valuedOptions = `--info=name2,del --info=all --info=none,remove2 --info=all3,copy0 --info=progress2 --debug=del
--stderr=a --stderr=client --out-format=%n --out-format=%o%b --out-format=%-5i --out-format= -@-1 -@0 --modify-window=2
--max-size=1.5mb-1 --min-size=2g+1 --min-size=0 --files-from=list --files-from=:~/a* --chmod=u+r --usermap=*:a,1-5:b
--groupmap=a:b --chown=a:b --chown=:b --max-delete=0 --max-delete=7 --backup-dir=./a//b$/ --backup-dir=. --suffix=~
--suffix=a&b --partial-dir=./a//b/ --partial-dir=.~tmp~ -T~/t --compare-dest=a --link-dest=../a\b --copy-dest=c
--only-write-batch=B --write-batch=B --rsync-path=sudo;rsync -M--x=a\* --zc=zstd --zc=ZLIB --zc=none --zc=auto --zl=0
--zl=5 --zt=2 --skip-compress=gz/mp[34] --cc=none --cc=MD5,xxhash --cc=auto --checksum-seed=-3 -B=1k -B8192 --bwlimit=1.5m
--bwlimit=0.6 --timeout=0x10 --timeout=-1 --max-alloc=0 --max-alloc=1g --max-alloc=2g --iconv=utf8,latin1 --iconv=.
--iconv=- --protocol=29 --protocol=30 --stop-after=5 -zz -vv -ii -HH -UU -XX -xx -yy -FF -a -r -r`

var rounds = goflag.Int("rounds", 1, "times to shuffle all options into sets for comparison with rsync")

func TestRemoteCommandMatchesRsync(t *testing.T) {
	t.Parallel()
	r := newOracle(t)
	pool := append(plainOptions(), strings.Fields(valuedOptions)...)
	// This makes the fake shell wait, and has a test of its own.
	pool = slices.DeleteFunc(pool, func(w string) bool { return w == "--secluded-args" })
	random := rand.New(rand.NewPCG(1, 2))
	for range *rounds {
		// Every option is in one set of each round.
		random.Shuffle(len(pool), func(i, j int) { pool[i], pool[j] = pool[j], pool[i] })
		for set := range slices.Chunk(pool, 7) {
			r.compare(nil, slices.Concat([]string{"-d"}, set, []string{"list", "u@h:d"})...)
			r.compare(nil, slices.Concat([]string{"-r", "h:s", "d"}, set)...)
		}
	}
}

func TestEndpointsAndEscapingMatchRsync(t *testing.T) {
	t.Parallel()
	r := newOracle(t)
	for _, line := range []string{
		"h:", "h:a :b h:c d", "h:a :b", "a@b@h:x d", "u@[::1]:x d", "[u@::1]:x d", "-6 h:x d",
		"h:~ d", "h:~u/x d", "-R h:~/x d", "-R h:~/./x d", "--trust-sender h:~ d", "list h:~", "h:-f d",
		`h:$x;&|<>(){}"'!# d`, `h:x\*y\z[a]? d`, `h:x\ d`, "--old-args -T$ -M-$ h:$ d", "--old-args --old-args -T$ list h:$",
		"--files-from=h:l --no-R -0 list h:d", "--files-from=list -a h:s d", "--files-from=list -ra --no-R h:s d",
		"--list-only --delete list h:d", "--old-d h:", "-SW --no-W --inplace list h:d", "-yy --link-dest=a list h:d",
		"-prltvHSB8192 list h:d --no-o", "-- -x h:d",
	} {
		r.compare(nil, strings.Fields(line)...)
	}
	r.compare(nil, "h:a b\tc\nd\re`", "d")
	r.compare(nil, "--suffix=a b\nc", "list", "h:d")
	r.compare(nil, "-e", `./ssh  "a b" 'c''d' e\ f ""`, "h:x", "d")
	for _, env := range []string{"RSYNC_OLD_ARGS=1", "RSYNC_OLD_ARGS=2", "RSYNC_PARTIAL_DIR=p", "RSYNC_MAX_ALLOC=2g", "RSYNC_ICONV=utf8"} {
		r.compare([]string{env}, "-PT$", "list", "h:$")
	}
}

// sent returns what rsync writes to the fake shell, once that is length bytes long.
func (r oracle) sent(words []string, length int) (argv, input string) {
	cmd := exec.CommandContext(r.Context(), r.rsync, words...)
	cmd.Dir, cmd.Env = r.dir, []string{"PATH=" + os.Getenv("PATH")}
	r.check(cmd.Start())
	for start := time.Now(); time.Since(start) < 10*time.Second; time.Sleep(2 * time.Millisecond) {
		if info, err := os.Stat(filepath.Join(r.dir, "input")); err == nil && info.Size() >= int64(length) {
			break
		}
	}
	if err := cmd.Process.Kill(); !errors.Is(err, os.ErrProcessDone) {
		r.check(err)
	}
	_ = cmd.Wait() // it was killed
	return r.take("argv"), r.take("input")
}

func TestArgumentListsMatchRsync(t *testing.T) {
	t.Parallel()
	for _, words := range [][]string{
		{"-sa", "--suffix=a b", "--iconv=utf8", "--delete", "--link-dest=", "list", "h:-d e"},
		{"-s", "h:~", ":", ":a*", "d"},
		{"-a", "--suffix=a b*", "list", "u@h::m/a b$"},
		{"-4r", "rsync://h:99/m", "::m/a m/b", "::-x", "d"},
		{"-e", "./ssh -l me", "--old-args", "u@h::m/a m/b", "d"},
		{"-s", "--partial-dir=a b", "list", "h::m/a m/b"},
	} {
		r := newOracle(t)
		words = append([]string{"-e", "./ssh"}, words...)
		o := mustParse(t, words...)
		plan, err := o.Plan()
		r.check(err)
		argv, second, err := ShellCommand(o, plan, nil)
		r.check(err)
		var ours string
		if plan.Remote().Kind == DaemonEndpoint {
			var first []string
			first, second = DaemonWords(o, plan, MaxProtocol)
			ours = "@RSYNCD: 32.0 " + authNames + "\nm\n" + nulList(first) + "\x00"
		}
		if second != nil {
			ours += nulList(second) + "\x00"
		}
		if wantArgv, want := r.sent(words, len(ours)); nulList(argv[1:]) != wantArgv || !strings.HasPrefix(want, ours) {
			t.Errorf("%q:\n got %q %q\nwant %q %q", words, argv[1:], ours, wantArgv, want)
		}
	}
}

func TestRefusalsMatchRsync(t *testing.T) {
	t.Parallel()
	r := newOracle(t)
	refuse := func(words ...string) {
		o, err := Parse("rsync", words, nil)
		if err == nil {
			_, err = o.Plan()
		}
		if err == nil {
			t.Errorf("%q was accepted", words)
		}
		r.compare(nil, words...)
	}
	for line := range strings.SplitSeq(`--bogus|-aZ|--verbose=1|-v=1|--D|--no-b|--timeout=x|--timeout x|--timeout=1_0|--port=0b1|`+
		`--timeout=99999999999|-N|--max-size=x|--max-size=-1|--max-size=9000P|--max-size=+1|--min-size=1kib+2|--max-size=1e3|`+
		`-B1m|--protocol=29 -B1g|--bwlimit=1b|--max-alloc=1|--chmod=z|--chmod=u+r,|--chmod=17777|--chmod=DF644|--chmod=g=ur|`+
		`--info=x|--info=x2|--info=2|--debug=x|--stderr=A|--outbuf=x|--stop-after=0|--stop-at=x|--stop-at=2000-1-1|--stop-at=2-30|`+
		`--stop-at=25:00|--cc=x|--cc=md5,x|--cc=|--zc=x|-Mx|--confine-root=x|--insecure-links --confine-root=/|--suffix=|`+
		`--suffix=/|--backup-dir=.|--files-from=|--password-file=x|--contimeout=1|--delete|-r --del --delete-after|`+
		`--append -W|--inplace --partial-dir=x|--append --delay-updates|--link-dest=a --copy-dest=b|-s --old-args|`+
		`--fake-super -XX|--chown=a --chown=b|--chown=a --usermap=a:b|--groupmap=a:b --groupmap=c:d|`+
		`--write-batch=a --read-batch=b|--read-batch=a --remove-sent-files|--files-from=x:list|--files-from=:-|`+
		`--server --bogus|--daemon -a|--config=x|--daemon -Mx|--daemon --bwlimit=1m|`+strings.Repeat("--link-dest=a ", 21), "|") {
		refuse(append(strings.Fields(line), "list", "h:d")...)
	}
	for line := range strings.SplitSeq(`-aB|a:x b:y d|a:x l d|l a:x d|a:x a::y d|u@a:x a:y d|-- -h:x d|--files-from=:l list d|`+
		`-e ./ssh rsync://h:1/m rsync://h:2/m d|-e ./ssh --contimeout=1 h::m d`, "|") {
		refuse(strings.Fields(line)...)
	}
	refuse("", "h:d")
	refuse("list", "")
	r.compare(nil, "-e", "./ssh 'x", "h:x", "d")
}

func TestTableHasAllOfRsync(t *testing.T) {
	t.Parallel()
	r := newOracle(t)
	for daemon, words := range map[bool][]string{false: {"--help"}, true: {"--daemon", "--help"}} {
		help, _ := r.run(nil, words...)
		rows := regexp.MustCompile(`(?m)^--?([\w-]+)(=\S+?)?(?:, (-\S+))? `).FindAllStringSubmatch(help, -1)
		if len(rows) < 14 {
			t.Fatalf("found only %d options in %q", len(rows), help)
		}
		for _, row := range rows {
			opt, ok := Lookup(row[1])
			if row[1] == "no-OPTION" {
				continue
			}
			if !ok || opt.Is(OwnOption) || (opt.Arg != "") != (row[2] != "") || daemon && !opt.Is(InDaemon) {
				t.Errorf("%s: table has %+v", row[0], opt)
			}
			other, _ := Lookup(strings.TrimLeft(row[3], "-"))
			if len(row[3]) == 2 {
				other, _ = LookupLetter(row[3][1], daemon || row[1] == "help")
			}
			if row[3] != "" && other.Name != opt.Name {
				t.Errorf("%s: %s is %q", row[0], row[3], other.Name)
			}
		}
	}
	// And the other way: rsync knows every spelling that is not marked as ours.
	words := []string{"--version"}
	for _, opt := range All() {
		for _, name := range append(opt.Aliases, opt.Long()) {
			if name != "" && opt.Arg == "" && !opt.Is(OwnOption|DaemonOnly) && name != "crtimes" && name != "help" {
				words = append(words, "--"+name)
			}
		}
	}
	if out, code := r.run(nil, words...); code != 0 {
		t.Error(out)
	}
}

func TestChmodMatchesRsync(t *testing.T) {
	t.Parallel()
	r := newOracle(t)
	modes := map[string]os.FileMode{}
	for i, mode := range []os.FileMode{0o644, 0o750, 0o461 | os.ModeSetuid | os.ModeSetgid | os.ModeSticky} {
		file, dir := fmt.Sprint("f", i), fmt.Sprint("d", i)
		r.check(os.WriteFile(filepath.Join(r.dir, file), nil, 0o600))
		r.check(os.Mkdir(filepath.Join(r.dir, dir), 0o700))
		modes[file], modes[dir] = mode, mode|os.ModeDir
	}
	for name, mode := range modes {
		r.check(os.Chmod(filepath.Join(r.dir, name), mode))
	}
	for _, spec := range strings.Fields(`Dg+s,ug+w,Fo-w,+X D2775,F664 +w -w =r ugo=rwX a-X a+s g=s u=rw o=t +t u+t o+s -s
		a=rs g=u o=g,u-o go+u =u a=o g=o,o= u= 0 u-x,a+X Fa+Xx uD+w`) {
		c, err := ParseChmod(spec)
		r.check(err)
		out, _ := r.run(nil, "--list-only", "--chmod="+spec, "f0", "f1", "f2", "d0", "d1", "d2", "x")
		for name := range modes {
			before := unixMode(t, filepath.Join(r.dir, name))
			want := regexp.MustCompile(`(?m)^.(\S+) .* ` + name + `$`).FindStringSubmatch(out)
			if got := permissions(c.Apply(before)); want == nil || got != want[1] {
				t.Errorf("--chmod=%s on %o: got %s, want %q", spec, before, got, want)
			}
		}
	}
}

func permissions(mode uint32) string {
	b := []byte("rwxrwxrwx")
	for i := range b {
		if mode&(0o400>>i) == 0 {
			b[i] = '-'
		}
	}
	for i, letter := range []byte("sst") {
		if x := &b[3*i+2]; mode&(0o4000>>i) != 0 && *x == 'x' {
			*x = letter
		} else if mode&(0o4000>>i) != 0 {
			*x = bytes.ToUpper([]byte{letter})[0]
		}
	}
	return string(b)
}

func TestBatchScriptMatchesRsync(t *testing.T) {
	t.Parallel()
	r := newOracle(t)
	for _, c := range []struct{ words, rules []string }{
		{[]string{"-r", "--write-batch", "B", "-f", "- x", "--exclude=y", "-B", "700", "--suffix", "it's", "--out-format=a=b'c", "list", "-v", "d'/"}, []string{"- x", "- y"}},
		{[]string{"--only-write-batch=B", "-e=x", "--", "list", "-d"}, nil},
		{[]string{"--write-batch=B", "--protocol=28", "-0", "--exclude", "y", "list", "d"}, []string{"- y"}},
	} {
		r.run(nil, c.words...)
		o := mustParse(t, c.words...)
		if got, want := BatchScript(r.rsync, c.words, o.Args[1], c.rules, o.Protocol, o.From0), r.take("B.sh"); got != want {
			t.Errorf("got  %q\nwant %q", got, want)
		}
	}
}

func TestFlagHelpAgreesWithRsync(t *testing.T) {
	t.Parallel()
	r := newOracle(t)
	facts := regexp.MustCompile(`(?m)^\d\) .*|^[A-Z]{2,} `)
	for _, word := range []string{"--info=help", "--debug=help"} {
		out, _ := r.run(nil, word)
		if got, want := facts.FindAllString(mustParse(t, word).Text(), -1), facts.FindAllString(out, -1); !slices.Equal(got, want) {
			t.Errorf("%s:\n got %q\nwant %q", word, got, want)
		}
	}
}
