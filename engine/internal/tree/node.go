package tree

import (
	"errors"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/sys"
)

// A Node is a file whose metadata is read or changed. The sandbox allows that
// only by descriptor, so a file that cannot be opened goes through the monitor.
type Node struct {
	Dir    *Dir
	Name   string // empty for Dir itself
	Follow bool
	File   File
	New    bool // this process has made File, and not yet put it in place
	owned  bool
}

// Node opens name, whose real type is in mode, if it can. The caller closes it.
func (d *Dir) Node(name string, mode uint32, follow bool) Node {
	n := Node{Dir: d, Name: name, Follow: follow, File: NoFile}
	switch kind := entry.KindOf(mode); {
	case follow || d.proxied:
	case name == "" && d.readable:
		n.File = File(d.fd)
	case name == "":
		n.File, _ = d.openSelf() // the monitor steps in, and reports any lasting failure
		n.owned = true
	case kind == entry.Regular || kind == entry.Directory:
		n.File, _ = d.openNow(name, unix.O_RDONLY, 0) // as above, so no lease is waited for
		n.owned = true
	}
	return n
}

// Close closes what Dir.Node opened.
func (n *Node) Close() {
	if n.owned {
		n.File.Discard()
	}
}

func (n *Node) ask(op control.Op) *control.Outcome {
	op.Follow = n.Follow
	return n.Dir.ask(op, n.Name)
}

// sized calls read with a buffer that is large enough, and returns what it gave.
func sized(read func(buf []byte) (int, error)) ([]byte, error) {
	var small [256]byte
	size, err := read(small[:])
	if err == nil && size == 0 {
		return nil, nil
	}
	buf := small[:]
	if errors.Is(err, unix.ERANGE) {
		buf = make([]byte, 64<<10) // the kernel's limit for a value and for a list
		size, err = read(buf)
	}
	if err != nil {
		return nil, err
	}
	return append([]byte(nil), buf[:size]...), nil
}

// Xattrs lists n's attributes. A filesystem that has none gives an empty list.
func (n *Node) Xattrs() (names []string, err error) {
	if n.File < 0 {
		o := n.ask(control.Op{Kind: control.OpListXattrs})
		names, err = o.Names, o.Err()
	} else {
		var list []byte
		list, err = sized(func(buf []byte) (int, error) { return sys.Flistxattr(int(n.File), buf) })
		if len(list) > 0 {
			names = strings.Split(string(list[:len(list)-1]), "\x00")
		}
	}
	if errors.Is(err, unix.ENOTSUP) {
		return nil, nil
	}
	return names, err
}

// Xattr returns the value of one attribute.
func (n *Node) Xattr(name string) ([]byte, error) {
	if n.File < 0 {
		o := n.ask(control.Op{Kind: control.OpGetXattr, Text: name})
		return o.Value, o.Err()
	}
	return sized(func(buf []byte) (int, error) { return sys.Fgetxattr(int(n.File), name, buf) })
}

// Change carries out metadata operations on n, and calls failed for each that
// fails. Those that need the monitor wait in later, unless that is nil. A
// file that cannot be given its owner does not get the mode meant for that owner.
func (n *Node) Change(ops []control.Op, later *Batch, failed func(op control.Op, err error)) {
	if n.File >= 0 {
		n.changeOpen(ops, failed)
		if len(ops) > 0 && (n.owned || n.Name == "") { // whoever writes a file flushes it
			n.Dir.Changed(n.Name)
		}
		return
	}
	if len(ops) > 1 && ops[0].Kind == control.OpChown && ops[len(ops)-1].Kind == control.OpChmod {
		if err := n.ask(ops[0]).Err(); err != nil {
			failed(ops[0], err)
			return
		}
		ops = ops[1:]
	}
	var now Batch
	if later == nil {
		later = &now
	}
	dir, name := n.Dir, n.Name
	for _, op := range ops {
		op.Place, op.Follow = n.Dir.Place(n.Name), n.Follow || n.Name == "" && n.Dir.follow
		later.add(op, func(err error) {
			dir.Changed(name)
			if err != nil {
				failed(op, err)
			}
		})
	}
	now.Run(n.Dir.fs)
}

func (n *Node) changeOpen(ops []control.Op, failed func(op control.Op, err error)) {
	if len(ops) > 0 && n.Name != "" && !n.New {
		if err := n.Dir.CheckInPlace(n.File, n.Name); err != nil {
			failed(ops[0], err)
			return
		}
	}
	for i := range ops {
		if err := n.File.change(&ops[i]); err != nil {
			if failed(ops[i], err); ops[i].Kind == control.OpChown {
				break
			}
		}
	}
}

func (f File) change(op *control.Op) error {
	switch op.Kind {
	case control.OpChown:
		return sys.Fchown(int(f), int(int32(op.UID)), int(int32(op.GID)))
	case control.OpChmod:
		return sys.Fchmod(int(f), op.Mode)
	case control.OpSetXattr:
		return sys.Fsetxattr(int(f), op.Text, op.Value, 0)
	case control.OpRemoveXattr:
		return sys.Fremovexattr(int(f), op.Text)
	case control.OpTimes:
		return sys.SetTimes(int(f), "", op.Times)
	}
	return unix.EINVAL
}

// A Batch gathers operations for the monitor, so that they share a round trip.
type Batch struct {
	ops  []control.Op
	then []func(error)
}

// add queues op. Run calls then with its error.
func (b *Batch) add(op control.Op, then func(err error)) {
	b.ops, b.then = append(b.ops, op), append(b.then, then)
}

// Run carries out the operations in order, and any that their callbacks add.
func (b *Batch) Run(fs *FS) {
	for len(b.ops) > 0 {
		ops, then := b.ops, b.then
		b.ops, b.then = nil, nil
		for i, o := range fs.Monitor.Do(ops...) {
			then[i](o.Err())
		}
	}
}
