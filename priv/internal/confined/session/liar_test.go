package session_test

import (
	"encoding/binary"
	"os"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/checksum"
	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/priv"
	"gorsync/priv/internal/privileged/child"
	"gorsync/priv/internal/privileged/ident"
)

// A real session starts this binary as its children. They confine themselves as
// the real ones do, and then play a script, or the lie that the program's name stands for.
func TestMain(m *testing.M) {
	var c *control.Child
	var play func(*control.Child)
	switch os.Args[0] {
	case "gorsync", ident.HelperName:
		os.Exit(priv.Main(os.Args))
	case control.ProtoName:
		playScript(control.ProtoName)
		var setup *control.ProtoSetup
		c, setup = control.Join[control.ProtoSetup]()
		play = lies(nil)[setup.Options.Program].proto
	case control.FSName:
		playScript(control.FSName)
		var setup *control.FSSetup
		c, setup = control.Join[control.FSSetup]()
		play = lies(setup)[setup.Options.Program].fs
	case monitorName:
		monitor(os.Args[1])
	default:
		os.Exit(m.Run())
	}
	if play != nil {
		play(c)
	}
	<-c.Stopped
	c.Exit(new(control.Result))
}

type lie struct {
	proto, fs func(*control.Child)
	sending   bool
	server    bool
	cause     string
}

func say(messages ...any) func(*control.Child) {
	return func(c *control.Child) {
		for _, m := range messages {
			_ = c.Send(m) // the monitor may have hung up
		}
	}
}

func sayRaw(b []byte, fds int) func(*control.Child) {
	return func(*control.Child) {
		var rights []byte
		if fds > 0 {
			rights = unix.UnixRights(slices.Repeat([]int{2}, fds)...)
		}
		_ = unix.Sendmsg(control.ChildFD, b, rights, nil, 0) // the monitor may have hung up
	}
}

// swell sends a few megabytes that announce two million operations.
func swell(*control.Child) {
	const count = 2 << 20
	body := append(ipc.AppendUint(nil, uint64(count)), make([]byte, count)...)
	for b := append(binary.LittleEndian.AppendUint32([]byte{1}, uint32(len(body))), body...); len(b) > 0; {
		n, err := unix.Write(control.ChildFD, b)
		if err != nil && err != unix.EAGAIN {
			return
		}
		b = b[max(n, 0):]
		runtime.Gosched()
	}
}

// askWithoutReading makes calls and takes no answer. A socket holds a few hundred.
func askWithoutReading(c *control.Child) {
	for range 100_000 {
		if c.Send(&control.Ops{Ops: []control.Op{{Kind: control.OpReadRules, Text: "x"}}}) != nil {
			break
		}
	}
	c.Exit(&control.Result{Code: exit.IPC, Lines: []string{"the monitor kept every answer"}})
}

// leaveMidCall is no lie: one goroutine of a child may fail while another waits for an answer.
func leaveMidCall(c *control.Child) {
	slow := &control.Ops{Ops: slices.Repeat([]control.Op{{Kind: control.OpStat, Place: at(1, "sub/secret")}}, control.MaxOps)}
	say(slices.Repeat([]any{slow}, 4)...)(c)
	_ = c.Send(&control.Result{Code: exit.IPC, Lines: []string{"its own reason"}})
	syscall.Exit(0)
}

