// Package client is the monitor of the end that the user starts, and of a plain server. Both trust their command line.
package client

import (
	"os"
	"strings"
	"time"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/priv/internal/confined/session"
	"gorsync/priv/internal/privileged/outer"
	"gorsync/priv/internal/unprivileged/locale"
	"gorsync/priv/internal/unprivileged/output"
)

// A client is the monitor of the end that the user started.
type client struct {
	*session.Session
	plan  options.Plan
	words []string // the command line

	batchScript *os.File // of --write-batch, until it is written
}

// Run runs the command line of a client.
func Run(o *options.Options, words []string) (code exit.Code) {
	start, out := time.Now(), output.New(o).Watch()
	defer func() { code = out.Close(code) }()
	for _, line := range o.Warnings {
		out.Line(report.Warning, line)
	}
	o.DecimalComma = locale.DecimalComma()
	c, err := newClient(o, out, words)
	if err != nil {
		return out.Fail(err, "client")
	}
	end, err := c.run()
	if end != nil {
		out.Finished(end.Stats)
	}
	if err != nil {
		return out.Fail(err, c.Role())
	}
	c.Report(end, time.Since(start))
	if out.Flush(); out.Err != nil && end.Failure == exit.OK {
		return out.Fail(out.Err, c.Role())
	}
	// Between two remote ends the receiver hears of a vanished file, and its 24 may then hide a 25.
	if o.IgnoreVanished && (c.plan.Mode != options.RemoteToRemote || o.MaxDelete == options.NoLimit) {
		if end.Trouble &^= entry.TroubleVanished; end.PeerCode == exit.Vanished {
			end.PeerCode = exit.OK
		}
	}
	code = end.Code()
	// A connection that just closes is explained by the remote shell's status, if that says more.
	closed := end.Failure == exit.StreamIO || end.Failure == exit.SocketIO || end.Failure == exit.StartClient
	if end.Failure == exit.OK && end.PeerCode != exit.OK || closed && end.PeerCode > code {
		code = end.PeerCode
	}
	if code != exit.OK && !end.Told {
		out.Line(report.Error, code.Line(o.Program, c.Role()))
	}
	return code
}

func newClient(o *options.Options, out *output.Output, words []string) (*client, error) {
	plan, err := o.Plan()
	if err != nil {
		return nil, err
	}
	if err := checkReceiverOptions(o, plan); err != nil {
		return nil, err
	}
	if err := checkRelayed(o, plan); err != nil {
		return nil, err
	}
	s, err := session.New(o, out)
	if err != nil {
		return nil, err
	}
	c := &client{Session: s, plan: plan, words: words}
	c.Local = plan.Mode == options.Local && o.ReadBatch == ""
	c.Sending, c.Dest = plan.Mode != options.Pull && o.ReadBatch == "", plan.Dest.Path
	if c.Local && (o.ACLs || o.Xattrs > 0) && o.WriteBatch == "" {
		o.Protocol = max(o.Protocol, 30) // rsync, too, lets a local copy keep these whatever the protocol
	}
	if c.Local && needsWire(o) {
		if err := outer.CheckTasks(2); err != nil {
			return nil, err
		}
	}
	if c.Local && strings.HasPrefix(c.Dest, "-") {
		c.Dest = "./" + c.Dest // as a server would be told it
	}
	if plan.Dest.Kind == options.LocalEndpoint && c.Dest != "" {
		c.FenceDest(c.Dest)
	}
	if err := c.TakeOptions(); err != nil {
		return nil, err
	}
	if c.Rules, err = filter.FromOptions(o, plan.Mode == options.Pull, c.ReadOptionRules, os.Getenv); err != nil {
		return nil, err
	}
	for _, line := range filter.Notices(c.Rules) {
		out.Line(report.Error, line)
	}
	if o.Debug.Filter > 0 {
		for _, line := range filter.Trace(c.Rules, o.Debug.Filter > 1) {
			out.Line(report.Info, line)
		}
	}
	if list := plan.FilesFrom; list.Path != "" && list.Kind == options.LocalEndpoint {
		if err := c.ReadList(list.Path); err != nil {
			return nil, err
		}
	}
	c.takeSources()
	return c, c.CheckMunging()
}

