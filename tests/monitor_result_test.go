package tests

import (
	"fmt"
	"os"
	"testing"

	"gorsync/tests/internal/harness"
)

// The monitor's locks must not change the result of a transfer.

func TestLockedMonitorRemovesUnusedSideDirs(t *testing.T) {
	k := newKey(t, inRoot)
	k.Dir("srv/root/sub/dst")
	k.must("-rb --backup-dir=/sub/old/today --partial-dir=/sub/part src/ host:sub/dst/")
	k.holds("srv/root/sub/dst/old=client !srv/root/sub/old !srv/root/sub/part")
}

func TestLockedMonitorLinksBetweenNestedTrees(t *testing.T) {
	k := newKey(t, "--write-only --allow-read=$W/srv/root --allow-write=$W/srv/root/empty --allow-write=$W/srv/outside")
	k.must("-a src/ host:$W/srv/outside/first/")
	k.must("-a --link-dest=$W/srv/outside/first src/ host:$W/srv/root/empty/second/")
	first, err := os.Stat(k.Path("srv/outside/first/new"))
	if second, _ := os.Stat(k.Path("srv/root/empty/second/new")); err != nil || !os.SameFile(first, second) {
		t.Errorf("the file was not linked: %v", err)
	}
}

func TestLockedMonitorKeepsASetuidBitWithoutPerms(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	w := harness.NewUserTree(t)
	w.File("new", "newer text")
	w.File("old", "old").Mode(0o4555)
	w.MustRun(harness.Cmd{Args: []string{harness.Tested().Path, "--inplace", "new", "old"}})
	if info, err := os.Stat(w.Path("old")); err != nil || w.Read("old") != "newer text" || info.Mode().Perm() != 0o555 {
		t.Errorf("the file holds %q: %v, %v", w.Read("old"), info, err)
	}
}

// The monitor sets these times in batches, which must all be done before a directory above is closed.
func TestAppendOnlyKeySetsTheTimesOfManyDirectories(t *testing.T) {
	t.Parallel()
	k := keyByScript(t, forcedTree(t, harness.NewUserTree(t)), harness.Tested().Path, appendOnly)
	for i := range 150 {
		k.File(fmt.Sprintf("many/%d/%d/f", i%3, i), "x")
	}
	k.At("many/1").Mode(0o500)
	k.Settle(harness.Epoch)
	k.must("-a many/ host:copy/")
	if diff := harness.Diff(k.Snapshot("many", harness.Detail{}), k.Snapshot("srv/root/copy", harness.Detail{})); diff != "" {
		t.Error(diff)
	}
}
