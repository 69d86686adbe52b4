// Package outer finds out what surrounds the monitor: another program's seccomp filter or Landlock
// domain, limits on resources, and libraries that fake a root. It changes none of them.
package outer

import (
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

// Calls names a group of system calls that a service manager's filter may answer by killing the process.
type Calls uint8

// The groups.
const (
	Landlock Calls = iota
	Seccomp
	Capabilities
	Users
	Chroot
	Mounts
	Affinity
	Fchmodat2
	CloseRange
	groups
)

func (c Calls) numbers() []uintptr {
	return [groups][]uintptr{
		Landlock:     {unix.SYS_LANDLOCK_CREATE_RULESET, unix.SYS_LANDLOCK_ADD_RULE, unix.SYS_LANDLOCK_RESTRICT_SELF},
		Seccomp:      {unix.SYS_SECCOMP},
		Capabilities: {unix.SYS_CAPSET},
		Users:        {unix.SYS_SETGROUPS, unix.SYS_SETRESGID, unix.SYS_SETRESUID, unix.SYS_SETFSGID, unix.SYS_SETFSUID},
		Chroot:       {unix.SYS_CHROOT},
		Mounts:       {unix.SYS_OPEN_TREE, unix.SYS_MOUNT_SETATTR, unix.SYS_FSOPEN, unix.SYS_FSCONFIG, unix.SYS_FSMOUNT},
		Affinity:     {unix.SYS_SCHED_SETAFFINITY},
		Fchmodat2:    {unix.SYS_FCHMODAT2},
		CloseRange:   {unix.SYS_CLOSE_RANGE},
	}[c]
}

// Kills reports whether making these calls would end the process. If not, they may still fail.
func Kills(c Calls) bool { return deadly()[c] }

var deadly = sync.OnceValue(func() (kills [groups]bool) {
	if !Filtered() {
		return kills
	}
	var all []uintptr
	for c := range groups {
		all = slices.Concat(all, c.numbers())
	}
	if !trial(all, -1).Signaled() {
		return kills
	}
	for c := range groups {
		kills[c] = trial(c.numbers(), -1).Signaled()
	}
	return kills
})

// Filtered reports whether the monitor was started under a seccomp filter.
var Filtered = sync.OnceValue(func() bool {
	mode, err := unix.PrctlRetInt(unix.PR_GET_SECCOMP, 0, 0, 0, 0)
	return mode != 0 || err != nil && err != unix.EINVAL // which a kernel without seccomp gives
})
