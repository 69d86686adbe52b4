package sandbox

import (
	"errors"
	"fmt"
	"runtime"
)

// A Narrowing says what [Narrow] takes away. As in a [Confinement], Root and Pledge have no default.
type Narrowing struct {
	Ruleset *Ruleset // which the caller still closes; nil for none
	Root    int      // descriptor of the new root, which stays open; -1 for none
	User    *User    // nil keeps the present user and groups
	Keep    Caps     // kept as far as the process has them
	Pledge  Pledge
	Extras  Extras // what is allowed beyond the Pledge
	// Children are the ids of the processes that [Supervise] lets it signal, at most [MaxChildren].
	Children []int
}

// MaxChildren is the most processes that a [Narrowing] can name.
const MaxChildren = 8

// Narrow takes rights from every thread of the process, and never gives one back.
// Like OpenBSD's pledge it can be called again, for as long as the pledge in
// force is [NoPledge] or has the extra [Spawn]. Programs that the process starts
// inherit its limits, and under Spawn its capabilities too.
//
// Unlike [Enter], it leaves the process its terminal, and does not tie it to its
// parent. It forbids new privileges, and so has no need to shrink the bounding
// set. After an error the process is partly confined, and the caller must exit.
func Narrow(n Narrowing) error {
	c := Confinement{Ruleset: -1, Root: n.Root, User: n.User, Keep: n.Keep, Pledge: n.Pledge}
	if n.Ruleset != nil {
		c.Ruleset = n.Ruleset.fd
	}
	if err := errors.Join(c.validate(keepable|parentCaps), n.validate()); err != nil {
		return err
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	drop := forNow
	if n.Extras&Spawn != 0 {
		drop = forChildren
	}
	if err := c.restrictThreads(drop); err != nil {
		return err
	}
	return n.Pledge.install(n.Extras, n.Children)
}

func (n *Narrowing) validate() error {
	if n.Extras&^allExtras != 0 {
		return fmt.Errorf("the extras %v are unknown", n.Extras&^allExtras)
	}
	if len(n.Children) > MaxChildren {
		return fmt.Errorf("%d children are over the limit of %d", len(n.Children), MaxChildren)
	}
	for _, pid := range n.Children {
		if pid <= 0 { // which would stand for a group, or for every process
			return fmt.Errorf("%d is not the id of a process", pid)
		}
	}
	return nil
}
