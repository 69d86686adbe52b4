package daemon

import (
	"fmt"
	"net/netip"
	"os"
	"time"

	"gorsync/internal/auth"
	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/priv/internal/confined/admit"
	"gorsync/priv/internal/confined/session"
	"gorsync/priv/internal/privileged/daemonconf"
	"gorsync/priv/internal/privileged/helper"
	"gorsync/priv/internal/privileged/sockopts"
	"gorsync/priv/internal/unprivileged/output"
)

// A connection is the monitor of one client. It is the Host of its session.
type connection struct {
	o         *options.Options // the daemon's own
	in, out   int
	inherited bool         // from inetd, systemd or a remote shell
	listener  *helper.Link // until the client is let in

	config *daemonconf.Config
	files  *files
	log    *logger
	s      *session.Session
	vars   map[string]string // the RSYNC_ variables so far

	addr       netip.Addr
	host, user string
	early      []byte
	digest     auth.Digest
	challenge  string
	module     *daemonconf.Module
	readOnly   bool
	slot       *os.File
	tree       *admit.ModuleTree
	hooks      *hooks

	refused bool // with an @ERROR line, and the log says why
}

func newConnection(o *options.Options) *connection {
	return &connection{o: o, log: new(logger), vars: make(map[string]string), host: daemonconf.Undetermined}
}

func (c *connection) lookupVar(name string) (string, bool) {
	if value, ok := c.vars[name]; ok {
		return value, true
	}
	return os.LookupEnv(name)
}

func (c *connection) text(t daemonconf.Text) string { return t.Expand(c.lookupVar) }

// from is the end of most log lines.
func (c *connection) from() string { return fmt.Sprintf("from %s (%s)", c.host, c.addr) }

// serve runs the connection to its end.
func (c *connection) serve() exit.Code {
	start := time.Now()
	setup, err := c.prepare()
	if err != nil {
		code := exit.CodeOf(err, exit.StartClient)
		for _, line := range append(exit.Lines(c.o.Program, err), code.Line(c.o.Program, "server")) {
			if c.log.Log(report.Error, line); c.o.Server {
				output.New(c.o).Line(report.Error, line)
			}
		}
		return code
	}
	session.Widen(c.out)
	end := c.s.RunWire(session.Conn{In: c.in, Out: c.out, Batch: -1, Close: func() {
		if ipc.CloseAll(c.in); c.out != c.in {
			ipc.CloseAll(c.out)
		}
	}}, control.ProtoSetup{Daemon: &control.DaemonSetup{Host: setup}})
	if c.s.Peer != nil && end.Agreed == nil && end.Failure == exit.OK {
		// No hook may hear of a success that it has not passed.
		end.Failure, end.Lines = exit.IPC, exit.Lines(c.o.Program, violation("it ended before the transfer began"))
	}
	c.report(end, time.Since(start))
	if code := end.Code(); c.refused {
		c.hooks.finish(refusedStatus)
	} else {
		c.hooks.finish(code)
	}
	if c.slot != nil {
		c.slot.Close()
	}
	return end.Code()
}

// refusedStatus is what "post-xfer exec" is told of a client that got an @ERROR line.
const refusedStatus = 255

func (c *connection) report(end *session.Ending, elapsed time.Duration) {
	if c.refused {
		return
	}
	// A newline in a peer's text is escaped by the log, and must not start a line.
	for _, line := range end.Lines {
		c.log.Log(report.Error, line)
	}
	if end.Failure != exit.OK {
		c.log.Log(report.Error, end.Failure.Line(c.o.Program, c.s.Role()))
	} else if end.Agreed != nil {
		report.Summary(c.s.Options, end.Stats, report.SummaryContext{Elapsed: elapsed, Protocol: end.Agreed.Protocol}, c.s.Out)
	}
}

// prepare does all that comes before the greeting.
func (c *connection) prepare() (setup *control.HostSetup, err error) {
	c.config = load(c.o)
	config := c.config
	if c.files, err = openFiles(""); err != nil {
		return nil, err
	}
	c.log.open(c.o, &config.Defaults, c.files, os.LookupEnv)
	if c.log.problems(config, false); !config.Usable() {
		return nil, exit.Baref(exit.Usage, "Failed to parse config file: %s", c.o.Config)
	}
	if c.addr, err = c.peerAddr(); err != nil {
		return nil, exit.Errorf(exit.SocketIO, "cannot tell the client's address: %s", exit.Reason(err))
	}
	if c.inherited && !c.o.Server {
		tune(c.in)
		c.log.errors(sockopts.Apply(c.in, socketOptions(c.o, config, c.log)))
	}
	setup = &control.HostSetup{Proxy: config.ProxyProtocol, Patience: int(patience.Seconds())}
	if timeout := config.Defaults.Timeout; timeout > 0 {
		setup.Patience = min(setup.Patience, timeout)
	}
	if setup.Proxy && !c.trustsProxy() {
		return nil, exit.Baref(exit.StartClient, "proxy protocol rejected from untrusted peer %s (%s)", c.host, c.addr)
	}
	if err := c.becomeDaemon(); err != nil {
		return nil, err
	}
	if name := c.text(config.MOTDFile); name != "" {
		motd, _ := c.files.read(name) // as in rsync, a missing one is empty
		setup.Motd = append(motd, '\n')
	}
	o := options.New(c.o.Program)
	o.Server, o.Protocol, o.SandboxWithout = true, c.o.Protocol, c.o.SandboxWithout
	if c.s, err = session.New(o, output.LogOnly(o, c.log)); err != nil {
		return nil, err
	}
	c.s.Daemon, c.s.Policy = true, control.Policy{Restricted: true, MaxBytes: options.NoLimit, MaxFiles: options.NoLimit}
	c.s.Host = c
	if !setup.Proxy {
		c.connected()
	}
	return setup, nil
}

