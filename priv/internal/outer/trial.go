package outer

import (
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"gorsync/internal/sys"
)

// trial has a copy of this process make calls, with arguments that none accepts. Given a Landlock ruleset,
// the copy then applies it until the kernel refuses, and exits with the number of times that it could.
// If no process can be made, the status is that of a plain exit: the next start then reports the cause.
func trial(calls []uintptr, ruleset int) (status unix.WaitStatus) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var all, before unix.Sigset_t
	all.Val[0] = ^all.Val[0]
	if unix.PthreadSigmask(unix.SIG_SETMASK, &all, &before) != nil {
		return 0
	}
	pid, errno := forkAndTry(unsafe.SliceData(calls), uintptr(len(calls)), ruleset)
	_ = unix.PthreadSigmask(unix.SIG_SETMASK, &before, nil) // it has just worked
	if errno == 0 {
		_ = sys.Retry(func() error { _, err := unix.Wait4(int(pid), &status, 0, nil); return err })
	}
	return status
}

// forkAndTry returns only in the parent. The copy has no Go runtime behind it, so it
// must take no signal, grow no stack and call nothing but the kernel.
//
//go:nosplit
//go:norace
//go:nocheckptr
func forkAndTry(calls *uintptr, count uintptr, ruleset int) (pid uintptr, errno syscall.Errno) {
	const bad = ^uintptr(0)
	if pid, _, errno = syscall.RawSyscall6(unix.SYS_CLONE, uintptr(unix.SIGCHLD), 0, 0, 0, 0, 0); pid != 0 || errno != 0 {
		return pid, errno
	}
	_, _, _ = syscall.RawSyscall6(unix.SYS_PRCTL, unix.PR_SET_DUMPABLE, 0, 0, 0, 0, 0) // its death is to leave no core
	for i := range count {
		_, _, _ = syscall.RawSyscall6(*(*uintptr)(unsafe.Add(unsafe.Pointer(calls), i*unsafe.Sizeof(i))), bad, bad, bad, bad, bad, bad)
	}
	var layers uintptr
	for ruleset >= 0 && layers < MaxLayers {
		if _, _, errno = syscall.RawSyscall6(unix.SYS_LANDLOCK_RESTRICT_SELF, uintptr(ruleset), 0, 0, 0, 0, 0); errno != 0 {
			break
		}
		layers++
	}
	for {
		_, _, _ = syscall.RawSyscall6(unix.SYS_EXIT_GROUP, layers, 0, 0, 0, 0, 0)
	}
}
