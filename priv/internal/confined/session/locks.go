package session

import (
	"gorsync/internal/exit"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/confined/lock"
)

// LockTo confines the monitor to a key's directories or a module, with what it takes to start a child there.
func (s *Session) LockTo(b *grant.Bounds) error {
	l := lock.New(s.Layers)
	if err := s.Bound(l, b); err != nil {
		return err
	}
	if err := s.seal(b.Names); err != nil {
		return err
	}
	s.isUser = l.UserNow() != nil
	return l.Apply()
}

// lockToGrants confines the monitor to the grants of its children, which have all been started.
func (s *Session) lockToGrants() error {
	s.standby.Dismiss()
	s.serving.Lock()
	defer s.serving.Unlock()
	l := s.NextLock()
	l.Children = append(l.Children, s.Shells...)
	for _, m := range s.members {
		if m.ended || m.dismissed {
			continue
		}
		l.Children = append(l.Children, m.PID)
		if m.grant == nil {
			l.Keep |= s.ToKillOthers()
		} else if err := s.AsUser(m.grant.CompleteLock); err != nil {
			return err
		}
	}
	if err := s.seal(s.NeedsNames() && s.relay == nil); err != nil {
		return err
	}
	return l.Apply()
}

// seal does now what needs a file, a socket or a program outside the job.
func (s *Session) seal(names bool) error {
	s.Out.Seal()
	if err := s.Names.Seal(names); err != nil {
		return exit.Errorf(exit.IPC, "%w", err)
	}
	return nil
}
