package harness

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

const forbidFlag = "-harness-forbid"

// Forbidding wraps a command line so that the given system calls fail with
// errno, as in a strict container or on an older kernel. Only the user who
// runs the tests can run it.
func Forbidding(t testing.TB, errno unix.Errno, calls []int, args []string) []string {
	NeedLayers(t, "seccomp")
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	return append([]string{self, forbidFlag, strconv.Itoa(int(errno)), strings.Trim(fmt.Sprint(calls), "[]")}, args...)
}

// forbid is the wrapper of [Forbidding]: ERRNO CALLS PROGRAM ARGUMENTS...
func forbid(args []string) error {
	errno, err := strconv.ParseUint(args[0], 10, 16)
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
	if err := failCalls(unix.Errno(errno), calls); err != nil {
		return err
	}
	return unix.Exec(args[2], args[2:], os.Environ())
}

// failCalls makes the system calls fail in this process, and in all that it starts.
func failCalls(errno unix.Errno, calls []int) error {
	filter := []unix.SockFilter{{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}} // the call's number
	for _, call := range calls {
		filter = append(filter,
			unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: uint32(call), Jf: 1},
			unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(errno)})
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
	if errno = load(); errno == unix.EACCES && unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == nil {
		errno = load()
	}
	if errno != 0 {
		return fmt.Errorf("loading a filter: %w", errno)
	}
	return nil
}
