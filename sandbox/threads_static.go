//go:build !cgo

package sandbox

import (
	"fmt"
	"syscall"
)

// threads stands for all threads of the process. Without cgo, the runtime knows them.
type threads struct{}

const threadsInProc = false

func findThreads() (threads, error) { return threads{}, nil }

func (threads) close() {}

// run stops the world once for each call, so scripts leave out what changes nothing.
func (threads) run(calls []call) error {
	for _, c := range calls {
		if _, _, errno := syscall.AllThreadsSyscall6(c.number, c.args[0], c.args[1], c.args[2], 0, 0, 0); errno != 0 {
			return fmt.Errorf("%s: %w", c.what, errno)
		}
	}
	return nil
}
