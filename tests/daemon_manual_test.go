package tests

import (
	"os"
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

// serveExample starts a daemon on an example of docs/daemon.md, moved into a tree. It must draw no warning.
func serveExample(t *testing.T, firstLine string) *daemon {
	harness.NeedRoot(t)
	w := servedTree(t, "", "")
	w.Files("srv", "pub/f drop/old/kept")
	for _, dir := range []string{"backup/ann", "backup/bob", "drop", "drop/old"} {
		w.Dir("srv/"+dir).Owner(1234, 1234)
	}
	moved := strings.NewReplacer("/srv/", "$W/srv/", "/etc/rsyncd.secrets", "$W/secrets", "/var/log/rsyncd.log", "$W/log", "= backup", "= 1234")
	writeDaemonConfig(w, "reverse lookup = no | "+moved.Replace(codeBlock(t, "../docs/daemon.md", firstLine)))
	if r := w.MustRun(daemonCmd(w, harness.Tested(), "--check-config")); r.Stderr != "" {
		t.Errorf("%v", r)
	}
	return startDaemon(t, w, harness.Tested())
}

func TestDaemonManualsFirstExample(t *testing.T) {
	d := serveExample(t, "# /etc/rsyncd.conf")
	for _, args := range []string{"-a $U/pub/ dst/pub", "-a up/ $A/backup/", "-a $A/backup/ dst/restored"} {
		d.w.MustRun(d.client(args))
	}
	d.w.Same("srv/pub", "dst/pub", harness.Detail{Seconds: true})
	d.w.Same("up", "dst/restored", harness.Detail{Seconds: true})
	if _, err := os.Stat(d.w.Path("srv/backup/ann/new")); err != nil {
		t.Error(err)
	}
	d.mustFail("-a up/ $U/pub/", 1, "read only")
}

func TestDaemonManualsDropBox(t *testing.T) {
	d := serveExample(t, "# A drop box")
	d.w.MustRun(d.client("-r up/ $A/drop/"))
	d.mustFail("-r $A/drop/ dst/", 1, "write only")
	d.mustFail("-r --delete up/ $A/drop/", 4, "refuse --delete")
	d.w.File("old", "a file in a directory's place")
	d.mustFail("-r --force old $A/drop/", 4, "refuse --force")
	d.mustFail("-r old $A/drop/", 23, "could not make way")
	if _, err := os.Stat(d.w.Path("srv/drop/old/kept")); err != nil {
		t.Error(err)
	}
}
