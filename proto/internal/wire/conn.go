package wire

import (
	"io"
	"os"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"gorsync/internal/ipc"
)

// pipeSize is what an unprivileged process may ask for by default.
const pipeSize = 1 << 20

// An Input is the descriptor that a peer's bytes arrive on.
type Input struct {
	// Idle, if set, runs before a Read waits. It is the place to flush.
	Idle func()
	// Bytes counts what was read.
	Bytes atomic.Int64
	// Waiting is set while a Read waits for the peer.
	Waiting atomic.Bool

	file   *os.File
	raw    syscall.RawConn
	blocks bool
	notTCP bool
	latest int // the length of the last read
	pacer  pacer
}

// adopt takes over fd. A connection is made non-blocking, and its pipe enlarged.
func adopt(fd int, connection bool) (*os.File, syscall.RawConn, error) {
	if connection {
		if err := unix.SetNonblock(fd, true); err != nil {
			return nil, nil, err
		}
		_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETPIPE_SZ, pipeSize) // only speed depends on it
	}
	file := os.NewFile(uintptr(fd), "connection")
	raw, err := file.SyscallConn()
	return file, raw, err
}

// NewInput takes over fd. Unless it is a connection its flags, which other programs may share, stay as they are.
func NewInput(fd int, connection bool) (*Input, error) {
	file, raw, err := adopt(fd, connection)
	return &Input{file: file, raw: raw, blocks: !connection}, err
}

// SetRate limits the bytes read in a second, which holds back a peer that sends faster. No read may be under way.
func (in *Input) SetRate(rate int64) { in.pacer.rate = rate }

// Read implements io.Reader.
func (in *Input) Read(p []byte) (n int, err error) {
	if in.pacer.rate > 0 {
		p = p[:min(len(p), in.pacer.portion())]
		in.payForLatest()
	}
	if !in.blocks {
		err = in.raw.Control(func(fd uintptr) { n, _ = unix.Read(int(fd), p) })
	}
	if n <= 0 && err == nil {
		if in.Idle != nil {
			in.Idle()
		}
		in.acknowledge()
		in.Waiting.Store(true)
		n, err = in.file.Read(p)
		in.Waiting.Store(false)
	}
	in.latest = n
	in.Bytes.Add(int64(n))
	return n, err
}

// payForLatest sleeps off the last read. What that brought is passed on first.
func (in *Input) payForLatest() {
	debt := in.pacer.charge(in.latest)
	if debt > 0 && in.Idle != nil {
		in.Idle()
	}
	time.Sleep(debt)
}

// Linger is [ipc.Linger], if the last read found much. Only Idle may call it.
func (in *Input) Linger() {
	if in.latest >= 16<<10 {
		ipc.Linger(in.raw)
	}
}

// acknowledge confirms a short segment now. rsync holds back the rest of what it has to say until
// then, and the kernel would wait 40 ms for an answer to carry the confirmation.
func (in *Input) acknowledge() {
	const segment = 1400
	if !in.notTCP && in.latest > 0 && in.latest < segment {
		_ = in.raw.Control(func(fd uintptr) { // if it is closed, the read says so
			in.notTCP = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_QUICKACK, 1) != nil
		})
	}
}

// Discard reads until the peer closes. It may run beside a Read that waits.
func (in *Input) Discard() {
	_, _ = io.Copy(io.Discard, struct{ io.Reader }{in.file}) // an error ends it just as well
}

// An Output is the descriptor that bytes leave on. One goroutine at a time may write.
type Output struct {
	// Bytes counts what was written, and Filler the part of it that Write sent.
	Bytes, Filler atomic.Int64
	// Waiting is set while a write waits for the peer.
	Waiting atomic.Bool

	file  *os.File
	raw   syscall.RawConn
	pacer pacer

	parts   [][]byte
	vector  []unix.Iovec
	failure error
	attempt func(fd uintptr) bool
}

// NewOutput takes over fd. A rate above 0 limits the bytes written in a second.
func NewOutput(fd int, rate int64) (*Output, error) {
	file, raw, err := adopt(fd, true)
	out := &Output{file: file, raw: raw, pacer: pacer{rate: rate}}
	out.attempt = out.writeSome
	return out, err
}

// SetRate changes the limit. No write may be under way.
func (out *Output) SetRate(rate int64) { out.pacer.rate = rate }

// Write sends bytes that only keep the connection alive.
func (out *Output) Write(p []byte) (int, error) {
	out.Filler.Add(int64(len(p)))
	if err := out.WriteParts([][]byte{p}); err != nil {
		return 0, err
	}
	return len(p), nil
}

// WriteParts implements Sink.
func (out *Output) WriteParts(parts [][]byte) error {
	out.parts, out.failure = parts, nil
	err := out.raw.Write(out.attempt)
	out.Waiting.Store(false)
	if err != nil {
		return err
	}
	return out.failure
}

// writeSome reports false if it has to wait for the peer.
func (out *Output) writeSome(fd uintptr) bool {
	for out.gather() {
		n, _, errno := unix.Syscall(unix.SYS_WRITEV, fd, uintptr(unsafe.Pointer(&out.vector[0])), uintptr(len(out.vector)))
		switch errno {
		case 0:
			out.advance(int(n))
		case unix.EINTR:
		case unix.EAGAIN:
			out.Waiting.Store(true)
			return false
		default:
			out.failure = errno
			return true
		}
	}
	return true
}

// gather fills the vector for one write, and reports whether anything is left to send.
func (out *Output) gather() bool {
	room := 1 << 30
	if out.pacer.rate > 0 {
		room = out.pacer.portion()
	}
	out.vector = out.vector[:0]
	for _, p := range out.parts {
		if n := min(len(p), room); n > 0 {
			out.vector = append(out.vector, unix.Iovec{Base: &p[0], Len: uint64(n)})
			room -= n
		}
	}
	return len(out.vector) > 0
}

func (out *Output) advance(n int) {
	out.Bytes.Add(int64(n))
	if debt := out.pacer.charge(n); debt > 0 {
		out.Waiting.Store(false)
		time.Sleep(debt)
	}
	for i, p := range out.parts {
		taken := min(n, len(p))
		out.parts[i], n = p[taken:], n-taken
	}
}
