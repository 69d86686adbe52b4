package outer

import (
	"errors"
	"fmt"
	"runtime"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
)

// The Go runtime ends a process that cannot have a thread or memory, with a dump of hundreds of lines.
// The monitor can replace a child's dump, but not its own. So where tasks are scarce, it first makes sure of enough.

const (
	// scarce is the limit on tasks below which gorsync spares them.
	scarce = 1024
	// tasksPerCore is how much of that limit each processor in use is allowed, for all the processes of a run.
	tasksPerCore = 64
	// tasksPerEnd is how many a monitor and its two children need on one processor.
	tasksPerEnd = 18
)

func limit(resource int) uint64 {
	l := unix.Rlimit{Cur: unix.RLIM_INFINITY}
	_ = unix.Getrlimit(resource, &l) // a limit that cannot be read is met later
	return l.Cur
}

// SpareTasks has this process, and so its children, use few processors if tasks are scarce.
func SpareTasks() {
	if most := limit(unix.RLIMIT_NPROC); most < scarce {
		runtime.GOMAXPROCS(min(runtime.GOMAXPROCS(0), max(1, int(most)/tasksPerCore)))
	}
}

// CheckTasks fails if the limit on tasks leaves no room for that many ends of a transfer, this one included.
func CheckTasks(ends int) error {
	if own, _ := runtime.ThreadCreateProfile(nil); limit(unix.RLIMIT_NPROC) < scarce && !canStart(ends*tasksPerEnd-own) {
		return OutOfTasks("cannot start")
	}
	return nil
}

// OutOfTasks returns the error for what failed because the system refused a process or a thread.
func OutOfTasks(what string) *exit.Error {
	if most := limit(unix.RLIMIT_NPROC); most < scarce {
		return exit.Errorf(exit.IPC, "%s: ulimit -u allows %d processes and threads, and gorsync needs up to 40", what, most)
	}
	return exit.Errorf(exit.IPC, "%s: the limit on processes and threads is reached (ulimit -u, or the pids.max of a container or service)", what)
}

// OutOfMemory returns the error for what failed because the system refused memory.
func OutOfMemory(what string) *exit.Error {
	cause := ""
	if most := limit(unix.RLIMIT_AS); most != unix.RLIM_INFINITY {
		cause = fmt.Sprintf(": ulimit -v allows %d KiB of address space, and gorsync needs 1500000 or more", most>>10)
	} else if most := limit(unix.RLIMIT_DATA); most != unix.RLIM_INFINITY {
		cause = fmt.Sprintf(": ulimit -d allows %d KiB", most>>10)
	}
	return exit.Errorf(exit.Memory, "%s: out of memory%s", what, cause)
}

// StartFailure returns the error for a process that could not be started for err, if a limit is the cause, and else nil.
func StartFailure(what string, err error) error {
	switch {
	case errors.Is(err, unix.EAGAIN):
		return OutOfTasks(what)
	case errors.Is(err, unix.ENOMEM):
		return OutOfMemory(what)
	}
	return nil
}
