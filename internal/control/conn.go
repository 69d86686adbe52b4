package control

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"reflect"
	"sync"

	"gorsync/internal/ipc"
	"gorsync/internal/report"
	"gorsync/sandbox"
)

// ChildFD is where a child finds its end of the conversation.
const ChildFD = 3

// Limits on a message's size. The monitor's may hold a --files-from list.
const (
	MaxFromChild   = 32 << 20
	MaxFromMonitor = 1 << 31
	// listGrowth times those is the limit on a message's lists once they are decoded.
	listGrowth = 8
)

// Confine is the monitor's first message, and holds nothing of the peer's.
type Confine struct {
	Confinement sandbox.Confinement
	// Reserved is how many numbers after ChildFD are held for descriptors that come with this message.
	Reserved int
	// Cores is how many processors the child may use. It follows a container's limit.
	Cores int
}

// LastWords asks a server's monitor to print why the run has failed, and is answered
// with an empty [Outcomes]. A client that has heard the exit code ends the remote
// shell, and loses what reaches standard error later.
type LastWords Stop

// Lines is output. Data holds kinds and texts; see [Lines.Each].
type Lines struct{ Data []byte }

// Each calls f for every line.
func (l *Lines) Each(f func(kind report.Kind, text []byte)) error {
	fields := ipc.Fields{Rest: l.Data}
	for len(fields.Rest) > 0 {
		if kind, text := report.Kind(fields.Uint8()), fields.Bytes(); fields.Err() == nil {
			f(kind, text)
		}
	}
	return fields.Err()
}

// blank returns an empty message of the given kind, or nil past the last kind.
func blank(kind int) any {
	switch kind {
	case 0:
		return new(Lines)
	case 1:
		return new(Ops)
	case 2:
		return new(Outcomes)
	case 3:
		return new(Confine)
	case 4:
		return new(ProtoSetup)
	case 5:
		return new(FSSetup)
	case 6:
		return new(Arguments)
	case 7:
		return new(Accepted)
	case 8:
		return new(Ready)
	case 9:
		return new(Top)
	case 10:
		return new(Stop)
	case 11:
		return new(Nudge)
	case 12:
		return new(Result)
	case 13:
		return new(Proxied)
	case 14:
		return new(Proceed)
	case 15:
		return new(ModuleRequest)
	case 16:
		return new(Verdict)
	case 17:
		return new(Credentials)
	case 18:
		return new(ModuleArguments)
	case 19:
		return new(Challenge)
	case 20:
		return new(Admitted)
	case 21:
		return new(RelaySetup)
	case 22:
		return new(VersionOffer)
	case 23:
		return new(SumsOffer)
	case 24:
		return new(Joined)
	case 25:
		return new(LastWords)
	}
	return nil
}

var kinds = sync.OnceValue(func() map[reflect.Type]byte {
	m := make(map[reflect.Type]byte)
	for kind := 0; blank(kind) != nil; kind++ {
		m[reflect.TypeOf(blank(kind))] = byte(kind)
	}
	return m
})

// A Conn is one end of the conversation. Any goroutine may send; one receives.
type Conn struct {
	sock  *ipc.Socket
	limit int64
	in    bytes.Buffer

	mu  sync.Mutex
	out []byte
}

// NewConn takes over fd, and will refuse messages longer than limit.
func NewConn(fd int, limit int64) (*Conn, error) {
	sock, err := ipc.NewSocket(fd)
	if err != nil {
		return nil, err
	}
	return &Conn{sock: sock, limit: limit}, nil
}

// Close ends the conversation, and any Send or Receive in progress.
func (c *Conn) Close() error { return c.sock.Close() }

// Send sends m, a pointer to a message, with copies of fds.
func (c *Conn) Send(m any, fds ...int) error {
	kind, ok := kinds()[reflect.TypeOf(m)]
	if !ok {
		return fmt.Errorf("%T is not a message", m)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.out = ipc.Marshal(c.out[:0], m)
	head := binary.LittleEndian.AppendUint32([]byte{kind}, uint32(len(c.out)))
	return c.sock.Send(head, c.out, fds)
}

// Receive returns the next message, and descriptors that the caller must close.
// It calls idle, if that is not nil, before it waits.
func (c *Conn) Receive(idle func()) (m any, fds []int, err error) {
	return c.ReceiveThrough(func(any) (int64, error) { return c.limit, nil }, idle)
}

// A Gate judges a message by its kind, before any of it is read. It is given an empty
// message of that kind, and returns the most bytes that it may have, or an error.
type Gate func(blank any) (limit int64, err error)

// ErrSkip is what a Gate returns for a message that is to be thrown away undecoded. ReceiveThrough then returns it too.
var ErrSkip = errors.New("the message was skipped")

// ReceiveThrough is Receive for a message that must pass gate.
func (c *Conn) ReceiveThrough(gate Gate, idle func()) (m any, fds []int, err error) {
	var head [5]byte
	if fds, err = c.sock.Receive(head[:], nil, idle); err == nil {
		m, err = c.body(gate, int(head[0]), int64(binary.LittleEndian.Uint32(head[1:])))
	}
	if err != nil {
		ipc.CloseAll(fds...)
		return nil, nil, err
	}
	return m, fds, nil
}

func (c *Conn) body(gate Gate, kind int, size int64) (any, error) {
	m := blank(kind)
	if m == nil {
		return nil, fmt.Errorf("unknown message %d", kind)
	}
	limit, err := gate(m)
	if err == ErrSkip {
		_, err = io.CopyN(io.Discard, c.sock, size)
		return nil, cmp.Or(err, ErrSkip)
	} else if err != nil {
		return nil, err
	}
	if limit = min(limit, c.limit); size > limit {
		return nil, fmt.Errorf("%T of %d bytes, over the limit of %d", m, size, limit)
	}
	c.in.Reset()
	if _, err := io.CopyN(&c.in, c.sock, size); err != nil {
		return nil, err
	}
	if err := ipc.UnmarshalWithin(c.in.Bytes(), m, limit*listGrowth); err != nil {
		return nil, fmt.Errorf("%T: %w", m, err)
	}
	return m, nil
}