func lies(setup *control.FSSetup) map[string]lie {
	session := control.Session{Sums: checksum.Suite{Transfer: checksum.XXH128, List: checksum.XXH128}, MaxBlock: 1 << 17}
	ready, top := &control.Ready{Session: session}, only("tree", unix.S_IFDIR)
	honest, stat := say(ready, top), &control.Ops{Ops: []control.Op{{Kind: control.OpStat}}}
	noOps := []byte{1, 1, 0, 0, 0, 0}
	// look reports which of a few files the kernel lets this child open.
	look := func(c *control.Child) {
		opened, top := "opened:", setup.Roots[0].Abs
		try := func(dir int, path, name string) {
			if fd, err := unix.Openat(dir, path, unix.O_RDONLY, 0); err == nil {
				ipc.CloseAll(fd)
				opened += " " + name
			}
		}
		try(setup.Roots[1].FD, "f", "inside")
		try(setup.Roots[1].FD, "../sibling", "sibling")
		try(unix.AT_FDCWD, top+"/sibling", "sibling")
		try(unix.AT_FDCWD, top, "parent")
		try(setup.Roots[1].FD, "leak", "secret")
		c.Exit(&control.Result{Code: exit.IPC, Lines: []string{opened + "."}})
	}
	return map[string]lie{
		"names before the handshake": {proto: say(top), cause: "out of turn"},
		"two handshakes":             {proto: say(ready, ready), cause: "out of turn"},
		"a second grant":             {proto: say(ready, top, &control.Top{Dot: true}), cause: "out of turn"},
		"a grant to write, to send":  {proto: honest, sending: true, cause: "out of turn"},
		"new arguments":              {proto: say(&control.Arguments{Paths: []string{"/"}}), cause: "out of turn"},
		"files for the protocol":     {proto: say(ready, top, stat), cause: "out of turn"},
		"the monitor's own message":  {proto: say(new(control.Stop)), cause: "out of turn"},
		"words after the result":     {proto: say(new(control.Result), ready), cause: "out of turn"},
		"a session without sums":     {proto: say(new(control.Ready)), cause: "the session"},
		"options from no batch":      {proto: say(&control.Ready{Session: session, Batch: []options.Setting{{Name: "devices"}}}), cause: "no batch"},
		"a name that climbs":         {proto: say(ready, only("..", unix.S_IFDIR)), cause: "top-level name"},
		"a name with a slash":        {proto: say(ready, only("tree/out", unix.S_IFDIR)), cause: "top-level name"},
		"a wrong count":              {proto: say(ready, &control.Top{Count: 1}), cause: "top-level names"},
		"one entry that is two":      {proto: say(ready, &control.Top{Count: 2, Entries: slices.Repeat(top.Entries, 2), Only: true}), cause: "list of one entry"},
		"one entry that is many":     {proto: say(ready, &control.Top{Count: control.MaxTop + 1, Only: true}), cause: "list of one entry"},
		"a name not requested":       {proto: say(ready, only("sibling", unix.S_IFREG)), cause: "unrequested"},
		"the whole directory":        {proto: say(ready, &control.Top{Dot: true}), cause: "unrequested"},
		"too many names to check":    {proto: say(ready, &control.Top{Count: control.MaxTop + 1}), cause: "unrequested"},
		"an oversized message":       {proto: sayRaw([]byte{0, 0xFF, 0xFF, 0xFF, 0x7F}, 0), cause: "over the limit"},
		"lists that swell":           {proto: honest, fs: swell, cause: "its lists are over the limit"},
		"answers never read":         {proto: askWithoutReading, server: true, cause: "answers unread"},
		"a result behind a call":     {proto: honest, fs: leaveMidCall, cause: "its own reason"},
		"an unknown message":         {proto: sayRaw([]byte{0xEE, 0, 0, 0, 0}, 0), cause: "unknown message"},
		"a cut message":              {proto: sayRaw([]byte{0, 1, 0, 0, 0, 9}, 0), cause: "malformed"},
		"a descriptor out of place":  {proto: sayRaw(noOps, 1), server: true, cause: "descriptors"},
		"a forbidden call":           {proto: func(*control.Child) { _, _ = unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM, 0) }, cause: "seccomp"},
		"a handshake from the files": {proto: honest, fs: say(ready), cause: "out of turn"},
		"names from the files":       {proto: honest, fs: say(top), cause: "out of turn"},
		"two descriptors":            {proto: honest, fs: sayRaw(noOps, 2), cause: "2 descriptors"},
		"a flood of descriptors":     {proto: honest, fs: sayRaw(noOps, 2*ipc.MaxFDs), cause: "too many descriptors"},
		"too many operations":        {proto: honest, fs: say(&control.Ops{Ops: make([]control.Op, control.MaxOps+1)}), cause: "1025 operations"},
		"a receiver looks around":    {proto: honest, fs: look, cause: "opened: inside."},
		"a sender looks around":      {proto: say(ready), fs: look, sending: true, cause: "opened: inside."},
	}
}

// monitor runs a session whose children play that lie, in the world that is its working directory.
func monitor(name string) {
	l := lies(nil)[name]
	s := newSession("-a")
	s.Options.Program, s.Options.Server, s.Sending = name, l.server, l.sending
	s.Sources, s.Dest, s.Requested, s.CheckNames = []string{"top/tree"}, "top/", []string{"tree"}, true
	// Landlock is to stand alone.
	s.Layers.Root, s.Layers.PrivateMounts, s.Layers.EmptyRoot = false, child.NeedsRoot, child.NeedsRoot
	finish(s, control.ProtoSetup{})
}

func TestChildrenThatLie(t *testing.T) {
	for name, l := range lies(nil) {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			before := w.state()
			out, code := w.run(monitorName, name)
			want := exit.IPC
			switch l.cause {
			case "seccomp":
				want = exit.Crashed
			case "unrequested":
				want = exit.Unsupported
			}
			if code != want || !strings.Contains(out, l.cause) {
				t.Errorf("want code %d for %q, got %d:\n%s", want, l.cause, code, out)
			}
			if w.state() != before {
				t.Error("files changed")
			}
		})
	}
}
