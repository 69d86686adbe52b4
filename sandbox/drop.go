package sandbox

import (
	"fmt"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// dropping says what becomes of the sets of capabilities that only matter to a program that is started later.
type dropping uint8

const (
	forGood     dropping = iota // all are emptied, and the bounding set too
	forNow                      // the bounding set stays
	forChildren                 // what is kept is also inherited
)

// dropPrivilege adds the calls that switch to u, if given, and give up every
// capability outside keep.
func (s *script) dropPrivilege(u *User, keep Caps, drop dropping) error {
	effective, permitted, err := currentCaps()
	if err != nil {
		return err
	}
	keep &= permitted
	// Without CAP_SETPCAP the bounding set cannot shrink, but no_new_privs
	// already stops the process from gaining anything in it.
	if drop == forGood && effective&capSetpcap != 0 {
		s.addForEach(bounded(^keep), "shrinking the bounding set", unix.PR_CAPBSET_DROP)
	}
	switches := u != nil && !u.isCurrent()
	if switches && keep != 0 {
		s.add("keeping capabilities", unix.SYS_PRCTL, unix.PR_SET_KEEPCAPS, 1)
	}
	if switches {
		s.switchUser(u)
	}
	if permitted == 0 {
		return nil // nothing is left to give up, and a filter around the process may forbid the call
	}
	var inherited Caps // which bounds the ambient set too
	if drop == forChildren {
		inherited = bounded(keep)
	}
	caps := &capState{header: unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}}
	for i := range caps.data {
		caps.data[i] = unix.CapUserData{Effective: uint32(keep >> (32 * i)), Permitted: uint32(keep >> (32 * i)), Inheritable: uint32(inherited >> (32 * i))}
	}
	s.add("dropping capabilities", unix.SYS_CAPSET, s.pin(unsafe.Pointer(&caps.header)), s.pin(unsafe.Pointer(&caps.data)))
	if switches && u.UID != 0 {
		// Only root's programs get the inheritable set by itself.
		s.addForEach(inherited, "passing capabilities on", unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_RAISE)
	}
	return nil
}

// bounded returns those of caps that are in this thread's bounding set.
func bounded(caps Caps) (held Caps) {
	for n := range uintptr(64) {
		if caps&(1<<n) == 0 {
			continue
		}
		is, err := unix.PrctlRetInt(unix.PR_CAPBSET_READ, n, 0, 0, 0)
		if err != nil {
			break // past the kernel's last capability
		}
		held |= Caps(is) << n
	}
	return held
}

// addForEach adds a prctl for each of caps, with its number after args.
func (s *script) addForEach(caps Caps, what string, args ...uintptr) {
	for n := range uintptr(64) {
		if caps&(1<<n) != 0 {
			s.add(what, unix.SYS_PRCTL, append(args, n)...)
		}
	}
}

// isCurrent reports whether the process is u already, and has no other id to go back to.
func (u *User) isCurrent() bool {
	ruid, euid, suid := unix.Getresuid()
	rgid, egid, sgid := unix.Getresgid()
	uid, gid := int(u.UID), int(u.GID)
	return [...]int{ruid, euid, suid, rgid, egid, sgid} == [...]int{uid, uid, uid, gid, gid, gid} && hasGroups(u.Groups)
}

func (s *script) switchUser(u *User) {
	if !hasGroups(u.Groups) {
		list := append(slices.Clone(u.Groups), 0) // never empty, so it has an address
		s.add("setting groups", unix.SYS_SETGROUPS, uintptr(len(u.Groups)), s.pin(unsafe.Pointer(&list[0])))
	}
	gid, uid := uintptr(u.GID), uintptr(u.UID)
	s.add(fmt.Sprintf("switching to group %d", gid), unix.SYS_SETRESGID, gid, gid, gid)
	s.add(fmt.Sprintf("switching to user %d", uid), unix.SYS_SETRESUID, uid, uid, uid)
}
