package sandbox

import (
	"errors"
	"fmt"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Confinement says what [Enter] takes away. Ruleset, Root and Pledge have no
// default: leaving a layer out must be spelled, and a zero is an error.
type Confinement struct {
	Ruleset int   // descriptor of a [Ruleset], which Enter closes; -1 for none
	Root    int   // descriptor of the new root, which stays open; -1 for none
	User    *User // nil keeps the present user and groups
	Keep    Caps  // kept as far as the process has them
	Pledge  Pledge
	CPUs    *unix.CPUSet // that the threads run on; nil leaves them where they are
}

// Enter confines every thread of the process, for good. Besides applying c, it
// gives up the controlling terminal, forbids new privileges and core dumps, and
// has the kernel kill the process when the thread that started it ends.
//
// Where chroot is forbidden, as it is to ordinary users and in some containers,
// Enter goes on without it. Any other failure leaves the process partly
// confined, and the caller must exit. A cgo build needs /proc to be mounted.
func Enter(c Confinement) error {
	if err := c.validate(keepable); err != nil {
		return err
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	parent := unix.Getppid()
	if err := dropTerminal(); err != nil {
		return err
	}
	// Once its capabilities are gone, nothing else keeps its user's other processes from tracing it.
	_ = unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0) // the second call reports a failure
	if err := c.restrictThreads(forGood); err != nil {
		return err
	}
	// A change of credentials resets these two. One thread's signal ends the whole process.
	if err := unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0, 0, 0); err != nil {
		return fmt.Errorf("tying the process to its parent: %w", err)
	}
	if err := unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0); err != nil {
		return fmt.Errorf("forbidding core dumps: %w", err)
	}
	if unix.Getppid() != parent {
		return errors.New("the parent process has gone")
	}
	if c.Ruleset >= 0 {
		if err := unix.Close(c.Ruleset); err != nil {
			return fmt.Errorf("closing the Landlock ruleset: %w", err)
		}
	}
	return c.Pledge.install(0, nil)
}

func (c *Confinement) validate(keepable Caps) error {
	switch {
	case c.Ruleset == 0 || c.Ruleset < -1:
		return errors.New("the confinement's Ruleset must be a descriptor above 0, or -1")
	case c.Root == 0 || c.Root < -1:
		return errors.New("the confinement's Root must be a descriptor above 0, or -1")
	case c.Pledge < NoPledge || c.Pledge > PledgeCreate:
		return errors.New("the confinement's Pledge must be a named pledge, or NoPledge")
	case c.Keep&^keepable != 0:
		return fmt.Errorf("capabilities %v cannot be kept", c.Keep&^keepable)
	case c.User != nil:
		return c.User.validate()
	}
	return nil
}

func (c *Confinement) restrictThreads(drop dropping) error {
	var s script
	defer s.pinned.Unpin()
	s.add("forbidding new privileges", unix.SYS_PRCTL, unix.PR_SET_NO_NEW_PRIVS, 1)
	if c.Ruleset >= 0 {
		s.add("applying the Landlock ruleset", unix.SYS_LANDLOCK_RESTRICT_SELF, uintptr(c.Ruleset))
	}
	if err := s.dropPrivilege(c.User, c.Keep, drop); err != nil {
		return err
	}
	if c.CPUs != nil {
		s.add("choosing processors", unix.SYS_SCHED_SETAFFINITY, 0, unsafe.Sizeof(*c.CPUs), s.pin(unsafe.Pointer(c.CPUs)))
	}

	threads, err := findThreads() // before the new root hides /proc
	if err != nil {
		return err
	}
	defer threads.close()
	if c.Root >= 0 {
		if err := changeRoot(c.Root); err != nil {
			return err
		}
	}
	err = threads.run(s.calls)
	if errors.Is(err, unix.E2BIG) {
		return fmt.Errorf("16 Landlock layers are in use already, which is the kernel's limit: %w", err)
	}
	return err
}

// dropTerminal leaves the controlling terminal but not the process group, so
// that the keyboard's signals still arrive.
func dropTerminal() error {
	fd, err := unix.Open("/dev/tty", unix.O_RDONLY|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil // there is none, or none within reach
	}
	defer func() { _ = unix.Close(fd) }()
	if err := unix.IoctlSetInt(fd, unix.TIOCNOTTY, 0); err != nil && !errors.Is(err, unix.ENOTTY) {
		return fmt.Errorf("giving up the terminal: %w", err)
	}
	return nil
}

// A script is a list of system calls that each affect only the calling thread,
// and so must be made by every thread.
type script struct {
	calls  []call
	pinned runtime.Pinner
}

type call struct {
	what   string
	number uintptr
	args   [3]uintptr
}

func (s *script) add(what string, number uintptr, args ...uintptr) {
	c := call{what: what, number: number}
	copy(c.args[:], args)
	s.calls = append(s.calls, c)
}

// pin returns p as an argument that stays valid until the script is unpinned.
func (s *script) pin(p unsafe.Pointer) uintptr {
	s.pinned.Pin(p)
	return uintptr(p)
}
