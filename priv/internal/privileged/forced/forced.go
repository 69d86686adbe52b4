// Package forced serves an ssh key that has gorsync as its forced command. It
// trusts its command line, which the admin wrote. It trusts nothing in
// SSH_ORIGINAL_COMMAND, nor what the protocol child makes of that.
package forced

import (
	"errors"
	"os"
	"strings"
	"time"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/priv/internal/confined/admit"
	"gorsync/priv/internal/confined/session"
	"gorsync/priv/internal/privileged/ident"
	"gorsync/priv/internal/unprivileged/output"
)

// commandVariable is where sshd puts the command that the client asked for.
const commandVariable = "SSH_ORIGINAL_COMMAND"

// Run serves one connection under the forced command o, or explains o.
func Run(o *options.Options) exit.Code {
	return run(&key{Key: admit.Key{Restrict: o.Restrict, Line: o}})
}

// A connection is one use of a key.
type connection struct {
	*key
	*session.Session
	record record
	names  *ident.System
}

func run(k *key) exit.Code {
	if k.Line.SandboxExplain {
		return k.explain()
	}
	start := time.Now()
	c := &connection{key: k, names: new(ident.System)}
	c.record = newRecord(start, c.names)
	// The children get these options, which leave out where the key's directories are.
	o := options.New(k.Line.Program)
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
		if log.file == nil {
			out.Errorf("cannot write the audit line to syslog: %s", exit.Reason(err))
		} else {
			out.Errorf("cannot write to --audit-log: %s", exit.Reason(err))
		}
		if log.file != nil && end.Code() == exit.OK {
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
	base, err := c.OptionsFor(nil)
	if err != nil {
		return log, err
	}
	logFile := base.LogFile
	*o, o.LogFile = *base, ""
	if c.Session, err = session.New(o, out); err == nil {
		c.Names = c.names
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
	c.Space, c.Policy = c.SpaceOf(nil, nil), c.Limits(true)
	c.Bounds = c.bounds()
	return log, nil
}

func (c *connection) serve() (*session.Ending, error) {
	command := os.Getenv(commandVariable)
	if strings.TrimSpace(command) == "" {
		return new(session.Ending), c.WrongCommand("a login with no command in " + commandVariable)
	}
	c.Admit = c.take
	return c.RunWire(session.Stdio(), control.ProtoSetup{Command: &command}), nil
}

// take decides on the one request that the protocol child may make.
func (c *connection) take(m *control.Arguments) (*control.Accepted, error) {
	c.record.note(m)
	if m.Probe {
		c.record.Decision = allowed
		return nil, session.ErrDone
	}
	accepted, err := admit.Request(c.Session, &c.Key, m)
	if err != nil {
		return nil, err
	}
	c.record.Decision = allowed
	for _, line := range admit.Notices(c.Options, &c.Policy) {
		c.Out.Errorf("%s", line)
	}
	return accepted, nil
}
