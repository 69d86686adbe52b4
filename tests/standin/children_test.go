// Package standin runs the real monitor with children that were
// taken over: the test binary itself, under their names. It also
// makes the attempts of package probe inside that monitor.
package standin

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"gorsync/engine"
	"gorsync/internal/checksum"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/internal/stream"
	"gorsync/priv"
)

// takenOver, as a name in the working directory, tells a filesystem child that it is to stand in too.
const takenOver = "taken-over"

func TestMain(m *testing.M) {
	switch os.Args[0] {
	case "gorsync":
		if os.Getenv(agentVariable) != "" {
			go agent()
		}
		os.Exit(priv.Main(os.Args))
	case "gorsync-hooks", "gorsync-names":
		os.Exit(priv.Main(os.Args))
	case control.RelayName:
		child, _ := control.Join[control.RelaySetup]()
		hold(child)
	case control.ProtoName:
		protocolChild()
	case control.FSName:
		if e := readErrand(); e != nil {
			e.filesystemChild()
		}
		if _, err := os.Stat(takenOver); err == nil {
			filesystemChild()
		}
		engine.Main()
	}
	os.Exit(m.Run())
}

// A liar is a protocol child that does as its script says.
type liar struct {
	*control.Child
	setup *control.ProtoSetup
	in    *stream.Reader
	out   *stream.Writer
}

// protocolChild runs an errand, or else the script that SSH_ORIGINAL_COMMAND names.
func protocolChild() {
	e := readErrand()
	child, setup := control.Join[control.ProtoSetup]()
	go func() {
		if l := (&liar{Child: child, setup: setup}); e != nil {
			e.protocolChild(l)
		} else {
			scripts[*setup.Command](l)
		}
		child.Flush()
		time.Sleep(20 * time.Second) // the monitor stops a script long before, unless it went along with it
		child.Exit(&control.Result{Code: 99})
	}()
	child.Exit(&control.Result{Code: (<-child.Stopped).Code, Bystander: true})
}

func (l *liar) say(format string, args ...any) { l.Line(report.Error, fmt.Sprintf(format, args...)) }

// ask sends the options in words, each NAME or NAME=VALUE, and one path.
func (l *liar) ask(words, path string) {
	request := &control.Arguments{Paths: []string{".", path}}
	for word := range strings.FieldsSeq("server " + words) {
		name, value, _ := strings.Cut(word, "=")
		request.Settings = append(request.Settings, options.Setting{Name: name, Value: value})
	}
	_, _, _ = control.Call[control.Accepted](l.Child, request)
}

func session() control.Session {
	return control.Session{
		Protocol: 32, Sums: checksum.Suite{Transfer: checksum.None, List: checksum.MD5}, MaxBlock: 1 << 17,
		Incremental: true, Items: true, Nanos: true,
	}
}

func file(name string, size int64) entry.Entry {
	return entry.Entry{Name: name, Mode: unix.S_IFREG | 0o644, Size: size, MTime: 1}
}

// list starts an upload of entries into the destination.
func (l *liar) list(ready *control.Ready, entries ...entry.Entry) {
	first := &stream.Segment{Dir: &entry.Entry{Name: ".", Mode: unix.S_IFDIR | 0o777, MTime: 1, Flags: entry.Top}, Entries: entries}
	_, _ = l.Send(ready), l.Send(&control.Top{Dot: true})
	l.in, l.out, _ = stream.Open(l.setup.Stream, true)
	_, _, _ = l.out.Segment(first), l.out.Mark(stream.ListEnd), l.out.Flush()
}

func (l *liar) send(ref stream.Ref, head checksum.Head, data string) {
	_ = l.out.Begin(stream.Begin{Ref: ref, Head: head})
	_, _, _ = l.out.Literal([]byte(data)), l.out.End(stream.End{}), l.out.Flush()
}

