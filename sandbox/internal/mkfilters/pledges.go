//go:build libseccomp

package main

import (
	seccomp "github.com/seccomp/libseccomp-golang"
	"golang.org/x/sys/unix"
)

// ownPID is replaced by the process's id when a filter is loaded.
const ownPID = 0x7e1f7e1f

// tmpfile is the bit of O_TMPFILE that all architectures share. The other
// constants in this file are the same on amd64 and arm64.
const tmpfile = unix.O_TMPFILE &^ unix.O_DIRECTORY

func pledges() map[string]policy {
	return map[string]policy{
		"stdio":       stdio(),
		"read":        read(),
		"read-remove": readRemove(),
		"write":       write(),
		"create":      create(),
	}
}

func stdio() policy {
	p := policy{}
	forbidEscapes(p)
	refuseFileCalls(p)
	allowRuntime(p)
	p.set(allow, `read write readv writev pread64 lseek fstat close dup shutdown poll ppoll
		recvmsg fadvise64 getrandom getuid geteuid getgid getegid getgroups getrlimit`)
	p["prlimit64"] = []rule{on(allow, is(0, 0), is(2, 0))}
	// With MSG_FASTOPEN, a socket whose connection has failed connects anew, to any address.
	p["sendmsg"] = []rule{on(allow, masked(2, unix.MSG_FASTOPEN, 0)), on(kill, masked(2, unix.MSG_FASTOPEN, unix.MSG_FASTOPEN))}
	// O_ASYNC, F_SETOWN and leases would send signals to other processes.
	p["fcntl"] = []rule{on(allow, is(1, unix.F_SETFL), masked(2, unix.O_ASYNC, 0))}
	for _, cmd := range []uint64{unix.F_GETFL, unix.F_GETFD, unix.F_SETFD, unix.F_DUPFD_CLOEXEC, unix.F_GETPIPE_SZ, unix.F_SETPIPE_SZ, unix.F_GET_SEALS} {
		p["fcntl"] = append(p["fcntl"], on(allow, is(1, cmd)))
	}
	// This option only makes a connection that is held acknowledge at once. A peer that
	// gathers small writes otherwise waits 40 ms for that, and the kernel forgets the setting.
	p["setsockopt"] = []rule{on(allow, is(1, unix.IPPROTO_TCP), is(2, unix.TCP_QUICKACK))}
	p["ioctl"] = []rule{on(kill, is(1, unix.TIOCSTI)), on(kill, is(1, unix.TIOCLINUX))}
	return p
}

// forbidEscapes kills on calls that no confined program makes by accident.
func forbidEscapes(p policy) {
	p.set(kill, `execve execveat fork vfork uselib personality modify_ldt
		ptrace process_vm_readv process_vm_writev process_madvise kcmp
		pidfd_open pidfd_getfd pidfd_send_signal tkill rt_sigqueueinfo rt_tgsigqueueinfo
		socket socketpair connect bind listen accept accept4
		io_uring_setup io_uring_enter io_uring_register bpf perf_event_open userfaultfd
		mount umount2 pivot_root chroot open_tree move_mount mount_setattr
		fsopen fsconfig fsmount fspick unshare setns name_to_handle_at open_by_handle_at
		setuid setgid setreuid setregid setresuid setresgid setfsuid setfsgid setgroups capset
		setsid setpgid vhangup add_key request_key keyctl fanotify_init
		shmget shmat shmctl semget semop semctl msgget msgsnd msgrcv msgctl
		init_module finit_module delete_module kexec_load kexec_file_load reboot
		swapon swapoff acct quotactl syslog iopl ioperm sethostname setdomainname
		settimeofday clock_settime clock_adjtime adjtimex`)
}

// refuseFileCalls makes file calls fail with an error that a program can
// report. Each pledge then allows its own. Landlock does not govern the ones
// that change metadata by path, so no pledge may allow those. openat2 and
// clone3 keep their flags where a filter cannot see them, and stay unknown.
func refuseFileCalls(p policy) {
	p.set(eacces, `open creat openat stat lstat newfstatat statfs fstatfs readlink readlinkat
		access faccessat faccessat2 getdents64 chdir fchdir`)
	p.set(eperm, `chmod fchmodat chown lchown fchownat utime utimes futimesat utimensat truncate
		getxattr lgetxattr listxattr llistxattr setxattr lsetxattr removexattr lremovexattr
		fgetxattr flistxattr fsetxattr fremovexattr fchmod fchown ftruncate fallocate pwrite64
		mkdir mkdirat mknod mknodat symlink symlinkat link linkat
		rename renameat renameat2 unlink unlinkat rmdir`)
}

