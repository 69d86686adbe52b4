package ipc

import (
	"fmt"
	"time"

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
