package proto

import (
	"encoding/binary"
	"sync"

	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/report"
	"gorsync/internal/stream"
	"gorsync/proto/internal/wire"
)

// unsentFiles holds the indexes whose data the peer has asked for and not had in full.
// It is safe for concurrent use. A nil one keeps nothing.
type unsentFiles struct {
	mu      sync.Mutex
	indexes map[int32]bool
}

func (u *unsentFiles) add(index int32) {
	if u != nil {
		u.mu.Lock()
		defer u.mu.Unlock()
		u.indexes[index] = true
	}
}

func (u *unsentFiles) remove(index int32) {
	if u != nil {
		u.mu.Lock()
		defer u.mu.Unlock()
		delete(u.indexes, index)
	}
}

func (u *unsentFiles) has(index int32) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.indexes[index]
}

// stored takes the receiver's word that an entry is in place, so that its source may go.
// Some receivers say that of every entry that they are done with, so it
// is not believed where this end knows that the entry cannot have arrived.
func (q *requests) stored(payload []byte) error {
	var m stream.Stored
	if q.Local && len(payload) == 20 { // our own server adds which file it holds
		m.Dev, m.Ino, payload = binary.LittleEndian.Uint64(payload[4:]), binary.LittleEndian.Uint64(payload[12:]), payload[:4]
	}
	index, err := messageInt(wire.TagStored, payload)
	if err != nil {
		return err
	}
	if q.finished {
		q.say(report.TransferError, "ERROR: Skipping sender remove of a file that the receiver confirmed too late")
		return nil
	}
	seg, pos, err := q.list.Find(index)
	if err != nil {
		return err
	}
	switch e, path := seg.Entry(pos); {
	case e.IsDir(): // those always stay
		return nil
	case q.unsent.has(index):
		return exit.Errorf(exit.Protocol, "the receiver confirmed a file that it has not been sent: %s", path)
	case q.leavesOut(e.Kind()):
		q.say(report.TransferError, "ERROR: Skipping sender remove of a file that the options leave out: "+path)
		return nil
	}
	m.Ref = stream.Ref{Seg: seg.Seq, Pos: pos}
	return q.toFS.StoredAs(m)
}

// leavesOut reports whether the options have entries of this kind listed, but not copied.
func (q *requests) leavesOut(kind entry.Kind) bool {
	return kind == entry.Symlink && !q.o.Links || kind == entry.Device && !q.o.Devices || kind == entry.Special && !q.o.Specials
}
