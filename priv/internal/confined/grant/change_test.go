package grant_test

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/options"
	"gorsync/sandbox"
)

// keyWorld is a world whose peer is restricted by policy.
func keyWorld(t *testing.T, words string, policy control.Policy) *world {
	w := newWorld(t, words)
	policy.Restricted, policy.MaxBytes, policy.MaxFiles = true, options.NoLimit, options.NoLimit
	w.job.Policy = policy
	return w
}

// metadataChanges gives the requests that every kind of file but a symlink takes.
func metadataChanges(p control.Place) []control.Op {
	return []control.Op{
		{Kind: control.OpChown, Place: p, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())},
		{Kind: control.OpChmod, Place: p, Mode: 0o777}, {Kind: control.OpTimes, Place: p},
	}
}

func changesInPlace(p control.Place) []control.Op {
	return append(metadataChanges(p),
		control.Op{Kind: control.OpOpen, Place: p, Flags: unix.O_WRONLY},
		control.Op{Kind: control.OpOpen, Place: p, Flags: unix.O_WRONLY | unix.O_CREAT},
		control.Op{Kind: control.OpSetXattr, Place: p, Text: "user.a"},
		control.Op{Kind: control.OpRemoveXattr, Place: p, Text: "user.a"})
}

func (w *world) allowInPlace(p control.Place) {
	w.Helper()
	g := w.tree()
	for _, op := range changesInPlace(p) {
		if out := w.ask(g, op); out.Err() != nil && out.Errno != unix.EOPNOTSUPP {
			w.Errorf("%+v: %v", op, out.Err())
		}
	}
}

func TestMonitorChangesNoLinkedFile(t *testing.T) {
	w := keyWorld(t, most, control.Policy{})
	w.allowInPlace(at(0, "f"))
	check(t, os.Link(w.dir+"/top/tree/f", w.dir+"/outside/twin"))
	w.refuse(w.tree(), changesInPlace(at(0, "f"))...)
	w.job.Policy = control.Policy{}
	w.allowInPlace(at(0, "f"))
}

func TestMonitorChangesNoSetIDFile(t *testing.T) {
	for _, mode := range []uint32{0o4755, 0o2755} {
		w := keyWorld(t, most, control.Policy{NoSetID: true})
		check(t, unix.Chmod(w.dir+"/top/tree/f", mode))
		w.refuse(w.tree(), changesInPlace(at(0, "f"))...)
		w.job.Policy.NoSetID = false
		w.allowInPlace(at(0, "f"))
	}
}

func TestMonitorMakesNoSetIDFile(t *testing.T) {
	w := keyWorld(t, most+" --link-dest=$W/basis", control.Policy{NoSetID: true})
	check(t, unix.Chmod(w.dir+"/basis/f", 0o4755))
	ops := []control.Op{
		{Kind: control.OpChmod, Place: at(0, "f"), Mode: 0o4755},
		{Kind: control.OpChmod, Place: at(0, "sub/secret"), Mode: 0o2755},
		{Kind: control.OpLink, Place: at(1, "f"), To: at(0, "new")},
	}
	g := w.tree()
	w.refuse(g, ops...)
	w.allow(g, control.Op{Kind: control.OpChmod, Place: at(0, "sub"), Mode: 0o2755})
	w.job.Policy.NoSetID = false
	for _, op := range ops {
		w.allow(w.tree(), op)
	}
}

func TestFileCapabilitiesNeedAllowSetID(t *testing.T) {
	const netRaw = "\x01\x00\x00\x02\x00\x20\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"
	for _, noSetID := range []bool{true, false} {
		w := keyWorld(t, most, control.Policy{NoSetID: noSetID})
		g := w.tree()
		if kept := g.Keep&sandbox.CapSetfcap != 0; kept == noSetID {
			t.Errorf("NoSetID is %v, and the child keeps CAP_SETFCAP: %v", noSetID, kept)
		}
		out := w.ask(g, control.Op{Kind: control.OpSetXattr, Place: at(0, "f"), Text: "security.capability", Value: []byte(netRaw)})
		if refused := out.Denial != ""; refused != noSetID {
			t.Errorf("NoSetID is %v, and the monitor gave %+v", noSetID, out)
		}
	}
}

func TestAppendOnlyChangesOnlyWhatItMade(t *testing.T) {
	w := keyWorld(t, "-a", control.Policy{NoDelete: true, NoOverwrite: true})
	mine, other := w.tree(), w.tree()
	for _, op := range []control.Op{
		{Kind: control.OpMkdir, Place: at(0, "dir"), Mode: 0o755},
		{Kind: control.OpMknod, Place: at(0, "fifo"), Mode: unix.S_IFIFO},
		{Kind: control.OpOpen, Place: at(0, "file"), Flags: unix.O_WRONLY | unix.O_CREAT | unix.O_EXCL},
		{Kind: control.OpSymlink, Place: at(0, "link"), Text: "f"},
	} {
		w.allow(mine, op)
		w.ask(other, op) // to try for the name gives no right to the file
		w.refuse(other, metadataChanges(op.Place)...)
		w.allow(mine, control.Op{Kind: control.OpTimes, Place: op.Place})
	}
	for _, old := range []string{"", "f", "sub", "leak"} {
		w.refuse(mine, metadataChanges(at(0, old))...)
	}
}

// A key's first lock forbids this too, but only if the key may read nothing in that tree.
func TestWriteOnlyGrantOpensNoOldFile(t *testing.T) {
	read := control.Op{Kind: control.OpOpen, Place: at(0, "f")}
	w := keyWorld(t, "-a", control.Policy{NoDelete: true, NoOverwrite: true})
	w.allow(w.tree(), read)
	w = keyWorld(t, "-a", control.Policy{NoDelete: true, NoOverwrite: true, WriteOnly: true, NoDelta: true})
	w.refuse(w.tree(), read)
}

func TestFlushNeedsItsOptionAndAWritableRoot(t *testing.T) {
	ops := []control.Op{{Kind: control.OpFlush}, {Kind: control.OpFlush, Place: at(0, "f")}, {Kind: control.OpFlush, Place: at(0, "leak")}}
	all := control.Op{Kind: control.OpFlushAll}
	w := newWorld(t, "-a")
	w.refuse(w.tree(), append(ops, all)...)
	w = newWorld(t, "-a --fsync")
	w.refuse(w.source("top/tree/"), append(ops, all)...)
	g := w.tree()
	w.refuse(g, control.Op{Kind: control.OpFlush, Place: at(0, "out/secret")}, control.Op{Kind: control.OpFlush, Place: at(0, "../sibling")})
	for _, op := range ops {
		w.allow(g, op)
	}
}
