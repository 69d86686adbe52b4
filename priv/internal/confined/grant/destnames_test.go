package grant_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
)

// Whatever arrives under a name, and whatever is there, the names beside it stay out of reach.
func TestPeerCannotWidenTheGrant(t *testing.T) {
	for _, words := range []string{
		"-a", "-a --delay-updates -F --delete", "-a --partial-dir=part/here", "-a --partial-dir=../part", "-a --partial-dir=$W/top",
		"-ab --force", "-ab --backup-dir=old/today", "-a --temp-dir=scratch", "-am", "-aR", "-aR --no-implied-dirs --delete-missing-args", "-aK",
	} {
		t.Run(words, func(t *testing.T) {
			for _, name := range []string{"f", "tree", "link", "new"} {
				for _, mode := range []uint32{unix.S_IFREG, unix.S_IFDIR, unix.S_IFLNK, unix.S_IFCHR} {
					if words == "-aK" && mode == unix.S_IFDIR && (name == "tree" || name == "link") {
						continue // the option follows symlinks to anywhere in the destination
					}
					w := newWorld(t, words)
					check(t, os.Symlink(".", w.dir+"/top/link"), os.Mkdir(w.dir+"/top/f~", 0o755), os.Mkdir(w.dir+"/top/scratch", 0o755))
					w.job.Requested, w.job.CheckNames = []string{name}, true
					top := only(name, mode)
					top.Dot = strings.HasPrefix(words, "-aR") // which a sender may always list under that option
					top.Only = top.Only && !top.Dot
					g, setup, err := w.job.Dest("top/", top)
					check(t, err)
					w.refuse(g, slices.Concat(reads(at(0, "sibling")), changes(at(0, "sibling")), reads(at(0, "link/sibling")),
						[]control.Op{{Kind: control.OpList}})...)
					if mode == unix.S_IFDIR && slices.Contains(setup.Made, name) == (name != "new" || words == "-am") {
						t.Errorf("for %s, the monitor made %q", name, setup.Made)
					}
					g.Started()
					g.Discard()
				}
			}
		})
	}
}

// The monitor walks to a partial directory for the child, and an earlier run may have left a symlink on the way.
func TestNamesOfTheDestinationAreNotFollowed(t *testing.T) {
	for _, partial := range []string{"link", "link/outside"} {
		w := newWorld(t, "-a --partial-dir="+partial)
		target := map[string]string{"link": "../outside", "link/outside": ".."}[partial]
		check(t, os.Symlink(target, w.dir+"/top/link"))
		secret := at(0, partial+"/secret")
		w.refuse(w.dest("top/", only("f", unix.S_IFREG)), slices.Concat(reads(secret), following(reads(secret)), changes(secret))...)
	}
}
