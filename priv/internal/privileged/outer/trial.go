package outer

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"gorsync/internal/sys"
)

// trial has a copy of this process make calls, with arguments that none accepts. Given a Landlock ruleset,
// the copy then applies it until the kernel refuses, and exits with the number of times that it could.
// If no process can be made, it is as if nothing stood in the way: the next start then reports the cause.
func trial(calls []uintptr, ruleset int) unix.WaitStatus {
	pid, err := startTrial(calls, ruleset)
	if err != nil {
		return MaxLayers << 8
	}
	return reap(pid)
}

// canStart reports whether there is room for that many more tasks.
func canStart(tasks int) bool {
	for range tasks {
		pid, err := startTrial(nil, -1)
		if err != nil {
			return err != unix.EAGAIN
		}
		defer reap(pid) // until then it counts
	}
	return true
}

func startTrial(calls []uintptr, ruleset int) (int, error) {
	var all, before unix.Sigset_t
	all.Val[0] = ^all.Val[0]
	pid, errno := forkAndTry(&all, &before, unsafe.SliceData(calls), uintptr(len(calls)), ruleset)
	if errno != 0 {
		return 0, errno
	}
	return int(pid), nil
}

func reap(pid int) (status unix.WaitStatus) {
	_ = sys.Retry(func() error { _, err := unix.Wait4(pid, &status, 0, nil); return err }) // it is this process's child
	return status
}

// forkAndTry returns only in the parent. The copy has no Go runtime behind it, so it
// must take no signal, grow no stack and call nothing but the kernel. With all signals
// blocked, the goroutine stays on its thread without a lock, which would cost a thread.
//
//go:nosplit
//go:norace
//go:nocheckptr
func forkAndTry(all, before *unix.Sigset_t, calls *uintptr, count uintptr, ruleset int) (pid uintptr, errno syscall.Errno) {
	const bad = ^uintptr(0)
	const maskSize = 8
	_, _, _ = syscall.RawSyscall6(unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, uintptr(unsafe.Pointer(all)), uintptr(unsafe.Pointer(before)), maskSize, 0, 0)
	if pid, _, errno = syscall.RawSyscall6(unix.SYS_CLONE, uintptr(unix.SIGCHLD), 0, 0, 0, 0, 0); pid != 0 || errno != 0 {
		_, _, _ = syscall.RawSyscall6(unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, uintptr(unsafe.Pointer(before)), 0, maskSize, 0, 0)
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
