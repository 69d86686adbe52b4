package tests

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

// A forcedKey is an ssh key with a forced command, on a tree that holds the
// client's files in src and the server's in srv.
type forcedKey struct {
	*harness.Tree
	t     *testing.T
	shell []string
}

const (
	inRoot     = "--restrict=$W/srv/root "
	appendOnly = inRoot + "--write-only --no-delete --no-overwrite "
)

// forcedTree has a secret outside the root, a name inside that no client sends, and symlinks that stay and that leave.
func forcedTree(t *testing.T, w *harness.Tree) *harness.Tree {
	harness.NeedGorsync(t)
	w.Files("src", "new sub/deep")
	w.File("src/old", "client")
	w.File("srv/outside/secret", "SECRET")
	w.File("srv/root/old", "OLD").Mode(0o640)
	w.File("srv/root/sub/unsent-name", "UNSENT")
	w.At("srv/root/sub").Mode(0o750)
	w.Files("srv/root", "logs/a.gz logs/b.gz logs/c.txt empty/")
	w.File("srv/root/two words", "spaced")
	w.File("srv/root/list", "old\n")
	w.Symlink("srv/root/in", "logs")
	w.Symlink("srv/root/up", "../outside")
	w.Symlink("srv/root/abs", w.Path("srv/outside"))
	w.Settle(harness.Epoch)
	return w
}

func forcedLine(w *harness.Tree, program, line string) string {
	return strings.ReplaceAll(program+" "+line+" --audit-log=$W/audit", "$W", w.Root)
}

// keyBySSHD installs a key on a real sshd.
func keyBySSHD(t *testing.T, w *harness.Tree, program, line string) *forcedKey {
	shell := harness.StartSSHD(t, harness.Tested()).Authorize(`command="` + forcedLine(w, program, line) + `",restrict`)
	return &forcedKey{w, t, shell}
}

// keyByScript does what sshd would, without its cost.
func keyByScript(t *testing.T, w *harness.Tree, program, line string) *forcedKey {
	w.File("key.sh", `[ "$1" != -T ] || shift; shift; SSH_ORIGINAL_COMMAND="$*" SSH_CONNECTION='127.0.0.1 1 127.0.0.1 22' exec `+forcedLine(w, program, line))
	return &forcedKey{w, t, []string{"sh", w.Path("key.sh")}}
}

// newKey returns a key on the usual tree. With -long, every key is on a real sshd.
func newKey(t *testing.T, line string) *forcedKey {
	t.Parallel()
	if *long {
		return keyBySSHD(t, forcedTree(t, harness.NewTree(t)), harness.Tested().Path, line)
	}
	return keyByScript(t, forcedTree(t, harness.NewTree(t)), harness.Tested().Path, line)
}

func (k *forcedKey) cmd(args string) harness.Cmd {
	words := harness.Split(strings.ReplaceAll(args, "$W", k.Root))
	return harness.Cmd{Args: append([]string{harness.Stock(k.t).Path, "-e", strings.Join(k.shell, " ")}, words...)}
}

// rsync runs the stock client.
func (k *forcedKey) rsync(args string) harness.Result { k.t.Helper(); return k.Run(k.cmd(args)) }

func (k *forcedKey) must(args string) harness.Result { k.t.Helper(); return k.MustRun(k.cmd(args)) }

func (k *forcedKey) ssh(command ...string) harness.Result {
	return k.Run(harness.Cmd{Args: slices.Concat(k.shell, []string{"-T", "host"}, command)})
}

// guard returns a check that the names are as they are now.
func (k *forcedKey) guard(names ...string) func() {
	snapshot := func() (lines []string) {
		for _, name := range names {
			lines = append(lines, k.Snapshot(name, harness.Detail{})...)
		}
		return lines
	}
	before := snapshot()
	return func() {
		k.t.Helper()
		if diff := harness.Diff(before, snapshot()); diff != "" {
			k.t.Errorf("%v changed:\n%s", names, diff)
		}
	}
}

