package ipc

import (
	"fmt"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// StartPoller has the Go runtime open the two descriptors of its poller now. Left alone it does that at the
// first socket or timer, and crashes if none are free by then. Call it before any other goroutine runs.
func StartPoller() error {
	var spare [2]int
	if err := unix.Pipe2(spare[:], unix.O_CLOEXEC); err != nil {
		return fmt.Errorf("cannot start: %w", err)
	}
	CloseAll(spare[:]...)
	time.AfterFunc(time.Hour, func() {}).Stop()
	return nil
}

// Linger waits a few milliseconds at most for conn to have input, and keeps the processor meanwhile.
// To park in the poller wakes two more threads, which shows when data comes in thousands of pieces
// a second. Other goroutines may have to wait, so it is only for the middle of a large file.
func Linger(conn syscall.RawConn) {
	_ = conn.Control(func(fd uintptr) { // the read that follows meets any error again
		watch, limit := unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}, unix.NsecToTimespec(int64(4*time.Millisecond))
		_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&watch)), 1, uintptr(unsafe.Pointer(&limit)), 0, 0, 0)
	})
}