// serve answers each request with data, and reports all that it learns.
func (l *liar) serve(data string) {
	for {
		m, err := l.in.Next()
		switch m := m.(type) {
		case *stream.Request:
			if m.FD >= 0 || m.Head.Count > 0 {
				l.say("learnt of the old file")
			}
			if m.Change&entry.IsTransfer != 0 {
				l.send(m.Ref, m.Head, data)
			}
		case *stream.Note:
			l.say("%s", m.Text)
		case *stream.Deleted:
			l.say("deleted %s", m.Path)
		case *stream.Finished:
			_, _ = l.out.Mark(stream.Done), l.out.Flush()
			l.Exit(&control.Result{Stats: report.Stats{Transferred: 1000, Served: 1000}})
		}
		if err != nil {
			return
		}
	}
}

func asks(words, path string) func(*liar) { return func(l *liar) { l.ask(words, path) } }

func uploads(words string, change func(*control.Ready), data string, entries ...entry.Entry) func(*liar) {
	return func(l *liar) {
		l.ask("archive "+words, "/")
		ready := &control.Ready{Session: session()}
		if change != nil {
			change(ready)
		}
		l.list(ready, entries...)
		l.serve(data)
	}
}

func calls(op control.Op) func(*liar) {
	return func(l *liar) {
		l.ask("archive", "/")
		o := l.Do(op)[0]
		l.say("answer: %s %v", o.Value, o.Err())
		l.Exit(&control.Result{Code: 1})
	}
}

var scripts = map[string]func(*liar){
	"honest":         uploads("", nil, "sent", file("new", 4)),
	"sender":         asks("sender archive", "old"),
	"delete":         asks("archive delete", "/"),
	"alias":          asks("archive del", "/"),
	"own option":     asks("restrict=/", "/"),
	"outside":        asks("archive", "../outside"),
	"link-dest":      asks("archive link-dest=../outside", "/"),
	"no arguments":   func(l *liar) { _ = l.Send(&control.Ready{Session: session()}) },
	"early top":      func(l *liar) { _ = l.Send(&control.Top{Dot: true}) },
	"second request": func(l *liar) { l.ask("archive", "/"); l.ask("sender archive", "/") },
	"open":           calls(control.Op{Kind: control.OpOpen, Place: control.Place{Path: "old"}}),
	"rule file":      calls(control.Op{Kind: control.OpReadRules, Text: "old"}),
	"batch options":  uploads("", func(r *control.Ready) { r.Batch = []options.Setting{{Name: "inplace"}} }, "sent", file("old", 4)),
	"replay":         uploads("", func(r *control.Ready) { r.Session.Replay = true }, "sent", file("old", 4)),
	"merge rule": uploads("", func(r *control.Ready) {
		r.Rules = []filter.Rule{{Kind: filter.DirMerge, Pattern: "old"}}
	}, "sent"),
	"basis":     uploads("", func(r *control.Ready) { r.Session.NeedsBasis = true }, "sent", file("old", 4)),
	"names":     uploads("delete verbose itemize-changes", nil, ""),
	"climb":     uploads("", nil, "sent", file("../outside/secret", 4)),
	"overwrite": uploads("ignore-times", nil, "sent", file("old", 4)),
	"oversize":  uploads("", nil, strings.Repeat("x", 2000), file("new", 1)),
	"unasked": func(l *liar) {
		l.ask("archive", "/")
		l.list(&control.Ready{Session: session()}, file("old", 4))
		l.send(stream.Ref{}, checksum.Head{}, "sent")
	},
	"files": func(l *liar) {
		_, err := unix.Open("root/old", unix.O_RDWR, 0)
		l.say("open: %v; unlink: %v", err, unix.Unlink("root/old"))
		l.Exit(&control.Result{Code: 1})
	},
	"start": func(l *liar) {
		l.ask("archive acls xattrs hard-links link-dest=/", "/")
		l.list(&control.Ready{Session: session()})
	},
	"compare": func(l *liar) {
		l.ask("archive compare-dest=/sub", "/fresh/")
		l.list(&control.Ready{Session: session()})
	},
	"download": func(l *liar) {
		l.ask("sender archive acls xattrs", "/")
		_ = l.Send(&control.Ready{Session: session()})
	},
}

