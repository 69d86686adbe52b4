package session

import (
	"errors"
	"os"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/child"
	"gorsync/priv/internal/privileged/ident"
	"gorsync/priv/internal/privileged/outer"
	"gorsync/priv/internal/unprivileged/output"
)

// LocalVariable tells a server that it is the receiving end of a local copy.
const LocalVariable = "GORSYNC_LOCAL_COPY"

// New returns a session whose paths are the operator's own, and may lie anywhere.
func New(o *options.Options, out *output.Output) (*Session, error) {
	if os.Getenv(LocalVariable) == "" { // or else the client has counted this end too
		if err := outer.CheckTasks(1); err != nil {
			return nil, err
		}
	}
	Signals()
	hurryOnSignal(out)
	if err := outer.CheckFakeChroot(); err != nil {
		return nil, err
	}
	layers, err := child.Detect(o.SandboxWithout)
	if err != nil {
		return nil, err
	}
	cwd, err := resolve.Cwd()
	if err != nil {
		return nil, exit.Errorf(exit.FileSelect, "cannot open the working directory: %s", exit.Reason(err))
	}
	return &Session{Job: grant.Job{Options: o, Layers: layers, Space: &resolve.Space{Cwd: cwd}, Names: new(ident.System)}, Out: out}, nil
}

// TakeOptions acts on the operator's options that concern the monitor: symlinks in paths, the log and --copy-as.
func (s *Session) TakeOptions() error {
	o := s.Options
	if s.Space.Links = resolve.TrustedLinks; o.InsecureLinks {
		s.Space.Links = resolve.AnyLinks
	}
	if o.ConfineRoot != "" {
		dir, err := s.Space.Dir(nil, o.ConfineRoot, resolve.Source)
		if err != nil {
			return exit.Errorf(exit.Usage, "--confine-root=%s: %s", o.ConfineRoot, exit.Reason(err))
		}
		s.Space.Confine = dir.Path
		dir.Close()
	}
	s.OpenLog()
	if o.CopyAs == "" {
		return nil
	}
	user, err := new(ident.System).CopyAs(o.CopyAs)
	if err != nil {
		return exit.Baref(exit.Usage, "%w", err)
	}
	if err := outer.CheckUser(*user); err != nil {
		return exit.Errorf(exit.Usage, "--copy-as=%s: %w", o.CopyAs, err)
	}
	s.User = user
	return nil
}

// Open opens the file that an option names.
func (s *Session) Open(name string, flags int, mode uint32) (*os.File, error) {
	f, err := s.Space.Open(nil, name, flags, mode)
	return f, s.explained(err)
}

// ReadFile reads the list that an option names.
func (s *Session) ReadFile(name string) ([]byte, error) {
	data, err := s.Space.ReadFile(name)
	return data, s.explained(err)
}

// explained prints the rule behind a denial, since the error's own line gives only its number.
func (s *Session) explained(err error) error {
	if denied, ok := errors.AsType[*control.DeniedError](err); ok && s.Space.Start == nil {
		s.Out.Line(report.Error, denied.Rule)
	}
	return err
}
