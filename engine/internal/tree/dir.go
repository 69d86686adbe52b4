// Package tree reaches files by held directory descriptors, one component at a
// time, and follows no symlink by itself. What the sandbox keeps this process
// from doing, it asks of the monitor: anything in a directory that is not
// granted, following a symlink, and metadata of what cannot be opened.
package tree

import (
	"cmp"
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
	// Policy is held against each change.
	Policy control.Policy
	// Durable has each change noted for Sync.
	Durable bool

	roots      []control.Root
	dirs       []*Dir
	granted    map[control.Place]*Dir // the roots that lie in others
	gaps       gaps
	noATime    bool
	madeDevice atomic.Bool
	removals   removals
	unflushed  unflushed

	linkTrial        sync.Once
	linksDescriptors bool
}

// New returns the FS of roots. With noATime, reading leaves access times alone.
func New(m Monitor, roots []control.Root, mounts control.Mounts, noATime bool) *FS {
	fs := &FS{Monitor: m, roots: roots, granted: make(map[control.Place]*Dir), noATime: noATime}
	for i, r := range roots {
		d := &Dir{fs: fs, place: control.Place{Root: i}, fd: r.FD, proxied: r.FD < 0}
		if !r.Lent {
			d.holds = 1 // for good
		}
		fs.dirs = append(fs.dirs, d)
	}
	for i, r := range roots {
		for _, g := range r.Grants {
			fs.granted[control.Place{Root: i, Path: g.Path}] = fs.dirs[g.Root]
		}
	}
	fs.gaps.start(m, mounts)
	return fs
}

// Root returns root i. It is always held, unless it is one of many that are lent.
func (fs *FS) Root(i int) *Dir { return fs.dirs[i] }

// A Dir is a directory. It is open while it is held, and is opened again from
// its parent when it is next held, so that few descriptors are in use however
// wide or deep the tree is. Its other methods need a hold.
type Dir struct {
	fs     *FS
	parent *Dir // nil for a root
	name   string
	depth  int
	follow bool

	mu       sync.Mutex
	holds    int
	anchor   *Dir // the nearest directory above that this one holds
	place    control.Place
	fd       int  // negative if the directory is not granted
	readable bool // fd can list the directory and change it; otherwise it only names it
	proxied  bool // only the monitor can open or change what is in it
	through  *Dir // where a followed symlink led, inside the grant
}

// Sub returns the directory name in d, not yet held. With follow, name may be a symlink to one.
func (d *Dir) Sub(name string, follow bool) *Dir {
	return &Dir{fs: d.fs, parent: d, name: name, depth: d.depth + 1, follow: follow, fd: -1}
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
	var err error
	switch {
	case d.holds > 0:
	case d.parent == nil:
		err = d.openLent()
	default:
		if err = d.parent.Hold(); err != nil {
			return err
		}
		if err = d.open(); err != nil {
			d.release()
			d.parent.Drop()
			return err
		}
		d.moor()
	}
	if err == nil {
		d.holds++
	}
	return err
}

// nearTop is the depth down to which a directory holds all those above it.
const nearTop = 8

// moor trades the hold on d's parent for one on its anchor. Deep down, that is the directory whose depth is d's
// without its lowest bit: the holds then grow with the logarithm of the depth, and most neighbours are a few steps away.
func (d *Dir) moor() {
	d.anchor = d.parent
	for want := max(nearTop, d.depth&(d.depth-1)); d.anchor.depth > want; {
		d.anchor = d.anchor.anchor
	}
	if d.anchor != d.parent {
		_ = d.anchor.Hold() // the parent holds it, so there is nothing to fail
		d.parent.Drop()
	}
}

// Drop gives up a hold.
func (d *Dir) Drop() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.holds--; d.holds > 0 {
		return
	}
	d.release()
	if d.anchor != nil {
		d.anchor.Drop()
	}
}

func (d *Dir) release() {
	if d.through != nil {
		d.through.Drop()
	} else {
		ipc.CloseAll(d.fd)
	}
	d.fd, d.through = -1, nil
}

// openLent opens a root that the monitor gives only on request.
func (d *Dir) openLent() error {
	o := d.ask(control.Op{Kind: control.OpRoot}, "")
	if d.fd, d.proxied = o.FD, o.FD < 0; !d.proxied && !d.fs.roots[d.place.Root].ByName {
		// If Landlock does not know the directory again, everything in it is left to the monitor.
		fd, err := d.fs.openat(d.fd, ".", unix.O_DIRECTORY, 0)
		ipc.CloseAll(fd)
		d.proxied = errors.Is(err, unix.EACCES)
	}
	return o.Err()
}

func (d *Dir) open() error {
	p := d.parent
	d.place = p.Place(d.name)
	if other := d.fs.granted[d.place]; other != nil {
		return d.become(other)
	}
	if d.follow && !p.proxied {
		if o := p.ask(control.Op{Kind: control.OpResolve, Follow: true}, d.name); o.Err() == nil {
			return d.become(d.fs.dirs[d.place.Root].Walk(o.Text))
		}
	}
	if p.proxied || d.follow {
		return d.openProxied()
	}
	d.proxied = false
	if !p.isGap(d.name) {
		err := d.openIn(p.fd)
		// Only now can it be known that nothing was mounted here, which this very open may have caused.
		if watchErr := d.fs.gaps.update(); watchErr != nil || !p.isGap(d.name) {
			return cmp.Or(watchErr, err)
		}
		d.release()
	}
	return d.openProxied()
}

func (d *Dir) openProxied() error {
	o := d.parent.ask(control.Op{Kind: control.OpOpen, Flags: unix.O_DIRECTORY, Follow: d.follow}, d.name)
	d.fd, d.readable, d.proxied = o.FD, false, true
	return o.Err()
}

// openIn opens d by its name in the directory fd.
func (d *Dir) openIn(fd int) (err error) {
	const flags = unix.O_DIRECTORY | unix.O_NOFOLLOW
	d.fd, err = d.fs.openat(fd, d.name, flags, 0)
	if d.readable = err == nil; errors.Is(err, unix.EACCES) {
		d.fd, err = d.fs.openat(fd, d.name, flags|unix.O_PATH, 0)
	}
	return err
}

// Exists reports whether d's name is still there. It needs no hold.
func (d *Dir) Exists() bool {
	if d.parent == nil || d.parent.Hold() != nil {
		return false
	}
	defer d.parent.Drop()
	var st Stat
	return d.parent.Stat(d.name, &st) == nil && entry.KindOf(st.Mode) == entry.Directory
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
	if d.parent == nil {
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
