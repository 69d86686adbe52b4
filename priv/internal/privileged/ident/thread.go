package ident

import (
	"fmt"
	"runtime"

	"golang.org/x/sys/unix"

	"gorsync/sandbox"
)

// A Thread runs functions with one user's rights on files, so that the monitor
// never opens or changes for a child what that child's user could not. A nil
// Thread runs them as the monitor's own user.
type Thread struct{ work chan func() }

// NewThread returns the Thread of u, or nil if u is nil.
func NewThread(u *sandbox.User) (*Thread, error) {
	if u == nil {
		return nil, nil
	}
	t := &Thread{work: make(chan func())}
	ready := make(chan error)
	go func() {
		// The thread is never given back, and never ends: its end would kill any child that it once started.
		runtime.LockOSThread()
		ready <- become(u)
		for f := range t.work {
			f()
		}
	}()
	if err := <-ready; err != nil {
		return nil, fmt.Errorf("cannot act as user %d, group %d: %w", u.UID, u.GID, err)
	}
	return t, nil
}

// become changes this thread alone. The kernel drops its capabilities on files along with the user.
func become(u *sandbox.User) error {
	groups := make([]int, len(u.Groups))
	for i, gid := range u.Groups {
		groups[i] = int(gid)
	}
	if err := unix.Setgroups(groups); err != nil {
		return err
	}
	// These calls report no failure, so each is made twice: the second returns what the first did.
	_, _ = unix.SetfsgidRetGid(int(u.GID))
	_, _ = unix.SetfsuidRetUid(int(u.UID))
	gid, _ := unix.SetfsgidRetGid(-1)
	uid, _ := unix.SetfsuidRetUid(-1)
	if uint32(gid) != u.GID || uint32(uid) != u.UID {
		return unix.EPERM
	}
	return nil
}

// Do runs f and waits for it.
func (t *Thread) Do(f func()) {
	if t == nil {
		f()
		return
	}
	done := make(chan struct{})
	t.work <- func() {
		defer close(done)
		f()
	}
	<-done
}