func violation(format string, args ...any) error {
	return exit.Errorf(exit.IPC, "the protocol child broke the rules: "+format, args...)
}

// refuse logs why, unless that is empty, and returns the error that gives the client an @ERROR line.
func (c *connection) refuse(why, format string, args ...any) error {
	if c.refused = true; why != "" {
		c.log.printf("%s", why)
	}
	return control.Refusal(format, args...)
}

// failure words a failed system call for the log.
func (c *connection) failure(what string, err error) string {
	return fmt.Sprintf("%s: [Receiver] %s: %s", c.o.Program, what, reason(err))
}

// Proxied implements session.Host.
func (c *connection) Proxied(m *control.Proxied) error {
	if m.Addr != "" {
		addr, err := netip.ParseAddr(m.Addr)
		if err != nil || addr.Zone() != "" {
			return violation("the address %q", m.Addr)
		}
		c.addr = addr.Unmap()
	}
	if c.listener != nil {
		_ = c.listener.Tell(&progress{c.addr.String()}) // the listener may have ended
	}
	c.connected()
	return nil
}

func (c *connection) connected() {
	if c.config.Defaults.ReverseLookup {
		c.lookUpName()
	}
	c.log.printf("connect %s", c.from())
}

// Request implements session.Host.
func (c *connection) Request(r *control.ModuleRequest) (*control.Verdict, error) {
	if len(r.Module) > control.MaxDaemonLine || len(r.EarlyInput) > control.MaxEarlyInput {
		return nil, violation("a request over the limits")
	}
	if r.List {
		return c.listing(), nil
	}
	m := c.config.Module(r.Module)
	if m == nil {
		return nil, c.refuse(fmt.Sprintf("unknown module '%s' tried %s", r.Module, c.from()), "Unknown module '%s'", r.Module)
	}
	c.module, c.readOnly, c.early = m, m.ReadOnly, r.EarlyInput
	if err := c.checkHost(); err != nil {
		return nil, err
	}
	if err := m.Unreadable(); err != nil {
		return nil, c.refuse(fmt.Sprintf("module %s is not served: %v", m.Name, err), "module %s is misconfigured -- contact admin", m.Name)
	}
	if m.AuthUsers == "" {
		return c.letIn()
	}
	// A full module is refused before the password, as in rsync, but only who knows that may fill it.
	if err := c.findSlot(testBytes); err != nil {
		return nil, err
	}
	return c.askPassword(r)
}

func (c *connection) listing() *control.Verdict {
	c.log.printf("module-list request %s", c.from())
	v := new(control.Verdict)
	for _, m := range c.config.Modules {
		if m.List {
			v.Listing = append(v.Listing, control.Listed{Name: m.Name, Comment: c.text(m.Comment)})
		}
	}
	return v
}

// letIn lets in a client that has passed every check of who it is.
func (c *connection) letIn() (*control.Verdict, error) {
	if err := c.findSlot(lockBytes); err != nil {
		return nil, err
	}
	if c.listener != nil {
		// Once the listener has closed the link, it will not end this process to make room.
		if c.listener.Tell(new(progress)) == nil {
			_, _ = c.listener.Hear(new(progress))
		}
		c.listener.End()
		c.listener = nil
	}
	m := c.module
	c.vars["RSYNC_USER_NAME"] = c.user
	if err := c.enterModule(); err != nil {
		return nil, err
	}
	if err := c.lock(); err != nil {
		return nil, err
	}
	c.s.Peer = &control.Peer{Host: c.host, Addr: c.addr.String(), User: c.user, Module: m.Name, ModulePath: c.vars["RSYNC_MODULE_PATH"]}
	return &control.Verdict{Admission: &control.Admission{
		Peer: *c.s.Peer, Timeout: max(m.Timeout, 0), DontCompress: c.text(m.DontCompress), Charset: c.text(m.Charset),
	}}, nil
}
