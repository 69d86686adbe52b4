// Package heap keeps the heap in huge pages, on machines where page faults are dear.
//
// A short run touches some 150 pages of heap in each process, and a long one thousands. That is
// nothing on real hardware, but a tenth of the run under a hypervisor that shadows page tables.
// A huge page can make the kernel compact memory first, so none is asked for elsewhere.
//
// The first one is asked for in an initialiser, so as to come before those of the libraries.
// For the same reason the package imports nothing that allocates much.
package heap

import (
	"runtime"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"
)

const (
	page     = 4 << 10
	hugePage = 2 << 20
	// large is a size that the runtime gives whole pages, which it does not touch.
	large = 40 << 10
	// cached is how much the runtime may hold ready for a processor.
	cached = 512 << 10
	// dear is several times what a fault takes with page tables in hardware.
	dear = 3 * time.Microsecond
)

var (
	latest []byte  // keeps each allocation off the stack
	start  uintptr // of the first huge page, if there is one
	// passed is the rest of the huge page that the heap began in. That has small pages already, so it stays unused.
	passed  []byte
	widened atomic.Bool
)

// take allocates n bytes, and returns where they start.
func take(n uintptr) uintptr {
	latest = make([]byte, n)
	return uintptr(unsafe.Pointer(&latest[0]))
}

func advise(end uintptr) {
	_, _, _ = syscall.RawSyscall(syscall.SYS_MADVISE, start, end-start, syscall.MADV_HUGEPAGE) // only speed depends on it
}

func init() {
	const getTHPDisable = 42
	if off, _, _ := syscall.RawSyscall(syscall.SYS_PRCTL, getTHPDisable, 0, 0); off != 0 {
		return
	}
	end := take(large) + large
	if faultsAreDear(latest) {
		start = (end + hugePage - 1) &^ (hugePage - 1)
		take(start - end + large)
		passed = latest
		advise(start + hugePage)
		for range cached / large {
			if take(large) >= start {
				break
			}
		}
	}
	latest = nil
}

// Widen asks for huge pages for as much heap as a long run uses. The runtime maps its heap piece by
// piece, and advice holds only for what is mapped, so that much is allocated and then collected.
// Only the first call does anything.
func Widen() {
	const size = 16 << 20
	if passed != nil && !widened.Swap(true) {
		advise(max(take(size)+size, start))
		latest = nil
		runtime.GC()
	}
}

func faultsAreDear(fresh []byte) bool {
	for i := range 3 {
		began := time.Now()
		if fresh[i*page] = 1; time.Since(began) < dear {
			return false
		}
	}
	return true
}
