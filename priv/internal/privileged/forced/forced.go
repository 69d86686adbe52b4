// Package forced serves an ssh key that has gorsync as its forced command. It
// trusts its command line, which the admin wrote. It trusts nothing in
// SSH_ORIGINAL_COMMAND, nor what the protocol child makes of that.
package forced

import (
	"errors"
	"os"
	"slices"
	"strings"
	"time"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/priv/internal/confined/policy"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/confined/session"
	"gorsync/priv/internal/unprivileged/output"
)

// commandVariable is where sshd puts the command that the client asked for.
const commandVariable = "SSH_ORIGINAL_COMMAND"

// Run serves one connection under the forced command o, or explains o.
func Run(o *options.Options) exit.Code { return run(&key{Restrict: o.Restrict, line: o}) }

// A connection is one use of a key.
type connection struct {
	*key
	*session.Session
	record record
}

func run(k *key) exit.Code {
	if k.line.SandboxExplain {
		return k.explain()
	}
	start := time.Now()
	c := &connection{key: k, record: newRecord(start)}
	// The children get these options, which leave out where the key's directories are.
	o := options.New(k.line.Program)
	o.Server = true
	out := output.New(o)

	log, err := c.prepare(o, out)
	end := new(session.Ending)
	if err == nil {
		end, err = c.serve()
	}
	if err != nil {
		end.Failure, end.Lines, end.Refused = exit.CodeOf(err, exit.Usage), exit.Lines(o.Program, err), exit.IsRefusal(err)
	}
	c.record.conclude(o, end, err)
	if err := log.write(&c.record); err != nil {
		out.Errorf("cannot write to --audit-log: %s", exit.Reason(err))
		if end.Code() == exit.OK {
			return exit.FileIO
		}
	}
	switch {
	case c.record.Decision == refused && !end.Told:
		out.Line(report.Error, strings.Join(end.Lines, "; "))
	case c.record.Decision == refused:
	case err != nil:
		out.Fail(err, "server")
	default:
		c.ReportServer(end, time.Since(start))
	}
	return end.Code()
}

// prepare does all that comes before the client is heard. The log is usable even with an error.
func (c *connection) prepare(o *options.Options, out *output.Output) (auditLog, error) {
	opened := c.open()
	log, err := c.openAudit()
	if err = errors.Join(opened, err); err != nil {
		return log, err
	}
	base, err := c.options(nil)
	if err != nil {
		return log, err
	}
	logFile := base.LogFile
	*o, o.LogFile = *base, ""
	if c.Session, err = session.New(o, out); err == nil {
		err = c.TakeOptions()
	}
	if err == nil && logFile != "" {
		var f *os.File
		if f, err = c.openLog("--log-file", logFile); err == nil {
			out.SetLog(output.FileLog{File: f, PID: os.Getpid()})
		}
	}
	if err != nil {
		return log, err
	}
	// Until a request is accepted, the session covers nothing.
	c.Space, c.Policy = c.spaceOf(nil, nil), c.limits(true)
	if c.ReadOnly {
		err = giveUpWriting(c.Layers)
	}
	return log, err
}

// options returns those of a server with the client's settings, and the admin's on top.
func (k *key) options(client []options.Setting) (*options.Options, error) {
	return session.Rebuild(k.line.Program, slices.Concat([]options.Setting{{Name: "server"}}, client, k.imposed), nil, os.Getenv)
}

func (c *connection) serve() (*session.Ending, error) {
	command := os.Getenv(commandVariable)
	if strings.TrimSpace(command) == "" {
		return new(session.Ending), c.wrongCommand("a login with no command in " + commandVariable)
	}
	c.Dialogue = c.take
	return c.RunWire(session.Stdio(), control.ProtoSetup{Command: &command}), nil
}

func (k *key) wrongCommand(why string) error {
	use := "transfers"
	if k.ReadOnly {
		use = "downloads"
	} else if k.WriteOnly {
		use = "uploads"
	}
	return policy.Refuse(k.rule(), "%s; this key is only for rsync %s", why, use)
}

