//go:build !cgo

package sandbox

import (
	"fmt"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// roundSignal is the signal by which AllThreadsSyscall reaches other threads.
const roundSignal = 33

// A roundState is shared with the signal handler in round_amd64.s.
type roundState struct {
	calls   []call
	next    uintptr // the runtime's own handler
	visited int64
	failure int64 // calls left, the failed one included, << 16 | errno
}

var round roundState

// roundHandler returns the address of a signal handler that makes round.calls
// and then jumps to round.next.
func roundHandler() uintptr

// runInOneRound makes all the calls during a single AllThreadsSyscall, by going
// in front of the runtime's handler for it. Each round stops the world and
// wakes every thread, and root's script has some fifty calls: one round for
// each takes 6 ms. If the runtime no longer uses roundSignal, nothing is done.
//
// The goroutine must be locked to its thread. The runtime starts no thread from
// a locked one, so this thread can safely go last.
func runInOneRound(calls []call) (done bool, err error) {
	var theirs sigaction
	if setRoundAction(nil, &theirs) != 0 || theirs.handler <= 1 { // SIG_DFL or SIG_IGN
		return false, nil
	}
	round = roundState{calls: calls, next: theirs.handler}
	ours := theirs
	ours.handler = roundHandler()
	if setRoundAction(&ours, nil) != 0 {
		return false, nil
	}
	_, _, errno := syscall.AllThreadsSyscall(unix.SYS_GETPID, 0, 0, 0)
	if errno = max(errno, setRoundAction(&theirs, nil)); errno != 0 {
		return false, fmt.Errorf("reaching the threads: %w", errno)
	}
	if atomic.LoadInt64(&round.visited) == 0 {
		return false, nil
	}
	if failure := atomic.LoadInt64(&round.failure); failure != 0 {
		return true, fmt.Errorf("%s: %w", calls[len(calls)-int(failure>>16)].what, unix.Errno(failure&0xffff))
	}
	for _, c := range calls {
		if _, _, errno := unix.RawSyscall6(c.number, c.args[0], c.args[1], c.args[2], 0, 0, 0); errno != 0 {
			return true, fmt.Errorf("%s: %w", c.what, errno)
		}
	}
	return true, nil
}

type sigaction struct{ handler, flags, restorer, mask uintptr }

func setRoundAction(action, old *sigaction) unix.Errno {
	const maskSize = 8
	_, _, errno := unix.RawSyscall6(unix.SYS_RT_SIGACTION, roundSignal,
		uintptr(unsafe.Pointer(action)), uintptr(unsafe.Pointer(old)), maskSize, 0, 0)
	return errno
}
