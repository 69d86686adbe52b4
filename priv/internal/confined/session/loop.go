package session

import (
	"errors"
	"slices"
	"time"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
)

// How long a child gets to find out by itself that the run has failed, and then to obey.
const (
	noticeTime = 5 * time.Second
	obeyTime   = 10 * time.Second
)

func (s *Session) run(begin func() error) *Ending {
	s.events = make(chan event)
	signals, broken := Signals(), s.Out.Broken
	var deadline, escalate <-chan time.Time
	s.fail(begin())
	for stage := 0; slices.ContainsFunc(s.members, func(m *member) bool { return !m.ended }); {
		if s.end.failed() && escalate == nil {
			escalate = time.After(noticeTime)
		}
		if s.Options.StopAt != 0 && deadline == nil {
			deadline = time.After(time.Until(time.Unix(s.Options.StopAt, 0)))
		}
		select {
		case e := <-s.events:
			s.take(e)
		case sig := <-signals:
			s.signalled(sig)
		case <-s.standby.Expired():
			s.standby.Dismiss()
		case <-broken:
			broken = nil
			s.fail(s.Out.Err)
		case <-deadline:
			s.fail(exit.Baref(exit.Timeout, "stopping at requested limit"))
		case <-escalate:
			if escalate, stage = time.After(obeyTime), stage+1; stage == 1 {
				s.stop(true)
			} else {
				for _, m := range s.members {
					m.Kill()
				}
			}
		}
	}
	return s.conclude()
}

func (s *Session) take(e event) {
	m := e.from
	if e.message != nil {
		err := s.handle(e)
		if close(e.handled); exit.CodeOf(err, exit.OK) == exit.IPC {
			m.told = true
			m.Kill()
		}
		s.fail(err)
		return
	}
	if m.markEnded(); m.dismissed {
		return
	}
	r := m.result
	switch {
	case e.err != nil:
		s.fail(e.err)
	case r == nil:
		s.fail(exit.Errorf(exit.IPC, "%s ended without a result", m.Name))
	case r.Code != exit.OK && !r.Bystander:
		// A destination that the connection has failed under first stores what did arrive.
		s.failWith(control.Stop{Code: min(max(r.Code, 1), 255), Lines: r.Lines, Refused: r.Refused && m.role != protoRole}, m.role == destRole || s.Sending)
		s.end.Told = s.end.Told || r.PeerFailed
	}
	if r != nil {
		s.end.Told = s.end.Told || r.Told
		s.end.Trouble |= r.Trouble
		if s.end.Stats.Add(r.Stats); m.role != protoRole {
			s.end.Counted.Add(r.Stats)
		}
	}
	if s.spare != nil || s.agreed == nil {
		s.stop(true) // the child that this one was to talk to will never start
	}
}

func (s *Session) handle(e event) error {
	if s.end.failed() && !is[control.Result](e.message) && !is[control.LastWords](e.message) {
		return nil // the child has been told to stop
	}
	return e.rule.inLoop(s, e.from, e.message)
}

// fail ends the run for a reason of the monitor's own, unless err is nil.
func (s *Session) fail(err error) {
	switch {
	case errors.Is(err, ErrDone):
		s.failWith(control.Stop{}, true)
	case err != nil:
		s.failWith(control.Stop{Code: exit.CodeOf(err, exit.FileIO), Lines: exit.Lines(s.Options.Program, err), Refused: exit.IsRefusal(err)}, true)
	}
}

func (s *Session) failWith(why control.Stop, stopDest bool) {
	s.end.record(why)
	s.stop(stopDest)
}

func (s *Session) stop(destToo bool) {
	stop := &control.Stop{Code: s.end.Failure}
	if s.end.Failure != exit.OK {
		stop.Lines, stop.Refused = s.end.Lines, s.end.Refused
	}
	stop.DestEnded = slices.ContainsFunc(s.members, func(m *member) bool { return m.role == destRole && m.ended })
	for _, m := range s.members {
		if !m.ended && !m.told && (destToo || m.role != destRole) {
			if m.grant == nil && m.result == nil {
				m.enter(stopped) // a filesystem child still has to clean up
			}
			m.told = true
			_ = m.tell(stop) // a child that cannot be told has been killed
		}
	}
}

func (s *Session) conclude() *Ending {
	s.standby.Dismiss()
	if s.spare != nil {
		s.takeSpare().Close()
	}
	for _, m := range s.members {
		if m.result != nil && m.result.Code != exit.OK && !s.end.over {
			s.fail(exit.Errorf(exit.IPC, "%s lost its stream, and no process says why", m.Name))
		}
		if m.grant == nil {
			continue
		}
		s.thread.Do(func() {
			for _, err := range m.grant.Finish() {
				s.Out.Errorf("%v", err)
				s.end.Trouble |= entry.TroubleTransfer
			}
		})
	}
	s.Names.Close()
	s.end.Agreed = s.agreed
	return &s.end
}
