package grant

import (
	"errors"
	"path"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/mounts"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/child"
	"gorsync/sandbox"
)

// maxKept is how many roots of arguments stay open. Any more are lent: each side opens one while it is in use.
const maxKept = 8

// keepOrLend decides that for the root of an argument. Reopen finds its directory again.
func (g *Grant) keepOrLend(r *root, reopen func() (*resolve.Dir, error)) {
	var err error
	if g.kept >= maxKept {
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
	var fs unix.Statfs_t
	if g.Ruleset != nil && sys.Fstatfs(r.dir.FD, &fs) == nil && fs.Type == unix.ECRYPTFS_SUPER_MAGIC {
		return exit.Errorf(exit.Unsupported, "cannot confine the transfer to %q: Landlock does not work on eCryptfs", r.Abs).
			WithHint("run without this layer: --sandbox-without=landlock")
	}
	if g.mounts && g.watch == nil {
		if g.watch, g.firstGaps, err = mounts.NewWatch(); err != nil {
			return exit.Errorf(exit.FileIO, "cannot watch the mounts below %q: %s", r.Abs, exit.Reason(err)).
				WithHint("run without this layer: --sandbox-without=mounts")
		}
	}
	// A source has no call that changes metadata. Its mount is left writable, so that
	// reading moves access times as usual, unless its files go to a destination's child.
	r.readOnly = r.rights&^readRights == 0 && (r.role != roleSource || g.Direct && !g.Options.Atimes)
	if r.FD, err = g.forChild(r.dir, r.readOnly); err != nil {
		return err
	}
	r.handed, r.private, r.Lent = true, g.mounts, r.reopen != nil
	if r.ByName = r.names != nil; r.Lent {
		ipc.CloseAll(r.FD) // it has shown what kind the child can have
		r.FD = -1
	}
	return nil
}

// forChild returns a descriptor of dir: a private mount where that is possible,
// from which ".." leads nowhere and in which no device opens.
func (g *Grant) forChild(dir *resolve.Dir, readOnly bool) (int, error) {
	if dir.Passage() {
		return -1, dir.Outside()
	}
	if g.mounts {
		if fd, err := sandbox.Detach(dir.FD, readOnly); err == nil {
			return fd, nil
		} else if errors.Is(err, unix.EMFILE) {
			return -1, exit.Errorf(exit.FileIO, "cannot grant %q: %s", dir.Abs(), exit.Reason(err))
		}
		g.mounts = false
	}
	twin, err := dir.Clone()
	if err != nil {
		return -1, exit.Errorf(exit.FileIO, "cannot grant %q: %s", dir.Abs(), exit.Reason(err))
	}
	return twin.FD, nil
}

// root gives the child what hand did, anew. It gives no descriptor if it can no longer be a private mount.
func (r *request) root() error {
	root := r.at.root
	if !root.handed {
		return errOutside
	}
	dir, err := r.at.parent.Dir(r.at.name, resolve.NoLinks) // which triggers an automount, and keeps it from expiring
	if err != nil {
		return err
	}
	defer dir.Close()
	if root.private {
		r.out.FD, _ = sandbox.Detach(root.dir.FD, root.readOnly) // without one, the child asks for each file
		return nil
	}
	twin, err := root.dir.Clone()
	if err == nil {
		r.out.FD = twin.FD
	}
	return err
}

// gaps returns the places where the child's private mounts are out of date.
func (g *Grant) gaps() ([]control.Gap, error) {
	if g.watch == nil {
		return nil, denied("there are no private mounts")
	}
	all, err := g.watch.Gaps()
	return g.placed(all), err
}

// placed returns those of all that lie in a private mount.
func (g *Grant) placed(all []mounts.Gap) (gaps []control.Gap) {
	for i, r := range g.roots {
		if !r.private || len(all) == 0 {
			continue
		}
		top := r.dir.Path
		if now, err := mounts.PathOf(r.dir.FD); err == nil {
			top = now
		}
		for _, gap := range all {
			rest, inside := resolve.Below(top, gap.Path)
			name := ""
			if !gap.Within {
				rest, name = entry.Split(rest)
			}
			if inside && (gap.Within || name != "") {
				gaps = append(gaps, control.Gap{Dir: control.Place{Root: i, Path: rest}, Name: name})
			}
		}
	}
	return gaps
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

// Mounts returns what the child needs to know where its private mounts do not show the system's.
func (g *Grant) Mounts(spec *child.Spec) control.Mounts {
	if g.watch == nil {
		return control.Mounts{Changes: -1}
	}
	return control.Mounts{Changes: spec.Pass(g.watch.Changes), Gaps: g.placed(g.firstGaps)}
}

// Started closes the descriptors that the child now has.
func (g *Grant) Started() {
	for _, r := range g.roots {
		ipc.CloseAll(r.FD)
	}
}

// Discard closes a grant that is no longer served. Started, and the child's start, close the rest.
func (g *Grant) Discard() {
	for _, r := range g.roots {
		r.dir.Close()
	}
	g.watch.Close()
}
