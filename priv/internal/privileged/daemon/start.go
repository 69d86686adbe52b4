package daemon

import (
	"errors"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/internal/sys"
	"gorsync/priv/internal/privileged/child"
	"gorsync/priv/internal/unprivileged/output"
)

const (
	// detachedVariable marks the copy that runs in the background. It writes a byte to readyFD once it listens.
	detachedVariable = "GORSYNC_DETACHED"
	readyFD          = 3
)

// listen is the daemon that stands alone. Sockets are those that it was given, if any.
func listen(o *options.Options, out *output.Output, sockets []int) exit.Code {
	detached := os.Getenv(detachedVariable) != ""
	if !o.NoDetach && !detached && len(sockets) == 0 {
		code, err := detach()
		if err != nil {
			return out.Fail(exit.Errorf(exit.IPC, "cannot go into the background: %s", exit.Reason(err)), "server")
		}
		return code
	}
	if detached {
		unix.CloseOnExec(readyFD)
		_ = os.Unsetenv(detachedVariable) // it cannot fail on Linux
	}
	config := load(o)
	if !config.Usable() {
		for _, p := range config.Problems {
			out.Line(report.Error, p.String())
		}
		return out.Fail(exit.Baref(exit.Usage, "Failed to parse config file: %s", o.Config), "server")
	}
	l, err := newListener(o, config)
	if err != nil {
		return out.Fail(err, "server")
	}
	out.SetLog(l.log)
	if name := config.PIDFile.Expand(os.LookupEnv); name != "" {
		remove, err := lockPIDFile(name)
		if err != nil {
			return out.Fail(err, "server")
		}
		defer remove()
	}
	if err := l.open(config, sockets); err != nil {
		return out.Fail(err, "server")
	}
	if detached {
		sys.Silence(0, 1, 2)
		_, _ = unix.Write(readyFD, []byte{0}) // whoever started us may have gone
		ipc.CloseAll(readyFD)
	}
	return l.run()
}

// detach starts a copy of this process in a session of its own, and waits until that listens or has failed.
func detach() (exit.Code, error) {
	path, err := os.Executable() // so that it keeps the program's name in ps
	if err != nil {
		path = child.Self()
	}
	r, w, err := os.Pipe()
	if err != nil {
		return 0, err
	}
	defer r.Close()
	cmd := &exec.Cmd{
		Path: path, Args: os.Args, Env: append(os.Environ(), detachedVariable+"=1"),
		Stderr: os.Stderr, ExtraFiles: []*os.File{w}, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if err := errors.Join(cmd.Start(), w.Close()); err != nil {
		return 0, err
	}
	if n, _ := r.Read(make([]byte, 1)); n == 1 {
		return exit.OK, nil
	}
	if err := cmd.Wait(); cmd.ProcessState == nil || !cmd.ProcessState.Exited() {
		return 0, err
	}
	return exit.Code(cmd.ProcessState.ExitCode()), nil
}
