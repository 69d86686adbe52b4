package client

import (
	"io"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/session"
	"gorsync/priv/internal/privileged/dial"
)

// overDaemon runs the transfer with a daemon, or lists its modules.
func (c *client) overDaemon() (*session.Ending, error) {
	setup, err := c.guestSetup()
	if err != nil {
		return nil, err
	}
	if c.Options.Rsh != "" {
		return c.overDaemonShell(setup)
	}
	batch, err := c.createBatch()
	if err != nil {
		return nil, err
	}
	conn, err := c.dialDaemon(setup.Daemon.Guest)
	if err != nil {
		return nil, err
	}
	end := c.RunWire(withBatch(conn, batch), setup)
	return end, c.writeBatchScript(end)
}

// guestSetup prepares the dialogue with a daemon.
func (c *client) guestSetup() (control.ProtoSetup, error) {
	early, err := c.readEarlyInput()
	c.Respond = c.respond
	return control.ProtoSetup{Daemon: &control.DaemonSetup{Guest: &control.GuestSetup{Plan: c.plan, EarlyInput: early}}}, err
}

// dialDaemon connects without a remote shell.
func (c *client) dialDaemon(guest *control.GuestSetup) (session.Conn, error) {
	dialer, remote := dial.Dialer{Options: c.Options, Out: c.Out}, c.plan.Remote()
	program, proxy := os.Getenv("RSYNC_CONNECT_PROG"), os.Getenv("RSYNC_PROXY")
	guest.Tunnel = program == "" && proxy != ""
	fd, err := interruptible(func() (int, error) {
		if program != "" {
			return dialer.Program(remote, os.Getenv("RSYNC_SHELL"), program)
		}
		return dialer.Dial(remote, proxy)
	})
	return session.Conn{In: fd, Out: fd, Batch: -1, Close: func() { ipc.CloseAll(fd) }}, err
}

// overDaemonShell has a remote shell start the daemon, or reach one, as rsync-ssl does.
func (c *client) overDaemonShell(setup control.ProtoSetup) (*session.Ending, error) {
	argv, _, err := options.ShellCommand(c.Options, c.plan, os.Getenv)
	if err != nil {
		return nil, err
	}
	end, err := c.over(&peerCommand{argv: argv, env: []string{"RSYNC_PORT=" + strconv.Itoa(c.plan.Remote().Port)}}, setup)
	if end != nil && c.LoggingIn() {
		end.PeerCode = exit.OK // before the daemon's OK, the dialogue alone gives the code
	}
	return end, err
}

func (c *client) respond(m *control.Challenge) (*control.Credentials, error) {
	password, err := c.password()
	return &control.Credentials{User: c.daemonUser(), Response: m.Digest.Respond(password, m.Text)}, err
}

func (c *client) readEarlyInput() ([]byte, error) {
	name := c.Options.EarlyInput
	if name == "" {
		return nil, nil
	}
	data, err := interruptible(func() ([]byte, error) {
		f, err := c.Open(name, unix.O_RDONLY, 0)
		if err != nil {
			return nil, exit.Errorf(exit.StartClient, "failed to open %s: %s", name, exit.Reason(err))
		}
		defer f.Close()
		data, err := io.ReadAll(io.LimitReader(f, control.MaxEarlyInput+1))
		if err != nil {
			return nil, exit.Errorf(exit.StartClient, "failed to read %s: %s", name, exit.Reason(err))
		}
		return data, nil
	})
	if len(data) > control.MaxEarlyInput {
		return nil, exit.Baref(exit.StartClient, "%s is > %d bytes.", name, control.MaxEarlyInput)
	}
	return data, err
}

// interruptible runs work that may wait for long, and gives it up at a signal. The run must end then.
func interruptible[T any](work func() (T, error)) (none T, _ error) {
	var result T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = work()
		done <- err
	}()
	for {
		select {
		case err := <-done:
			return result, err
		case sig := <-session.Signals():
			if sig == unix.SIGUSR1 {
				return none, &exit.Error{Code: exit.SignalUser}
			} else if sig != unix.SIGVTALRM {
				return none, &exit.Error{Code: exit.Signal}
			}
		}
	}
}
