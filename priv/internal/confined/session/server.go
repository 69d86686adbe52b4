package session

import (
	"os"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/internal/textfile"
	"gorsync/priv/internal/unprivileged/output"
)

// Rebuild returns the finished options that settings give. They may be a peer's.
func Rebuild(program string, settings []options.Setting, args []string, getenv func(string) string) (*options.Options, error) {
	o := options.New(program)
	for _, setting := range settings {
		if err := o.Apply(setting); err != nil {
			return nil, err
		}
	}
	o.Args = args
	return o, o.Finish(getenv)
}

// Serve makes this a server's session for the paths after the ".", with
// wildcards expanded already, and returns the answer to Arguments.
func (s *Session) Serve(paths []string) (*control.Accepted, error) {
	o := s.Options
	s.Sending = o.Sender
	switch {
	case s.Sending && len(paths) == 0 && (o.Dirs || o.ListOnly):
		s.Sources = []string{"."}
	case s.Sending && o.FilesFrom != "" && len(paths) != 1:
		return nil, exit.Errorf(exit.Usage, "--files-from takes one source directory")
	case s.Sending:
		s.Sources = paths
	case len(paths) > 1:
		return nil, exit.Baref(exit.FileSelect, "ERROR: more than one destination was given")
	case len(paths) == 1 && paths[0] != "":
		s.Dest = paths[0]
	default:
		s.Dest = "."
	}
	if !s.Sending {
		_ = s.AsUser(func() error { s.FenceDest(s.Dest); return nil }) // the next use of that user meets the same error
	}
	if o.FilesFrom != "" && o.FilesFrom != "-" {
		if err := s.AsUser(func() error { return s.ReadList(o.FilesFrom) }); err != nil {
			return nil, err
		}
	}
	accepted := &control.Accepted{Options: *o, Prefixes: s.prefixes()}
	if !s.Sending {
		accepted.Names = s.List
	}
	return accepted, s.CheckMunging()
}

// ReadList reads the names of --files-from.
func (s *Session) ReadList(path string) error {
	data, err := s.ReadFile(path)
	var lines []string
	if err == nil {
		lines, err = textfile.Lines(data, s.Options.From0)
	}
	if err != nil {
		return withHint(exit.Errorf(exit.Usage, "failed to open files-from file %s: %s", path, exit.BareReason(err)), err)
	}
	// The peer gets to see the list: forwarded, or in the errors about its names.
	if err := s.Policy.Spend(control.Usage{Bytes: int64(len(data))}); err != nil {
		return err
	}
	// As in rsync, a list that is forwarded has no comments.
	for _, line := range lines {
		if !s.Sending || line[0] != '#' && line[0] != ';' {
			s.List = append(s.List, line)
		}
	}
	s.HasList = true
	return nil
}

func withHint(e *exit.Error, cause error) error {
	if denied, ok := cause.(*control.DeniedError); ok {
		e.Hint = denied.Rule
	}
	return e
}

// CheckMunging refuses to munge symlinks if munged ones would lead somewhere.
func (s *Session) CheckMunging() error {
	if !s.Options.MungeLinks {
		return nil
	}
	if info, err := os.Stat("/rsyncd-munged"); err == nil && info.IsDir() {
		return exit.Baref(exit.Unsupported, "Symlink munging is unsafe when a /rsyncd-munged directory exists.")
	}
	return nil
}

// OpenLog starts the log of --log-file. As in rsync, the run goes on without one that cannot be opened.
func (s *Session) OpenLog() {
	name := s.Options.LogFile
	if name == "" {
		return
	}
	f, err := s.Open(name, unix.O_WRONLY|unix.O_APPEND|unix.O_CREAT, 0o644)
	if err == nil {
		s.Out.SetLog(output.FileLog{File: f, PID: os.Getpid()})
		return
	}
	for _, line := range exit.Lines(s.Options.Program, withHint(exit.Errorf(exit.FileIO, "failed to open log-file %s: %s", name, exit.Reason(err)), err)) {
		s.Out.Line(report.Error, line)
	}
	s.Out.Line(report.Info, `Ignoring "log file" setting.`)
}
