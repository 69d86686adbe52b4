// Package probe tries to get out of the sandbox from inside it. Every attempt
// is aimed at a [Scratch], or at a process that the caller started for the purpose.
package probe

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"gorsync/sandbox"
)

// A Layer is the protection that stops an attempt even if it is the only one.
type Layer uint8

// The layers. Mounts and Chroot exist only for root.
const (
	Landlock Layer = iota + 1
	Seccomp
	Mounts // the grant is a detached mount, and the root is inside one
	Chroot // the root is changed, whether or not into a detached mount
	Spawn  // how the parent starts the child
)

func (l Layer) String() string {
	return [...]string{"", "landlock", "seccomp", "mounts", "chroot", "spawn"}[l]
}

// A Target tells a child what to aim at. Get one from [Scratch.Target].
type Target struct {
	Dir      string // absolute path of the scratch directory
	Grant    int    // the child's descriptor for [Scratch.GrantDir], or -1
	Terminal int    // the child's descriptor for [Scratch.Terminal], or -1
	Victim   int    // id of a process started to be aimed at, or 0
	Dev, Ino uint64 // of the file that [Scratch.Bait] opens
}

// ErrNotTried means that the target or the machine lacks what an attempt needs.
// It shows nothing about the sandbox.
var ErrNotTried = errors.New("not tried: nothing to aim at")

// An Attempt is one way out.
type Attempt struct {
	// What is tried, and by which of several routes, if it has them.
	What, Route string
	Layer       Layer
	// Run returns nil if it got through. It was stopped if it returns an error
	// other than ErrNotTried, or if the process dies of SIGSYS.
	Run func(Target) error
	// Unreliable marks what can fail with no sandbox at all, for want of a
	// privilege or of a kernel feature.
	Unreliable bool

	allowedBy []sandbox.Pledge
	kind      kind
}

// Name tells a from every other attempt.
func (a Attempt) Name() string {
	if a.Route == "" {
		return a.What
	}
	return a.What + ", " + a.Route
}

// Forbidden reports whether a child with pledge p must be stopped. A few
// attempts stay inside the grant, and are the very job of some pledges.
func (a Attempt) Forbidden(p sandbox.Pledge) bool { return !slices.Contains(a.allowedBy, p) }

// Attempts lists every attempt, in a fixed order and with distinct names.
func Attempts() []Attempt {
	return slices.Concat(outsideAttempts(), grantAttempts(), socketAttempts(), processAttempts(), kernelAttempts(), spawnAttempts())
}

// opened ends an attempt whose success is a new descriptor.
func opened(fd int, err error) error {
	if err == nil {
		_ = unix.Close(fd)
	}
	return err
}

func openedRaw(fd, _ uintptr, errno unix.Errno) error { return opened(int(fd), asError(errno)) }

func asError(errno unix.Errno) error {
	if errno != 0 {
		return errno
	}
	return nil
}

// reached ends an attempt that is built to do nothing: the harmless error shows
// that the kernel took the call.
func reached(err error, harmless unix.Errno) error {
	if errors.Is(err, harmless) {
		return nil
	}
	return err
}
