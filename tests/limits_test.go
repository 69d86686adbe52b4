package tests

import (
	"fmt"
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

// The limits lie above real use, and within them memory and descriptors stay few.

func TestLimitsLeaveRoomForDeepPaths(t *testing.T) {
	t.Parallel()
	harness.Each(t, ownEnds, func(t *testing.T, p harness.Pairing) {
		w := harness.NewTree(t)
		deep := strings.Repeat(strings.Repeat("d", 199)+"/", 20) + strings.Repeat("f", 90)
		w.Dir("src")
		w.MustRun(harness.Cmd{Dir: "src", Args: []string{"sh", "-c", `mkdir -p "${1%/*}" && echo deep >"$1"`, "sh", deep}})
		w.MustRun(p.Cmd(t, "-a", "S:src/", "D:dst/"))
		if r := w.MustRun(harness.Cmd{Dir: "dst", Args: []string{"cat", deep}}); r.Stdout != "deep\n" {
			t.Error(r)
		}
	})
}

func TestLimitsLeaveRoomForManyRules(t *testing.T) {
	t.Parallel()
	var rules strings.Builder
	for i := range 100_000 {
		fmt.Fprintf(&rules, "name-%d\n", i)
	}
	// A matcher that backtracks would never finish with this one.
	rules.WriteString(strings.Repeat("*a", 100) + "b\n")
	long := strings.Repeat("a", 250)
	w := prepared(harness.NewTree(t), files("src/name-99999 src/kept src/"+long).with(file("rules", rules.String())))
	cmd := harness.Pure[1].Cmd(t, "-r", "--out-format=%n", "--exclude-from=rules", "S:src/", "D:dst/")
	cmd.Args = capped(cmd.Args)
	if r := w.MustRun(cmd); r.Stdout != "./\n"+long+"\nkept\n" {
		t.Error(r)
	}
}

func TestLimitsOfFewDescriptors(t *testing.T) {
	t.Parallel()
	harness.Each(t, ownEnds, func(t *testing.T, p harness.Pairing) {
		w := prepared(harness.NewTree(t), func(w *tree) {
			data := harness.Text(1, 140<<10) // large enough to travel as a descriptor
			for i := range 150 {
				w.File(fmt.Sprintf("src/%d/%d", i%50, i), data)
			}
		})
		cmd := p.Cmd(t, "-a", "S:src/", "D:dst/")
		cmd.Args = harness.Limited("n", 100, cmd.Args)
		w.MustRun(cmd)
		w.Same("src", "dst", harness.Detail{})
	})
}

// One directory is settled while the next one's signature is still being sent.
func TestLimitsLeaveRoomForLongSignatures(t *testing.T) {
	t.Parallel()
	harness.Each(t, harness.Pure, func(t *testing.T, p harness.Pairing) {
		w := prepared(harness.NewTree(t), func(w *tree) {
			data := harness.Random(1, 1<<20)
			for i := range 24 {
				w.File(fmt.Sprint("src/", i, "/f"), data[:100])
				w.File(fmt.Sprint("dst/", i, "/f"), data).Age(day)
			}
		})
		w.MustRun(p.Cmd(t, "-a", "-B16", "S:src/", "D:dst/"))
		w.Same("src", "dst", harness.Detail{})
	})
}
