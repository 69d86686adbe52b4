// Package lock confines the monitor itself. A key's or a module's monitor takes one lock before it
// hears the peer's request, and every monitor takes one before data moves. No lock gives a right back.
package lock

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/priv/internal/confined/procfd"
	"gorsync/priv/internal/privileged/child"
	"gorsync/priv/internal/privileged/outer"
	"gorsync/sandbox"
)

// A Lock is all that the monitor keeps. It starts as nothing.
type Lock struct {
	Layers child.Layers
	User   *sandbox.User // to become; nil to stay the same
	Keep   sandbox.Caps
	Pledge sandbox.Pledge
	Extras sandbox.Extras
	// Children are the processes that it may still signal.
	Children []int
	// Paths lists what Allow was given, in a Lock that is only for show.
	Paths []Path

	show  bool
	rules *sandbox.Ruleset
	root  newRoot
}

// A Path is a file, or a directory with all beneath it, that the monitor may use.
type Path struct {
	Name   string
	Rights sandbox.Rights
}

// The rights of a tree that is read, and of one that is changed.
const (
	Read  = sandbox.ReadFile | sandbox.ReadDir
	Write = sandbox.WriteFile | sandbox.Truncate | sandbox.MakeFile | sandbox.MakeDir | sandbox.MakeSymlink |
		sandbox.MakeSpecial | sandbox.MakeDevice | sandbox.Remove | sandbox.Reparent
	// LinkFrom is for a tree whose files are linked into one that is written. Landlock refuses a link that would gain a right.
	LinkFrom = sandbox.WriteFile | sandbox.Truncate | sandbox.Reparent
)

// New returns the lock of a monitor that only waits for its children.
func New(layers child.Layers) *Lock {
	return &Lock{Layers: layers, Pledge: sandbox.PledgeStdio, Extras: sandbox.Supervise | sandbox.KeepLogs}
}

// ForShow returns a Lock that is described, and never applied.
func ForShow(layers child.Layers) *Lock {
	l := New(layers)
	l.show = true
	return l
}

// Allow lets the monitor use the file or the tree at fd, which the operator knows as name.
func (l *Lock) Allow(fd int, name string, rights sandbox.Rights) error {
	if l.show {
		l.Paths = append(l.Paths, Path{name, rights})
		return nil
	}
	if l.Layers.ABI == 0 {
		return nil
	}
	err := l.makeRules()
	if err == nil {
		err = l.rules.Unveil(fd, rights)
	}
	if err != nil {
		return exit.Errorf(exit.Unsupported, "cannot confine the monitor to %q: %w", name, err)
	}
	return nil
}

func (l *Lock) makeRules() (err error) {
	if l.rules == nil {
		l.rules, err = sandbox.NewParentRuleset(l.Layers.ABI)
	}
	return err
}

// Writes reports whether the monitor can change files, besides removing them.
func (l *Lock) Writes() bool {
	return l.Pledge == sandbox.PledgeWrite || l.Pledge == sandbox.PledgeCreate
}

// UsesLandlock is false where that layer is off, and for a monitor that writes under the first version of Landlock.
// That refuses every move and link between two directories, which the monitor must then do for its child.
func (l *Lock) UsesLandlock() bool { return l.Layers.ABI > 1 || l.Layers.ABI == 1 && !l.Writes() }

// UserNow returns the user that Apply changes to, if any. One that could not start this
// program must wait for the next lock, and the child then changes its user by itself.
func (l *Lock) UserNow() *sandbox.User {
	if l.User != nil && l.Extras&sandbox.Spawn != 0 && !child.RunnableBy(l.User.UID) {
		return nil
	}
	return l.User
}

// Discard releases a Lock that will not be applied.
func (l *Lock) Discard() {
	if l.rules != nil {
		_ = l.rules.Close() // nothing was written to it
	}
	l.rules = nil
}

// Apply confines every thread of this process. After an error the run must end.
func (l *Lock) Apply() error {
	defer l.Discard()
	l.learnSurroundings()
	err := l.narrow()
	switch {
	case errors.Is(err, unix.E2BIG):
		return exit.Errorf(exit.Unsupported, "cannot confine the monitor: %w", err).WithHint(control.LayersHint)
	case err != nil:
		return exit.Errorf(exit.Unsupported, "cannot confine the monitor: %w", err)
	}
	return nil
}

// learnSurroundings asks now for what is needed later. Each of these remembers its first answer.
func (l *Lock) learnSurroundings() {
	outer.Kills(outer.Users)
	outer.Filtered()
	l.Layers.Chroots()
	procfd.Dir()
	_ = time.Local.String() // which loads the zone
}

func (l *Lock) narrow() error {
	n := sandbox.Narrowing{Root: -1, User: l.UserNow(), Keep: l.Caps(), Pledge: sandbox.NoPledge, Extras: l.Extras, Children: l.Children}
	if l.Layers.Seccomp {
		n.Pledge = l.Pledge
	}
	if l.UsesLandlock() {
		if err := l.makeRules(); err != nil {
			return err
		}
		n.Ruleset = l.rules
	}
	if l.Extras&sandbox.Spawn != 0 {
		if err := l.prepareToSpawn(n.Ruleset); err != nil {
			return err
		}
	} else if n.Root = l.enterRoot(); n.Root >= 0 {
		defer unix.Close(n.Root) //nolint:errcheck // it only names a directory
	}
	return sandbox.Narrow(n)
}

// Caps returns all that the monitor keeps: Keep, and what it takes to start a child that goes on to confine itself.
func (l *Lock) Caps() sandbox.Caps {
	keep, uid := l.Keep, uint32(unix.Geteuid())
	if l.Extras&sandbox.Spawn == 0 {
		return keep
	}
	if l.Layers.Chroots() {
		keep |= sandbox.CapSysChroot
	}
	if u := l.UserNow(); u != nil {
		uid = u.UID
	} else if l.User != nil {
		keep |= sandbox.CapSetuid | sandbox.CapSetgid
	}
	if !child.RunnableBy(uid) {
		keep |= sandbox.CapDACOverride
	}
	return keep
}

func (l *Lock) prepareToSpawn(rules *sandbox.Ruleset) error {
	child.Prepare()
	// The next lock will be too late to prepare for a new root.
	if l.Writes() && l.mayChangeRoot() {
		earlierFDs = openFDs()
	}
	if rules == nil {
		return nil
	}
	return rules.UnveilSelf(child.Self())
}
