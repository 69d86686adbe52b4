package source

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/env"
	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/stream"
)

// The protocol child refuses such a request first, but it may be in the peer's hands.
func TestOnlyAFileListedAsRegularIsSent(t *testing.T) {
	dir := t.TempDir()
	top, openErr := unix.Open(dir, unix.O_PATH|unix.O_CLOEXEC, 0)
	ours, theirs, pipeErr := stream.Pipe()
	if err := errors.Join(openErr, pipeErr, os.WriteFile(dir+"/f", []byte("content"), 0o644)); err != nil {
		t.Fatal(err)
	}
	defer tree.File(top).Discard()
	defer theirs.Close()
	_, out, err := stream.Open(ours, true)
	if err != nil {
		t.Fatal(err)
	}
	fs := tree.New(nil, []control.Root{{FD: top}}, control.Mounts{Changes: -1}, false)
	for mode, want := range map[uint32]exit.Code{unix.S_IFREG: exit.OK, unix.S_IFLNK: exit.IPC, unix.S_IFDIR: exit.IPC, unix.S_IFIFO: exit.IPC} {
		listed := &segment{entries: []entry.Entry{{Name: "f", Mode: mode}}, origins: []*origin{{dir: fs.Root(0)}}}
		s := server{Source: &Source{Env: &env.Env{FSSetup: new(control.FSSetup), FS: fs, Out: out}, open: []*segment{listed}}}
		err := s.send(&stream.Request{Change: entry.IsTransfer, FD: -1})
		if (err == nil) != (want == exit.OK) || err != nil && exit.CodeOf(err, exit.OK) != want {
			t.Errorf("a request for a file that was listed with the mode %o gave %v", mode, err)
		}
	}
}
