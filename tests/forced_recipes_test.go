package tests

import (
	"os"
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

// A recipe is the code block under a heading of the manual: a line of authorized_keys, then the client's commands.
type recipe struct {
	*forcedKey
	commands []string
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
	w, r := forcedTree(t, harness.NewTree(t)), new(recipe)
	w.Symlink("bin/rrsync", harness.Tested().Path)
	// This sudo keeps the environment and the user, which is all that a test may ask of it.
	w.File("bin/sudo", "#!/bin/sh\nexec \"$@\"\n").Mode(0o755)
	for line := range strings.Lines(strings.NewReplacer(paths...).Replace(section)) {
		if rest, ok := strings.CutPrefix(line, `    command="`); ok {
			command, _, _ := strings.Cut(rest, `"`)
			r.forcedKey = keyBySSHD(t, w, "PATH=$W/bin:$PATH", command)
		} else if args, ok := strings.CutPrefix(line, "    rsync "); ok {
			r.commands = append(r.commands, strings.TrimSpace(args))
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

func TestForcedRecipeWholeMachine(t *testing.T) {
	r := newRecipe(t, "A read-only pull of a whole machine", "web1:/ ", "web1:$W/srv/ ", "/srv/backup/web1/", "got/")
	defer r.guard("srv")()
	r.must(r.commands[0])
	r.Same("srv", "got", harness.Detail{})
	r.refused(r.rsync(r.commands[0]+" --remove-source-files"), "--remove-source-files", "--read-only")
	r.refused(r.rsync(r.commands[0]+" -M--log-file=$W/srv/log"), "--log-file", "--restrict")
	r.refused(r.rsync("-a src/ web1:$W/srv/"), "uploading", "--read-only")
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

func TestForcedRrsyncFlags(t *testing.T) {
	t.Parallel()
	for _, c := range [][3]string{ // rrsync's words, the client's arguments, the files afterwards or else what is refused
		{"-ro srv/root", "-a host:/old got/", "got/old=OLD"},
		{"-ro srv/root", "-a src/ host:", "uploading"},
		{"-absolute -no-lock $W/srv/root", "-a src/new host:$W/srv/root/sub/", "srv/root/sub/new=new"},
		{"-no-overwrite srv/root", "-a src/ host:", "srv/root/old=OLD srv/root/new=new"},
		{"-munge srv/root", "-a -M--no-munge-links srv/root/in host:munged", "!srv/root/munged/a.gz"},
	} {
		t.Run(c[0]+" "+c[1], func(t *testing.T) {
			t.Parallel()
			w := forcedTree(t, harness.NewTree(t))
			w.Symlink("rrsync", harness.Tested().Path)
			k := keyByScript(t, w, w.Path("rrsync"), c[0])
			if !strings.ContainsAny(c[2], "=!") {
				k.refused(k.rsync(c[1]), c[2], "--read-only")
				return
			}
			k.must(c[1])
			k.holds(c[2])
		})
	}
}

func TestForcedWithCgo(t *testing.T) {
	t.Parallel()
	k := keyByScript(t, forcedTree(t, harness.NewTree(t)), harness.Cgo(t).Path, inRoot+"--read-only")
	k.must("-a host:old got/")
	k.holds("got/old=OLD")
}