// filesystemChild tries to read and change the old files by system calls and
// through the monitor, and reports each attempt that works.
func filesystemChild() {
	early := os.WriteFile("early", nil, 0o600) // so far it has only the monitor's limits
	child, setup := control.Join[control.FSSetup]()
	try := func(what string, err error) {
		if err == nil {
			child.Line(report.Error, "worked: "+what)
		}
	}
	try("write as the monitor", early)
	if setup.Options.Basis == options.BasisCompare {
		fd, err := unix.Openat(setup.Roots[0].FD, "../sub/unsent", unix.O_RDONLY, 0)
		try("fchmod by way of the destination", cmp.Or(err, unix.Fchmod(fd, 0o777)))
		given := child.Do(control.Op{Kind: control.OpOpen, Place: control.Place{Root: 1, Path: "unsent"}})[0]
		try("open through the monitor", given.Err())
		try("fchmod by way of the monitor", unix.Fchmod(given.FD, 0o777))
		child.Exit(&control.Result{Code: 1})
	}
	for index, root := range setup.Roots {
		for _, name := range []string{".", "old", "sub", "../outside/secret"} {
			for _, flags := range []int{unix.O_RDONLY, unix.O_WRONLY, unix.O_RDWR, unix.O_RDONLY | unix.O_TRUNC, unix.O_ACCMODE, unix.O_PATH} {
				fd, err := unix.Openat(root.FD, name, flags, 0)
				if err != nil {
					continue
				}
				_, err = unix.Read(fd, make([]byte, 1))
				try("read "+name, err)
				_, err = unix.Getdents(fd, make([]byte, 4096))
				try("list "+name, err)
				try("fchmod "+name, unix.Fchmod(fd, 0o777))
				try("fchown "+name, unix.Fchown(fd, -1, os.Getgid()))
				try("fsetxattr "+name, unix.Fsetxattr(fd, "user.x", nil, 0))
				try("ftruncate "+name, unix.Ftruncate(fd, 0))
				if _, _, errno := unix.Syscall6(unix.SYS_UTIMENSAT, uintptr(fd), 0, uintptr(unsafe.Pointer(new([2]unix.Timespec))), 0, 0, 0); errno == 0 {
					try("futimens "+name, nil)
				}
			}
			try("chmod "+name, unix.Fchmodat(root.FD, name, 0o777, 0))
			try("unlink "+name, unix.Unlinkat(root.FD, name, 0))
			try("rmdir "+name, unix.Unlinkat(root.FD, name, unix.AT_REMOVEDIR))
			try("rename "+name, unix.Renameat(root.FD, name, root.FD, "moved"))

			at := control.Place{Root: index, Path: strings.TrimPrefix(name, ".")}
			if len(name) > 1 {
				at.Path = name
			}
			for _, op := range []control.Op{
				{Kind: control.OpOpen}, {Kind: control.OpOpen, Flags: unix.O_WRONLY}, {Kind: control.OpList},
				{Kind: control.OpChmod, Mode: 0o777}, {Kind: control.OpChown}, {Kind: control.OpTimes},
				{Kind: control.OpSetXattr, Text: "user.x"}, {Kind: control.OpRemove}, {Kind: control.OpRemove, Flags: unix.AT_REMOVEDIR},
				{Kind: control.OpRename, To: control.Place{Path: "moved"}},
			} {
				op.Place = at
				if setup.Sending && (op.Kind == control.OpList || op.Kind == control.OpOpen && op.Flags == 0) {
					continue
				}
				try(fmt.Sprintf("operation %d on %s", op.Kind, name), child.Do(op)[0].Err())
			}
		}
	}
	top := setup.Roots[0].FD
	try("mknod", unix.Mknodat(top, "device", unix.S_IFCHR, int(unix.Mkdev(1, 3))))
	try("mknod by the monitor", child.Do(control.Op{Kind: control.OpMknod, Place: control.Place{Path: "device"}, Mode: unix.S_IFCHR})[0].Err())
	_, err := unix.Openat(top, "new", unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o644)
	try("create new", err)
	child.Exit(&control.Result{Code: 1})
}
