package admit

import (
	"os"
	"slices"
	"strings"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/confined/session"
)

// A Server is a plain --server, whose client a remote shell has let in. That client could have run any command.
type Server struct{}

// CommandLine makes s the session for a plain server's own arguments.
func CommandLine(s *session.Session) error {
	paths, err := Server{}.locate(s, s.Options, s.Options.Args)
	if err == nil {
		_, err = s.Serve(paths)
	}
	return err
}

func (Server) wildcards(s *session.Session, m *control.Arguments) (*wildcards, error) {
	return &wildcards{patterns: m.Paths, space: s.Space, dots: true, failure: badPattern}, nil
}

// options adds the arguments that came over the connection, under -s.
func (Server) options(s *session.Session, m *control.Arguments, paths []string) (*options.Options, error) {
	if m.Mistake != "" {
		return nil, exit.Errorf(exit.Usage, "on remote machine: %s", m.Mistake)
	}
	for _, setting := range m.Settings {
		// The sandbox is in place by now, and is not the peer's to change.
		if options.Own(setting.Name) && setting.Name != "detect-renames" && !slices.Contains(s.Options.Settings, setting) || setting.Name == "daemon" {
			return nil, exit.Errorf(exit.Usage, "on remote machine: --%s cannot be sent with --secluded-args", setting.Name)
		}
	}
	o, err := session.Rebuild(s.Options.Program, slices.Concat(s.Options.Settings, m.Settings), paths, os.Getenv)
	if err == nil && o.Action != options.Run {
		return nil, exit.Errorf(exit.Usage, "on remote machine: a server prints no help or version")
	}
	return o, err
}

func (Server) announce([]string) error { return nil }

func (Server) permit(*session.Session, *options.Options, []string) error { return nil }

// locate takes the positional words: the directory to start from, and the paths.
func (Server) locate(s *session.Session, o *options.Options, args []string) ([]string, error) {
	*s.Options = *o
	if len(args) > 0 && args[0] != "." {
		dir, err := s.Space.Dir(nil, args[0], resolve.Source)
		if err != nil {
			return nil, exit.Errorf(exit.FileSelect, "change_dir#3 %q failed: %s", args[0], exit.Reason(err))
		}
		s.Space.Cwd = dir
	}
	paths := args[min(1, len(args)):]
	if !o.Sender {
		s.FenceDest(strings.Join(paths, "")) // Serve refuses more than one
	}
	return paths, s.TakeOptions()
}
