package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

// Through a symlink, a/f and b/f are one name. While a/f waits for its data or for the
// value of an attribute, b/f becomes a link to a file that the key may only read.
func TestForcedLinkMadeInMidTransferStaysAsItIs(t *testing.T) {
	t.Parallel()
	for _, c := range [][2]string{{"-X", "same"}, {"--inplace", "changed"}, {"--append", "same and more"}} {
		t.Run(c[0], func(t *testing.T) {
			k := newKey(t, "--allow-read=$W/ro --allow-read=$W/rw --allow-write=$W/rw")
			k.File("ro/b/f", "kept").Mode(0o600)
			k.File("load/b/f", "kept").Mode(0o600)
			k.File("rw/a/f", "same")
			k.Symlink("rw/b", "a")
			k.File("load/a/f", c[1]).Mode(0o666).Xattr("user.long", harness.Text(1, 200))
			k.File("load/0", harness.Random(1, 4<<20))
			k.Settle(harness.Epoch)
			defer k.guard("ro")()
			k.rsync("-aK --no-inc-recursive --link-dest=$W/ro load/ host:$W/rw/ " + c[0])
			k.Same("load/0", "rw/0", harness.Detail{})
		})
	}
}

// The file must get the attribute while it still has one name.
func TestForcedLinksAFileThatLacksAnAttribute(t *testing.T) {
	k := newKey(t, inRoot)
	k.File("load/a", "same").Xattr("user.long", harness.Text(1, 200))
	k.Link("load/b", "load/a")
	k.File("srv/root/empty/a", "same")
	k.Settle(harness.Epoch)
	k.must("-aHX load/ host:empty/")
	k.Same("load", "srv/root/empty", harness.Detail{})
}

func TestForcedGivesASetIDFileNoNewName(t *testing.T) {
	k := newKey(t, inRoot)
	k.At("srv/root/old").Mode(0o4755)
	k.File("load/old", "OLD").Mode(0o4755).Time(harness.Epoch)
	k.Link("load/twin", "load/old")
	k.must("-aH -M--fake-super load/ host:")
	if mode := k.stat("srv/root/twin").Mode(); mode&os.ModeSetuid != 0 {
		t.Errorf("the new name has the mode %v", mode)
	}
}

// A file without a name can be linked only by the thread that opened it, and busy workers move between threads.
func TestForcedCopyAsKeepsEveryNewFile(t *testing.T) {
	harness.NeedRoot(t)
	k := newKey(t, appendOnly+"--copy-as=61001:61001")
	data := harness.Random(1, 20_000)
	for i := range 2000 {
		k.File(fmt.Sprint("load/", i%10, "/", i), data)
	}
	if err := unix.Chown(k.Path("srv/root"), 61001, 61001); err != nil {
		t.Fatal(err)
	}
	k.must("-a load/ host:day/")
	if got, _ := filepath.Glob(k.Path("srv/root/day/*/*")); len(got) != 2000 {
		t.Errorf("%d files of 2000 arrived", len(got))
	}
}

// Another connection may link a file into a snapshot while this one is writing to it.
func TestForcedStopsWritingToAFileThatGainsALink(t *testing.T) {
	k := newKey(t, inRoot)
	k.File("load/old", harness.Random(1, 16<<20))
	run := k.Start(k.cmd("-a --inplace --bwlimit=1000 load/old host:"))
	harness.Await(t, "the first write", func() bool { return k.stat("srv/root/old").Size() > 3 })
	k.Link("srv/outside/snapshot", "srv/root/old")
	r := run.Wait()
	if k.says(r, "the file has other names"); r.Exit == 0 || k.stat("srv/outside/snapshot").Size() == 16<<20 {
		t.Errorf("the upload went on:\n%v", r)
	}
}
