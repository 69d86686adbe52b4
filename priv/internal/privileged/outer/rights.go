package outer

import (
	"errors"

	"golang.org/x/sys/unix"

	"gorsync/sandbox"
)

// Caps returns the capabilities that this thread is permitted.
func Caps() sandbox.Caps {
	var data [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &data[0]) != nil {
		return 0 // a child then says why it cannot read its own
	}
	return sandbox.Caps(data[1].Permitted)<<32 | sandbox.Caps(data[0].Permitted)
}

// MayChroot says why this process could not change its root. Making "/" the root changes nothing.
func MayChroot() error {
	if Kills(Chroot) {
		return unix.EPERM
	}
	return unix.Chroot("/")
}

// CheckUser says why this process, or a child, could not become u.
func CheckUser(u sandbox.User) error {
	if Kills(Users) {
		return errors.New("the seccomp filter that gorsync was started under forbids changing the user")
	}
	return sandbox.CheckUser(u)
}

// FileUser returns the user whose rights this thread has on files.
func FileUser() uint32 {
	if Kills(Users) {
		return uint32(unix.Geteuid()) // no thread can have become another
	}
	uid, _ := unix.SetfsuidRetUid(-1) // changes nothing, and cannot fail
	return uint32(uid)
}
