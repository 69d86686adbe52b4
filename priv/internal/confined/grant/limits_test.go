package grant_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/priv/internal/confined/grant"
)

func readRules(dir, name, from string) control.Op {
	return control.Op{Kind: control.OpReadRules, Place: control.Place{Path: dir}, Text: name, To: control.Place{Path: from}}
}

// sparseRules makes a rule file of the given size, and returns the request for it.
func (w *world) sparseRules(size int64) control.Op {
	name := w.dir + "/top/.rsync-filter"
	check(w.T, os.WriteFile(name, nil, 0o644), os.Truncate(name, size))
	return readRules(w.dir+"/top", ".rsync-filter", "")
}

func wantOverLimit(t *testing.T, out control.Outcome) {
	t.Helper()
	if err := out.Err(); err == nil || !strings.Contains(err.Error(), "limit") {
		t.Errorf("want a limit, got %d bytes and %v", len(out.Value), err)
	}
}

func TestOneAnswerIsBounded(t *testing.T) {
	w := newWorld(t, "-aF")
	answer, _ := w.source("top/tree/").Serve(slices.Repeat([]control.Op{w.sparseRules(1 << 20)}, 66), nil)
	check(t, answer.Outcomes[63].Err())
	wantOverLimit(t, answer.Outcomes[64])
}

func TestRuleFileIsBounded(t *testing.T) {
	w := newWorld(t, "-aF")
	wantOverLimit(t, w.ask(w.source("top/tree/"), w.sparseRules(64<<20+1)))
}

func TestRememberedNamesAreBounded(t *testing.T) {
	stat := control.Op{Kind: control.OpStat}
	spend := func(w *world, g *grant.Grant, op control.Op) {
		w.Helper()
		g.LeaveRoom(10)
		w.allow(g, stat)
		w.allow(g, op)
		wantOverLimit(w.T, w.ask(g, stat))
	}
	t.Run("rule files", func(t *testing.T) {
		w := newWorld(t, "-aF")
		spend(w, w.source("top/tree/"), w.sparseRules(0))
	})
	t.Run("temporary files", func(t *testing.T) {
		w := newWorld(t, "-a")
		create := control.Op{Kind: control.OpOpen, Place: at(0, ".f.AAAAAA"), Flags: unix.O_WRONLY | unix.O_CREAT | unix.O_EXCL}
		spend(w, w.dest("top/", only("f", unix.S_IFREG)), create)
	})
	t.Run("devices", func(t *testing.T) {
		w := newWorld(t, "-a")
		w.needMounts() // and so the right to make devices
		w.withoutRoot()
		g := w.tree()
		spend(w, g, control.Op{Kind: control.OpMknod, Place: at(0, "null"), Mode: unix.S_IFCHR, Rdev: unix.Mkdev(1, 3)})
		spend(w, g, control.Op{Kind: control.OpRename, Place: at(0, "null"), To: at(0, "moved")})
	})
}
