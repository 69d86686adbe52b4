package client

import (
	"os"
	"time"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/admit"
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
		s.Admit = func(m *control.Arguments) (*control.Accepted, error) { return admit.Request(s, admit.Server{}, m) }
	} else if err := admit.CommandLine(s); err != nil {
		return out.Fail(err, "server")
	}
	end := s.RunWire(session.Stdio(), setup)
	s.ReportServer(end, time.Since(start))
	return end.Code()
}
