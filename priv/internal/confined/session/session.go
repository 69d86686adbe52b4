// Package session runs one transfer: it starts the children as each becomes
// due, serves them, and works out how the run ended. It trusts its own fields,
// and no message of a child.
package session

import (
	"os"
	"sync"

	"gorsync/internal/checksum"
	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/stream"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/privileged/child"
	"gorsync/priv/internal/privileged/ident"
	"gorsync/priv/internal/unprivileged/locale"
	"gorsync/priv/internal/unprivileged/output"
)

// A Session is one end of a transfer, or both ends of a direct local copy.
// Its methods must be called from the main goroutine.
type Session struct {
	grant.Job
	Out  *output.Output
	Peer *control.Peer

	Sending bool
	Sources []string
	Dest    string

	// List holds the names of --files-from, if HasList says that they were read on this side.
	List    []string
	HasList bool
	// CheckRules is set if a pulling client refuses the names that its rules leave out.
	CheckRules bool

	// At most one of these is set. Each may change the Session.
	Host    Host                                                   // in a daemon
	Admit   func(*control.Arguments) (*control.Accepted, error)    // in a server that is sent its arguments
	Respond func(*control.Challenge) (*control.Credentials, error) // in a daemon's client

	// Bounds, if not nil, is what the monitor locks itself to before the protocol child reads the peer.
	Bounds *grant.Bounds
	// Shells are the remote shells, which the monitor may have to signal.
	Shells []int

	loggedIn  bool
	isUser    bool                   // the whole process has become the Job's user
	serving   sync.RWMutex           // is held to read while a request is served, and to write while the monitor locks itself
	ruleFiles map[string]filter.File // that a server's own options name
	thread    *ident.Thread
	agreed    *control.Session
	early     *earlySource
	relay     *joint         // of a remote-to-remote transfer
	spare     *stream.Ends   // for the child that has not started
	standby   *child.Standby // for the destination
	members   []*member
	events    chan event
	end       Ending
}

// AsUser runs f with the rights on files of the Job's user.
func (s *Session) AsUser(f func() error) (err error) {
	if s.thread == nil && s.User != nil && !s.isUser {
		if s.thread, err = ident.NewThread(s.User); err != nil {
			return exit.Errorf(exit.Usage, "%w", err)
		}
	}
	s.thread.Do(func() { err = f() })
	return err
}

func (s *Session) setting(spec *child.Spec, ends stream.Ends, sending bool) control.Setting {
	return control.Setting{
		Options: *s.Options, Stream: spec.PassStream(ends), Sending: sending, Local: s.Local,
		PID: os.Getpid(), Zone: locale.Zone(), Peer: s.Peer, Prefixes: s.prefixes(),
	}
}

func (s *Session) prefixes() []control.Prefix {
	if o := s.Options; o.OutFormat != "" || o.LogFileFormat != "" {
		return grant.Prefixes(s.Sources, o.Relative)
	}
	return nil
}

// RunWire runs the transfer over conn. Setup holds what only the caller knows; the rest is filled in.
func (s *Session) RunWire(conn Conn, setup control.ProtoSetup) *Ending {
	return s.run(func() error {
		closeConn := sync.OnceFunc(conn.Close)
		defer closeConn()
		ends, err := s.pipe()
		if err != nil {
			return err
		}
		defer ends.Close()
		spec := s.Layers.Protocol()
		setup.Setting = s.setting(spec, ends, s.Sending)
		setup.Charset = locale.NamedCharset()
		setup.In, setup.Out, setup.Batch = spec.Pass(conn.In), spec.Pass(conn.Out), spec.Pass(conn.Batch)
		if setup.Rules = s.Rules; !s.Sending {
			setup.Names = s.List
		}
		m, first := &member{role: protoRole, server: s.serverKind()}, s.firstPhase(&setup)
		if err := s.start(spec, m, first); err != nil {
			return err
		}
		closeConn()
		if s.Bounds != nil {
			if err := s.LockTo(s.Bounds); err != nil {
				return err
			}
		}
		m.setUp(&setup)
		switch {
		case first != handshake:
		case s.Sending:
			s.startEarly()
		default:
			s.standby = child.NewStandby()
		}
		return nil
	})
}

func (s *Session) serverKind() serverKind {
	switch {
	case s.Policy.Restricted:
		return restrictedServer
	case s.Options.Server:
		return plainServer
	}
	return noServer
}

// RunDirect runs a local copy that needs no wire: the two filesystem children talk to each other.
func (s *Session) RunDirect() *Ending {
	s.Direct = true
	s.Out.Started(true)
	s.agreed = &control.Session{
		Protocol: options.MaxProtocol, Sums: checksum.Suite{Transfer: checksum.XXH128, List: checksum.XXH128},
		Incremental: s.Options.AllowsIncRecursion(true), Items: true, Nanos: true, WholeFile: true,
	}
	return s.run(func() error {
		ends, err := s.pipe()
		if err != nil {
			return err
		}
		defer ends.Close()
		if err = s.startSource(ends); err == nil {
			s.standby = child.NewStandby()
		}
		return err
	})
}

func (s *Session) pipe() (stream.Ends, error) {
	a, b, err := stream.Pipe()
	if err != nil {
		return a, exit.Errorf(exit.IPC, "%w", err)
	}
	s.spare = &b
	return a, nil
}

func (s *Session) takeSpare() stream.Ends {
	ends := *s.spare
	s.spare = nil
	return ends
}
