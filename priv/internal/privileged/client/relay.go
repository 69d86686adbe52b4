package client

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"strconv"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/confined/lock"
	"gorsync/priv/internal/confined/session"
	"gorsync/priv/internal/unprivileged/explain"
)

// A half is the client of one end of a remote-to-remote transfer.
type half struct {
	*client
	run   session.Half
	shell *peerCommand // once it has started
	heard func()       // ends the relay of its standard error
}

// checkRelayed refuses what a remote-to-remote transfer cannot do.
func checkRelayed(o *options.Options, plan options.Plan) error {
	if plan.Mode != options.RemoteToRemote {
		return nil
	}
	const stored, far = "nothing is stored on this machine", "it acts on this machine's files; -M passes an option to both ends"
	daemons := plan.Sources[0].Kind == options.DaemonEndpoint && plan.Dest.Kind == options.DaemonEndpoint
	for _, option := range [...]struct {
		used      bool
		name, why string
	}{
		{o.OnlyWriteBatch, "--only-write-batch", stored},
		{o.WriteBatch != "", "--write-batch", stored},
		{o.ListOnly, "--list-only", "leave out the destination to list the source"},
		{o.Iconv != "", "--iconv", "names pass through as they are"},
		{o.FakeSuper, "--fake-super", far},
		{o.CopyAs != "", "--copy-as", far},
		{o.MungeLinks, "--munge-links", far},
		{o.DropD, "--drop-D", far},
		{o.PasswordFile == "-" && daemons, "--password-file=-", "standard input can be read for only one of the daemons"},
	} {
		if option.used {
			return exit.Errorf(exit.Usage, "%s cannot be used when the source and the destination are both remote", option.name).WithHint("%s", option.why)
		}
	}
	for _, end := range [...]options.Endpoint{plan.Sources[0], plan.Dest} {
		if end.Kind == options.DaemonEndpoint && end.Module() == "" {
			return exit.Errorf(exit.Usage, "the path on the daemon %s must start with a module name", end.Host)
		}
	}
	return nil
}

// halves returns the pull and the push, with options that hold both to the same terms.
func (c *client) halves() (pull, push *half) {
	o := *c.Options
	o.IncRecursive = o.AllowsIncRecursion(true)
	for o.ChecksumSeed == 0 && o.WholeFile != options.On {
		var b [4]byte
		_, _ = rand.Read(b[:]) // it never fails
		o.ChecksumSeed = int32(binary.LittleEndian.Uint32(b[:]) >> 1)
	}
	pullPlan, pushPlan := c.plan.Halves()
	pull, push = c.half(o, pullPlan, "the source"), c.half(o, pushPlan, "the destination")
	pull.List, pull.HasList = c.List, c.HasList
	pull.takeSources()
	push.Sending, push.Sources, push.Options.FilesFrom = true, c.Sources, ""
	return pull, push
}

func (c *client) half(o options.Options, plan options.Plan, role string) *half {
	// Beside a remote shell, -e is that shell's, and a daemon is called directly.
	if plan.Remote().Kind == options.DaemonEndpoint && c.plan.Sources[0].Kind != c.plan.Dest.Kind {
		o.Rsh = ""
	}
	s := &session.Session{Job: grant.Job{Options: &o, Layers: c.Layers, Space: c.Space, Rules: c.Rules}, Out: c.Out}
	h := &half{client: &client{Session: s, plan: plan}}
	h.run = session.Half{Session: s, Name: fmt.Sprintf("%s (%s)", role, plan.Remote().Host), Connect: h.connect}
	return h
}

func (h *half) connect() (conn session.Conn, setup control.ProtoSetup, err error) {
	cmd := new(peerCommand)
	if remote := h.plan.Remote(); remote.Kind == options.DaemonEndpoint {
		if setup, err = h.guestSetup(); err != nil {
			return conn, setup, err
		}
		if h.Options.Rsh == "" {
			conn, err = h.dialDaemon(setup.Daemon.Guest)
			return conn, setup, err
		}
		cmd.env = []string{"RSYNC_PORT=" + strconv.Itoa(remote.Port)}
	}
	if cmd.argv, setup.Secluded, err = options.ShellCommand(h.Options, h.plan, os.Getenv); err != nil {
		return conn, setup, err
	}
	if h.Options.Debug.Cmd > 0 {
		h.Out.Line(report.Client, cmd.describe())
	}
	h.Out.Flush()
	if cmd.stderr, h.heard, err = h.Out.ShellStderr(); err != nil {
		return conn, setup, exit.Errorf(exit.IPC, "pipe: %s", exit.Reason(err))
	}
	if conn, err = cmd.start(h.Options); err == nil {
		h.shell, h.Shells = cmd, []int{cmd.cmd.Process.Pid}
	}
	return conn, setup, err
}

// status waits for the remote shell, if there is one, and returns its exit status.
func (h *half) status(failure exit.Code) exit.Code {
	if h.heard != nil {
		defer h.heard()
	}
	if h.shell == nil {
		return exit.OK
	}
	code := h.shell.wait(failure, h.Options.Timeout)
	if h.LoggingIn() {
		return exit.OK // before a daemon's OK, the dialogue alone gives the code
	}
	return code
}

// relay runs a remote-to-remote transfer.
func (c *client) relay() *session.Ending {
	pull, push := c.halves()
	end := c.RunRelay(&pull.run, &push.run)
	for _, h := range [...]*half{pull, push} {
		switch code := h.status(end.Failure); {
		case end.Failure == exit.OK:
			end.PeerCode = worst(end.PeerCode, end.Code(), code)
		case h.run.Failed: // the other end only followed suit
			end.PeerCode = code
			end.Lines = append(end.Lines, fmt.Sprintf("%s: the transfer failed at %s", c.Options.Program, h.run.Name))
		}
	}
	return end
}

// worst returns the code that says most: a failure, before a partial transfer, before the lesser troubles.
func worst(codes ...exit.Code) exit.Code {
	mild := []exit.Code{exit.Partial, exit.Vanished, exit.DeleteLimit, exit.OK}
	return slices.MaxFunc(codes, func(a, b exit.Code) int {
		return cmp.Or(cmp.Compare(slices.Index(mild, b), slices.Index(mild, a)), cmp.Compare(a, b))
	})
}

// explainRelay is --sandbox-explain for a remote-to-remote transfer.
func (c *client) explainRelay(does []string) {
	pull, push := c.halves()
	for _, h := range [...]*half{pull, push} {
		if h.plan.Remote().Kind == options.DaemonEndpoint && h.Options.Rsh == "" {
			does = append(does, "connects to the daemon of "+h.run.Name)
		} else {
			does = append(does, "starts the remote shell for "+h.run.Name+", which is not confined")
		}
	}
	page := explain.Page{Out: c.Out, Layers: c.Layers}
	page.Kernel(c.Layers.Mounts(c.Space.Cwd.FD))
	l := lock.ForShow(c.Layers)
	l.Keep = c.ToKillOthers()
	page.Monitor(does...)
	page.Lock("before data moves", l)
	page.Protocol("the connection to " + pull.run.Name)
	page.Relay()
	page.Protocol("the connection to " + push.run.Name)
}
