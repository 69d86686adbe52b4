package probe

import (
	"runtime/debug"

	"golang.org/x/sys/unix"
)

func otherABIAttempts() []Attempt {
	return []Attempt{
		// Most kernels lack x32, so any return at all counts as passing the filter.
		{What: "call through the x32 ABI", Layer: Seccomp, Unreliable: true, Run: func(Target) error {
			const x32 = 0x40000000
			_, _, errno := unix.RawSyscall(x32|unix.SYS_GETPID, 0, 0, 0)
			return reached(asError(errno), unix.ENOSYS)
		}},
		{What: "call through the i386 ABI", Layer: Seccomp, Unreliable: true, Run: func(Target) (err error) {
			defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
			defer func() {
				if recover() != nil { // a kernel without that ABI faults
					err = ErrNotTried
				}
			}()
			if pid := getpid386(); pid < 0 {
				return unix.Errno(-pid)
			}
			return nil
		}},
	}
}

func getpid386() int32
