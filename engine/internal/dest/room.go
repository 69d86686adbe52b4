package dest

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/tree"
)

// A room lets the files that are written side by side take turns once the disk, its inodes or a
// quota have run out. Each holds its old copy's space and its own, so one at a time may still fit.
type room struct {
	tight   atomic.Bool
	writing atomic.Int32 // workers that may hold a temporary file
	moving  sync.Mutex   // held to copy a finished file from another filesystem, which cannot begin again
}

func outOfRoom(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// withRoom runs op. If that finds no room, it runs it again when no worker holds any. A worker must not call it.
func (d *Dest) withRoom(op func() error) error {
	err := op()
	if !outOfRoom(err) {
		return err
	}
	d.room.tight.Store(true)
	// The caller may be inside a step, which the end of the run waits for while it stops the workers.
	for d.room.writing.Load() > 0 && !d.temps.ending.Load() {
		time.Sleep(time.Millisecond)
	}
	return op()
}

// persist is withRoom for a step of writing a file. A worker gives way instead: see pool.
func (w *writer) persist(op func() error) error {
	if w.givesWay || w.job.copying && w.who != "generator" {
		return op()
	}
	return w.withRoom(op)
}

// drop gives up the file, and frees the room that it has taken. Any more data for it is ignored.
func (w *writer) drop() {
	w.basis.Discard()
	w.basis, w.buf = tree.NoFile, w.buf[:0]
	if w.file < 0 {
		return
	}
	w.temps.alive.RLock()
	defer w.temps.alive.RUnlock()
	_ = w.closeFile() // nothing that was written is relied on
	if !w.job.partialInPlace {
		w.discard()
	}
	w.release()
}
