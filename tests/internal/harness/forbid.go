package harness

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unsafe"

	"github.com/landlock-lsm/go-landlock/landlock"
	"golang.org/x/sys/unix"
)

const (
	forbidFlag   = "-harness-forbid"
	landlockFlag = "-harness-landlock"
)

// wrapped leads args with the tests' own program, which only the user who runs the tests can run.
func wrapped(t testing.TB, own, args []string) []string {
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	return slices.Concat([]string{self}, own, args)
}

// Forbidding wraps a command line so that the given system calls fail with
// errno, as in a strict container or on an older kernel.
func Forbidding(t testing.TB, errno unix.Errno, calls []int, args []string) []string {
	return filtered(t, unix.SECCOMP_RET_ERRNO|uint32(errno), calls, args)
}

// Killing wraps a command line so that the given system calls kill the process, as a unit's SystemCallFilter= does.
func Killing(t testing.TB, calls []int, args []string) []string {
	return filtered(t, unix.SECCOMP_RET_KILL_PROCESS, calls, args)
}

func filtered(t testing.TB, action uint32, calls []int, args []string) []string {
	NeedLayers(t, "seccomp")
	return wrapped(t, []string{forbidFlag, fmt.Sprint(action), strings.Trim(fmt.Sprint(calls), "[]")}, args)
}

// Landlocked wraps a command line in that many Landlock rulesets, which let it write only in its working directory.
func Landlocked(t testing.TB, layers int, args []string) []string {
	NeedLayers(t, "landlock")
	return wrapped(t, []string{landlockFlag, fmt.Sprint(layers)}, args)
}

// underLandlock is the wrapper of [Landlocked]: LAYERS PROGRAM ARGUMENTS...
func underLandlock(args []string) error {
	layers, err := strconv.Atoi(args[0])
	for i := 0; i < layers && err == nil; i++ {
		err = WriteOnlyIn(".")
	}
	if err != nil {
		return err
	}
	return unix.Exec(args[1], args[1:], os.Environ())
}

// WriteOnlyIn confines this process, and all that it starts, to reading everything and writing in dir.
func WriteOnlyIn(dir string) error {
	return landlock.V2.RestrictPaths(landlock.RODirs("/"), landlock.RWFiles(os.DevNull), landlock.RWDirs(dir).WithRefer())
}

// forbid is the wrapper of [Forbidding] and [Killing]: ACTION CALLS PROGRAM ARGUMENTS...
func forbid(args []string) error {
	action, err := strconv.ParseUint(args[0], 10, 32)
	if err != nil {
		return err
	}
	var calls []int
	for call := range strings.FieldsSeq(args[1]) {
		number, err := strconv.Atoi(call)
		if err != nil {
			return err
		}
		calls = append(calls, number)
	}
	if err := FilterCalls(uint32(action), calls); err != nil {
		return err
	}
	return unix.Exec(args[2], args[2:], os.Environ())
}

// FilterCalls answers the system calls with a seccomp action, in this process and in all that it starts.
func FilterCalls(action uint32, calls []int) error {
	if err := unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{}); err != nil {
		return err
	}
	filter := []unix.SockFilter{{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}} // the call's number
	for _, call := range calls {
		filter = append(filter,
			unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: uint32(call), Jf: 1},
			unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: action})
	}
	filter = append(filter, unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW})
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	load := func() unix.Errno {
		_, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_TSYNC, uintptr(unsafe.Pointer(&program)))
		return errno
	}

	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	// Root needs no promise to gain no privileges, and so sudo keeps working.
	errno := load()
	if errno == unix.EACCES && unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == nil {
		errno = load()
	}
	if errno != 0 {
		return fmt.Errorf("loading a filter: %w", errno)
	}
	return nil
}

// OutsideSystemService holds the calls of both architectures that systemd 252 leaves
// out of @system-service, but for SandboxCalls, which it leaves out too.
var OutsideSystemService = []int{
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

// SandboxCalls are those by which a process confines itself.
var SandboxCalls = []int{unix.SYS_SECCOMP, unix.SYS_LANDLOCK_CREATE_RULESET, unix.SYS_LANDLOCK_ADD_RULE, unix.SYS_LANDLOCK_RESTRICT_SELF}

// InContainer leads a command line that gets only the capabilities which Docker leaves to root by default.
const InContainer = "setpriv --bounding-set=-all,+chown,+dac_override,+fowner,+fsetid,+kill,+setgid,+setuid,+setpcap," +
	"+net_bind_service,+net_raw,+sys_chroot,+mknod,+audit_write,+setfcap"
