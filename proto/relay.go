package proto

import (
	"slices"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/report"
)

// This file holds the handshake of either half of a remote-to-remote transfer.
// Block sums cannot be translated, so each half hears what its peer can do, and
// asks the monitor what the other half's can, before it commits to anything.

// consult calls the monitor, which answers once the other half has got as far.
func consult[Answer any](s *session, request any) (*Answer, error) {
	mon, ok := s.mon.(realMonitor)
	if !ok {
		return nil, exit.Errorf(exit.IPC, "there is no monitor to join the two halves")
	}
	mon.Flush()
	answer, _, err := control.Call[Answer](mon.Child, request)
	return answer, err
}

// sharedVersion returns the version for both halves, given the highest for this one.
func (s *session) sharedVersion(highest int) (int, error) {
	answer, err := consult[control.VersionOffer](s, &control.VersionOffer{Version: highest})
	if err != nil {
		return 0, err
	}
	return answer.Version, nil
}

// shareChecksum narrows this end's list to a checksum that both peers know, if there is one.
func (s *session) shareChecksum(open []*choice) error {
	if !s.Relayed || len(open) == 0 || open[0].kind != "checksum" {
		return nil
	}
	c := open[0]
	usable := slices.DeleteFunc(slices.Clone(c.ours), func(name string) bool { return !slices.Contains(c.theirs, name) })
	if len(usable) == 0 || s.r.Err() != nil {
		return s.r.Err() // otherwise the negotiation fails, and says why
	}
	answer, err := consult[control.SumsOffer](s, &control.SumsOffer{Names: usable})
	if err == nil && len(answer.Names) > 0 {
		c.ours = answer.Names
	}
	return err
}

// relay runs this half, once its handshake is over.
func (s *session) relay(ready *control.Ready) error {
	if s.Sending {
		joined, err := consult[control.Joined](s, ready)
		if err != nil {
			return err
		}
		if s.o.Verbose > 1 {
			s.o.Debug.Deltasum = 0 // the source, which does the matching, prints the totals
		}
		report.Opening(s.o, s.listing(), s)
		return s.send(joined)
	}
	if err := s.mon.Send(ready); err != nil {
		return err
	}
	s.o.Info.Flist = 0 // the half that pushes tells of the list
	return s.receive()
}
