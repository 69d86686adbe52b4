// Package child starts the confined processes and tells how they ended.
package child

import (
	"cmp"
	"errors"
	"os"
	"runtime"
	"strconv"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/stream"
	"gorsync/internal/sys"
	"gorsync/priv/internal/privileged/outer"
	"gorsync/sandbox"
)

// A Spec describes a child to start.
type Spec struct {
	Name    string
	Layers  Layers
	Ruleset *sandbox.Ruleset // nil for an empty one
	Pledge  sandbox.Pledge
	User    *sandbox.User
	Keep    sandbox.Caps
	// Standby, if not nil, is used in place of a new process, or else dismissed.
	Standby *Standby

	files []int
}

// Pass has the child inherit fd, and returns the number that it will have there. A negative fd stays as it is.
func (s *Spec) Pass(fd int) int {
	if fd < 0 {
		return fd
	}
	s.files = append(s.files, fd)
	return control.ChildFD + len(s.files)
}

// PassStream is Pass for one side of a stream.
func (s *Spec) PassStream(e stream.Ends) stream.Ends {
	return stream.Ends{Down: s.Pass(e.Down), Up: s.Pass(e.Up), Shared: s.Pass(e.Shared)}
}

// Start starts the child and has it confine itself. The caller then sends its
// setup. The child is killed if the calling thread ends, which a Go thread does
// only when a goroutine that locked it returns.
func (s *Spec) Start() (_ *Process, err error) {
	defer func() {
		if err != nil {
			what := "cannot start " + s.Name
			err = cmp.Or[error](outer.StartFailure(what, err), exit.Errorf(exit.CodeOf(err, exit.IPC), "%s: %w", what, err))
		}
	}()
	confine := control.Confine{Confinement: sandbox.Confinement{Ruleset: -1, Root: -1, User: s.User, Keep: s.Keep, Pledge: sandbox.NoPledge}}
	confine.Cores = runtime.GOMAXPROCS(0)
	c := &confine.Confinement
	rules := s.Ruleset
	if rules == nil {
		if rules, err = s.Layers.Ruleset(); err != nil {
			return nil, err
		}
	}
	if rules != nil {
		defer rules.Close()
		c.Ruleset = s.Pass(rules.Fd())
	}
	if s.Layers.Seccomp {
		c.Pledge = s.Pledge
	}
	c.Root = s.Pass(s.Layers.emptyRoot())
	if p := s.Standby.take(len(s.files)); p != nil {
		confine.Reserved, c.CPUs = reserved, p.cpus
		if p.Conn.Send(&confine, s.files...) == nil {
			return p, nil
		}
		p.dismiss()
		confine.Reserved = 0
	}
	p, err := fork(s.Name, s.files, 0)
	if err != nil {
		return nil, err
	}
	c.CPUs = p.cpus
	_ = p.Conn.Send(&confine) // if it has died already, Wait says how
	return p, nil
}

// fork starts a process that inherits fds, and holds the next spare numbers too.
func fork(name string, fds []int, spare int) (*Process, error) {
	pair, err := ipc.Pair()
	if err != nil {
		return nil, err
	}
	defer ipc.CloseAll(pair[1])
	conn, err := control.NewConn(pair[0], control.MaxFromChild)
	if err != nil {
		return nil, err
	}
	// All three standard descriptors are the writing end of a pipe, which carries only a crash report.
	stderr, w, err := os.Pipe()
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	defer w.Close()
	files := []uintptr{w.Fd(), w.Fd(), w.Fd(), uintptr(pair[1])}
	for _, fd := range fds {
		files = append(files, uintptr(fd))
	}
	for range spare {
		files = append(files, w.Fd())
	}
	CloseInherited()
	attr := syscall.ProcAttr{Env: []string{}, Files: files, Sys: &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setsid: ownSession}}
	pid, cpus, err := launch(name, &attr)
	if err != nil {
		return nil, errors.Join(err, conn.Close(), stderr.Close())
	}
	return &Process{Name: name, Conn: conn, PID: pid, stderr: stderr, cpus: cpus}, nil
}

// Prepare does now what a monitor that has locked itself could not do for the children that it is yet to start.
func Prepare() {
	CloseInherited()
	onLauncher()
	// A child cannot open its terminal to give it up, once it is under the monitor's Landlock rules.
	if tty, err := sys.Open("/dev/tty", unix.O_RDONLY|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); err == nil {
		ownSession = true
		ipc.CloseAll(tty)
	}
}

// ownSession starts children in a session of their own, which has no terminal.
var ownSession bool

// CloseInherited keeps from all processes started later whatever gorsync's own parent left open.
var CloseInherited = sync.OnceFunc(func() {
	if !outer.Kills(outer.CloseRange) && unix.CloseRange(3, ^uint(0)>>32, unix.CLOSE_RANGE_CLOEXEC) == nil {
		return
	}
	entries, err := os.ReadDir("/proc/self/fd")
	for _, e := range entries {
		if fd, _ := strconv.Atoi(e.Name()); fd > 2 {
			unix.CloseOnExec(fd)
		}
	}
	for fd := 3; err != nil && fd < 1<<16; fd++ {
		unix.CloseOnExec(fd)
	}
})
