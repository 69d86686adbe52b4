package session

import (
	"errors"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/filter"
)

// This file has the handlers for all that comes before the end of the handshake. An error from one is passed on to the peer.

// A Host makes a daemon's decisions. Each method is called at most once, and in this order.
type Host interface {
	Proxied(*control.Proxied) error
	Request(*control.ModuleRequest) (*control.Verdict, error)
	Credentials(*control.Credentials) (*control.Verdict, error)
	Arguments(*control.ModuleArguments) (*control.Accepted, error)
}

// firstPhase returns where the protocol child with that setup begins.
func (s *Session) firstPhase(setup *control.ProtoSetup) phase {
	switch {
	case s.Host != nil && setup.Daemon.Host.Proxy:
		return proxyHeader
	case s.Host != nil:
		return moduleName
	case s.Admit != nil:
		return arguments
	case s.Respond != nil:
		return challenge
	}
	return handshake
}

func (s *Session) proxied(from *member, m *control.Proxied) error {
	if err := s.Host.Proxied(m); err != nil {
		return err
	}
	return from.answer(moduleName, new(control.Proceed))
}

func (s *Session) moduleRequested(from *member, m *control.ModuleRequest) error {
	verdict, err := s.Host.Request(m)
	switch {
	case err != nil:
		return err
	case verdict.Admission != nil:
		return from.answer(moduleArguments, verdict)
	case verdict.Challenge != "":
		return from.answer(password, verdict)
	}
	return from.answer(quiet, verdict)
}

func (s *Session) credentials(from *member, m *control.Credentials) error {
	verdict, err := s.Host.Credentials(m)
	if err != nil {
		return err
	}
	return from.answer(moduleArguments, verdict)
}

func (s *Session) moduleArguments(from *member, m *control.ModuleArguments) error {
	accepted, err := s.Host.Arguments(m)
	if err != nil {
		return err
	}
	return from.answer(handshake, accepted)
}

func (s *Session) arguments(from *member, m *control.Arguments) error {
	accepted, err := s.Admit(m)
	if err != nil {
		return err
	}
	return from.answer(handshake, accepted)
}

// endOf returns the session that holds the options of m's end of the transfer.
func (s *Session) endOf(m *member) *Session {
	if m.half != nil {
		return m.half.Session
	}
	return s
}

// challenged answers one challenge, so a protocol child that was taken over learns no more than the daemon would.
func (s *Session) challenged(from *member, m *control.Challenge) error {
	if !m.Digest.Valid() {
		return violation("%s sent a challenge with no digest", from.Name)
	}
	credentials, err := s.endOf(from).Respond(m)
	if err != nil {
		return err
	}
	return from.answer(admission, credentials)
}

func (s *Session) admitted(from *member, _ *control.Admitted) error {
	s.endOf(from).loggedIn = true
	if from.half != nil {
		from.enter(relaySums)
	} else {
		from.enter(handshake)
	}
	return nil
}

// LoggingIn reports whether this is a daemon's client that has not been let in.
func (s *Session) LoggingIn() bool { return s.Respond != nil && !s.loggedIn }

// serverRules reads a file for a server's filter list: one that the operator's options name, or ~/.cvsignore.
func (s *Session) serverRules(from *member, call *control.Ops) error {
	if len(call.Ops) != 1 || call.Ops[0].Kind != control.OpReadRules {
		return violation("%s sent %T out of turn", from.Name, call)
	}
	name := call.Ops[0].Text
	if s.ruleFiles == nil && !s.Policy.Restricted && !s.Daemon {
		s.ruleFiles = filter.FilesOf(s.Options, s.ReadOptionRules)
	}
	file, named := s.ruleFiles[name]
	if !named {
		file.Data, file.Err = s.HomeIgnore(name)
	}
	out := control.Outcome{Value: file.Data, FD: -1}
	if denied, ok := errors.AsType[*control.DeniedError](file.Err); ok {
		out.Errno, out.Denial = denied.Errno, denied.Rule
	} else if file.Err != nil && !errors.As(file.Err, &out.Errno) {
		out.Errno = unix.EIO
	}
	return from.tell(&control.Outcomes{Outcomes: []control.Outcome{out}})
}
