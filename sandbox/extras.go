package sandbox

import (
	"golang.org/x/sys/unix"
)

// Extras are groups of system calls that [Narrow] adds to a [Pledge]. The filters directory lists each in full.
type Extras uint16

// The extras. Landlock does not govern calls that change metadata by path: only
// the process's user, its capabilities and a changed root limit where they reach.
const (
	// Spawn allows starting programs that go on to call [Enter], and calling
	// [Narrow] again. It allows signals to any process, since those programs
	// signal themselves. It allows pairs of stream sockets, but no other socket and no mount.
	Spawn Extras = 1 << iota
	// Supervise allows waiting for children, signalling those that are named,
	// reading attributes by path, and flushing all filesystems.
	Supervise
	// KeepLogs is the one extra that takes away: it refuses every call that
	// could cut or overwrite a file that is open to append.
	KeepLogs
	// SetModes allows changing modes and times by path, but not setting the set-user-ID bit.
	SetModes
	// SetUserID allows changing modes by path, that bit included.
	SetUserID
	// SetOwners allows changing owners and groups by path.
	SetOwners
	// SetAttributes allows setting and removing extended attributes by path.
	SetAttributes
	// MakeDevices allows making device nodes.
	MakeDevices

	allExtras = MakeDevices<<1 - 1
)

// extraNames is in the order of the bits, which is also the order in which the filters are asked.
var extraNames = [...]string{"spawn", "supervise", "keep-logs", "set-modes", "set-user-id", "set-owners", "set-attributes", "make-devices"}

func (e Extras) names() (names []string) {
	for bit, name := range extraNames {
		if e&(1<<bit) != 0 {
			names = append(names, name)
		}
	}
	return names
}

// String lists the extras with commas between, or says "none".
func (e Extras) String() string { return joinNames(e.names(), uint64(e&^allExtras)) }

// undecided is what the filter of an extra returns for a call that it says nothing of.
const undecided = unix.SECCOMP_RET_LOG

// fallThrough makes prog go on with the instruction after its last, wherever it is undecided.
func fallThrough(prog []unix.SockFilter) []unix.SockFilter {
	for i, in := range prog {
		if in.Code == unix.BPF_RET && in.K == undecided {
			prog[i] = unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JA, K: uint32(len(prog) - i - 1)}
		}
	}
	return prog
}
