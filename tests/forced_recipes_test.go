package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/testtool"
	"gorsync/tests/internal/harness"
)

// A recipe is the code block under a heading of the manual: a line of authorized_keys, then the client's commands.
type recipe struct {
	*forcedKey
	sshd     *harness.SSHD
	commands []string
	sudoers  string
}

// newRecipe installs a recipe's key on a real sshd. The paths are pairs of one in the manual and its stand-in.
func newRecipe(t *testing.T, heading string, paths ...string) *recipe {
	t.Parallel()
	page, err := os.ReadFile("../docs/forced-command.md")
	if err != nil {
		t.Fatal(err)
	}
	_, section, _ := strings.Cut(string(page), "### "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n#")
	w, r := forcedTree(t, harness.NewTree(t)), &recipe{sshd: harness.StartSSHD(t, harness.Tested())}
	w.Symlink("bin/rrsync", harness.Tested().Path)
	for line := range strings.Lines(strings.NewReplacer(paths...).Replace(section)) {
		if rest, ok := strings.CutPrefix(line, `    command="`); ok {
			command, _, _ := strings.Cut(rest, `"`)
			r.forcedKey = &forcedKey{w, t, r.sshd.Authorize(`command="` + forcedLine(w, "PATH=$W/bin:$PATH", command) + `",restrict`)}
		} else if args, ok := strings.CutPrefix(line, "    rsync "); ok {
			r.commands = append(r.commands, strings.TrimSpace(args))
		} else if strings.HasPrefix(line, "    ") {
			r.sudoers += strings.ReplaceAll(line[4:], "$W", w.Root)
		}
	}
	if r.forcedKey == nil || len(r.commands) == 0 {
		t.Fatalf("the manual has no recipe %q", heading)
	}
	return r
}

func TestForcedRecipeSnapshots(t *testing.T) {
	r := newRecipe(t, "Append-only backups with snapshots", "/srv/backup/web1", "$W/srv/root", "/var/www/", "src/")
	defer r.guard("srv/outside", "srv/root/old")()
	r.must(r.commands[0])
	r.Same("src", "srv/root/monday", harness.Detail{})
	defer r.guard("srv/root/monday")()
	r.File("src/new", "changed")
	r.must(r.commands[1])
	r.Same("src", "srv/root/tuesday", harness.Detail{})
	if !r.linked("srv/root/monday/sub/deep", "srv/root/tuesday/sub/deep") {
		t.Error("an unchanged file was not linked")
	}
	r.says(r.must(r.commands[0]), "existing files skipped")
	r.refused(r.rsync(r.commands[0]+" --delete"), "--delete", "--no-delete")
	r.refused(r.rsync("-a backup:monday got/"), "downloading", "--write-only")
}

// installSudo gives the recipe's sessions the real sudo, with an /etc of their own.
func (r *recipe) installSudo() {
	sudo, err := filepath.EvalSymlinks(testtool.Need(r.t, "sudo"))
	if err != nil {
		r.t.Fatal(err)
	}
	r.File("etc/sudoers", "Defaults !syslog, !fqdn\n"+r.sudoers).Mode(0o440)
	r.File("etc/nsswitch.conf", "hosts: files\n")
	r.File("etc/pam.d/sudo", "auth required pam_deny.so\naccount required pam_permit.so\nsession required pam_permit.so\n")
	r.Symlink("bin/sudo", "/run/sudo")
	r.sshd.Prepare(fmt.Sprintf(`cp -a %s /run/etc && cp /etc/passwd /etc/group /run/etc && mount --bind /run/etc /etc &&
		install -m 4755 %[2]s /run/sudo && mount --bind "$(dirname %[2]s)/../libexec" /usr/libexec`, harness.Quote(r.Path("etc")), harness.Quote(sudo)))
}

func TestForcedRecipeWholeMachine(t *testing.T) {
	harness.NeedLayers(t, "landlock", "seccomp") // sudo drops the variable that does without them
	harness.NeedRoot(t)
	r := newRecipe(t, "A read-only pull of a whole machine", "web1:/ ", "web1:$W/srv/ ", "/srv/backup/web1/", "got/", "puller", "test-user",
		"/usr/bin/gorsync --restrict=/ --read-only", harness.Tested().Path+" --restrict=/ --read-only --audit-log=$W/audit")
	r.installSudo()
	r.At("srv/outside/secret").Mode(0o600)
	r.At("").Mode(0o755)
	defer r.guard("srv")()
	r.must(r.commands[0])
	r.Same("srv", "got", harness.Detail{})
	if r.audit(1); !strings.Contains(r.Read("audit"), `"user":"root","sudo_user":"test-user","client":"127.0.0.1"`) {
		t.Errorf("audit: %s", r.Read("audit"))
	}
	r.refused(r.rsync(r.commands[0]+" --remove-source-files"), "--remove-source-files", "--read-only")
	r.refused(r.rsync(r.commands[0]+" -M--log-file=$W/srv/log"), "--log-file", "--restrict")
	r.refused(r.rsync("-a src/ test-user@web1:$W/srv/"), "uploading", "--read-only")
}

func TestForcedRecipeDeploy(t *testing.T) {
	r := newRecipe(t, "A deploy key", "/var/www/site", "$W/srv/root", "public/", "src/")
	defer r.guard("srv/outside")()
	r.must(r.commands[0])
	r.holds("srv/root/old=client srv/root/sub/deep=sub/deep !srv/root/logs !srv/root/up")
	r.refused(r.rsync("-a src/ www:../outside/"), "the destination", "--restrict")
}

func TestForcedRecipeRrsync(t *testing.T) {
	r := newRecipe(t, "Moving from rrsync", "/srv/drop", "$W/srv/root", "reports/", "src/")
	defer r.guard("srv/outside", "srv/root/logs")()
	r.must(r.commands[0])
	r.holds("srv/root/today/new=new")
	r.refused(r.rsync("-a --delete src/ host:"), "--delete", "--no-delete")
	r.refused(r.rsync("-a host: got/"), "downloading", "--write-only")
}

func TestForcedBySSHDConfig(t *testing.T) {
	t.Parallel()
	w, sshd := forcedTree(t, harness.NewTree(t)), harness.StartSSHD(t, harness.Tested())
	sshd.Configure("ForceCommand " + forcedLine(w, "gorsync", appendOnly))
	k := &forcedKey{w, t, sshd.Authorize("")}
	k.must("-as src/ host:")
	k.holds("srv/root/new=new srv/root/old=OLD")
	k.refused(k.rsync("-a host:old got/"), "downloading", "--write-only")
	k.refused(k.ssh("touch", "made"), "only for rsync uploads", "--restrict")
}

func rrsyncKey(t *testing.T, words string) *forcedKey {
	w := forcedTree(t, harness.NewTree(t))
	w.Symlink("rrsync", harness.Tested().Path)
	return keyByScript(t, w, w.Path("rrsync"), words)
}

func TestForcedRrsyncFlags(t *testing.T) {
	t.Parallel()
	for _, c := range [][3]string{ // rrsync's words, the client's arguments, the files afterwards or else what is refused
		{"-ro srv/root", "-a host:/old got/", "got/old=OLD"},
		{"-ro srv/root", "-a src/ host:", "uploading"},
		{"-absolute -no-lock $W/srv/root", "-a src/new host:$W/srv/root/sub/", "srv/root/sub/new=new"},
		{"-no-overwrite srv/root", "-a src/ host:", "srv/root/old=OLD srv/root/new=new"},
		{"-no-o srv/root", "-a src/ host:", "srv/root/old=OLD srv/root/new=new"},
		{"-munge srv/root", "-a -M--no-munge-links srv/root/in host:munged", "!srv/root/munged/a.gz"},
	} {
		t.Run(c[0]+" "+c[1], func(t *testing.T) {
			t.Parallel()
			k := rrsyncKey(t, c[0])
			if !strings.ContainsAny(c[2], "=!") {
				k.refused(k.rsync(c[1]), c[2], "--read-only")
				return
			}
			k.must(c[1])
			k.holds(c[2])
		})
	}
}

func TestForcedRrsyncMakesNoSpecialFiles(t *testing.T) {
	t.Parallel()
	k := rrsyncKey(t, "srv/root")
	k.Special("src/fifo", unix.S_IFIFO, 0, 0)
	k.says(k.must("-a src/ host:"), `skipping non-regular file "fifo"`)
	k.holds("srv/root/new=new !srv/root/fifo")
}

func TestForcedRrsyncClientLog(t *testing.T) {
	t.Parallel()
	k := rrsyncKey(t, "srv/root")
	k.Link("srv/root/twin", "srv/root/old")
	k.Special("srv/root/fifo", unix.S_IFIFO, 0, 0)
	defer k.guard("srv/outside", "srv/root/old")()
	k.must("-a -M--log-file=/logs/run src/new host:")
	if log := k.Read("srv/root/logs/run"); !strings.Contains(log, "+ new\n") {
		t.Errorf("the log holds %q", log)
	}
	for _, name := range []string{"../outside/log", "up/log", "abs/secret", "twin", "fifo"} {
		if r := k.rsync("-a -M--log-file=" + name + " src/new host:"); r.Exit == 0 || !strings.Contains(r.Stderr, "log-file") {
			t.Errorf("a log at %s must be refused:\n%v", name, r)
		}
	}
	for _, limit := range []string{"-ro", "-no-overwrite", "--max-bytes=1G", "--max-files=9", "--ignore-existing", "--max-size=1G", "--chmod=go="} {
		k := rrsyncKey(t, limit+" srv/root")
		k.refused(k.rsync("-a -M--log-file=run host:old got/"), "--log-file", "--restrict")
		k.holds("!srv/root/run")
	}
}

func TestForcedRrsyncClientLogListsNothing(t *testing.T) {
	t.Parallel()
	k := rrsyncKey(t, "-wo srv/root")
	k.File("file/sub", "in place of a directory")
	for _, args := range []string{"-r --delete src/", "-r --force file/"} {
		k.refused(k.rsync("-M--log-file=run "+args+" host:"), "--log-file", "--write-only")
		k.holds("!srv/root/run")
	}
	k.must("-r -M--log-file=run src/ host:")
	if log := k.Read("srv/root/run"); !strings.Contains(log, "file list") || strings.Contains(log, "unsent-name") {
		t.Errorf("the log holds %q", log)
	}
	k.says(k.MustRun(harness.Cmd{Args: []string{k.Path("rrsync"), "-wo", "--sandbox-explain", "srv/root"}}), "client's log")
}

func TestForcedWithCgo(t *testing.T) {
	t.Parallel()
	k := keyByScript(t, forcedTree(t, harness.NewTree(t)), harness.Cgo(t).Path, inRoot+"--read-only")
	k.must("-a host:old got/")
	k.holds("got/old=OLD")
}
