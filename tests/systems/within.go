package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"unsafe"

	"github.com/landlock-lsm/go-landlock/landlock"
	"golang.org/x/sys/unix"
)

// within runs a command in the named surroundings. It returns only with an error.
func within(kind string, args []string) error {
	runtime.LockOSThread()
	program, err := exec.LookPath(args[0])
	if err != nil {
		return err
	}
	switch kind {
	case "no-proc":
		err = hideProc()
	case "landlock":
		err = landlock.V2.RestrictPaths(landlock.RODirs("/"), landlock.RWFiles(os.DevNull), landlock.RWDirs(tree()).WithRefer())
	case "seccomp":
		err = killOn(outsideSystemService)
	case "seccomp-strict":
		err = killOn(slices.Concat(outsideSystemService, sandboxCalls))
	case "own-tasks":
		return runCountedApart(program, args)
	default:
		err = errors.New("no such surroundings")
	}
	if err != nil {
		return fmt.Errorf("%s: %w", kind, err)
	}
	return unix.Exec(program, args, os.Environ())
}

// tree returns the directory of the test's tree, in which the harness puts HOME.
func tree() string { return filepath.Dir(os.Getenv("HOME")) }

func hideProc() error {
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return err
	}
	err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "")
	if err != nil {
		return err
	}
	for err == nil { // one /proc may lie over another
		err = unix.Unmount("/proc", unix.MNT_DETACH)
	}
	if errors.Is(err, unix.EINVAL) {
		return nil
	}
	return err
}

// runCountedApart runs a command in a user namespace in which every id means what it does outside.
// The kernel counts a user's tasks by namespace, so cases that run at once do not share a limit.
func runCountedApart(program string, args []string) error {
	all := []syscall.SysProcIDMap{{Size: 1<<31 - 1}}
	process, err := os.StartProcess(program, args, &os.ProcAttr{
		Files: []*os.File{os.Stdin, os.Stdout, os.Stderr},
		Sys:   &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWUSER, UidMappings: all, GidMappings: all, GidMappingsEnableSetgroups: true},
	})
	if err != nil {
		return err
	}
	state, err := process.Wait()
	if err != nil {
		return err
	}
	if !state.Exited() {
		return errors.New(state.String())
	}
	os.Exit(state.ExitCode())
	return nil
}

// outsideSystemService holds the calls of both architectures that systemd 252 leaves
// out of @system-service, but for sandboxCalls, which it leaves out too.
var outsideSystemService = []uint32{
	unix.SYS_ACCT, unix.SYS_ADJTIMEX, unix.SYS_BPF, unix.SYS_CACHESTAT, unix.SYS_CHROOT, unix.SYS_CLOCK_ADJTIME,
	unix.SYS_CLOCK_SETTIME, unix.SYS_DELETE_MODULE, unix.SYS_FANOTIFY_INIT, unix.SYS_FANOTIFY_MARK, unix.SYS_FINIT_MODULE,
	unix.SYS_FSCONFIG, unix.SYS_FSMOUNT, unix.SYS_FSOPEN, unix.SYS_FSPICK, unix.SYS_GETXATTRAT, unix.SYS_INIT_MODULE,
	unix.SYS_KEXEC_FILE_LOAD, unix.SYS_KEXEC_LOAD, unix.SYS_LISTMOUNT, unix.SYS_LISTXATTRAT, unix.SYS_MEMFD_SECRET,
	unix.SYS_MINCORE, unix.SYS_MOUNT, unix.SYS_MOUNT_SETATTR, unix.SYS_MOVE_MOUNT, unix.SYS_MSEAL, unix.SYS_OPEN_BY_HANDLE_AT,
	unix.SYS_OPEN_TREE, unix.SYS_OPEN_TREE_ATTR, unix.SYS_PERF_EVENT_OPEN, unix.SYS_PIDFD_GETFD, unix.SYS_PIVOT_ROOT,
	unix.SYS_PKEY_ALLOC, unix.SYS_PKEY_FREE, unix.SYS_PKEY_MPROTECT, unix.SYS_PROCESS_MRELEASE, unix.SYS_PTRACE,
	unix.SYS_QUOTACTL, unix.SYS_QUOTACTL_FD, unix.SYS_REBOOT, unix.SYS_REMOVEXATTRAT, unix.SYS_SETDOMAINNAME,
	unix.SYS_SETHOSTNAME, unix.SYS_SETTIMEOFDAY, unix.SYS_SETXATTRAT, unix.SYS_STATMOUNT, unix.SYS_SWAPOFF, unix.SYS_SWAPON,
	unix.SYS_SYSLOG, unix.SYS_UMOUNT2, unix.SYS_VHANGUP,
}

var sandboxCalls = []uint32{unix.SYS_SECCOMP, unix.SYS_LANDLOCK_CREATE_RULESET, unix.SYS_LANDLOCK_ADD_RULE, unix.SYS_LANDLOCK_RESTRICT_SELF}

// killOn makes each of the calls kill the process, as a unit's SystemCallFilter= does.
func killOn(calls []uint32) error {
	filter := []unix.SockFilter{{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}} // the call's number
	for _, call := range calls {
		filter = append(filter,
			unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: call, Jf: 1},
			unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_KILL_PROCESS})
	}
	filter = append(filter, unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW})
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if err := errors.Join(unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{}), unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)); err != nil {
		return err
	}
	if _, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(&program))); errno != 0 {
		return errno
	}
	return nil
}
