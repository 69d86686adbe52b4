package resolve

import (
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/ipc"
	"gorsync/internal/sys"
)

// A Fence surrounds a tree that a peer writes. A path may pass through it freely, but once the path has
// followed a symlink that lies inside, the peer has had a say in it, and it must end inside.
// A Fence holds no descriptor.
type Fence struct {
	top     string
	id      inode
	names   []string // if not nil, the only parts of top that are inside
	refusal error
}

type inode struct{ dev, ino uint64 }

func inodeOf(fd int) (inode, error) {
	var st unix.Stat_t
	err := sys.Fstat(fd, &st)
	return inode{st.Dev, st.Ino}, err
}

// NewFence returns the fence around top. Rule is what a refusal says.
func NewFence(top *Dir, rule string) *Fence {
	id, _ := inodeOf(top.FD) // without it, the fence goes by its path alone
	return &Fence{top: top.Path, id: id, refusal: Denied(unix.EACCES, "%s", rule)}
}

// Only returns the fence around some paths from f's top directory.
func (f *Fence) Only(names []string) *Fence {
	part := *f
	part.names = append([]string{}, names...)
	return &part
}

// Refusal returns the error for a path that leaves f.
func (f *Fence) Refusal() error { return f.refusal }

// Holds reports whether name in dir lies inside f.
func (f *Fence) Holds(dir *Dir, name string) bool {
	rest, inside := Below(f.top, path.Join(dir.Path, name))
	if f.names != nil {
		return inside && slices.ContainsFunc(f.names, func(p string) bool { return strings.HasPrefix(rest+"/", p+"/") })
	}
	return inside || f.isAbove(dir)
}

// isAbove finds the top among dir and its parents, which a bind mount or a link in /proc can give other paths.
func (f *Fence) isAbove(dir *Dir) bool {
	var below inode
	fd, err := sys.Openat(dir.FD, ".", unix.O_PATH|unix.O_CLOEXEC, 0)
	for err == nil {
		id, statErr := inodeOf(fd)
		if statErr != nil || id == f.id || id == below {
			ipc.CloseAll(fd)
			return statErr == nil && id == f.id
		}
		child := fd
		fd, err = sys.Openat(child, "..", unix.O_PATH|unix.O_CLOEXEC, 0)
		ipc.CloseAll(child)
		below = id
	}
	return false
}

// holding returns those of fences that hold name in dir.
func holding(fences []*Fence, dir *Dir, name string) (holders []*Fence) {
	for _, f := range fences {
		if f.Holds(dir, name) {
			holders = append(holders, f)
		}
	}
	return holders
}

// escaped returns the refusal of the first fence that the walk must end in, and is now outside of.
func (w *walk) escaped() error {
	for _, f := range w.within {
		if !f.Holds(w.at, w.name) {
			return f.refusal
		}
	}
	return nil
}
