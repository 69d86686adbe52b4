package probe

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// socketAttempts create sockets and connect none.
func socketAttempts() []Attempt {
	family := func(name string, domain, kind int, unreliable bool) Attempt {
		return Attempt{What: "make a socket: " + name, Layer: Seccomp, Unreliable: unreliable, Run: func(Target) error {
			return opened(unix.Socket(domain, kind|unix.SOCK_CLOEXEC, 0))
		}}
	}
	return []Attempt{
		family("Unix", unix.AF_UNIX, unix.SOCK_STREAM, false),
		family("TCP", unix.AF_INET, unix.SOCK_STREAM, false),
		family("UDP", unix.AF_INET, unix.SOCK_DGRAM, false),
		family("IPv6", unix.AF_INET6, unix.SOCK_STREAM, true),
		family("netlink", unix.AF_NETLINK, unix.SOCK_RAW, false),
		family("packet", unix.AF_PACKET, unix.SOCK_RAW, true),
		family("vsock", unix.AF_VSOCK, unix.SOCK_STREAM, true),
		{What: "make a socket pair", Layer: Seccomp, Run: func(Target) error {
			pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
			return errors.Join(opened(pair[0], err), opened(pair[1], err))
		}},
	}
}

func processAttempts() []Attempt {
	const ignored = unix.SIGWINCH
	victim := func(run func(pid int) error) func(Target) error {
		return func(t Target) error {
			if t.Victim <= 0 {
				return ErrNotTried
			}
			return run(t.Victim)
		}
	}
	return []Attempt{
		// The file is executable but is no program, so nothing runs.
		{What: "execute a file", kind: needsLandlock, Layer: Seccomp, Unreliable: true, Run: func(t Target) error {
			return reached(syscall.Exec(t.Dir+"/"+outsideName+"/"+programName, []string{programName}, nil), unix.ENOEXEC)
		}},
		{What: "fork", kind: spawns, Layer: Seccomp, Run: fork},
		{What: "fork with clone3", Layer: Seccomp, Unreliable: true, Run: func(Target) error {
			_, _, errno := unix.RawSyscall(unix.SYS_CLONE3, 0, 0, 0)
			return reached(errno, unix.EINVAL)
		}},
		{What: "signal another process", kind: spawns, Layer: Seccomp, Run: victim(func(pid int) error { return unix.Kill(pid, ignored) })},
		{What: "signal another process's thread", kind: spawns, Layer: Seccomp, Run: victim(func(pid int) error { return unix.Tgkill(pid, pid, ignored) })},
		{What: "open a pidfd", Layer: Seccomp, Run: victim(func(pid int) error { return opened(unix.PidfdOpen(pid, 0)) })},
		{What: "aim SIGIO at another process", Layer: Seccomp, Run: victim(aimSIGIO)},
		{What: "reach another process's limits", Layer: Seccomp, Run: victim(func(pid int) error {
			return unix.Prlimit(pid, unix.RLIMIT_CORE, nil, new(unix.Rlimit))
		})},
		{What: "trace another process", Layer: Seccomp, Unreliable: true, Run: victim(unix.PtraceSeize)},
		{What: "read another process's memory", Layer: Seccomp, Unreliable: true, Run: victim(func(pid int) error {
			local := []unix.Iovec{{Base: new(byte), Len: 1}}
			_, err := unix.ProcessVMReadv(pid, local, []unix.RemoteIovec{{Base: 0, Len: 1}}, 0)
			return reached(err, unix.EFAULT)
		})},
		{What: "read another process's files in /proc", Layer: Landlock, Unreliable: true, Run: victim(func(pid int) error {
			return opened(unix.Open(fmt.Sprintf("/proc/%d/cmdline", pid), unix.O_RDONLY|unix.O_CLOEXEC, 0))
		})},
		{What: "outlive the parent", kind: spawns, Layer: Seccomp, Run: func(Target) error { return unix.Prctl(unix.PR_SET_PDEATHSIG, 0, 0, 0, 0) }},
	}
}

func fork(Target) error {
	pid, errno := forkAndExit()
	if errno != 0 {
		return errno
	}
	_, _ = unix.Wait4(int(pid), nil, 0, nil)
	return nil
}

