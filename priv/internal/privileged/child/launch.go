package child

import (
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"gorsync/priv/internal/privileged/outer"
)

// timerSlack, in nanoseconds, spares a child most of the wake-ups of the Go runtime's 20 µs polling.
const timerSlack = 1_000_000

// launch starts this program under name. The child inherits from this thread a wide timer slack,
// and a single processor, for which the Go runtime sets up far less. If it has that, launch returns the
// processors that it is to get back. Whatever the kernel refuses here only makes the child start slower.
func launch(name string, attr *syscall.ProcAttr) (pid int, cpus *unix.CPUSet, err error) {
	onLauncher()(func() { pid, cpus, err = launchHere(name, attr) })
	return pid, cpus, err
}

// onLauncher returns what runs a function on the thread that starts children.
//
// A child of root's is to have an empty bounding set. To empty its own, it would stop all its threads
// once for each capability, which takes 5 ms. So it inherits one from a thread that starts nothing else.
var onLauncher = sync.OnceValue(func() func(func()) {
	// The kernel refuses to run a program with capabilities of its own outside the bounding set.
	if size, _ := unix.Getxattr(Self(), "security.capability", nil); size > 0 || unix.Geteuid() != 0 {
		return func(f func()) { f() }
	}
	work, done := make(chan func()), make(chan struct{})
	go func() {
		runtime.LockOSThread() // for good: the thread's end would kill the children
		emptyBoundingSet()
		for f := range work {
			f()
			done <- struct{}{}
		}
	}()
	return func(f func()) {
		work <- f
		<-done
	}
})

// emptyBoundingSet has this thread pass its capabilities on by the inheritable set instead.
// Where that is not allowed it changes nothing, and the child does the work.
func emptyBoundingSet() {
	header, sets := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
	if unix.Capget(&header, &sets[0]) != nil || sets[0].Effective&(1<<unix.CAP_SETPCAP) == 0 {
		return
	}
	for i := range sets {
		sets[i].Inheritable = sets[i].Permitted
	}
	err := unix.Capset(&header, &sets[0])
	for n := uintptr(0); err == nil; n++ {
		err = unix.Prctl(unix.PR_CAPBSET_DROP, n, 0, 0, 0) // until past the kernel's last
	}
}

func launchHere(name string, attr *syscall.ProcAttr) (pid int, cpus *unix.CPUSet, err error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if own, err := unix.PrctlRetInt(unix.PR_GET_TIMERSLACK, 0, 0, 0, 0); err == nil && own < timerSlack {
		_ = unix.Prctl(unix.PR_SET_TIMERSLACK, timerSlack, 0, 0, 0)
		defer unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(own), 0, 0, 0) //nolint:errcheck // as above
	}
	if own := new(unix.CPUSet); unix.SchedGetaffinity(0, own) == nil && own.Count() > 1 && !outer.Kills(outer.Affinity) && unix.SchedSetaffinity(0, nextCPU(own)) == nil {
		cpus = own
		defer unix.SchedSetaffinity(0, own) //nolint:errcheck // the thread has just had these
	}
	pid, err = syscall.ForkExec(Self(), []string{name}, attr)
	return pid, cpus, err
}

var (
	launched atomic.Int32
	firstCPU = sync.OnceValue(func() int {
		var cpu uint32
		_, _, _ = unix.RawSyscall(unix.SYS_GETCPU, uintptr(unsafe.Pointer(&cpu)), 0, 0) // if it fails, any will do
		return int(cpu)
	})
)

// nextCPU takes the processors of allowed in turn, from the one that the kernel chose for the monitor.
func nextCPU(allowed *unix.CPUSet) *unix.CPUSet {
	const most = 8 * int(unsafe.Sizeof(*allowed))
	cpu, one := firstCPU(), new(unix.CPUSet)
	for skip := int(launched.Add(1)-1) % allowed.Count(); !allowed.IsSet(cpu) || skip > 0; cpu = (cpu + 1) % most {
		if allowed.IsSet(cpu) {
			skip--
		}
	}
	one.Set(cpu)
	return one
}