// take is the session's Dialogue: it decides on the one request that the protocol child may make.
func (c *connection) take(message any) (any, error) {
	m, ok := message.(*control.Arguments)
	if !ok {
		return nil, exit.Errorf(exit.IPC, "a child process broke the rules: %T in place of the arguments", message)
	}
	c.record.note(m)
	if m.Probe {
		c.record.Decision = allowed
		return nil, session.ErrDone
	}
	o, err := c.admit(m)
	if err != nil {
		return nil, err
	}
	var paths []string
	if err := c.AsUser(func() (err error) { paths, err = c.locate(o, m.Paths[1:]); return err }); err != nil {
		return nil, err
	}
	if c.clientLog && o.LogFile != "" {
		if err := c.AsUser(func() error { return c.openClientLog(o) }); err != nil {
			return nil, err
		}
	}
	*c.Options = *o
	accepted, err := c.Serve(paths)
	if err != nil {
		return nil, err
	}
	c.record.Decision = allowed
	for _, line := range notices(o, &c.Policy) {
		c.Out.Errorf("%s", line)
	}
	return accepted, nil
}

// admit returns the options of a request, if the key may use them.
func (k *key) admit(m *control.Arguments) (*options.Options, error) {
	if m.Mistake != "" {
		return nil, k.wrongCommand(clipped(strings.TrimPrefix(m.Mistake, "on remote machine: "), 200))
	}
	unusual := slices.DeleteFunc(slices.Clone(m.Settings), func(s options.Setting) bool { return k.clientLog && s.Name == "log-file" })
	if opt, found := policy.Unlisted(unusual); found {
		return nil, policy.Refuse(k.rule(), "%s, which no key may use", clipped(opt.String(), 200))
	}
	if opt, found := policy.Refusals(nil).Refused(m.Settings); found {
		return nil, policy.Refuse(k.rule(), "%s, which no key may use", opt)
	}
	if opt, found := policy.Refusals(k.Refuse).Refused(m.Settings); found {
		return nil, policy.Refuse("--refuse", "%s", opt)
	}
	o, err := k.options(m.Settings)
	switch {
	case err != nil:
		return nil, err
	case o.Action != options.Run || len(m.Paths) == 0 || m.Paths[0] != ".":
		return nil, k.wrongCommand("the command is not that of an rsync server")
	case k.ReadOnly && !o.Sender:
		return nil, policy.Refuse(k.readOnlyRule(), "uploading")
	case k.ReadOnly && o.RemoveSourceFiles:
		return nil, policy.Refuse(k.readOnlyRule(), "--remove-source-files")
	case k.WriteOnly && o.Sender:
		return nil, policy.Refuse(k.writeOnlyRule(), "downloading or listing")
	}
	return o, nil
}

// locate gives the session its paths and its policy, and returns the paths with their wildcards expanded.
func (c *connection) locate(o *options.Options, patterns []string) ([]string, error) {
	paths, err := c.expand(o, patterns)
	if err != nil {
		return nil, err
	}
	dest := "."
	if len(paths) > 0 && paths[0] != "" {
		dest = paths[0]
	}
	space, blind := c.spaceFor(o, dest)
	limits := c.limits(blind)
	if err := policy.Check(o, &limits); err != nil {
		return nil, err
	}
	if o.Sender {
		err = checkSources(space, paths)
	} else {
		err = c.checkDest(space, o, dest)
	}
	if err == nil && o.FilesFrom != "" && o.FilesFrom != "-" {
		err = leaves(space, nil, "--files-from", o.FilesFrom, resolve.ReadOption)
	}
	if err == nil {
		c.Space, c.Policy = space, limits
	}
	return paths, err
}

// notices returns what to tell the client of options that the policy takes the effect from.
func notices(o *options.Options, p *control.Policy) (lines []string) {
	add := func(applies bool, line string) {
		if applies && !o.Sender {
			lines = append(lines, line)
		}
	}
	add(p.NoOverwrite && o.Partial, "--partial keeps nothing here: a file appears only when it is whole (--no-overwrite)")
	add(p.NoOverwrite && o.TempDir != "", "--temp-dir is not used here: a file is built without a name (--no-overwrite)")
	add(p.NoDelta && o.Checksum, "--checksum cannot read the files here, so none counts as unchanged (no --allow-delta)")
	add(p.NoDelta && o.Basis == options.BasisCopy, "--copy-dest cannot read the files here, so they are sent (no --allow-delta)")
	add(p.NoDelta && o.Fuzzy > 0, "--fuzzy cannot read the files here, so new ones are sent whole (no --allow-delta)")
	return lines
}
