package grant

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/mounts"
	"gorsync/priv/internal/confined/procfd"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/child"
	"gorsync/sandbox"
)

// Mirrors are private mounts of some trees, for one child. In a mirror ".." stops at the top, and no device opens.
// A monitor that has locked itself can make no more, so it gives out directories inside those that it has.
type Mirrors struct {
	watch   *mounts.Watch
	gaps    []mounts.Gap // as last seen
	all     []mirror
	uploads []string // the trees of a key or a module that may be written
}

type mirror struct {
	top      *resolve.Dir
	readOnly bool
}

// errNoMirror means that the directory lies outside all mirrors, or on a mount that they do not show.
var errNoMirror = errors.New("no private mount shows it")

// Add makes a mirror of dir. Where the system does not allow that, there is none, and no error.
func (m *Mirrors) Add(dir *resolve.Dir, readOnly bool) (made bool, err error) {
	if m.watch == nil {
		if m.watch, m.gaps, err = mounts.NewWatch(); err != nil {
			return false, exit.Errorf(exit.FileIO, "cannot watch the mounts below %q: %s", dir.Abs(), exit.Reason(err)).
				WithHint("run without this layer: --sandbox-without=mounts")
		}
	}
	fd, err := sandbox.Detach(dir.FD, readOnly)
	if errors.Is(err, unix.EMFILE) {
		return false, cannotGrant(dir, err)
	} else if err == nil {
		m.all = append(m.all, mirror{&resolve.Dir{FD: fd, Path: dir.Path}, readOnly})
	}
	return err == nil, nil
}

func cannotGrant(dir *resolve.Dir, err error) error {
	return exit.Errorf(exit.FileIO, "cannot grant %q: %s", dir.Abs(), exit.Reason(err))
}

// around returns the top of the smallest mirror of that kind that holds dir, or nil.
func (m *Mirrors) around(dir *resolve.Dir, readOnly bool) (top *resolve.Dir) {
	for _, c := range m.all {
		if _, inside := resolve.Below(c.top.Path, dir.Path); inside && c.readOnly == readOnly && (top == nil || len(c.top.Path) >= len(top.Path)) {
			top = c.top
		}
	}
	return top
}

// sharesWithUploads reports whether dir lies in a mirror in which a destination may lie too.
func (m *Mirrors) sharesWithUploads(dir *resolve.Dir) bool {
	return slices.ContainsFunc(m.uploads, func(top string) bool {
		_, inside := resolve.Below(top, dir.Path)
		return inside
	})
}

// keepOnly closes the mirrors that none of roots lies in, since the monitor could change metadata through them.
func (m *Mirrors) keepOnly(roots []*root) {
	used := make(map[*resolve.Dir]bool)
	for _, r := range roots {
		if r.private {
			used[m.around(r.dir, r.readOnly)] = true
		}
	}
	m.all = slices.DeleteFunc(m.all, func(c mirror) bool {
		if !used[c.top] {
			c.top.Close()
		}
		return !used[c.top]
	})
}

// open returns a descriptor of dir in a mirror that shows it.
func (m *Mirrors) open(dir *resolve.Dir, readOnly bool) (int, error) {
	top := m.around(dir, readOnly)
	if top == nil || m.hides(top, dir) {
		return -1, errNoMirror
	}
	twin, err := sameIn(top, dir)
	if err == nil {
		return twin.FD, nil
	}
	// Only a new mount is an excuse. Otherwise a peer could rename a directory to be rid of this layer.
	if m.refresh() == nil && m.hides(top, dir) {
		return -1, errNoMirror
	}
	return -1, err
}

// sameIn finds dir again below top, which is another view of a directory above it.
func sameIn(top, dir *resolve.Dir) (twin *resolve.Dir, err error) {
	if rest, _ := resolve.Below(top.Path, dir.Path); rest == "" {
		twin, err = top.Clone() // which needs no right to search it
	} else {
		twin, err = top.Dir(rest, resolve.NoLinks)
	}
	if err != nil {
		return nil, err
	}
	var want, got unix.Stat_t
	if sys.Fstat(dir.FD, &want) != nil || sys.Fstat(twin.FD, &got) != nil || idOf(&want) != idOf(&got) {
		twin.Close()
		return nil, resolve.Denied(unix.ESTALE, "the directory has been moved")
	}
	return twin, nil
}

// hides reports whether a gap lies on the way from top down to dir.
func (m *Mirrors) hides(top, dir *resolve.Dir) bool {
	return slices.ContainsFunc(m.gaps, func(gap mounts.Gap) bool { return gap.Hides(dir.Path) && !gap.Hides(top.Path) })
}

func (m *Mirrors) refresh() error {
	gaps, err := m.watch.Gaps()
	if err == nil {
		m.gaps = gaps
	}
	return err
}

func (m *Mirrors) descriptors() (fds []int) {
	for _, c := range m.all {
		fds = append(fds, c.top.FD)
	}
	return fds
}

func (m *Mirrors) close() {
	ipc.CloseAll(m.descriptors()...)
	m.watch.Close()
}

// gaps returns the places where the child's private mounts are out of date.
func (g *Grant) gaps() ([]control.Gap, error) {
	if g.mirrors.watch == nil {
		return nil, denied("there are no private mounts")
	}
	err := g.mirrors.refresh()
	return g.placed(g.mirrors.gaps), err
}

// placed returns those of all that lie in a private mount.
func (g *Grant) placed(all []mounts.Gap) (gaps []control.Gap) {
	for i, r := range g.roots {
		if !r.private || len(all) == 0 {
			continue
		}
		top := r.dir.Path
		if now, err := procfd.PathOf(r.dir.FD); err == nil {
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

// Mounts returns what the child needs to know where its private mounts do not show the system's.
func (g *Grant) Mounts(spec *child.Spec) control.Mounts {
	if g.mirrors.watch == nil {
		return control.Mounts{Changes: -1}
	}
	return control.Mounts{Changes: spec.Pass(g.mirrors.watch.Changes), Gaps: g.placed(g.mirrors.gaps)}
}
