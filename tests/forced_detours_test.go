package tests

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

// The tests here reach for what a key forbids by options that are each allowed.

func TestForcedFakeSuperNeverWritesIntoSetID(t *testing.T) {
	k := newKey(t, inRoot+"--max-bytes=100k")
	k.At("srv/root/old").Mode(0o4755)
	k.File("big/old", strings.Repeat("x", 1<<20))
	k.says(k.rsync("-rW --inplace -M--fake-super big/old host:"), "--max-bytes")
	if size := k.stat("srv/root/old").Size(); size != 3 {
		t.Errorf("the set-id file was written in place: it has %d bytes", size)
	}
}

func TestForcedSafeLinksStaySafe(t *testing.T) {
	k := newKey(t, inRoot+"--safe-links")
	k.Symlink("first/a/b/top", "../..")
	k.Symlink("first/a/b/moved", "../../outside")
	k.must("-a first/ host:")

	k.Symlink("second/a/b/top/escape", "../outside")
	k.Symlink("second/a/b/top/stays", "old")
	k.must("-aK second/ host:")
	k.holds("!srv/root/escape srv/root/stays=OLD")

	k.Files("third", "moved")
	k.says(k.rsync("-a --backup-dir=/ third/ host:a/b/"), "(--safe-links)")
	k.holds("!srv/root/moved")
}

func TestForcedNoDeleteWithBackups(t *testing.T) {
	k := newKey(t, inRoot+"--no-delete")
	k.Symlink("links/in", "sub")
	k.must("-ab links/in host:")
	k.holds("srv/root/in/unsent-name=UNSENT srv/root/in~/c.txt=logs/c.txt")

	k.Symlink("srv/root/old~", "list")
	defer k.guard("srv/root/old", "srv/root/old~")()
	k.says(k.rsync("-ab src/old host:"), "(--no-delete)")
	k.says(k.rsync("-ab --inplace src/old host:"), "(--no-delete)")
}

func TestForcedBackupDirLeavesNoStrays(t *testing.T) {
	k := newKey(t, inRoot+"--max-files=1")
	k.must("-r --backup-dir=../a/../b/../c src/new host:empty/")
	k.holds("srv/root/empty/new=new !srv/root/a !srv/root/b !srv/root/c")
}

func TestForcedWildcardsTakeBoundedMemory(t *testing.T) {
	k := newKey(t, inRoot+"--read-only")
	for i := range 70 {
		k.Symlink(fmt.Sprint("srv/root/empty/", i), ".")
	}
	k.refused(k.rsync("-r host:empty/*/*/"+strings.Repeat("x", 30000)+" got/"), "matches too many files", "--restrict")
}

func TestForcedManySourcesGrantNoParent(t *testing.T) {
	k := newKey(t, "--allow-read=$W/srv/root/logs")
	k.Symlink("srv/root/logs/above", "..")
	for i := range 70 {
		k.File(fmt.Sprint("srv/root/logs/", i), "")
	}
	k.refused(k.rsync("-rL host:$W/srv/root/logs/* got/"), "above", "--allow-read")
	if got, _ := os.ReadDir(k.Path("got")); len(got) > 0 {
		t.Errorf("a child was started with the parent in its grant, and sent %d files", len(got))
	}
}
