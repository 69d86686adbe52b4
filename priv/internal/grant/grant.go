// Package grant decides what a filesystem child may touch. It opens the least
// that a job needs, puts the same limits into a Landlock ruleset and private
// mounts, and serves the child's requests within them. It trusts its Job. It
// trusts no request and nothing in the trees.
package grant

import (
	"errors"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/internal/sys"
	"gorsync/priv/internal/child"
	"gorsync/priv/internal/ident"
	"gorsync/priv/internal/resolve"
	"gorsync/sandbox"
)

// A Job is what the operator or the policy has allowed.
type Job struct {
	Options *options.Options
	Policy  control.Policy
	Space   *resolve.Space
	Layers  child.Layers
	User    *sandbox.User // that the child runs as; nil for the monitor's own
	Names   ident.Names
	Rules   []filter.Rule
	Daemon  bool // messages give paths from the module's top
	Module  string
	// Direct is set when the two filesystem children talk to each other.
	Direct bool
	// Preview makes the grant without changing anything, to explain it.
	Preview bool
}

// A Grant is all that one filesystem child may touch. Its methods must run with the rights of the Job's user.
type Grant struct {
	*Job
	Ruleset *sandbox.Ruleset
	Pledge  sandbox.Pledge
	Keep    sandbox.Caps

	roots     []*root
	mounts    bool // every root that the child holds is a private mount
	ruleFiles map[string]bool
	devices   map[fileID]*placeholder
	temps     map[string]bool // that the monitor made in root 0, which is not granted
	unused    []madeDir
	made      map[fileID]bool // directories made for the grant
	started   unix.Timespec
	// remembered is about how many bytes the child's requests have put into the maps above.
	remembered int
}

// remember counts a name that the monitor keeps until the child has gone.
func (g *Grant) remember(name string) { g.remembered += len(name) + 64 }

// A root is a directory of the grant.
type root struct {
	control.Root
	dir     *resolve.Dir
	rights  sandbox.Rights
	purpose string
	// names, if not nil, are the only paths in the root that the grant covers.
	names  map[string]named
	follow follow
}

// named says what the operator's naming of a path allows.
type named struct {
	implied bool // it is only on the way to another
	follow  bool // it may be a symlink to follow
	tree    bool // all beneath it is covered
}

// follow says which symlinks inside a root the monitor follows for the child.
type follow uint8

const (
	followNone follow = iota
	followInside
	followToDirs
	followAll
)

const (
	readRights  = sandbox.ReadFile | sandbox.ReadDir
	writeRights = sandbox.WriteFile | sandbox.Truncate | sandbox.MakeFile | sandbox.MakeDir | sandbox.Remove | sandbox.Reparent
)

func (j *Job) grant() (*Grant, error) {
	rules, err := j.Layers.Ruleset()
	g := &Grant{Job: j, Ruleset: rules, Pledge: sandbox.PledgeRead, mounts: j.Layers.Root}
	if g.privileged() {
		g.Keep = sandbox.CapDACReadSearch
		if j.Options.Xattrs > 0 {
			g.Keep |= sandbox.CapSysAdmin // to see trusted.* attributes
		}
		if j.Options.OpenNoatime {
			g.Keep |= sandbox.CapFowner
		}
	}
	return g, errors.Join(err, unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &g.started))
}

// privileged reports whether the child keeps the capabilities that its options need, if the monitor has them.
func (j *Job) privileged() bool { return j.User == nil || j.User.UID == 0 }

// add makes dir, which it takes over, a root that the child reaches only through the monitor.
func (g *Grant) add(dir *resolve.Dir, rights sandbox.Rights, purpose string) (*root, int) {
	r := &root{Root: control.Root{FD: -1, Abs: dir.Name()}, dir: dir, rights: rights, purpose: purpose}
	r.Shown = g.shown(r.Abs)
	g.roots = append(g.roots, r)
	return r, len(g.roots) - 1
}

// shown returns what messages put in front of a name in the directory abs.
func (j *Job) shown(abs string) string {
	if abs = strings.TrimSuffix(abs, "/") + "/"; abs == "/" && j.Daemon && !j.chrooted() {
		return "" // below the module's top, rsync has the slash even without a chroot
	}
	return abs
}

