//go:build !cgo

package sandbox

import (
	"fmt"
	"syscall"
)

// threads stands for all threads of the process. Without cgo, the runtime knows them.
type threads struct{}

func findThreads() (threads, error) { return threads{}, nil }

func (threads) close() {}

func (threads) run(calls []call) error {
	if done, err := runInOneRound(calls); done || err != nil {
		return err
	}
	for _, c := range calls {
		if _, _, errno := syscall.AllThreadsSyscall6(c.number, c.args[0], c.args[1], c.args[2], 0, 0, 0); errno != 0 {
			return fmt.Errorf("%s: %w", c.what, errno)
		}
	}
	return nil
}
