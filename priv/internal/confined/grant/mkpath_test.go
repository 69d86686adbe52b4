package grant_test

import (
	"os"
	"testing"

	"gorsync/internal/control"
	"gorsync/priv/internal/confined/resolve"
)

// A directory that passes for new loses the protection of --no-overwrite.
func TestMkpathTakesNoOldDirectoryForNew(t *testing.T) {
	for _, moment := range []int{2, 3} { // before and after the monitor looks a second time
		w, walks := newWorld(t, "-r --mkpath"), 0
		w.job.Space.Start = func(from *resolve.Dir, p string, _ bool) (*resolve.Dir, string, error) {
			if walks++; walks == moment {
				check(t, os.Symlink("tree", w.dir+"/top/new"))
			}
			return from, p, nil
		}
		_, setup, err := w.job.Dest("top/new/", &control.Top{Dot: true})
		if check(t, err); len(setup.Made) > 0 {
			t.Errorf("a symlink made at walk %d passed for a new directory", moment)
		}
	}
}
