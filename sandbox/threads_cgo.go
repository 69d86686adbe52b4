//go:build cgo

package sandbox

// #include "threads_cgo.h"
import "C"

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// threads stands for all threads of the process. With cgo the runtime refuses
// to reach them, and libpsx reopens /proc for each call, which neither a
// Landlock domain nor a new root allows. So the list is opened once, up front.
type threads struct{ taskDir int }

const threadsInProc = true

func findThreads() (threads, error) {
	fd, err := unix.Open("/proc/self/task", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return threads{}, fmt.Errorf("a cgo build needs /proc/self/task to find its threads; mount /proc, or build with CGO_ENABLED=0: %w", err)
	}
	return threads{fd}, nil
}

func (t threads) close() { _ = unix.Close(t.taskDir) }

func (t threads) run(calls []call) error {
	list := make([]C.struct_sandbox_call, len(calls))
	for i, c := range calls {
		list[i].number = C.long(c.number)
		for j, arg := range c.args {
			list[i].args[j] = C.long(arg)
		}
	}
	failure := C.sandbox_run_on_all_threads(C.int(t.taskDir), &list[0], C.int(len(list)))
	switch {
	case failure.error == 0:
		return nil
	case failure.call < 0:
		return fmt.Errorf("gathering the threads: %w", unix.Errno(failure.error))
	}
	return fmt.Errorf("%s: %w", calls[failure.call].what, unix.Errno(failure.error))
}