// holds checks files: each word is NAME=CONTENT, or !NAME for one that must not exist.
func (k *forcedKey) holds(words string) {
	k.t.Helper()
	for _, word := range harness.Split(words) {
		if name, absent := strings.CutPrefix(word, "!"); absent {
			if _, err := os.Lstat(k.Path(name)); err == nil {
				k.t.Errorf("%s exists", name)
			}
		} else if name, want, _ := strings.Cut(word, "="); strings.TrimSuffix(k.Read(name), "\n") != want {
			k.t.Errorf("%s holds %q, want %q", name, k.Read(name), want)
		}
	}
}

func (k *forcedKey) says(r harness.Result, texts ...string) {
	k.t.Helper()
	for _, text := range texts {
		if !strings.Contains(r.Stdout+r.Stderr, text) {
			k.t.Errorf("the client was not told %q:\n%v", text, r)
		}
	}
}

func (k *forcedKey) hides(r harness.Result, texts ...string) {
	k.t.Helper()
	for _, text := range texts {
		if strings.Contains(r.Stdout+r.Stderr, text) {
			k.t.Errorf("the client was told %q:\n%v", text, r)
		}
	}
}

func (k *forcedKey) stat(name string) os.FileInfo {
	k.t.Helper()
	info, err := os.Lstat(k.Path(name))
	if err != nil {
		k.t.Fatal(err)
	}
	return info
}

func (k *forcedKey) linked(a, b string) bool { return os.SameFile(k.stat(a), k.stat(b)) }

type auditLine struct {
	Time, User, Client, Request, Direction, Decision, Reason string
	Options, Paths                                           []string
	Files, Bytes, Deletions, Exit                            int
}

// audit returns the log's lines, once it has count of them.
func (k *forcedKey) audit(count int) (lines []auditLine) {
	k.t.Helper()
	harness.Await(k.t, "the audit line", func() bool { return strings.Count(k.Read("audit"), "\n") >= count })
	for text := range strings.Lines(k.Read("audit")) {
		var line auditLine
		if err := json.Unmarshal([]byte(text), &line); err != nil {
			k.t.Fatalf("audit line %q: %v", text, err)
		}
		lines = append(lines, line)
	}
	if len(lines) != count {
		k.t.Fatalf("%d audit lines, want %d:\n%s", len(lines), count, k.Read("audit"))
	}
	return lines
}

// refused checks that the server said one line, which names rule, and that the client failed.
func (k *forcedKey) refused(r harness.Result, what, rule string) {
	k.t.Helper()
	var lines []string
	for line := range strings.Lines(r.Stderr) {
		if !strings.HasPrefix(line, "rsync") {
			lines = append(lines, line)
		}
	}
	if r.Exit == 0 || len(lines) != 1 || !strings.Contains(lines[0], "refused: ") || !strings.Contains(lines[0], what) || !strings.Contains(lines[0], rule) {
		k.t.Errorf("want one line that refuses %q by %q:\n%v", what, rule, r)
	}
}

const (
	twoTrees   = "--allow-read=$W/srv/root/logs --allow-write=$W/srv/root/sub "
	readWrites = "--allow-read=$W/srv/root/logs --allow-write=$W/srv/root/logs --allow-write=$W/srv/root/sub "
)

