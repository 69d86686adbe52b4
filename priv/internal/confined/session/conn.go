package session

import (
	"golang.org/x/sys/unix"

	"gorsync/internal/sys"
)

// A Conn is the way to the peer. A descriptor that is not used is negative.
type Conn struct {
	In, Out, Batch int
	// Close closes the monitor's copies, once the protocol child has its own.
	Close func()
}

// Stdio returns standard input and output as the way to the peer.
func Stdio() Conn {
	Widen(1)
	return Conn{In: 0, Out: 1, Batch: -1, Close: func() { sys.Silence(0, 1) }}
}

// Widen lets a Unix socket take more before its writer must wait. Any other descriptor is left as it is.
func Widen(fd int) {
	const size = 2 << 20
	if domain, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DOMAIN); err != nil || domain != unix.AF_UNIX {
		return
	}
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, size) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, size) // it only saves time
	}
}
