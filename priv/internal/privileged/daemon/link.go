package daemon

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"gorsync/internal/ipc"
	"gorsync/priv/internal/privileged/child"
)

// A link joins two of the daemon's unconfined processes. No child holds an end of one.
type link struct {
	*ipc.Socket
	fd int
}

const (
	linkFD     = 3
	passedFD   = 4
	maxMessage = 16 << 20
)

func inheritLink() (*link, error) {
	unix.CloseOnExec(linkFD)
	sock, err := ipc.NewSocket(linkFD)
	return &link{sock, linkFD}, err
}

// startHelper starts this program under the given name, with a link to it. It inherits passed from passedFD on.
func startHelper(name string, passed ...uintptr) (pid int, l *link, err error) {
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
	return pid, &link{sock, pair[0]}, nil
}

func frame(message any) (head, body []byte) {
	body = ipc.Marshal(nil, message)
	return binary.LittleEndian.AppendUint32(nil, uint32(len(body))), body
}

func (l *link) send(message any, fds ...int) error {
	head, body := frame(message)
	return l.Send(head, body, fds)
}

func (l *link) receive(message any) (fds []int, err error) {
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

func (l *link) close() { _ = l.Close() } // nothing is buffered