func TestForcedAllows(t *testing.T) {
	t.Parallel()
	for _, c := range [][3]string{ // the key, the client's arguments, the files afterwards
		{inRoot, "-a src/ host:", "srv/root/new=new srv/root/sub/deep=sub/deep srv/root/old=client"},
		{inRoot, "-a src/new host:/", "srv/root/new=new"},
		{inRoot, "-a src/new host:.", "srv/root/new=new"},
		{inRoot, "-a src/new host:~/sub/", "srv/root/sub/new=new"},
		{inRoot, "-a src/new host:/sub/renamed", "srv/root/sub/renamed=new"},
		{inRoot, "-a src/new host:in/", "srv/root/logs/new=new"},
		{inRoot, "-a --mkpath src/new 'host:a b/c/'", "'srv/root/a b/c/new=new'"},
		{inRoot, "-as src/new 'host:/a $(b);c/'", "'srv/root/a $(b);c/new=new'"},
		{inRoot, "-az --delete src/sub/ host:sub/", "srv/root/sub/deep=sub/deep !srv/root/sub/unsent-name"},
		{inRoot, "-aIb --backup-dir=/kept -T /empty --partial-dir=.p src/old host:", "srv/root/kept/old=OLD"},
		{inRoot, "-a host:/ got", "got/old=OLD got/logs/a.gz=logs/a.gz"},
		{inRoot, "-a 'host:two words' host:logs/*.gz got/", "'got/two words=spaced' got/b.gz=logs/b.gz !got/c.txt"},
		{inRoot, "-as 'host:two words' host:/logs/*.gz got/", "'got/two words=spaced' got/b.gz=logs/b.gz !got/c.txt"},
		{inRoot, "-aR host:/logs/a.gz got/", "got/logs/a.gz=logs/a.gz"},
		{inRoot, "-aL host:in got/", "got/in/a.gz=logs/a.gz"},
		{inRoot, "-a --files-from=:/list host:/ got/", "got/old=OLD !got/logs"},
		{inRoot, "-a --remove-source-files host:old got/", "got/old=OLD !srv/root/old"},
		{inRoot, "-a --protocol=29 host:logs got/", "got/logs/a.gz=logs/a.gz"},
		{inRoot + "--read-only", "-a --protocol=27 host:logs got/", "got/logs/a.gz=logs/a.gz"},
		{inRoot + "--no-delete", "-aI --partial-dir=.rsync-partial --remove-source-files src/new host:old", "srv/root/old=new !src/new"},
		{inRoot + "--write-only", "-aC src/ host:", "srv/root/new=new"},
		{inRoot + "--write-only", "-a src/new host:l*/", "srv/root/l*/new=new !srv/root/logs/new"},
		{inRoot + "--refuse=delete,c", "-a src/new host:", "srv/root/new=new"},
		{inRoot + "--fake-super", "-a -M--super src/new host:", "srv/root/new=new"},
		{appendOnly, "-aHAXS src/ host:", "srv/root/sub/deep=sub/deep srv/root/old=OLD"},
		{appendOnly, "-a --protocol=27 src/ host:day/", "srv/root/day/sub/deep=sub/deep"},
		{appendOnly, "-rz --protocol=29 src/ host:day/", "srv/root/day/sub/deep=sub/deep"},
		{twoTrees, "-a host:$W/srv/root/logs got/", "got/logs/a.gz=logs/a.gz"},
		{twoTrees, "-aRF host:$W/srv/./root/logs/ got/", "got/root/logs/a.gz=logs/a.gz !got/root/old"},
		{twoTrees, "-a host:$W/srv/root/logs/*.gz got/", "got/a.gz=logs/a.gz"},
		{twoTrees, "-a --link-dest=../logs src/new host:$W/srv/root/sub/", "srv/root/sub/new=new"},
		{"--allow-read=$W/srv/root/in", "-a host:$W/srv/root/in/ got/", "got/a.gz=logs/a.gz"},
		{readWrites, "-a --remove-source-files host:$W/srv/root/logs got/", "got/logs/a.gz=logs/a.gz !srv/root/logs/a.gz"},
	} {
		t.Run(c[1], func(t *testing.T) {
			k := newKey(t, c[0])
			defer k.guard("srv/outside")()
			k.must(c[1])
			k.holds(c[2])
			if line := k.audit(1)[0]; line.Decision != "allowed" || line.Exit != 0 {
				t.Errorf("audit: %+v", line)
			}
		})
	}
}

