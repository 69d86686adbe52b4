package lock

import (
	"cmp"
	"os"
	"path"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"gorsync/internal/ipc"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/procfd"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/child"
	"gorsync/sandbox"
)

// A receiver's monitor changes modes, owners, times and attributes by path, which Landlock does not govern.
// So where it may, it makes the lowest directory that holds all its trees its root.

// A newRoot is that directory, as far as it is known.
type newRoot struct {
	path     string // empty before the first tree
	from     int    // a directory at or below path
	fromPath string
	private  []int // directories that are safe to hold wherever they are
}

// Reach says that the monitor goes on using the directory fd, and what lies below it.
func (l *Lock) Reach(fd int) {
	p, err := procfd.PathOf(fd)
	switch r := &l.root; {
	case err != nil || !path.IsAbs(p):
		l.ReachAnywhere()
	case r.path == "":
		r.path, r.from, r.fromPath = p, fd, p
	default:
		r.path = resolve.CommonDir(r.path, p)
	}
}

// Expect is Allow and Reach for a directory that a real run would have made by now, in a Lock that is for show.
func (l *Lock) Expect(dir string, rights sandbox.Rights) {
	l.Paths = append(l.Paths, Path{dir, rights})
	l.root.path = resolve.CommonDir(cmp.Or(l.root.path, dir), dir)
}

// ReachAnywhere keeps the monitor's root where it is.
func (l *Lock) ReachAnywhere() { l.root.path = "/" }

// Hold says that the monitor goes on using the private mounts fds, from which ".." leads nowhere.
func (l *Lock) Hold(fds ...int) { l.root.private = append(l.root.private, fds...) }

// Root returns the directory that becomes the monitor's root, or nothing if it keeps the system's.
func (l *Lock) Root() string {
	if !l.Writes() || l.root.path == "/" || !l.mayChangeRoot() {
		return ""
	}
	return l.root.path
}

func (l *Lock) mayChangeRoot() bool {
	return l.Layers.PrivateMounts == child.Wanted && l.Layers.Chroots() && procfd.Detach()
}

// enterRoot gives up every way around the new root, and returns a descriptor of that, or -1 if there is none.
func (l *Lock) enterRoot() int {
	top := l.Root()
	if top == "" {
		return -1
	}
	up := resolve.WayUp(l.root.fromPath, top)
	fd, err := sys.Openat(l.root.from, up+"/.", unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1 // the monitor may not search there, as root may not on NFS
	}
	l.dropDirsOutside(top)
	procfd.LeaveBehind()
	return fd
}

// dropDirsOutside spoils each descriptor of a directory that is not in top, whoever holds it, since ".." from one
// leads to the real root. The numbers stay in use, so that a holder gets an error and never another's file.
func (l *Lock) dropDirsOutside(top string) {
	for _, fd := range openFDs() {
		var st unix.Stat_t
		if sys.Fstat(fd, &st) != nil || st.Mode&unix.S_IFMT != unix.S_IFDIR || fd == procfd.Dir() || slices.Contains(l.root.private, fd) {
			continue
		}
		p, _ := procfd.PathOf(fd) // what has no path is outside
		if _, inside := resolve.Below(top, p); !inside {
			dead, _ := unix.Eventfd(0, unix.EFD_CLOEXEC) // without it the descriptor stays, and only this layer is weaker
			_ = unix.Dup3(dead, fd, unix.O_CLOEXEC)
			ipc.CloseAll(dead)
		}
	}
}

// earlierFDs are the descriptors that were open at a first lock, which hides the list of them.
var earlierFDs []int

// openFDs returns the numbers that may be in use.
func openFDs() (fds []int) {
	entries, err := os.ReadDir(procfd.Path)
	for _, e := range entries {
		fd, _ := strconv.Atoi(e.Name())
		fds = append(fds, fd)
	}
	if err == nil {
		return fds
	}
	// The kernel gives out the lowest free number, and a grant takes few.
	const few = 128
	for fd := range len(earlierFDs) + few {
		fds = append(fds, fd)
	}
	return append(fds, earlierFDs...)
}
