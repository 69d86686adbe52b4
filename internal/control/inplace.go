package control

import (
	"golang.org/x/sys/unix"

	"gorsync/internal/entry"
)

var (
	errLinked   = &DeniedError{unix.EACCES, "the file has other names, so it is never changed in place"}
	errSetID    = &DeniedError{unix.EACCES, "a set-id file is never changed in place without --allow-setid"}
	errReplaced = &DeniedError{unix.EACCES, "another file has taken its place"}
)

// IsSetID reports whether st is a file that runs as its owner or group.
func (st *Stat) IsSetID() bool {
	return entry.KindOf(st.Mode) == entry.Regular && st.Mode&(unix.S_ISUID|unix.S_ISGID) != 0
}

// CheckInPlace refuses any change to the content or metadata of a file that the peer may only replace.
// Its other names may be in an earlier snapshot or outside the grant, or it may run as its owner.
func (p *Policy) CheckInPlace(st *Stat) error {
	switch {
	case p.Restricted && st.Nlink > 1 && entry.KindOf(st.Mode) != entry.Directory:
		return errLinked
	case p.NoSetID && st.IsSetID():
		return errSetID
	}
	return nil
}

// CheckOpened is CheckInPlace for the descriptor that is about to be changed, whose status is opened.
// Named reads the status of the name that it was opened by. That must still be the file's name,
// since a file that has lost it may have a single link left, in a tree that the peer may not write.
func (p *Policy) CheckOpened(opened *Stat, named func(*Stat) error) error {
	err := p.CheckInPlace(opened)
	if err != nil || !p.Restricted || opened.Nlink == 0 || entry.KindOf(opened.Mode) == entry.Directory {
		return err
	}
	var now Stat
	if named(&now) != nil || now.Dev != opened.Dev || now.Ino != opened.Ino {
		return errReplaced
	}
	return p.CheckInPlace(&now)
}