func TestForcedRefuses(t *testing.T) {
	t.Parallel()
	cases := [][4]string{ // the key, the client's arguments, what is refused, by which option
		{inRoot, "-a host:../outside/secret got/", "the source", "--restrict"},
		{inRoot, "-as host:/sub/../../outside/ got/", "the source", "--restrict"},
		{inRoot, "-a host:up/secret got/", "the source", "--restrict"},
		{inRoot, "-a host:abs/ got/", "the source", "--restrict"},
		{inRoot, "-a host:../*/secret got/", "the source", "--restrict"},
		{inRoot, "-a --files-from=:up/secret host:/ got/", "--files-from", "--restrict"},
		{inRoot, "-a src/ host:..", "the destination", "--restrict"},
		{inRoot, "-a src/new host:abs/secret", "the destination", "--restrict"},
		{inRoot, "-a --mkpath src/ host:up/a/b/", "the destination", "--restrict"},
		{inRoot, "-a --link-dest=../../outside src/ host:day/", "--link-dest", "--restrict"},
		{inRoot, "-a --copy-dest=/abs src/ host:day/", "--copy-dest", "--restrict"},
		{inRoot, "-a --compare-dest=../outside src/ host:", "--compare-dest", "--restrict"},
		{inRoot, "-ab --backup-dir=up/kept src/ host:", "--backup-dir", "--restrict"},
		{inRoot, "-a -T ../outside src/ host:", "--temp-dir", "--restrict"},
		{inRoot, "-a --partial-dir=../outside src/ host:", "--partial-dir", "--restrict"},
		{inRoot, "-a -M--log-file=log src/ host:", "--log-file", "--restrict"},
		{inRoot, "-as -M--sandbox-without=landlock src/ host:", "--sandbox-without", "--restrict"},
		{inRoot, "-a -M--allow-write=/ src/ host:", "--allow-write", "--restrict"},
		{inRoot, "-a -M--copy-as=0 src/ host:", "--copy-as", "--restrict"},
		{inRoot, "-a -M--insecure-links src/ host:", "--insecure-links", "--restrict"},
		{inRoot, "-a -M--exclude-from=/list host: got/", "--exclude-from", "--restrict"},
		{inRoot, "-a -M--no-such-thing src/ host:", "unknown option", "--restrict"},
		{inRoot + "--allow-devices", "-a --write-devices src/ host:", "--write-devices", "--restrict"},
		{inRoot + "--allow-devices", "-a --copy-devices host: got/", "--copy-devices", "--restrict"},
		{inRoot + "--refuse=c,delete", "-asc src/ host:", "--checksum", "--refuse"},
		{inRoot + "--refuse=c,delete", "-a --delete-after src/ host:", "--delete", "--refuse"},
		{inRoot + "'--refuse=*,!a'", "-aH src/ host:", "--hard-links", "--refuse"},

		{inRoot + "--read-only", "-a src/ host:", "uploading", "--read-only"},
		{inRoot + "--read-only", "-a --remove-source-files host:old got/", "--remove-source-files", "--read-only"},
		{inRoot + "--read-only", "-a -M--write-batch=b host:old got/", "--write-batch", "--restrict"},
		{inRoot + "--write-only", "-a host:old got/", "downloading", "--write-only"},
		{inRoot + "--write-only", "-s host:", "listing", "--write-only"},
		{inRoot + "--write-only", "-a --files-from=:old src/ host:", "--files-from", "--write-only"},
		{inRoot + "--write-only", "-aC --delete src/ host:", "merge rule", "--write-only"},
		{inRoot + "--write-only", "-ab --inplace src/ host:", "--inplace", "--allow-delta"},
		{inRoot + "--write-only --allow-delta", "-ay src/ host:", "--fuzzy", "--write-only"},
		{inRoot + "--no-delete", "-as --delete-excluded src/ host:", "--delete", "--no-delete"},
		{inRoot + "--no-delete", "-a --delete-missing-args list host:", "--delete-missing-args", "--no-delete"},
		{inRoot + "--no-delete", "-a --remove-source-files host:old got/", "--remove-source-files", "--no-delete"},
		{inRoot + "--no-delete", "-a --partial-dir=.. src/old host:empty/", "--partial-dir", "--no-delete"},
		{inRoot + "--no-overwrite", "-ab --delete src/ host:", "--backup", "--no-overwrite"},
		{appendOnly, "-an --delete src/ host:", "--delete", "--no-delete"},
		{appendOnly, "-a --inplace src/ host:", "--inplace", "--no-overwrite"},
		{appendOnly, "-a --append-verify src/ host:", "--append", "--no-overwrite"},
		{appendOnly, "-a --partial-dir=.rsync-partial src/ host:", "--partial-dir", "--no-overwrite"},
		{appendOnly, "-a --delay-updates src/ host:", "--delay-updates", "--no-overwrite"},
		{appendOnly, "-a --mkpath src/ host:made/../sub/", "--mkpath", "--restrict"},
		{inRoot + "--max-files=2", "-a --mkpath src/ host:a/b/c/", "more than 2 files", "--max-files"},

		{twoTrees, "-a host:$W/srv/root/old got/", "the source", "--allow-read"},
		{twoTrees, "-a host:$W/srv/root/no-such-name got/", "the source", "--allow-read"},
		{twoTrees, "-a host:$W/srv/root/ got/", "the source", "--allow-read"},
		{twoTrees, "-a host:$W/srv got/", "the source", "--allow-read"},
		{twoTrees, "-a host:$W/srv/root/* got/", "the source", "--allow-read"},
		{twoTrees, "-a host:$W/srv/root/sub/ got/", "the source", "--allow-read"},
		{twoTrees, "-a --remove-source-files host:$W/srv/root/logs/ got/", "the source", "--allow-write"},
		{twoTrees, "-a src/ host:$W/srv/root/logs/", "the destination", "--allow-write"},
		{twoTrees, "-a src/ host:$W/srv/root/", "the destination", "--allow-write"},
		{readWrites, "-ab --delete --backup-dir=../logs src/ host:$W/srv/root/sub/", "--backup-dir", "--allow-write"},
		{readWrites, "-a --link-dest=../sub src/ host:$W/srv/root/logs/", "--link-dest", "--allow-read"},
		{"--allow-read=$W/srv/root", "-a src/ host:$W/srv/root/", "uploading", "--allow-write"},
	}
	for _, protocol := range []int{27, 29, 30, 31, 32} {
		cases = append(cases, [4]string{appendOnly, fmt.Sprint("-a --delete src/ host: --protocol=", protocol), "--delete", "--no-delete"})
		if protocol >= 29 { // earlier clients cannot send such a rule
			cases = append(cases, [4]string{inRoot + "--write-only", fmt.Sprint("-a --delete -f ': list' src/ host: --protocol=", protocol), "merge rule", "--write-only"})
		}
	}
	for _, c := range cases {
		t.Run(c[1], func(t *testing.T) {
			k := newKey(t, c[0])
			defer k.guard("srv")()
			r := k.rsync(c[1])
			k.refused(r, c[2], c[3])
			if k.holds("!got"); !strings.Contains(c[1], "$W") {
				k.hides(r, k.Root, "SECRET", "OLD")
			}
			if line := k.audit(1)[0]; line.Decision != "refused" || line.Exit == 0 || !strings.Contains(line.Reason, c[3]) {
				t.Errorf("audit: %+v", line)
			}
		})
	}
}

