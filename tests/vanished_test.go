package tests

import (
	"slices"
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

func TestIgnoreVanished(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	pairings := slices.DeleteFunc(slices.Clone(harness.All), func(p harness.Pairing) bool { return !p.TestedClient })
	harness.Each(t, pairings, func(t *testing.T, p harness.Pairing) {
		for _, c := range []struct {
			options string
			exit    int
		}{
			{"", 24},
			{"--ignore-vanished", 0},
			{"--ignore-vanished --delete --max-delete=1", 25},
			{"--ignore-vanished --copy-links", 23},
		} {
			w := harness.NewTree(t)
			w.Files("src/d", "f")
			w.Symlink("src/d/dangling", "nowhere")
			w.Files("dst/d", "x y")
			// The missing parent of a missing argument counts as vanished, with no race to set up.
			args := harness.Split("-aR --delete-missing-args " + c.options + " S:src/./d S:src/./gone/f D:dst/")
			r := w.Run(p.Cmd(t, args...))
			ourWarning := p.Direction != harness.Pull && strings.Contains(r.Stderr, "vanished")
			if r.Exit != c.exit || c.options != "" && ourWarning || w.Read("dst/d/f") != w.Read("src/d/f") {
				t.Errorf("want exit %d and the other file copied\n%v", c.exit, r)
			}
		}
	})
}
