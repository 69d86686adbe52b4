package tests

import (
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

// callingPairings have the program under test as the client of stock rsync.
var callingPairings = harness.Mixed[1:3]

// A client must leave the connection open until the remote command has ended, and say what became of that command.
func TestPeerOnItsWayOut(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	for name, c := range map[string]struct {
		script, says string
		exit         int
	}{
		"fails if its input has closed": {script: `rsync "$@"; sleep 0.2; ! timeout 0.1 cat >/dev/null 2>&1 || exit 14`},
		"waits for its input to close":  {script: `cat | rsync "$@"`},
		"fails without a word":          {script: `rsync "$@"; exit 14`, exit: 14, says: "its command did not end cleanly (code 14)"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Each(t, callingPairings, func(t *testing.T, p harness.Pairing) {
				w := prepared(harness.NewTree(t), file("src/f", "content"))
				w.File("far", c.script)
				r := w.Run(p.Cmd(t, "-a", "--protocol=27", "--rsync-path=sh far", "S:src/", "D:dst/"))
				if r.Exit != c.exit || !strings.Contains(r.Stderr, c.says) || c.exit == 0 && r.Stderr != "" {
					t.Errorf("want exit code %d and %q:\n%v", c.exit, c.says, r)
				}
				w.Same("src", "dst", harness.Detail{Seconds: true})
			})
		})
	}
}

// Under -c, stock rsync says nothing while it reads a file for its list, and this one takes minutes.
func TestPeerSilentOverAHugeFile(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	w := harness.NewTree(t)
	w.File("src/huge", "").WriteAt(1<<40, "end")
	pull := callingPairings[1]
	r := w.Run(pull.Cmd(t, "-ac", "--timeout=2", "--rsync-path=exec rsync", "S:src/", "D:dst/"))
	if r.Exit != 30 || !strings.Contains(r.Stderr, "hint: rsync can be silent while it reads one huge file") {
		t.Errorf("want a time-out with its hint:\n%v", r)
	}
	r = w.Run(pull.Cmd(t, "-ac", "--timeout=1", "--rsync-path=exec sleep 60 #", "S:src/", "D:dst/"))
	if r.Exit != 30 || strings.Contains(r.Stderr, "huge file") {
		t.Errorf("a peer that never greets must time out without that hint:\n%v", r)
	}
}