func TestForcedErrorsHideTheRoot(t *testing.T) {
	k := newKey(t, inRoot)
	for _, args := range []string{
		"host:none got/", "host:none/deeper/ got/", "--files-from=:none host: got/", "--files-from=:sub host: got/", "src/ host:none/deeper/",
		"src/ host:old/", "src/new host:none/file", "-T none src/ host:", "--link-dest=none -b --backup-dir=list/x src/ host:", "src/new host:logs/../sub/../old/x",
	} {
		r := k.rsync("-a " + args)
		if k.hides(r, k.Root); r.Exit == 0 {
			t.Errorf("it worked:\n%v", r)
		}
	}
}

func TestForcedRunsNoOtherCommand(t *testing.T) {
	t.Parallel()
	k := keyBySSHD(t, forcedTree(t, harness.NewTree(t)), harness.Tested().Path, appendOnly)
	defer k.guard("srv")()
	if r := k.ssh("true"); r.Exit != 0 || r.Stdout+r.Stderr != "" {
		t.Errorf("the test of the key failed:\n%v", r)
	}
	k.refused(k.ssh(), "only for rsync uploads", "--restrict")
	for _, command := range []string{"touch made", "true; touch made", "rsync --server . $(touch made)", "rsync --server --version", "rsync --server --daemon .", "rsync --server /etc ."} {
		k.refused(k.ssh(command), "", "--restrict")
	}
	k.holds("!made")
}

