package stream

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/ipc"
)

// Messages travel in batches, and each direction has its own socketpair. A batch
// is announced by a header: its length in four bytes, then the slot that holds
// it. Slots are memory that source and destination share, so file data crosses
// between them without a copy by the kernel. The reader hands a slot back by
// writing its number. A short batch, or any where there are no slots, follows
// its header on the socket.
//
// The writer can change a slot at any time. The reader therefore copies whatever
// it checks, and uses in place only file data, of which the writer is the author.
const (
	slotSize   = 512 << 10
	slotCount  = 6
	noSlot     = 0xFF
	shortBatch = 4 << 10
	headerSize = 5
)

// Ends holds the descriptors of one side of a stream.
type Ends struct {
	Down, Up int // sockets: from the source, and from the destination
	Shared   int // the slots; negative if there are none
}

// Close closes the descriptors.
func (e Ends) Close() { ipc.CloseAll(e.Down, e.Up, e.Shared) }

// Pipe makes a stream. Either side may become the source.
func Pipe() (a, b Ends, err error) {
	down, err := ipc.Pair()
	if err != nil {
		return a, b, err
	}
	up, err := ipc.Pair()
	if err != nil {
		ipc.CloseAll(down[:]...)
		return a, b, err
	}
	a, b = Ends{down[0], up[0], -1}, Ends{down[1], up[1], -1}
	// A file-size limit or an outer sandbox can forbid the slots. That only costs speed.
	if fd, err := newSlots(); err == nil {
		if twin, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0); err == nil {
			a.Shared, b.Shared = fd, twin
		} else {
			ipc.CloseAll(fd)
		}
	}
	return a, b, nil
}

// newSlots makes memory whose size is sealed, so that neither side can make the other fault.
func newSlots() (int, error) {
	fd, err := unix.MemfdCreate("gorsync-stream", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return -1, err
	}
	if err = unix.Ftruncate(fd, slotSize*slotCount); err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_SEAL)
	}
	if err != nil {
		ipc.CloseAll(fd)
		return -1, err
	}
	return fd, nil
}

// Open takes over e, as the source or as the destination.
func Open(e Ends, source bool) (*Reader, *Writer, error) {
	down, err := ipc.NewSocket(e.Down)
	if err != nil {
		return nil, nil, err
	}
	up, err := ipc.NewSocket(e.Up)
	if err != nil {
		return nil, nil, err
	}
	var slots []byte
	if e.Shared >= 0 {
		prot := unix.PROT_READ
		if source {
			prot |= unix.PROT_WRITE
		}
		slots, err = unix.Mmap(e.Shared, 0, slotSize*slotCount, prot, unix.MAP_SHARED)
		ipc.CloseAll(e.Shared)
		if err != nil {
			return nil, nil, fmt.Errorf("mapping the stream's memory: %w", err)
		}
	}
	if source {
		return newReader(up, nil), newWriter(down, slots), nil
	}
	return newReader(down, slots), newWriter(up, nil), nil
}

// ErrClosed means that the other side has gone. It tells the monitor why itself.
var ErrClosed = errors.New("the other process has closed the stream")

// Violation returns the error for a side that broke the stream's rules.
func Violation(format string, args ...any) error {
	return exit.Errorf(exit.IPC, "bad message between processes: %s", fmt.Sprintf(format, args...))
}

func transportError(err error) error {
	if ipc.Gone(err) {
		return ErrClosed
	}
	return exit.Errorf(exit.IPC, "stream between processes: %w", err)
}

// An outlet sends batches.
type outlet struct {
	sock  *ipc.Socket
	slots []byte
	free  []byte // slot numbers; the last was used most recently
	slot  byte   // that buf lies in
	buf   []byte // the batch so far
	fds   []int
	sent  gauge

	before func() // runs before each batch goes

	literalStart, literalEnd int // of the batch's latest Literal's data
}

// room makes space for n more bytes, sending the batch if it is full.
func (o *outlet) room(n int) error {
	if len(o.buf)+n > slotSize {
		if err := o.flush(); err != nil {
			return err
		}
	}
	if o.buf != nil || o.slots == nil {
		return nil
	}
	for len(o.free) == 0 {
		var returned [slotCount]byte
		n, err := o.sock.Read(returned[:])
		if err != nil {
			return transportError(err)
		}
		o.free = append(o.free, returned[:n]...)
	}
	o.slot, o.free = o.free[len(o.free)-1], o.free[:len(o.free)-1]
	if o.slot >= slotCount {
		return Violation("slot %d", o.slot)
	}
	start := int(o.slot) * slotSize
	o.buf = o.slots[start : start : start+slotSize]
	return nil
}

func (o *outlet) flush() error {
	if len(o.buf) == 0 {
		return nil
	}
	if o.before != nil {
		o.before()
	}
	var head [headerSize]byte
	binary.LittleEndian.PutUint32(head[:], uint32(len(o.buf)))
	head[4] = noSlot
	body := o.buf
	o.sent.add(len(body), len(o.fds))
	o.buf, o.literalEnd = o.buf[:0], 0
	// The kernel limits a user's descriptors in flight, and waiting for slots keeps them few.
	if o.slots != nil && (len(body) > shortBatch || len(o.fds) > 0) {
		head[4], body, o.buf = o.slot, nil, nil
	}
	err := o.sock.Send(head[:], body, o.fds)
	ipc.CloseAll(o.fds...)
	o.fds = o.fds[:0]
	if err != nil {
		return transportError(err)
	}
	return nil
}

// A Batch is the memory behind the data of some messages. See [Reader.Hold].
type Batch struct {
	sock  *ipc.Socket
	slot  byte
	buf   []byte
	holds atomic.Int32
}

// Drop gives up a hold. Any goroutine may call it.
func (b *Batch) Drop() {
	if b.holds.Add(-1) == 0 && b.slot != noSlot {
		_, _ = b.sock.Write([]byte{b.slot}) // a writer that has gone needs no slot
	}
}

// An inlet receives batches.
type inlet struct {
	sock  *ipc.Socket
	slots []byte
	batch *Batch
	fds   []int
	got   gauge
}

func (in *inlet) next(idle func()) ([]byte, error) {
	var spare []byte
	if b := in.batch; b != nil {
		if b.slot == noSlot && b.holds.Load() == 1 {
			spare = b.buf
		}
		b.Drop()
		in.batch = nil
	}
	if len(in.fds) > 0 {
		return nil, Violation("%d descriptors that no message names", len(in.fds))
	}
	var head [headerSize]byte
	var err error
	if in.fds, err = in.sock.Receive(head[:], nil, idle); err != nil {
		return nil, transportError(err)
	}
	size, slot := int(binary.LittleEndian.Uint32(head[:])), head[4]
	b := &Batch{sock: in.sock, slot: slot}
	switch {
	case size == 0 || size > slotSize:
		return nil, Violation("a batch of %d bytes", size)
	case slot == noSlot:
		if cap(spare) < size {
			spare = make([]byte, size)
		}
		b.buf = spare[:size]
		if _, err := io.ReadFull(in.sock, b.buf); err != nil {
			return nil, transportError(err)
		}
	case in.slots == nil || slot >= slotCount:
		return nil, Violation("slot %d", slot)
	default:
		b.buf = in.slots[int(slot)*slotSize:][:size]
	}
	in.got.add(size, len(in.fds))
	b.holds.Store(1)
	in.batch = b
	return b.buf, nil
}
