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