func TestForcedAudit(t *testing.T) {
	k := newKey(t, inRoot)
	k.must("-as --delete src/sub/ host:/sub/")
	k.must("-a --remove-source-files host:old got/")
	k.must("-an --delete src/ host:")
	forged := "x\"}\n{\"decision\":\"allowed\"}\r\x1b[2J\u0085\u2028\xff"
	k.hides(k.ssh(forged), "\x1b")
	lines := k.audit(4)
	for i, want := range []string{"upload 1 9 1 [/sub/]", "download 1 3 1 [old]", "upload 0 0 0 [.]"} {
		l := lines[i]
		if got := fmt.Sprint(l.Direction, " ", l.Files, l.Bytes, l.Deletions, l.Paths); got != want || l.Client != "127.0.0.1" || l.User == "" || l.Time == "" {
			t.Errorf("line %d is %+v, want %s", i, l, want)
		}
	}
	if !slices.Contains(lines[0].Options, "delete") || !strings.HasPrefix(lines[0].Request, "rsync --server -s") {
		t.Errorf("the request is not recorded: %+v", lines[0])
	}
	if l := lines[3]; l.Decision != "refused" || l.Request != strings.ToValidUTF8(forged, "\ufffd") {
		t.Errorf("the forged line is %+v", l)
	}
	if strings.ContainsFunc(k.Read("audit"), func(c rune) bool { return c != '\n' && (c < ' ' || c > '~') }) {
		t.Errorf("the log is not printable ASCII: %q", k.Read("audit"))
	}
}

func TestForcedLineMistakes(t *testing.T) {
	t.Parallel()
	for _, c := range [][2]string{
		{"--restrict=$W/srv/none", "cannot open the directory of --restrict"},
		{inRoot + "--delete -r", "cannot be part of a forced command"},
		{"--allow-write=$W/srv/root --allow-read=$W/srv/root/logs", "lies inside one of --allow-write"},
		{"--allow-write=$W/srv/root --allow-write=$W/srv/root/up", "lies inside one of --allow-write"},
		{"--allow-write=$W/srv/root --read-only", "--read-only cannot be used with --allow-write"},
		{inRoot + "--log-file=$W/srv/root/up/secret", "cannot open the file of --log-file"},
	} {
		t.Run(c[0], func(t *testing.T) {
			k := newKey(t, c[0])
			defer k.guard("srv")()
			r := k.rsync("-a src/ host:")
			k.says(r, c[1])
			if k.hides(r, k.Root); r.Exit == 0 || k.audit(1)[0].Decision != "failed" {
				t.Errorf("%v\n%s", r, k.Read("audit"))
			}
		})
	}
}

func TestForcedExplain(t *testing.T) {
	harness.NeedLayers(t, "landlock", "seccomp")
	t.Parallel()
	for line, want := range map[string][]string{
		appendOnly + "--max-bytes=1k": {"/srv/root is the client's /", "no (--no-delete)", "1024 in one connection", "neither overwrite nor remove", "quotas        only the filesystem child's"},
		inRoot + "--read-only":        {"upload        no (--read-only)", "no right to write", "it may read files and list folders\n", "before the client's first byte", "no mode, time, owner or attribute"},
		inRoot + "--no-delete":        {"no-delete     only the filesystem child's own checks"},
		twoTrees:                      {"/srv/root/logs\n", "/srv/root/sub\n", "for a download", "for an upload"},
	} {
		t.Run(line, func(t *testing.T) {
			k := newKey(t, line)
			defer k.guard("srv")()
			r := k.MustRun(harness.Cmd{Args: harness.Split(forcedLine(k.Tree, harness.Tested().Path, line+" --sandbox-explain"))})
			k.says(r, want...)
			if k.holds("!audit"); strings.HasPrefix(line, appendOnly) {
				k.hides(r, "read files", "it may list", "and remove")
			}
		})
	}
}
