package tree

import (
	"errors"
	"sync"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
)

// Under --fsync each change notes the directory or file that it leaves unflushed, and Sync has the monitor
// flush those. This process may have no right to open them, and a round trip costs little beside a flush.

// unflushed is what has been changed since the last Sync.
type unflushed struct {
	mu     sync.Mutex
	places map[notedPlace]unflushedName

	turn    sync.Mutex // is held while places are being flushed
	failure error
}

type notedPlace struct {
	control.Place
	follow bool
}

// An unflushedName is for the message if its flush fails.
type unflushedName struct {
	dir  *Dir
	name string
}

// Changed has the next Sync flush name, or d itself if name is empty. It comes after the change, and needs no hold.
func (d *Dir) Changed(name string) {
	if !d.fs.Durable {
		return
	}
	d.mu.Lock()
	place := notedPlace{d.Place(name), name == "" && d.follow}
	d.mu.Unlock()
	u := &d.fs.unflushed
	u.mu.Lock()
	if u.places == nil {
		u.places = make(map[notedPlace]unflushedName)
	}
	u.places[place] = unflushedName{d, name}
	full := len(u.places) >= control.MaxOps
	u.mu.Unlock()
	if full {
		_ = d.fs.Sync() // the next call returns the same error
	}
}

// named follows a call that was to add or remove a name in d, and gave err.
func (d *Dir) named(err error) error {
	if err == nil {
		d.Changed("")
	}
	return err
}

// Sync returns when all changes so far are on disk. After one failure it always fails, since a
// filesystem reports a lost write only once.
func (fs *FS) Sync() error {
	if !fs.Durable {
		return nil
	}
	u := &fs.unflushed
	u.turn.Lock()
	defer u.turn.Unlock()
	u.mu.Lock()
	places := u.places
	u.places = nil
	u.mu.Unlock()

	var batch Batch
	var closed *unflushedName
	for place, file := range places {
		batch.add(control.Op{Kind: control.OpFlush, Place: place.Place, Follow: place.follow}, func(err error) {
			switch {
			case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENOTDIR), errors.Is(err, unix.ELOOP):
				// It has been removed or moved since, which has noted its directory.
			case errors.Is(err, unix.EACCES), errors.Is(err, unix.EWOULDBLOCK):
				closed = &file
			default:
				u.record(file, err)
			}
		})
	}
	batch.Run(fs)
	if closed != nil {
		u.record(*closed, fs.Monitor.Do(control.Op{Kind: control.OpFlushAll})[0].Err())
	}
	return u.failure
}

func (u *unflushed) record(file unflushedName, err error) {
	if err != nil && u.failure == nil {
		u.failure = exit.Errorf(exit.FileIO, "fsync failed on %s: %s", file.dir.Quoted(file.name), exit.Reason(err))
	}
}