// chrooted reports whether a daemon's messages give paths with a leading slash, as rsync's do from inside a chroot.
func (j *Job) chrooted() bool { return j.Space.Cwd.Jail != nil && j.Space.Cwd.Jail.Chrooted }

// display returns the path that messages give for p, a path of the command line.
func (j *Job) display(p string) string {
	switch {
	case j.Daemon && j.chrooted():
		return "/" + strings.TrimLeft(p, "/")
	case j.Daemon:
		return strings.TrimLeft(p, "/")
	case path.IsAbs(p):
		return p
	}
	return j.shown(j.Space.Cwd.Abs()) + p
}

// hand gives the child a descriptor of r. That lets it look, but not yet open anything.
func (g *Grant) hand(r *root) (err error) {
	if r.dir.Passage() {
		return nil // it goes on asking the monitor
	}
	// A source has no call that changes metadata. Its mount is left writable, so that
	// reading moves access times as usual, unless its files go to a destination's child.
	readOnly := r.rights&^readRights == 0 && (r.purpose != "source" || g.Direct && !g.Options.Atimes)
	r.FD, err = g.forChild(r.dir, readOnly)
	return err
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

func (g *Grant) unveil(fd int, rights sandbox.Rights, abs string) error {
	if g.Ruleset == nil {
		return nil
	}
	if err := g.Ruleset.Unveil(fd, rights); err != nil {
		return exit.Errorf(exit.Unsupported, "cannot confine the transfer to %q: %w", abs, err)
	}
	return nil
}

// addTree makes all of dir a root that the child works in directly.
func (g *Grant) addTree(dir *resolve.Dir, rights sandbox.Rights, purpose string) (*root, int, error) {
	if dir.Passage() {
		return nil, 0, failure(exit.Unsupported, dir.Outside(), "%q", dir.Abs())
	}
	r, index := g.add(dir, rights, purpose)
	if err := g.hand(r); err != nil {
		return nil, 0, err
	}
	return r, index, g.unveil(dir.FD, rights, r.Abs)
}

// addBelow makes the directory p of the root parent a root of its own.
func (g *Grant) addBelow(parent *root, p string, dir *resolve.Dir) error {
	r, index, err := g.addTree(dir, parent.rights, parent.purpose)
	if err == nil {
		r.follow, r.Abs = parent.follow, path.Join(parent.Abs, p)
		parent.Grants = append(parent.Grants, control.Grant{Path: p, Root: index})
	}
	return err
}

// Roots returns the roots as the child will have them.
func (g *Grant) Roots(spec *child.Spec) []control.Root {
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
	}
}

// Finish does what had to wait until the child had gone, and returns what failed.
func (g *Grant) Finish() []error {
	for name := range g.temps {
		_ = sys.Unlinkat(g.roots[0].dir.FD, name, 0) // only a child that was killed leaves one
	}
	for _, made := range g.unused {
		made.removeIfEmpty()
	}
	return g.makeDevices()
}

// outcomeOf puts err into the form that a child gets.
func outcomeOf(err error) control.Outcome {
	o := control.Outcome{FD: -1}
	if err == nil {
		return o
	}
	var ok bool
	if o.Errno, ok = errors.AsType[unix.Errno](err); !ok {
		o.Errno, o.Denial = unix.EIO, err.Error()
	}
	if denied, ok := errors.AsType[*control.DeniedError](err); ok {
		o.Denial = denied.Rule
	}
	return o
}

// failure returns the error that ends a run because a path could not be opened.
func failure(code exit.Code, err error, format string, args ...any) error {
	e := exit.Errorf(code, format+": %s", append(args, exit.Reason(err))...)
	if denied, ok := errors.AsType[*control.DeniedError](err); ok {
		if rule, refusal := strings.CutPrefix(denied.Rule, resolve.Refused); refusal {
			return exit.Errorf(code, resolve.Refused+format+": %s", append(args, rule)...)
		}
		e.Hint = denied.Rule
	}
	return e
}
