package tests

import (
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

func TestDaemonBoundsBundledOptions(t *testing.T) {
	w := servedTree(t, "", "pre-xfer exec = true")
	d := startDaemon(t, w, harness.Tested())
	for _, options := range []string{"-a", "-as", "-as --protocol=29"} {
		w.MustRun(d.client(options + " $U/m/f dst/"))
	}
	d.call("127.0.0.1", "@RSYNCD: 29\nm\n--server\n--sender\n"+strings.Repeat("-"+strings.Repeat("t", 5000)+"\n", 4)+".\nm/\n\n")
	d.awaitLog("there are over 16384 options")
}

// Mirrors hide dot files, so that nobody downloads what is still being staged.
func TestDaemonStagesUploadsUnderItsFilter(t *testing.T) {
	w := servedTree(t, "", "read only = no | exclude = .*")
	w.File("mod/kept/.partial/new", "hidden\n")
	d := startDaemon(t, w, harness.Tested())
	for dir, option := range map[string]string{"delayed": "--delay-updates", "kept": "--partial-dir=.partial"} {
		w.MustRun(d.client("-a " + option + " up/ $U/m/" + dir + "/"))
		if got := w.Read("mod/" + dir + "/new"); got != w.Read("up/new") {
			t.Errorf("%s stored %q", option, got)
		}
	}
	if got := strings.Join(w.Snapshot("mod/delayed", harness.Detail{}), "\n"); strings.Contains(got, "~tmp~") {
		t.Errorf("the staging directory is left:\n%s", got)
	}
	if got := w.Read("mod/kept/.partial/new"); got != "hidden\n" {
		t.Errorf("the hidden file holds %q", got)
	}
}

func TestDaemonStaysInItsModule(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	w := prepared(harness.NewUserTree(t), func(w *tree) {
		daemonFiles(w)
		w.File("outside/file", "private")
		w.Symlink("mod/out", "../outside")
		w.Symlink("mod/abs", w.Path("outside/file"))
	})
	writeDaemonConfig(w, "[m] | path = $W/mod | use chroot = no | read only = no | munge symlinks = no | exclude = /secret/")
	d, before := startDaemon(t, w, harness.Tested()), w.Snapshot("outside", harness.Detail{})
	for _, args := range []string{
		"-a $U/m/out/ dst/", "-a $U/m/out/file dst/", "-aL $U/m/abs dst/", "-a --copy-unsafe-links $U/m/abs dst/", "-a $U/m/../outside/ dst/",
		"-a up/ $U/m/out/", "-a --files-from=:out/file $U/m/ dst/", "-a --files-from=:secret/key $U/m/ dst/",
		"-aI -b --backup-dir=out up/new $U/m/f", "-a -T out up/new $U/m/f", "-a -M--insecure-links $U/m/out/ dst/",
	} {
		if r := w.Run(d.client(args)); r.Exit == 0 || strings.Contains(r.Stderr, "private") {
			t.Errorf("it must fail:\n%v", r)
		}
	}
	if got := w.Snapshot("dst", harness.Detail{}); len(got) != 1 {
		t.Errorf("something came out: %q", got)
	}
	if diff := harness.Diff(before, w.Snapshot("outside", harness.Detail{})); diff != "" {
		t.Errorf("something got out:\n%s", diff)
	}
}

func TestDaemonFilterHoldsAgainstOptions(t *testing.T) {
	w := servedTree(t, "", "read only = no | exclude = /secret/ /rules")
	w.File("mod/rules", "- f\n")
	w.File("up/secret/key", "other key.\n").Time(harness.Epoch)
	w.At("mod/secret/key").Time(harness.Epoch)
	d, before := startDaemon(t, w, harness.Tested()), w.Snapshot("mod/secret", harness.Detail{})
	w.MustRun(d.client("-a --copy-dest=/ up/ $U/m/in/"))
	if got := w.Read("mod/in/secret/key"); got != "other key.\n" {
		t.Errorf("a hidden file served as a basis: %q", got)
	}
	w.Run(d.client("-aI --partial-dir=/secret up/secret/ $U/m/in/secret/"))
	w.File("other/rules", "")
	w.Run(d.client("-a --partial-dir=/ other/ $U/m/in/"))
	w.Run(d.client("-aI --delay-updates --partial-dir=/ other/ $U/m/in/"))
	if got := w.Read("mod/rules"); got != "- f\n" {
		t.Errorf("a hidden file served as a partial one: %q", got)
	}
	if r := w.Run(d.client("-aI -b --backup-dir=/ up/ $U/m/in/")); r.Exit == 0 {
		t.Errorf("a backup onto a hidden name must fail:\n%v", r)
	}
	if diff := harness.Diff(before, w.Snapshot("mod/secret", harness.Detail{})); diff != "" {
		t.Error(diff)
	}
	if r := w.MustRun(d.client("'-f: rules' $U/m/")); !strings.Contains(r.Stdout, " f\n") {
		t.Errorf("a hidden file served as rules:\n%v", r)
	}
}

func TestDaemonWriteOnlyModuleTellsNothing(t *testing.T) {
	w := servedTree(t, "", "read only = no | write only = yes")
	w.File("up/big", harness.Random(1, 1<<17)+"more")
	w.File("mod/big", harness.Random(1, 1<<17))
	d := startDaemon(t, w, harness.Tested())
	r := w.MustRun(d.client("-ai --stats --delete up/ $U/m/"))
	if all := r.Stdout + r.Stderr; !strings.Contains(all, "Matched data: 0 ") || strings.Contains(all, "secret") {
		t.Errorf("it must send no block sums and no names:\n%v", r)
	}
	w.Same("up", "mod", harness.Detail{Seconds: true})
}
