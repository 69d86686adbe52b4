// Package tree reaches files by held directory descriptors, one component at a
// time, and follows no symlink by itself. What the sandbox keeps this process
// from doing, it asks of the monitor: anything in a directory that is not
// granted, following a symlink, and metadata of what cannot be opened.
package tree

import (
	"errors"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/ipc"
)

// A Monitor carries out operations for this process.
type Monitor interface {
	Do(ops ...control.Op) []control.Outcome
	DoWith(fd int, op control.Op) *control.Outcome
}

// An FS is the set of roots that the monitor opened.
type FS struct {
	Monitor Monitor
	Module  string // of a daemon, to name in messages
	// Blind makes Open refuse to read files. The grant does that too, but only where there is Landlock.
	Blind bool

	roots      []control.Root
	dirs       []*Dir
	noATime    bool
	madeDevice atomic.Bool
}

// New returns the FS of roots. With noATime, reading leaves access times alone.
func New(m Monitor, roots []control.Root, noATime bool) *FS {
	fs := &FS{Monitor: m, roots: roots, noATime: noATime}
	for i, r := range roots {
		fs.dirs = append(fs.dirs, &Dir{fs: fs, place: control.Place{Root: i}, fd: r.FD, holds: 1, pinned: true, proxied: r.FD < 0})
	}
	return fs
}

// Root returns root i, which is always held.
func (fs *FS) Root(i int) *Dir { return fs.dirs[i] }

// A Dir is a directory. It is open while it is held, and is opened again from
// its parent when it is next held, so that descriptors in use stay as few as
// the tree is deep. Its other methods need a hold.
type Dir struct {
	fs     *FS
	parent *Dir
	name   string
	follow bool
	pinned bool // a root

	mu       sync.Mutex
	holds    int
	place    control.Place
	fd       int  // negative if the directory is not granted
	readable bool // fd can list the directory and change it; otherwise it only names it
	proxied  bool // only the monitor can open or change what is in it
	through  *Dir // where a followed symlink led, inside the grant
}

// Sub returns the directory name in d, not yet held. With follow, name may be a symlink to one.
func (d *Dir) Sub(name string, follow bool) *Dir {
	return &Dir{fs: d.fs, parent: d, name: name, follow: follow, fd: -1}
}

// Follows reports whether d was asked for as a name that may be a symlink.
func (d *Dir) Follows() bool { return d.follow }

// Walk returns the directory at a valid path below d, not yet held.
func (d *Dir) Walk(path string) *Dir {
	if path == "" {
		return d
	}
	for name := range strings.SplitSeq(path, "/") {
		d = d.Sub(name, false)
	}
	return d
}

// Hold opens d if need be. Each Hold that succeeds needs a Drop.
func (d *Dir) Hold() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.holds == 0 {
		if err := d.parent.Hold(); err != nil {
			return err
		}
		if err := d.open(); err != nil {
			d.parent.Drop()
			return err
		}
	}
	d.holds++
	return nil
}

// Drop gives up a hold.
func (d *Dir) Drop() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.holds--; d.holds > 0 || d.pinned {
		return
	}
	if d.through != nil {
		d.through.Drop()
	} else {
		ipc.CloseAll(d.fd)
	}
	d.fd, d.through = -1, nil
	d.parent.Drop()
}

func (d *Dir) open() (err error) {
	p := d.parent
	d.place = p.Place(d.name)
	if p.fd < 0 {
		for _, g := range d.fs.roots[p.place.Root].Grants {
			if g.Path == d.place.Path {
				return d.become(d.fs.dirs[g.Root])
			}
		}
	}
	if d.follow && !p.proxied {
		if o := p.ask(control.Op{Kind: control.OpResolve, Follow: true}, d.name); o.Err() == nil {
			return d.become(d.fs.dirs[d.place.Root].Walk(o.Text))
		}
	}
	if d.proxied = p.proxied || d.follow; d.proxied {
		o := p.ask(control.Op{Kind: control.OpOpen, Flags: unix.O_DIRECTORY, Follow: d.follow}, d.name)
		d.fd, d.readable = o.FD, false
		return o.Err()
	}
	const flags = unix.O_DIRECTORY | unix.O_NOFOLLOW
	d.fd, err = d.fs.openat(p.fd, d.name, flags, 0)
	if d.readable = err == nil; errors.Is(err, unix.EACCES) {
		d.fd, err = d.fs.openat(p.fd, d.name, flags|unix.O_PATH, 0)
	}
	return err
}

func (d *Dir) become(other *Dir) error {
	if err := other.Hold(); err != nil {
		return err
	}
	d.through, d.place, d.fd, d.readable, d.proxied = other, other.place, other.fd, other.readable, other.proxied
	return nil
}

// Place returns where name is, in the monitor's terms. An empty name is d itself.
func (d *Dir) Place(name string) control.Place {
	return control.Place{Root: d.place.Root, Path: entry.Join(d.place.Path, name)}
}

// Granted reports whether this process can work in d without the monitor.
func (d *Dir) Granted() bool { return !d.proxied }

func (d *Dir) path() (root *control.Root, path string) {
	if d.pinned {
		return &d.fs.roots[d.place.Root], ""
	}
	root, path = d.parent.path()
	return root, entry.Join(path, d.name)
}

// Abs returns d's absolute path, by the way that it was reached. It needs no hold.
func (d *Dir) Abs() string {
	root, path := d.path()
	if root.Abs == "/" {
		return "/" + path
	}
	return entry.Join(root.Abs, path)
}

// Shown returns the path that messages give for name in d. It needs no hold.
func (d *Dir) Shown(name string) string {
	root, path := d.path()
	if path = entry.Join(path, name); path == "" {
		path = "."
	}
	return root.Shown + path
}

// Quoted is Shown in quotes, as errors give it.
func (d *Dir) Quoted(name string) string {
	if d.fs.Module != "" {
		return `"` + d.Shown(name) + `" (in ` + d.fs.Module + ")"
	}
	return `"` + d.Shown(name) + `"`
}

func (d *Dir) ask(op control.Op, name string) *control.Outcome {
	op.Place = d.Place(name)
	op.Follow = op.Follow || name == "" && d.follow
	return &d.fs.Monitor.Do(op)[0]
}

// A Cursor holds the directory that a goroutine is working in.
type Cursor struct{ dir *Dir }

// Dir returns the directory that c holds, if any.
func (c *Cursor) Dir() *Dir { return c.dir }

// Move holds d, and lets go of the directory before it. A nil d only lets go.
func (c *Cursor) Move(d *Dir) error {
	if d == c.dir {
		return nil
	}
	if d != nil {
		if err := d.Hold(); err != nil {
			return err
		}
	}
	if c.dir != nil {
		c.dir.Drop()
	}
	c.dir = d
	return nil
}
