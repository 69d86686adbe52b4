// Package helper starts the processes that work for a monitor outside the sandbox, and links them to it.
package helper

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"gorsync/internal/ipc"
	"gorsync/internal/sys"
	"gorsync/priv/internal/privileged/child"
)

// A Link joins two processes that trust each other. No child holds an end of one.
type Link struct {
	*ipc.Socket
	FD int
}

const (
	linkFD = 3
	// PassedFD is the first descriptor that a helper was given.
	PassedFD   = 4
	maxMessage = 16 << 20
)

// Inherit returns the link to the process that started this one.
func Inherit() (*Link, error) {
	unix.CloseOnExec(linkFD)
	sock, err := ipc.NewSocket(linkFD)
	return &Link{sock, linkFD}, err
}

// Start starts this program under the given name, with a link to it. It inherits passed from PassedFD on.
func Start(name string, passed ...uintptr) (pid int, l *Link, err error) {
	child.CloseInherited()
	pair, err := ipc.Pair()
	if err != nil {
		return 0, nil, err
	}
	defer ipc.CloseAll(pair[1])
	sock, err := ipc.NewSocket(pair[0])
	if err != nil {
		return 0, nil, err
	}
	files := append([]uintptr{0, 1, 2, uintptr(pair[1])}, passed...)
	pid, err = syscall.ForkExec(child.Self(), []string{name}, &syscall.ProcAttr{Env: os.Environ(), Files: files})
	if err != nil {
		return 0, nil, errors.Join(err, sock.Close())
	}
	return pid, &Link{sock, pair[0]}, nil
}

// Frame returns a message as it travels.
func Frame(message any) (head, body []byte) {
	body = ipc.Marshal(nil, message)
	return binary.LittleEndian.AppendUint32(nil, uint32(len(body))), body
}

// Tell sends a message.
func (l *Link) Tell(message any, fds ...int) error {
	head, body := Frame(message)
	return l.Send(head, body, fds)
}

// Hear reads the next message, which must be of that type.
func (l *Link) Hear(message any) (fds []int, err error) {
	var head [4]byte
	if fds, err = l.Receive(head[:], nil, nil); err != nil {
		return nil, err
	}
	size := binary.LittleEndian.Uint32(head[:])
	if size > maxMessage {
		return nil, ipc.ErrMalformed
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(l, body); err != nil {
		return nil, err
	}
	return fds, ipc.Unmarshal(body, message)
}

// End closes the link.
func (l *Link) End() { _ = l.Close() } // nothing is buffered

// Wait waits for the end of a helper that this process has started.
func Wait(pid int) {
	_ = sys.Retry(func() error { _, err := unix.Wait4(pid, nil, 0, nil); return err }) // it is this process's child
}
