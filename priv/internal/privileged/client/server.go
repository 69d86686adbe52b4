package client

import (
	"os"
	"slices"
	"strings"
	"time"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/confined/session"
	"gorsync/priv/internal/unprivileged/output"
)

// Serve is --server for a client that a remote shell has let in. That client
// could have run any command, so its options count as the operator's.
func Serve(o *options.Options) exit.Code {
	start, out := time.Now(), output.New(o)
	s, err := session.New(o, out)
	if err != nil {
		return out.Fail(err, "server")
	}
	s.Local = os.Getenv(session.LocalVariable) != ""
	setup := control.ProtoSetup{CVSIgnore: os.Getenv("CVSIGNORE")}
	if o.SecludedArgs {
		s.Dialogue = func(request any) (any, error) { return takeSecluded(s, request) }
	} else if _, err := accept(s, o.Args); err != nil {
		return out.Fail(err, "server")
	}
	end := s.RunWire(session.Stdio(), setup)
	s.ReportServer(end, time.Since(start))
	return end.Code()
}

// accept takes a server's positional words: the directory to start from, and the paths.
func accept(s *session.Session, args []string) (*control.Accepted, error) {
	if len(args) > 0 && args[0] != "." {
		dir, err := s.Space.Dir(nil, args[0], resolve.Source)
		if err != nil {
			return nil, exit.Errorf(exit.FileSelect, "change_dir#3 %q failed: %s", args[0], exit.Reason(err))
		}
		s.Space.Cwd = dir
	}
	if !s.Options.Sender {
		s.FenceDest(strings.Join(args[min(1, len(args)):], "")) // Serve refuses more than one
	}
	if err := s.TakeOptions(); err != nil {
		return nil, err
	}
	return s.Serve(args[min(1, len(args)):])
}

// takeSecluded adds the arguments that came over the connection, under -s.
func takeSecluded(s *session.Session, request any) (*control.Accepted, error) {
	m, ok := request.(*control.Arguments)
	if !ok {
		return nil, exit.Errorf(exit.IPC, "the protocol child sent %T in place of the arguments", request)
	}
	if m.Mistake != "" {
		return nil, exit.Errorf(exit.Usage, "on remote machine: %s", m.Mistake)
	}
	for _, setting := range m.Settings {
		// The sandbox is in place by now, and is not the peer's to change.
		if options.Own(setting.Name) && setting.Name != "detect-renames" && !slices.Contains(s.Options.Settings, setting) || setting.Name == "daemon" {
			return nil, exit.Errorf(exit.Usage, "on remote machine: --%s cannot be sent with --secluded-args", setting.Name)
		}
	}
	var args []string
	for _, pattern := range m.Paths {
		paths, err := s.Space.Glob(pattern, true, nil, func(p string) string { return p })
		if err != nil {
			return nil, exit.Errorf(exit.FileSelect, "%s: %w", pattern, err)
		}
		args = append(args, paths...)
	}
	o, err := session.Rebuild(s.Options.Program, slices.Concat(s.Options.Settings, m.Settings), args, os.Getenv)
	if err != nil {
		return nil, err
	}
	if o.Action != options.Run {
		return nil, exit.Errorf(exit.Usage, "on remote machine: a server prints no help or version")
	}
	*s.Options = *o
	return accept(s, args)
}