// checkReceiverOptions refuses those of gorsync's own options that would do nothing, since only a receiver here acts on them.
func checkReceiverOptions(o *options.Options, plan options.Plan) error {
	for _, name := range [...]string{"detect-renames", "reflink"} {
		if o.Has(name) && (plan.Mode == options.Push || plan.Mode == options.RemoteToRemote) {
			return exit.Errorf(exit.Usage, "--%s acts on the receiving side, and is not sent to it", name).
				WithHint("if gorsync runs there, pass it on with -M--%s", name)
		}
	}
	switch {
	case o.DetectRenames && (o.WriteBatch != "" || o.ReadBatch != ""):
		return exit.Errorf(exit.Usage, "--detect-renames cannot be used with a batch, which has no way to name the old copy")
	case o.Reflink == options.ReflinkAlways && plan.Mode == options.Local && needsWire(o) && o.WholeFile != options.Off:
		return exit.Errorf(exit.Usage, "--reflink=always cannot share blocks with the source when another option makes the copy use the protocol")
	}
	return nil
}

// takeSources notes what is sent from here, or else what may arrive.
func (c *client) takeSources() {
	var paths []string
	for _, source := range c.plan.Sources {
		p := source.Path
		if module := c.plan.Remote().Module(); source.Kind == options.DaemonEndpoint && (p == module || strings.HasPrefix(p, module+"/")) {
			p = strings.TrimPrefix(p[len(module):], "/")
		}
		paths = append(paths, p)
	}
	if c.Sending {
		c.Sources = paths
		return
	}
	if c.Requested = paths; c.HasList {
		c.Requested = c.List
	}
	c.CheckNames = c.Options.ChecksNames(c.plan)
	c.CheckRules = !c.Options.TrustSender && c.Options.ReadBatch == "" && filter.Predictable(c.Rules)
}

func (c *client) run() (*session.Ending, error) {
	o := c.Options
	switch {
	case o.ReadBatch != "":
		return c.readBatch()
	case c.plan.Mode == options.RemoteToRemote:
		return c.relay(), nil
	case c.Local && !needsWire(o):
		return c.RunDirect(), nil
	case c.Local:
		return c.over(localServer(o, c.plan), control.ProtoSetup{})
	case c.plan.Remote().Kind == options.DaemonEndpoint:
		return c.overDaemon()
	}
	argv, secluded, err := options.ShellCommand(o, c.plan, os.Getenv)
	if err != nil {
		return nil, err
	}
	return c.over(&peerCommand{argv: argv}, control.ProtoSetup{Secluded: secluded})
}

// needsWire reports whether a local copy has an option that only the protocol gives a meaning to.
func needsWire(o *options.Options) bool {
	for _, format := range [...]string{o.OutFormat, o.LogFileFormat} {
		if report.ShowsWire(format) {
			return true
		}
	}
	return o.WholeFile == options.Off || o.Append || o.WriteBatch != "" || o.Protocol != options.MaxProtocol || o.Compress ||
		o.ChecksumChoice != "" || o.ChecksumList != "" || o.BwLimit != 0 || o.Iconv != "" || len(o.RemoteOptions) > 0 || o.Debug.Nstr > 0 || o.Debug.Proto > 0 || o.DetectRenames
}

// over runs the transfer with the peer that cmd starts.
func (c *client) over(cmd *peerCommand, setup control.ProtoSetup) (*session.Ending, error) {
	batch, err := c.createBatch()
	if err != nil {
		return nil, err
	}
	if c.Options.Debug.Cmd > 0 && !c.Local {
		c.Out.Line(report.Client, cmd.describe())
	}
	c.Out.Flush()
	stderr, relayed, err := c.Out.ShellStderr()
	if err != nil {
		return nil, exit.Errorf(exit.IPC, "pipe: %s", exit.Reason(err))
	}
	defer relayed()
	cmd.stderr = stderr
	conn, err := cmd.start(c.Options)
	if err != nil {
		return nil, err
	}
	c.Shells = []int{cmd.cmd.Process.Pid}
	end := c.RunWire(withBatch(conn, batch), setup)
	end.PeerCode = cmd.wait(end.Failure, c.Options.Timeout)
	return end, c.writeBatchScript(end)
}
