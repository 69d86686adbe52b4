// Package grant decides what a filesystem child may touch. It opens the least
// that a job needs, puts the same limits into a Landlock ruleset and private
// mounts, and serves the child's requests within them. It trusts its Job. It
// trusts no request and nothing in the trees.
package grant

import (
	"cmp"
	"errors"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/lock"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/child"
	"gorsync/priv/internal/privileged/ident"
	"gorsync/priv/internal/privileged/outer"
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
	// Lock collects what the monitor needs to serve the Job's grants.
	Lock *lock.Lock
	// Mirrors, if not nil, were made before an earlier lock, and are all that there can be.
	Mirrors *Mirrors
	// Direct is set when the two filesystem children talk to each other.
	Direct bool
	// Preview makes the grant without changing anything, to explain it.
	Preview bool
	// Local is set when both ends are on this machine, so that no remote peer writes the destination.
	Local bool
	// Requested holds what a pulling client asked for, if CheckNames is set.
	Requested  []string
	CheckNames bool

	peerRules peerRules
}

// A Grant is all that one filesystem child may touch. Its methods must run with the rights of the Job's user.
type Grant struct {
	*Job
	Ruleset *sandbox.Ruleset
	Pledge  sandbox.Pledge
	Keep    sandbox.Caps

	roots     []*root
	mounts    bool // every root that the child holds is a private mount
	mirrors   *Mirrors
	pins      int     // single files that are held for the child
	kept      int     // roots of arguments whose descriptors stay open
	awake     []*root // lent roots whose descriptors are open
	ruleFiles ruleFiles
	devices   map[fileID]*placeholder
	temps     map[string]bool // that the monitor made in root 0, which is not granted
	unused    []madeDir
	made      fileSet // by this connection
	// remembered is about how many bytes the child's requests have put into the maps above.
	remembered int
}

// remember counts a name that the monitor keeps until the child has gone.
func (g *Grant) remember(name string) { g.remembered += len(name) + 64 }

// A root is a directory of the grant.
type root struct {
	control.Root
	dir    *resolve.Dir
	rights sandbox.Rights
	role   Role
	// names, if not nil, are the only paths in the root that the grant covers.
	names  map[string]named
	follow Follow
	// pinned holds single files that are sent, by their names.
	pinned map[string]int
	// handed is set if the child has a descriptor, or can get one. That may be a private mount, and one that is readOnly.
	handed, private, readOnly bool
	// reopen is set if dir is open only while it is in use.
	reopen func() (*resolve.Dir, error)
	was    identity
}

// A Role is what a root is for.
type Role uint8

// The roles.
const (
	RoleNone Role = iota
	RoleSource
	RoleDest
	RoleBasis     // of --compare-dest or --copy-dest
	RoleLinkBasis // of --link-dest
	RoleBackup
	RoleTemp
	RolePartial
)

// named says what the operator's naming of a path allows.
type named struct {
	implied bool // it is only on the way to another
	follow  bool // it may be a symlink to follow
	tree    bool // all beneath it is covered
}

// Follow says which symlinks inside a root the monitor follows for the child.
type Follow uint8

// The choices, from the least to the most.
const (
	FollowNone Follow = iota
	FollowInside
	FollowToDirs
	FollowAll
)

const (
	readRights  = sandbox.ReadFile | sandbox.ReadDir
	writeRights = sandbox.WriteFile | sandbox.Truncate | sandbox.MakeFile | sandbox.MakeDir | sandbox.Remove | sandbox.Reparent
)

func (j *Job) grant(sending bool) (*Grant, error) {
	if err := outer.CheckFakeRoot(j.Options, sending); err != nil {
		return nil, err
	}
	rules, err := j.Layers.Ruleset()
	g := j.reader()
	g.Ruleset = rules
	return g, err
}

// reader returns a grant that has no roots yet, and may only read.
func (j *Job) reader() *Grant {
	g := &Grant{Job: j, Pledge: sandbox.PledgeRead, mounts: j.Layers.PrivateMounts == child.Wanted}
	g.mirrors = cmp.Or(j.Mirrors, new(Mirrors))
	j.NextLock()
	if g.privileged() {
		g.Keep = sandbox.CapDACReadSearch
		if outer.Caps()&sandbox.CapDACReadSearch == 0 {
			// Containers give root only the wider one. The pledge and Landlock still keep a reader from writing.
			g.Keep = sandbox.CapDACOverride
		}
		if j.Options.Xattrs > 0 {
			g.Keep |= sandbox.CapSysAdmin // to see trusted.* attributes
		}
		if j.Options.OpenNoatime {
			g.Keep |= sandbox.CapFowner
		}
	}
	return g
}

// privileged reports whether the child keeps the capabilities that its options need, if the monitor has them.
func (j *Job) privileged() bool { return j.User == nil || j.User.UID == 0 }

// add makes dir, which it takes over, a root that the child reaches only through the monitor.
func (g *Grant) add(dir *resolve.Dir, rights sandbox.Rights, role Role) (*root, int) {
	r := &root{Root: control.Root{FD: -1, Abs: dir.Name()}, dir: dir, rights: rights, role: role}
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

func (g *Grant) unveil(fd int, rights sandbox.Rights, abs string) error {
	if g.Ruleset == nil {
		return nil
	}
	if err := g.Ruleset.Unveil(fd, rights); err != nil {
		return exit.Errorf(exit.Unsupported, "cannot confine the transfer to %q: %w", abs, err)
	}
	return nil
}

// addTree makes all of dir a root that the child works in directly. Reopen is as for keepOrLend, or nil.
func (g *Grant) addTree(dir *resolve.Dir, rights sandbox.Rights, role Role, reopen func() (*resolve.Dir, error)) (*root, int, error) {
	if dir.Passage() {
		return nil, 0, failure(exit.Unsupported, dir.Outside(), "%q", dir.Abs())
	}
	r, index := g.add(dir, rights, role)
	if reopen != nil {
		g.keepOrLend(r, reopen)
	}
	if err := cmp.Or(g.allowMonitor(dir, r.monitorRights()), g.hand(r)); err != nil {
		return nil, 0, err
	}
	if r.private && r.readOnly && g.writes() && g.mirrors.sharesWithUploads(dir) {
		// From its destination the child can climb to this tree on a writable mount, and change the metadata
		// of whatever it may open. So it may open nothing here, and gets each file from the monitor.
		r.ByName = rights != 0
		return r, index, nil
	}
	return r, index, g.unveil(dir.FD, rights, r.Abs)
}

// addBelow makes the directory p of the root parent a root of its own.
func (g *Grant) addBelow(parent *root, p string, dir *resolve.Dir) error {
	links := resolve.AnyLinks
	if reachedPlainly(parent.dir, p, dir) {
		links = resolve.NoLinks
	}
	r, index, err := g.addTree(dir, parent.rights, parent.role, func() (*resolve.Dir, error) {
		if err := g.wake(parent); err != nil {
			return nil, err
		}
		return parent.dir.Dir(p, links)
	})
	if err == nil {
		r.follow, r.Abs = parent.follow, path.Join(parent.Abs, p)
		parent.Grants = append(parent.Grants, control.Grant{Path: p, Root: index})
	}
	return err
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
	if outside, ok := errors.AsType[*resolve.KeyError](err); ok {
		return exit.Refusef(code, format+": %s", append(args, outside.Why())...)
	}
	e := exit.Errorf(code, format+": %s", append(args, exit.Reason(err))...)
	if denied, ok := errors.AsType[*control.DeniedError](err); ok {
		e.Hint = denied.Rule
	}
	return e
}
