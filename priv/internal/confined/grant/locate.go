package grant

import (
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/resolve"
)

// A spot is a place that a request names, resolved. Its name is not followed.
type spot struct {
	root   *root
	place  control.Place
	parent *resolve.Dir // the locator's
	name   string
	// bare is set for a directory of which the grant covers only the status and attributes.
	bare bool
	// inside is set if the way there never left the root.
	inside bool
}

// A locator resolves the places of one call. It keeps their directories open
// for that long, since a batch names few.
type locator struct {
	*Grant
	dirs map[control.Place]*resolve.Dir
	open []*resolve.Dir
	// namesFailed is why the users and groups of this call could not all be looked up.
	namesFailed error
}

func (l *locator) close() {
	for _, dir := range l.open {
		dir.Close()
	}
	l.open, l.dirs = nil, nil
	l.rest()
}

func denied(format string, args ...any) error { return resolve.Denied(unix.EACCES, format, args...) }

var errOutside = denied("the sandbox does not grant this path")

const leavesRule = "the symlink leads out of the destination; --insecure-links lets it"

// locate resolves p, and refuses it if the grant does not cover it.
func (l *locator) locate(p control.Place, follow bool) (*spot, error) {
	if p.Root < 0 || p.Root >= len(l.roots) || len(p.Path) > 2*entry.MaxPath || !entry.ValidPath(p.Path) {
		return nil, errOutside
	}
	r := l.roots[p.Root]
	if err := l.wake(r); err != nil {
		return nil, err
	}
	s := &spot{root: r, place: p}
	if p.Path == "" {
		_, listed := r.names[itself]
		s.parent, s.name, s.bare, s.inside = r.dir, ".", r.names != nil && !listed, true
		return s, nil
	}
	free, n, err := l.namedPart(r, p.Path)
	if err != nil {
		return nil, err
	}
	above, name := entry.Split(p.Path)
	if s.parent, err = l.dir(r, control.Place{Root: p.Root, Path: above}, free, n); err != nil {
		return nil, err
	}
	if err := s.parent.Admit(name); err != nil {
		return nil, err
	}
	s.name, s.bare = name, free == p.Path && n.implied
	if follow {
		mode := r.follow
		if free == p.Path && n.follow {
			mode = max(mode, FollowToDirs)
		}
		if err := l.followLast(s, mode); err != nil {
			return nil, err
		}
	}
	s.bare = s.bare || s.parent.Passage() && r.rights&^readRights != 0
	_, s.inside = resolve.Below(r.dir.Path, s.parent.Path)
	return s, nil
}

// namedPart returns the start of path that the operator named, in a root that covers only some names.
func (l *locator) namedPart(r *root, path string) (string, named, error) {
	if r.names == nil {
		return "", named{}, nil
	}
	for p := path; p != ""; p, _ = entry.Split(p) {
		if n, ok := r.names[p]; ok && (p == path || n.tree) {
			return p, n, nil
		}
	}
	if r == l.roots[0] && r.rights&^readRights != 0 && (l.temps[path] || isTempOf(r, path)) {
		return path, named{}, nil
	}
	return "", named{}, errOutside
}

// isTempOf reports whether name is free, and has the form of a temporary name for one that r covers.
func isTempOf(r *root, name string) bool {
	for covered, n := range r.names {
		if n.implied || !entry.ValidName(covered) {
			continue
		}
		for _, form := range [...]entry.TempForm{entry.LongTemp, entry.ShortTemp} {
			if rest, ok := strings.CutPrefix(name, form.Prefix(covered, true)); ok && len(rest) == entry.TempSuffix && entry.ValidName(name) {
				err := sys.Fstatat(r.dir.FD, name, new(unix.Stat_t), unix.AT_SYMLINK_NOFOLLOW)
				return err == unix.ENOENT || err == unix.ENAMETOOLONG
			}
		}
	}
	return false
}

// dir opens the directory p. In a source, the part of it that lies in free is the operator's own path.
func (l *locator) dir(r *root, p control.Place, free string, n named) (dir *resolve.Dir, err error) {
	if p.Path == "" {
		return r.dir, nil
	}
	if dir := l.dirs[p]; dir != nil {
		return dir, nil
	}
	from, rest := r.dir, p.Path
	if r.role == RoleDest {
		free = "" // a peer may have made any of it
	}
	switch {
	case len(free) > len(p.Path):
		dir, err = from.Dir(rest, resolve.AnyLinks)
	case free != "":
		var name string
		if from, name, err = from.Parent(free, resolve.AnyLinks, n.follow || r.follow >= FollowToDirs); err != nil {
			return nil, err
		}
		defer from.Close()
		rest = name + rest[len(free):]
		fallthrough
	default:
		from, links := l.walkFrom(r, from, r.follow)
		dir, err = from.Dir(rest, links)
	}
	if err != nil {
		return nil, err
	}
	if l.dirs == nil {
		l.dirs = make(map[control.Place]*resolve.Dir)
	}
	l.dirs[p], l.open = dir, append(l.open, dir)
	return dir, nil
}

// walkFrom returns dir, which lies in r, and the symlinks that a walk from there may follow.
func (l *locator) walkFrom(r *root, dir *resolve.Dir, mode Follow) (*resolve.Dir, resolve.Links) {
	switch mode {
	case FollowNone:
		return dir, resolve.NoLinks
	case FollowInside:
		jail := resolve.Jail{Rule: leavesRule}
		if l.Policy.Restricted {
			jail.Rule = "the symlink leads out of the destination"
		}
		return &resolve.Dir{FD: dir.FD, Path: dir.Path, Jail: r.dir.Jailed(jail).Jail}, resolve.AnyLinks
	}
	return dir, resolve.AnyLinks
}

// followLast moves s to what its name leads to. The monitor reads the link itself, so a child gets only what one really names.
func (l *locator) followLast(s *spot, mode Follow) error {
	var st unix.Stat_t
	if err := sys.Fstatat(s.parent.FD, s.name, &st, unix.AT_SYMLINK_NOFOLLOW); err != nil || st.Mode&unix.S_IFMT != unix.S_IFLNK {
		return err
	}
	if mode == FollowNone {
		return denied("no option asks for this symlink to be followed")
	}
	from, links := l.walkFrom(s.root, s.parent, mode)
	parent, name, err := from.Parent(s.name, links, true)
	if err != nil && mode == FollowInside && !l.Policy.Restricted && !leadsToDir(s.parent, s.name) {
		return unix.ENOTDIR // so it is replaced, wherever it points
	} else if err != nil {
		return err
	}
	s.parent, s.name, l.open = parent, name, append(l.open, parent)
	if err := sys.Fstatat(parent.FD, name, &st, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return err
	}
	if mode != FollowAll && st.Mode&unix.S_IFMT != unix.S_IFDIR {
		return unix.ENOTDIR
	}
	return nil
}
