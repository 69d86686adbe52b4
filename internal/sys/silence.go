package sys

import (
	"os"

	"golang.org/x/sys/unix"
)

// Silence closes what fds refer to, but keeps the numbers taken, so that no later file can be mistaken for them.
// They become the null device, or where there is none, something that can be neither read nor written.
func Silence(fds ...int) {
	null, err := Open(os.DevNull, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		if null, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
			return
		}
	}
	for _, fd := range fds {
		_ = unix.Dup3(null, fd, 0) // both are open, so it cannot fail
	}
	_ = unix.Close(null)
}
