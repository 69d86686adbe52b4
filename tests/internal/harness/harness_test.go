package harness

import (
	"slices"
	"testing"
	"time"
)

// The suites are only as good as what a snapshot notices.
func TestSnapshotNotices(t *testing.T) {
	scratchDir = t.TempDir()
	for name, change := range map[string]func(*Tree){
		"data":   func(w *Tree) { w.At("f").WriteAt(70_000, "x").Time(Epoch) },
		"mode":   func(w *Tree) { w.At("f").Mode(0o4644) },
		"time":   func(w *Tree) { w.At("f").Age(time.Nanosecond) },
		"link":   func(w *Tree) { w.Link("twin", "f") },
		"target": func(w *Tree) { w.Symlink("l", "twin") },
		"xattr":  func(w *Tree) { w.At("f").Xattr("user.a", "") },
		"acl":    func(w *Tree) { w.At("f").ACL("u::6,u:1:4,g::4,m::4,o::4") },
		"extra":  func(w *Tree) { w.Dir("d") },
	} {
		t.Run(name, func(t *testing.T) {
			w := NewTree(t)
			w.File("f", Text(1, 100_000))
			w.File("twin", Text(1, 100_000))
			w.Symlink("l", "f")
			w.Settle(Epoch)
			before := w.Snapshot(".", Detail{})
			change(w)
			w.Settle(Epoch)
			if Diff(before, w.Snapshot(".", Detail{})) == "" {
				t.Error("the change went unnoticed")
			}
		})
	}
}

func TestLines(t *testing.T) {
	tested.Path = "/nowhere/gorsync"
	w := &Tree{Root: "/scratch/1"}
	want := w.Lines(`rsync: [sender] link_stat "/scratch/1/x" failed: No such file or directory (2)
rsync error: some files (code 23) at main.c(1394) [sender=3.5.0]
sent 1,319 bytes  received 222 bytes  3,082.00 bytes/sec
`)
	got := w.Lines(`gorsync: link_stat "/scratch/1/x" failed: No such file or directory (2)
gorsync: hint: look again
gorsync error: some files (code 23)
sent 9 bytes  received 8 bytes  7.00 bytes/sec
`)
	if diff := Diff(want, got); diff != "" {
		t.Errorf("what must differ was kept:\n%s", diff)
	}
	for _, pair := range [][2]string{
		{"rsync error: x (code 23)\n", "rsync error: x (code 24)\n"},
		{"Literal data: 1 bytes\n", "Literal data: 2 bytes\n"},
		{"a\nb\n", "b\na\n"},
		{"deleting a\ndeleting b\n", "deleting b\ndeleting a\n"},
		{"a\n", "a"},
	} {
		if slices.Equal(Untangle(w.Lines(pair[0])), Untangle(w.Lines(pair[1]))) {
			t.Errorf("%q and %q compare equal", pair[0], pair[1])
		}
	}
}
