//go:build libseccomp

package main

import "golang.org/x/sys/unix"

// maxChildren is how many numbers after ownPID are replaced by the ids of children.
const maxChildren = 8

// extras are asked before a pledge, so each can both allow a call and refuse one.
func extras() map[string]policy {
	plainMode := []rule{on(allow, masked(2, unix.S_ISUID, 0))}
	return map[string]policy{
		"spawn":          spawn(),
		"supervise":      supervise(),
		"keep-logs":      keepLogs(),
		"set-modes":      {"fchmodat": plainMode, "fchmodat2": plainMode, "utimensat": {on(allow)}},
		"set-user-id":    allowing(`fchmodat fchmodat2`),
		"set-owners":     allowing(`fchownat`),
		"set-attributes": allowing(`setxattr lsetxattr removexattr lremovexattr`),
		"make-devices":   allowing(`mknodat`),
	}
}

func allowing(names string) policy {
	p := policy{}
	p.set(allow, names)
	return p
}

// spawn allows what a program needs from its start to the end of Enter, with the C library's loader if it has one.
func spawn() policy {
	p := allowing(`execve pipe2 dup3 close_range setsid wait4 waitid kill tgkill
		mmap mprotect prctl arch_prctl set_tid_address getppid getcpu sched_setaffinity uname umask getcwd
		capget capset setgroups setresgid setresuid setfsgid setfsuid getresgid getresuid chroot fchdir
		landlock_create_ruleset landlock_add_rule landlock_restrict_self seccomp
		access readlink stat lstat statx statfs`)
	const namespaces = unix.CLONE_NEWNS | unix.CLONE_NEWCGROUP | unix.CLONE_NEWUTS | unix.CLONE_NEWIPC | unix.CLONE_NEWUSER | unix.CLONE_NEWPID | unix.CLONE_NEWNET
	p["clone"] = []rule{on(allow, masked(0, namespaces, 0))}
	// A datagram socket could be sent from to any address.
	p["socketpair"] = []rule{on(allow, masked(1, 0xf, unix.SOCK_STREAM))}
	p["open"] = []rule{on(allow, masked(1, unix.O_ACCMODE|unix.O_CREAT|unix.O_TRUNC|tmpfile, 0))}
	// The Go runtime raises its limit on descriptors, and lowers it again for a program that it starts.
	p["prlimit64"] = []rule{on(allow, is(0, 0), is(1, unix.RLIMIT_NOFILE))}
	return p
}

func supervise() policy {
	p := allowing(`wait4 waitid dup3 fchdir getcwd statx lgetxattr llistxattr sync`)
	for slot := range uint64(maxChildren) {
		p["kill"] = append(p["kill"], on(allow, is(0, ownPID+1+slot)))
	}
	p["ioctl"] = []rule{on(allow, is(1, unix.TIOCGWINSZ)), on(allow, is(1, unix.TCGETS))}
	p["setfsuid"] = []rule{on(allow, masked(0, 0xffffffff, 0xffffffff))} // which only tells the present id
	return p
}

// keepLogs refuses the calls that change a file elsewhere than at its end, and the one that clears O_APPEND.
func keepLogs() policy {
	p := policy{"fcntl": {on(eperm, is(1, unix.F_SETFL))}}
	p.set(eperm, `ftruncate fallocate pwrite64 copy_file_range sendfile`)
	p["ioctl"] = []rule{on(eperm, is(1, unix.FICLONE)), on(eperm, is(1, unix.FICLONERANGE))}
	return p
}