// allowRuntime allows what Go's runtime and the C library do unasked.
func allowRuntime(p policy) {
	p.set(allow, `futex sched_yield sched_getaffinity nanosleep clock_nanosleep clock_gettime gettimeofday
		munmap mremap brk getpid gettid exit exit_group restart_syscall rseq set_robust_list
		rt_sigaction rt_sigprocmask rt_sigreturn sigaltstack
		epoll_create1 epoll_ctl epoll_wait epoll_pwait epoll_pwait2 eventfd2
		setitimer timer_create timer_settime timer_delete`)
	noExec := []rule{on(allow, masked(2, unix.PROT_EXEC, 0)), on(kill, masked(2, unix.PROT_EXEC, unix.PROT_EXEC))}
	p["mmap"], p["mprotect"] = noExec, noExec
	// From MADV_HWPOISON up, CAP_SYS_ADMIN could take the machine's memory offline.
	p["madvise"] = []rule{on(allow, below(2, unix.MADV_HWPOISON))}
	p["prctl"] = []rule{on(allow, is(0, unix.PR_SET_VMA))}
	p["arch_prctl"] = []rule{on(allow, is(0, 0x1002))} // ARCH_SET_FS, for a new thread
	self := []rule{on(allow, is(0, ownPID)), on(kill, isNot(0, ownPID))}
	p["kill"], p["tgkill"] = self, self

	const thread = unix.CLONE_THREAD | unix.CLONE_VM | unix.CLONE_SIGHAND | unix.CLONE_FS | unix.CLONE_FILES
	// musl still passes CLONE_DETACHED, which the kernel ignores.
	const optional = unix.CLONE_DETACHED | unix.CLONE_SYSVSEM | unix.CLONE_SETTLS | unix.CLONE_PARENT_SETTID | unix.CLONE_CHILD_CLEARTID
	p["clone"] = []rule{on(allow, masked(0, 0xffffffff&^optional, thread)), on(kill, masked(0, unix.CLONE_THREAD, 0))}
}

// allowOpens lets openat through for the flags that ok accepts. Access mode 3
// asks Landlock for no right, yet gives a descriptor that fchmod takes; and
// below ABI 3, O_RDONLY|O_TRUNC empties a file with the right to read.
func allowOpens(p policy, ok func(flags uint64) bool) {
	const bits = unix.O_ACCMODE | unix.O_CREAT | unix.O_EXCL | unix.O_TRUNC | tmpfile
	p["openat"] = byFlags(2, bits, func(flags uint64) seccomp.ScmpAction {
		mode := flags & unix.O_ACCMODE
		if mode == unix.O_ACCMODE || mode == unix.O_RDONLY && flags&unix.O_TRUNC != 0 || !ok(flags) {
			return eacces
		}
		return allow
	})
}

func onlyReads(flags uint64) bool { return flags&^unix.O_EXCL == unix.O_RDONLY }

func read() policy {
	p := stdio()
	p.set(allow, `newfstatat getdents64 readlinkat fgetxattr flistxattr fstatfs faccessat faccessat2`)
	allowOpens(p, onlyReads)
	return p
}

func readRemove() policy {
	p := read()
	p.set(allow, `unlinkat`)
	return p
}

func create() policy {
	p := read()
	p.set(allow, `pwrite64 mkdirat symlinkat linkat fchmod fchown fsetxattr fremovexattr
		ftruncate fallocate fsync fdatasync copy_file_range sendfile umask`)
	allowOpens(p, func(flags uint64) bool {
		const exclusive = unix.O_CREAT | unix.O_EXCL
		isNew := flags&tmpfile != 0 || flags&exclusive == exclusive
		return onlyReads(flags) || isNew && flags&unix.O_TRUNC == 0
	})
	p["mknodat"] = byFlags(2, unix.S_IFMT, func(kind uint64) seccomp.ScmpAction {
		if kind == 0 || kind == unix.S_IFREG || kind == unix.S_IFIFO || kind == unix.S_IFSOCK {
			return allow
		}
		return eperm
	})
	p["utimensat"] = []rule{on(allow, is(1, 0), is(3, 0)), on(eperm, isNot(1, 0))}
	p["ioctl"] = append(p["ioctl"], on(allow, is(1, unix.FICLONE)), on(allow, is(1, unix.FICLONERANGE)))
	return p
}

func write() policy {
	p := create()
	p.set(allow, `unlinkat renameat`)
	allowOpens(p, func(uint64) bool { return true })
	// A whiteout is a device node.
	p["renameat2"] = []rule{
		on(allow, masked(4, unix.RENAME_WHITEOUT, 0)),
		on(eperm, masked(4, unix.RENAME_WHITEOUT, unix.RENAME_WHITEOUT)),
	}
	return p
}
