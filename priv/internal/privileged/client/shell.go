package client

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/session"
	"gorsync/priv/internal/privileged/child"
	"gorsync/priv/internal/privileged/outer"
	"gorsync/priv/internal/privileged/program"
)

// A peerCommand is the program that leads to the other end: a remote shell, or
// gorsync itself. It runs outside the sandbox and keeps the terminal, for its prompts.
type peerCommand struct {
	path string // if it is not argv[0]
	argv []string
	env  []string // added to ours

	stderr *os.File // if it is not ours

	cmd   *exec.Cmd
	mu    sync.Mutex    // keeps the command from being reaped while it is signalled
	ended chan struct{} // nil until it is waited for, which takes a thread
}

// localServer returns the receiving end of a local copy that takes the wire.
func localServer(o *options.Options, plan options.Plan) *peerCommand {
	argv := slices.Insert(options.ServerWords(o, plan), 0, o.Program)
	for _, s := range o.Settings {
		// These never travel to a remote server, but in a local copy they hold for both ends.
		switch s.Name {
		case "fake-super", "drop-D", "insecure-links", "detect-renames":
			argv = slices.Insert(argv, 2, "--"+s.Name)
		case "copy-as", "confine-root", "debug", "sandbox-without", "reflink":
			argv = slices.Insert(argv, 2, "--"+s.Name+"="+s.Value)
		}
	}
	if o.Progress && o.Info.Name == 1 && o.Verbose == 0 {
		argv = slices.Insert(argv, 2, "--info=name") // so does what --progress implies
	}
	return &peerCommand{path: child.Self(), argv: argv, env: []string{session.LocalVariable + "=1"}}
}

// describe returns what --debug=cmd says of the command.
func (p *peerCommand) describe() string {
	var b strings.Builder
	for _, word := range p.argv {
		plain := strings.Trim(word, "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789,.-_=+@/") == ""
		if !plain {
			word = `"` + word + `"`
		}
		b.WriteString(word + " ")
	}
	return fmt.Sprintf("opening connection using: %s (%d args)", b.String(), len(p.argv))
}

func (p *peerCommand) start(o *options.Options) (session.Conn, error) {
	var ends [4]int // theirs and ours of the command's input, then of its output
	for i := 0; i < len(ends); i += 2 {
		pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return session.Conn{}, exit.Errorf(exit.IPC, "pipe: %s", exit.Reason(err))
		}
		copy(ends[i:], pair[:])
	}
	session.Widen(ends[1])
	session.Widen(ends[2])
	stdin, stdout := os.NewFile(uintptr(ends[0]), "stdin"), os.NewFile(uintptr(ends[2]), "stdout")
	defer stdin.Close()
	defer stdout.Close()
	conn := session.Conn{In: ends[3], Out: ends[1], Batch: -1, Close: func() { ipc.CloseAll(ends[1], ends[3]) }}

	var err error
	like := &exec.Cmd{Path: p.path, Args: p.argv, Env: append(os.Environ(), p.env...), Stdin: stdin, Stdout: stdout, Stderr: cmp.Or(p.stderr, os.Stderr)}
	if p.cmd, err = program.Start(like); err != nil {
		conn.Close()
		what := "Failed to exec " + p.argv[0]
		return conn, cmp.Or[error](outer.StartFailure(what, err), exit.Errorf(exit.IPC, "%s: %s", what, exit.Reason(err)))
	}
	if o.BlockingIO == options.Off {
		_ = unix.SetNonblock(ends[2], true) // it is an open socket, so this cannot fail
	}
	return conn, nil
}

// watch returns what is closed once the command has ended.
func (p *peerCommand) watch() <-chan struct{} {
	if p.ended == nil {
		p.ended = make(chan struct{})
		go func() {
			defer close(p.ended)
			child.AwaitEnd(p.cmd.Process.Pid)
			p.mu.Lock()
			defer p.mu.Unlock()
			_ = p.cmd.Wait() // status reads the result
		}()
	}
	return p.ended
}

// wait returns the command's exit status, which is often the only word of the
// other end's errors. After a failure here it does not wait long, and ends the command.
func (p *peerCommand) wait(failure exit.Code, timeoutSeconds int) exit.Code {
	var limit <-chan time.Time
	switch {
	case failure == exit.Signal || failure == exit.SignalUser || failure == exit.Timeout:
		limit = time.After(500 * time.Millisecond)
	case failure != exit.OK:
		limit = time.After(3 * time.Second)
	case timeoutSeconds > 0:
		limit = time.After(time.Duration(timeoutSeconds) * time.Second)
	}
	for code := exit.OK; ; {
		select {
		case <-p.watch():
			return p.status(failure)
		case sig := <-session.Signals():
			if code = exit.Signal; sig == unix.SIGVTALRM {
				continue
			} else if sig == unix.SIGUSR1 {
				code = exit.SignalUser
			}
		case <-limit:
			if failure == exit.OK {
				code = exit.Timeout
			}
		}
		p.end()
		return code
	}
}

func (p *peerCommand) status(failure exit.Code) exit.Code {
	status, ok := p.cmd.ProcessState.Sys().(syscall.WaitStatus)
	switch {
	case !ok:
		return exit.Wait
	case failure == exit.Signal || failure == exit.Timeout:
		return exit.OK // it only followed suit
	case status.Exited():
		return exit.Code(status.ExitStatus())
	case failure != exit.OK && status.Signal() == unix.SIGPIPE:
		return exit.OK
	case status.CoreDump():
		return exit.Crashed
	}
	return exit.Terminated
}

func (p *peerCommand) end() {
	for _, sig := range []unix.Signal{unix.SIGTERM, unix.SIGKILL} {
		p.mu.Lock()
		if p.cmd.ProcessState == nil {
			// The monitor's filter knows the command by its id. Process.Signal would use a descriptor.
			_ = unix.Kill(p.cmd.Process.Pid, sig) // it may have ended meanwhile
		}
		p.mu.Unlock()
		select {
		case <-p.watch():
			return
		case <-time.After(3 * time.Second):
		}
	}
}
