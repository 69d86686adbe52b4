package grant

import (
	"errors"
	"maps"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/ipc"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/child"
)

// maxKept is how many roots of arguments stay open. Any more are lent: each side opens one while it is in use.
const maxKept = 8

// keepOrLend decides that for the root of an argument. Reopen finds its directory again.
func (g *Grant) keepOrLend(r *root, reopen func() (*resolve.Dir, error)) {
	var err error
	// Once the monitor is locked, it cannot follow another process's links in /proc again.
	if g.kept >= maxKept && !strings.HasPrefix(r.dir.Path, "/proc/") {
		if r.was, err = identify(r.dir.FD); err == nil {
			r.reopen, g.awake = reopen, append(g.awake, r)
			return
		}
	}
	g.kept++
}

// reachedPlainly reports whether p led from start to dir without a symlink. It then follows none when it is opened anew.
func reachedPlainly(start *resolve.Dir, p string, dir *resolve.Dir) bool {
	if path.IsAbs(p) {
		return path.Clean(p) == dir.Path
	}
	return path.Join(start.Path, p) == dir.Path
}

// An identity tells a directory from any other that its path may come to lead to.
type identity struct {
	kind     int64 // of its filesystem
	dev, ino uint64
}

// identify leaves out what can change while nothing holds the directory: the inode number on
// filesystems that make them up, and the device of NFS, which an automounter may have mounted anew.
func identify(fd int) (identity, error) {
	var st unix.Stat_t
	var fs unix.Statfs_t
	if err := errors.Join(sys.Fstat(fd, &st), sys.Fstatfs(fd, &fs)); err != nil {
		return identity{}, err
	}
	id := identity{kind: fs.Type, dev: st.Dev, ino: st.Ino}
	switch fs.Type {
	case unix.FUSE_SUPER_MAGIC, unix.MSDOS_SUPER_MAGIC, unix.EXFAT_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.OVERLAYFS_SUPER_MAGIC:
		id.ino = 0
	case unix.NFS_SUPER_MAGIC:
		id.dev = 0
	}
	return id, nil
}

// wake makes sure that r.dir is open until the next rest.
func (g *Grant) wake(r *root) error {
	if r.dir.FD >= 0 {
		return nil
	}
	dir, err := r.reopen()
	if err != nil {
		return err
	}
	if now, err := identify(dir.FD); err != nil || now != r.was || dir.Path != r.dir.Path {
		dir.Close()
		return resolve.Denied(unix.ESTALE, "the argument leads elsewhere than when the run began")
	}
	r.dir.FD, g.awake = dir.FD, append(g.awake, r)
	return nil
}

// rest closes the lent roots.
func (g *Grant) rest() {
	for _, r := range g.awake {
		r.dir.Close()
		r.dir.FD = -1
	}
	g.awake = g.awake[:0]
}

// hand gives the child a descriptor of r. That lets it look, but not yet open anything.
func (g *Grant) hand(r *root) (err error) {
	if r.dir.Passage() {
		return nil // it goes on asking the monitor
	}
	// A source has no call that changes metadata. Its mount is left writable, so that
	// reading moves access times as usual, unless its files go to a destination's child.
	r.readOnly = r.rights&^readRights == 0 && (r.role != RoleSource || g.Direct && !g.Options.Atimes)
	r.handed, r.Lent, r.ByName = true, r.reopen != nil, r.names != nil
	if r.Lent {
		return nil // mirrorLent sees to all of those at once
	}
	if g.mounts && g.Mirrors == nil {
		if g.mounts, err = g.mirrors.Add(r.dir, r.readOnly); err != nil {
			return err
		}
	}
	if g.mounts {
		r.FD, err = g.mirrors.open(r.dir, r.readOnly)
		g.mounts = !errors.Is(err, errNoMirror)
	}
	if r.private = g.mounts; !r.private {
		r.FD, err = plainCopy(r.dir)
	}
	if err != nil {
		return cannotGrant(r.dir, err)
	}
	return nil
}

func plainCopy(dir *resolve.Dir) (int, error) {
	return unix.FcntlInt(uintptr(dir.FD), unix.F_DUPFD_CLOEXEC, 0)
}

// mirrorLent makes one mirror for all the roots that are lent: that of the lowest directory above them.
func (g *Grant) mirrorLent() error {
	lent := slices.DeleteFunc(slices.Clone(g.roots), func(r *root) bool { return !r.Lent })
	if len(lent) > 0 && g.mounts && g.Mirrors == nil {
		above := lent[0].dir.Path
		for _, r := range lent {
			above = resolve.CommonDir(above, r.dir.Path)
		}
		dir, err := g.climb(lent[0], above)
		g.mounts = err == nil
		if g.mounts {
			defer dir.Close()
			if g.mounts, err = g.mirrors.Add(dir, lent[0].readOnly); err != nil {
				return err
			}
		}
	}
	for _, r := range lent {
		r.private = g.mounts
	}
	return nil
}

// climb opens the directory at the path above, in which r lies.
func (g *Grant) climb(r *root, above string) (*resolve.Dir, error) {
	if err := g.wake(r); err != nil {
		return nil, err
	}
	up := resolve.WayUp(r.dir.Path, above)
	fd, err := sys.Openat(r.dir.FD, up, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	return &resolve.Dir{FD: fd, Path: above}, err
}

// view returns a descriptor of dir, which was reached from r, or -1 if the child must go on asking for each file.
// A child that has private mounts could climb out of them by a plain descriptor, which it gets only if an option leads outside anyway.
func (g *Grant) view(r *root, dir *resolve.Dir) (int, error) {
	if dir.Passage() {
		return -1, dir.Outside()
	}
	if r.private || g.mounts {
		if fd, err := g.mirrors.open(dir, r.readOnly); err == nil || r.role != RoleSource || r.follow < FollowToDirs {
			return fd, nil
		}
	}
	return plainCopy(dir)
}

// root gives the child a root that is lent.
func (r *request) root() (err error) {
	root := r.at.root
	if !root.Lent || r.Path != "" {
		return errOutside
	}
	r.out.FD, err = r.view(root, root.dir)
	return err
}

// Spec returns the confinement of the child that holds g.
func (g *Grant) Spec() *child.Spec {
	return &child.Spec{Name: control.FSName, Layers: g.Layers, Ruleset: g.Ruleset, Pledge: g.Pledge, User: g.User, Keep: g.Keep}
}

// Roots returns the roots as the child will have them.
func (g *Grant) Roots(spec *child.Spec) []control.Root {
	g.rest()
	roots := make([]control.Root, len(g.roots))
	for i, r := range g.roots {
		roots[i] = r.Root
		roots[i].FD = spec.Pass(r.FD)
	}
	return roots
}

// Started closes the descriptors that the child now has.
func (g *Grant) Started() {
	for _, r := range g.roots {
		ipc.CloseAll(r.FD)
		r.FD = -1
	}
}

// Discard closes a grant that is no longer served. Started, and the child's start, close the rest.
func (g *Grant) Discard() {
	for _, r := range g.roots {
		r.dir.Close()
		ipc.CloseAll(slices.Collect(maps.Values(r.pinned))...)
	}
	g.mirrors.close()
}
