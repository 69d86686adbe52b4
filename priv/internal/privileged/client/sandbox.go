package client

import (
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/confined/lock"
	"gorsync/priv/internal/privileged/selfcheck"
	"gorsync/priv/internal/unprivileged/explain"
	"gorsync/priv/internal/unprivileged/output"
)

// ShowSandbox is --sandbox-check, or --sandbox-explain for a client.
func ShowSandbox(o *options.Options, words []string) exit.Code {
	quiet := o.Quiet
	o.Quiet, o.Stderr = false, options.New(o.Program).Stderr
	out := output.New(o)
	var err error
	switch {
	case o.Server:
		err = exit.Errorf(exit.Usage, "a server does not take --sandbox-check or --sandbox-explain")
	case o.SandboxCheck:
		err = selfcheck.Run(out, o.SandboxWithout, quiet)
	default:
		err = explainClient(o, out, words)
	}
	if out.Flush(); err == nil {
		err = out.Err
	}
	if err != nil {
		return out.Fail(err, "client")
	}
	return exit.OK
}

func explainClient(o *options.Options, out *output.Output, words []string) error {
	does := []string{"opens the paths of the command line"}
	if o.LogFile != "" {
		does, o.LogFile = append(does, "appends to the log "+o.LogFile), "" // which must not be made now
	}
	c, err := newClient(o, out, words)
	if err != nil {
		return err
	}
	if c.plan.Mode == options.RemoteToRemote {
		c.explainRelay(does)
		return nil
	}
	c.Direct, c.Lock = c.Local && !needsWire(o), lock.ForShow(c.Layers)
	var source, dest *grant.Description
	if err := c.AsUser(func() (err error) { source, dest, err = c.describe(); return err }); err != nil {
		return err
	}

	holds, which := "the connection", ""
	switch remote := c.plan.Remote(); {
	case o.ReadBatch != "":
		holds = "the batch " + o.ReadBatch
	case c.Local && !c.Direct:
		does = append(does, "starts a second monitor, with a protocol child of its own, for the destination")
		which = "; each of the two keeps only its own side of this"
	case remote.Kind == options.DaemonEndpoint:
		does = append(does, "connects to the daemon on "+remote.Host)
	case remote.Kind == options.ShellEndpoint:
		does = append(does, "starts the remote shell for "+remote.Host+", which is not confined")
	}
	if o.WriteBatch != "" {
		holds += ", and the batch " + o.WriteBatch
	}
	page := explain.Page{Out: out, Layers: c.Layers}
	page.Kernel((source == nil || source.Mounts) && (dest == nil || dest.Mounts) && c.Layers.Mounts(c.Space.Cwd.FD))
	if !c.Direct {
		c.Lock.Keep |= c.ToKillOthers()
	}
	page.Monitor(does...)
	page.Lock("before data moves"+which, c.Lock)
	page.Helpers(c.NeedsNames(), c.Names)
	if !c.Direct {
		page.Protocol(holds)
	}
	if source != nil {
		page.Files("the source", source)
	}
	if dest != nil {
		page.Files("the destination", dest)
	}
	if !c.Sending && !c.plan.Listing {
		page.Field("note", "each name that arrives is granted as a file or as a tree, as the peer sends it;",
			"if you ask for over 64, or a wildcard gives that many, their parent directory is")
	}
	return nil
}

// describe returns the grants of the filesystem children on this machine.
func (c *client) describe() (source, dest *grant.Description, err error) {
	o, names := c.Options, c.Requested
	if c.Sending {
		if source, err = c.DescribeSource(c.Sources, o.FilesFrom != ""); err != nil || !c.Local {
			return source, nil, err
		}
		if names = c.Sources; c.HasList {
			names = c.List
		}
	}
	top, err := c.ExpectedTop(names, c.Local && !c.HasList, c.Dest)
	if err != nil {
		return nil, nil, err
	}
	// What a batch or a remote list holds is not known yet.
	top.Dot = top.Dot || o.ReadBatch != "" || o.FilesFrom != "" && !c.HasList
	dest, err = c.DescribeDest(c.Dest, top)
	return source, dest, err
}
