// Package ipc carries bytes, descriptors and typed values between gorsync's
// processes. It trusts nothing that it receives: every length is checked
// before memory is spent on it.
package ipc

import (
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// MaxFDs is the most descriptors that travel together.
const MaxFDs = 64

// Pair returns the two ends of a new socketpair, closed on exec.
func Pair() ([2]int, error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return fds, fmt.Errorf("making a socketpair: %w", err)
	}
	return fds, nil
}

// A Socket is one end of a Pair. One goroutine may read while another writes.
type Socket struct {
	*os.File
	raw syscall.RawConn
	oob []byte
}

// NewSocket takes over fd, which must not block.
func NewSocket(fd int) (*Socket, error) {
	f := os.NewFile(uintptr(fd), "socketpair")
	if f == nil {
		return nil, fmt.Errorf("descriptor %d: %w", fd, unix.EBADF)
	}
	raw, err := f.SyscallConn()
	if err != nil {
		return nil, err
	}
	return &Socket{File: f, raw: raw, oob: make([]byte, unix.CmsgSpace(4*MaxFDs))}, nil
}

// Send writes head and body, with fds attached to the first byte.
func (s *Socket) Send(head, body []byte, fds []int) error {
	// All of a user's processes share one limit on descriptors in flight, and nothing signals room.
	const pause, patience = 5 * time.Millisecond, time.Minute
	for waited := time.Duration(0); ; waited += pause {
		if err := s.TrySend(head, body, fds); !errors.Is(err, unix.ETOOMANYREFS) || waited >= patience {
			return err
		}
		time.Sleep(pause)
	}
}

// TrySend is Send, but fails with ETOOMANYREFS at once, and has then sent nothing.
func (s *Socket) TrySend(head, body []byte, fds []int) error {
	var oob []byte
	if len(fds) > 0 {
		oob = unix.UnixRights(fds...)
	}
	var failure error
	err := s.raw.Write(func(fd uintptr) bool {
		for len(head)+len(body) > 0 {
			n, err := unix.SendmsgBuffers(int(fd), [][]byte{head, body}, oob, nil, unix.MSG_NOSIGNAL)
			if err == unix.EINTR {
				continue
			}
			if err != nil {
				failure = err
				return err != unix.EAGAIN
			}
			first := min(n, len(head))
			head, body, oob = head[first:], body[n-first:], nil
		}
		failure = nil
		return true
	})
	return errors.Join(err, failure)
}

// Linger is [Linger] for s.
func (s *Socket) Linger() { Linger(s.raw) }

// ErrDescriptors means that descriptors were dropped in transit.
var ErrDescriptors = errors.New("too many descriptors")

// Receive fills head and appends the descriptors attached to it to fds. If
// nothing has arrived it calls idle, when that is not nil, before it waits.
func (s *Socket) Receive(head []byte, fds []int, idle func()) ([]int, error) {
	var n, oobn, flags int
	var failure error
	err := s.raw.Read(func(fd uintptr) bool {
		for {
			n, oobn, flags, _, failure = unix.Recvmsg(int(fd), head, s.oob, unix.MSG_CMSG_CLOEXEC)
			switch {
			case failure == unix.EINTR:
			case failure == unix.EAGAIN && idle != nil:
				idle()
				idle = nil
			default:
				return failure != unix.EAGAIN
			}
		}
	})
	if err = errors.Join(err, failure); err != nil {
		return fds, err
	}
	if n == 0 {
		return fds, io.EOF
	}
	if oobn > 0 {
		messages, err := unix.ParseSocketControlMessage(s.oob[:oobn])
		if err != nil {
			return fds, err
		}
		for i := range messages {
			got, err := unix.ParseUnixRights(&messages[i])
			if err != nil {
				return fds, err
			}
			fds = append(fds, got...)
		}
	}
	if flags&unix.MSG_CTRUNC != 0 {
		return fds, ErrDescriptors
	}
	_, err = io.ReadFull(s, head[n:])
	return fds, err
}

// Gone reports whether err means that the other end has closed.
func Gone(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) ||
		errors.Is(err, unix.EPIPE) || errors.Is(err, unix.ECONNRESET)
}

// CloseAll closes each descriptor that is not negative.
func CloseAll(fds ...int) {
	for _, fd := range fds {
		if fd >= 0 {
			_ = unix.Close(fd) // nothing was written through these
		}
	}
}
