package harness

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/testtool"
)

// grace is how long a process may outlive the command that started it.
const grace = 10 * time.Second

// Children returns the running children of the given processes.
func Children(parents ...int) []int {
	return slices.DeleteFunc(testtool.PIDs(), func(pid int) bool {
		p := testtool.Inspect(pid)
		return !p.Alive || !slices.Contains(parents, p.Parent)
	})
}

// Family returns the running processes of the command's session and their
// descendants, oldest generation first.
func (p *Process) Family() []int {
	family := slices.DeleteFunc(testtool.PIDs(), func(pid int) bool {
		if sid, err := unix.Getsid(pid); err != nil || sid != p.Pid {
			return true
		}
		alive := testtool.Inspect(pid).Alive
		if !alive && pid != p.Pid {
			_, _ = unix.Wait4(pid, nil, unix.WNOHANG, nil) // reaps it if we adopted it
		}
		return !alive
	})
	for next := family; len(next) > 0; family = append(family, next...) {
		next = slices.DeleteFunc(Children(next...), func(pid int) bool { return slices.Contains(family, pid) })
	}
	return family
}

// awaitNone waits for list to come back empty. Failing that, it kills the
// processes and describes them.
func awaitNone(list func() []int) string {
	pids := list()
	for deadline := time.Now().Add(grace); len(pids) > 0 && time.Now().Before(deadline); pids = list() {
		time.Sleep(25 * time.Millisecond)
	}
	var left []string
	for _, pid := range pids {
		args, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
		left = append(left, fmt.Sprintf("%d %q", pid, strings.ReplaceAll(string(args), "\x00", " ")))
		_ = unix.Kill(pid, unix.SIGKILL) // it may have just ended
	}
	return strings.Join(left, ", ")
}
