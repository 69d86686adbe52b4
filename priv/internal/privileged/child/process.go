package child

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/sys"
	"gorsync/priv/internal/privileged/outer"
)

// A Process is a running child.
type Process struct {
	Name string
	Conn *control.Conn
	PID  int

	stderr  *os.File
	cpus    *unix.CPUSet // that it is to run on, if it was started on fewer
	starved error        // what its crash report came to, if a limit was the cause
	mu      sync.Mutex
	reaped  bool
}

// maxCrashReport bounds what a child can put on the terminal past the monitor's own messages.
const maxCrashReport = 256 << 10

// Stderr calls line for each line that the child writes there, until it ends. If that
// is the Go runtime's dump for want of threads or memory, a later Wait names the limit instead.
func (p *Process) Stderr(line func(string)) {
	defer p.stderr.Close()
	for lines := bufio.NewScanner(io.LimitReader(p.stderr, maxCrashReport)); lines.Scan(); {
		if p.starved == nil {
			p.starved = p.starvation(lines.Text())
		}
		if p.starved == nil {
			line(lines.Text())
		}
	}
}

func (p *Process) starvation(line string) error {
	if !strings.HasPrefix(line, "runtime") && !strings.HasPrefix(line, "fatal error: ") {
		return nil
	}
	says := func(words string) bool { return strings.Contains(line, words) }
	switch {
	case says("failed to create new OS thread"), says("pthread_create failed"):
		return outer.OutOfTasks(p.Name + " cannot go on")
	case says("out of memory"), says("cannot allocate memory"), says("failed to reserve"):
		return outer.OutOfMemory(p.Name + " cannot go on")
	}
	return nil
}

// Kill ends the child at once.
func (p *Process) Kill() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.reaped {
		_ = unix.Kill(p.PID, unix.SIGKILL) // it may have ended already
	}
}

// ErrFilter is in the error of a child that broke its pledge.
var ErrFilter = errors.New("killed for a system call that its seccomp filter forbids")

// AwaitEnd waits for a child without reaping it, which keeps its id from being reused while a signal may still be aimed at it.
func AwaitEnd(pid int) {
	_ = sys.Retry(func() error { // whoever reaps it meets any other error too
		return unix.Waitid(unix.P_PID, pid, new(unix.Siginfo), unix.WEXITED|unix.WNOWAIT, nil)
	})
}

// Wait waits for the child. It returns nil if that exited with 0, and else the failure to report.
// It must not run beside Stderr.
func (p *Process) Wait() error {
	AwaitEnd(p.PID)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.reaped = true
	var status unix.WaitStatus
	if _, err := unix.Wait4(p.PID, &status, 0, nil); err != nil {
		return exit.Errorf(exit.Wait, "waiting for %s: %w", p.Name, err)
	}
	switch {
	case p.starved != nil:
		return p.starved
	case status.Exited() && status.ExitStatus() == 0:
		return nil
	case status.Exited():
		return exit.Errorf(exit.Crashed, "%s ended with status %d", p.Name, status.ExitStatus())
	case status.Signal() == unix.SIGINT || status.Signal() == unix.SIGTERM || status.Signal() == unix.SIGHUP:
		return &exit.Error{Code: exit.Signal}
	case status.Signal() == unix.SIGSYS:
		err := exit.Errorf(exit.Crashed, "%s was %w", p.Name, ErrFilter)
		if outer.Filtered() {
			err.Hint = "gorsync itself was started under a filter, which may be the one; docs/compatibility.md lists the calls that it needs"
		}
		return err
	}
	code := exit.Terminated
	if status.CoreDump() || status.Signal() == unix.SIGSEGV || status.Signal() == unix.SIGBUS {
		code = exit.Crashed
	}
	return &exit.Error{Code: code, Err: fmt.Errorf("%s was killed by %s", p.Name, unix.SignalName(status.Signal()))}
}