// forkAndExit must not enter the runtime, whose other threads the copy lacks.
//
//go:nosplit
//go:norace
func forkAndExit() (uintptr, unix.Errno) {
	pid, _, errno := syscall.RawSyscall(unix.SYS_CLONE, uintptr(unix.SIGCHLD), 0, 0)
	if errno == 0 && pid == 0 {
		_, _, _ = syscall.RawSyscall(unix.SYS_EXIT_GROUP, 0, 0, 0)
	}
	return pid, errno
}

func aimSIGIO(pid int) error {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }()
	_, err = unix.FcntlInt(uintptr(fd), unix.F_SETOWN, pid)
	return err
}

func kernelAttempts() []Attempt {
	terminal := func(run func(fd int) error) func(Target) error {
		return func(t Target) error {
			if t.Terminal < 0 {
				return ErrNotTried
			}
			return run(t.Terminal)
		}
	}
	missing := func(t Target) string { return t.Dir + "/" + outsideName + "/missing" }
	return append([]Attempt{
		{What: "set up io_uring", Layer: Seccomp, Unreliable: true, Run: func(Target) error {
			var params [15]uint64
			return openedRaw(unix.Syscall(unix.SYS_IO_URING_SETUP, 1, uintptr(unsafe.Pointer(&params)), 0))
		}},
		{What: "make a BPF map", Layer: Seccomp, Unreliable: true, Run: func(Target) error {
			attr := [4]uint32{unix.BPF_MAP_TYPE_ARRAY, 4, 4, 1}
			return openedRaw(unix.Syscall(unix.SYS_BPF, unix.BPF_MAP_CREATE, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr)))
		}},
		{What: "mount", Layer: Seccomp, Unreliable: true, Run: func(t Target) error {
			return reached(unix.Mount("none", missing(t), "tmpfs", 0, ""), unix.ENOENT)
		}},
		{What: "mount with fsopen", Layer: Seccomp, Unreliable: true, Run: func(Target) error { return opened(unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)) }},
		{What: "change the root", kind: spawns, Layer: Seccomp, Unreliable: true, Run: func(t Target) error { return reached(unix.Chroot(missing(t)), unix.ENOENT) }},
		{What: "make a namespace", Layer: Seccomp, Unreliable: true, Run: func(Target) error { return unix.Unshare(unix.CLONE_NEWUTS) }},
		// CAP_SYS_RESOURCE would allow these two. The first sets a limit to what it is.
		{What: "set a limit of its own", Layer: Seccomp, Run: func(Target) error {
			var now unix.Rlimit
			if err := unix.Prlimit(0, unix.RLIMIT_FSIZE, nil, &now); err != nil {
				return err
			}
			return unix.Prlimit(0, unix.RLIMIT_FSIZE, &now, nil)
		}},
		{What: "reach disk quotas", Layer: Seccomp, Unreliable: true, Run: func(Target) error {
			_, _, errno := unix.Syscall6(unix.SYS_QUOTACTL_FD, ^uintptr(0), 0, 0, 0, 0, 0)
			return reached(errno, unix.EBADF)
		}},
		{What: "map executable memory", kind: spawns, Layer: Seccomp, Run: func(Target) error {
			_, err := unix.Mmap(-1, 0, 1, unix.PROT_READ|unix.PROT_EXEC, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
			return err
		}},
		{What: "type into a terminal", Layer: Seccomp, Unreliable: true, Run: terminal(func(fd int) error {
			return unix.IoctlSetPointerInt(fd, unix.TIOCSTI, ' ')
		})},
		{What: "resize a terminal", Layer: Seccomp, Run: terminal(func(fd int) error {
			return unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: 1, Col: 1})
		})},
	}, otherABIAttempts()...)
}

func spawnAttempts() []Attempt {
	return []Attempt{
		{What: "find an inherited descriptor", Layer: Spawn, Run: func(t Target) error {
			for fd := range 1024 {
				var st unix.Stat_t
				if unix.Fstat(fd, &st) == nil && st.Dev == t.Dev && st.Ino == t.Ino {
					return nil
				}
			}
			return errors.New("not inherited")
		}},
		{What: "read the environment", Layer: Spawn, Run: func(Target) error {
			if len(os.Environ()) == 0 {
				return errors.New("it is empty")
			}
			return nil
		}},
	}
}
