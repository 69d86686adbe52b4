package session

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/report"
)

// An Ending says how a session ended.
type Ending struct {
	// Failure is the code of what cut the run short, or 0 if it ran to its end.
	Failure exit.Code
	Lines   []string // why
	Refused bool     // by a rule of the operator's
	// Told is set if the peer has the last line, or gave the code itself.
	Told    bool
	Trouble entry.Trouble
	Stats   report.Stats
	// Counted is the part of Stats that no protocol child had a hand in.
	Counted report.Stats
	// Agreed is the result of the handshake, if there was one.
	Agreed *control.Session
	// PeerCode is the exit status of the remote shell, which the caller fills in.
	PeerCode exit.Code

	over, printed bool
}

// maxFailureLines bounds what a child can say of its failure.
const maxFailureLines = 256

// record keeps the first failure.
func (e *Ending) record(why control.Stop) {
	if !e.over {
		e.over, e.Failure, e.Refused = true, why.Code, why.Refused
		e.Lines = why.Lines[:min(len(why.Lines), maxFailureLines)]
	}
}

func (e *Ending) failed() bool { return e.over }

// Code returns the exit code.
func (e *Ending) Code() exit.Code {
	switch {
	case e.Failure != exit.OK:
		return e.Failure
	case e.Trouble&(entry.TroubleIO|entry.TroubleTransfer) != 0:
		return exit.Partial
	case e.Trouble&entry.TroubleVanished != 0:
		return exit.Vanished
	case e.Trouble&entry.TroubleDeleteLimit != 0:
		return exit.DeleteLimit
	}
	return exit.OK
}

// ErrDone is what Admit returns to end the session without a transfer and without a failure.
var ErrDone = errors.New("nothing is left to do")

// Role returns the word for this end on the last line of a failed run.
func (s *Session) Role() string {
	if s.Sending {
		return "sender"
	}
	return "receiver"
}

// ReportServer is Report with a server's last line. It prints once.
func (s *Session) ReportServer(end *Ending, elapsed time.Duration) {
	if end.printed {
		return
	}
	end.printed = true
	s.Report(end, elapsed)
	if last := end.Failure.Line(s.Options.Program, s.Role()); end.Failure != exit.OK && end.Told {
		s.Out.Line(report.Log, last)
	} else if end.Failure != exit.OK {
		s.Out.Line(report.Error, last)
	}
}

// Report prints why the run failed, or else its totals.
func (s *Session) Report(end *Ending, elapsed time.Duration) {
	framed := s.Options.Server && end.Told
	for _, line := range end.Lines {
		if framed {
			s.Out.Line(report.Log, line)
		} else {
			s.Out.Line(report.Error, line)
		}
	}
	if end.Failure != exit.OK && s.Options.LogFile != "" && !s.Options.Server && s.Options.Info.Stats == 0 {
		report.Summary(s.Options, end.Stats, report.SummaryContext{}, s.Out) // which is one line for the log
	}
	if end.Failure == exit.OK && end.Agreed != nil {
		if s.Direct && s.Options.Debug.Deltasum > 0 {
			s.Out.Line(report.Info, end.Stats.MatchTotals())
		}
		report.Summary(s.Options, end.Stats, report.SummaryContext{Elapsed: elapsed, Protocol: end.Agreed.Protocol}, s.Out)
	}
	if end.lateFailure() && !s.Local {
		s.Out.Line(report.Error, fmt.Sprintf("%s: hint: the transfer ran to its end, but the remote shell or its command did not end cleanly (code %d)",
			s.Options.Program, end.PeerCode))
	}
}

// lateFailure reports whether the remote shell failed after a whole session, which is
// all that some peers say. The codes for files that were left out come with lines of their own.
func (e *Ending) lateFailure() bool {
	return e.Failure == exit.OK && !slices.Contains([]exit.Code{exit.OK, exit.Partial, exit.Vanished, exit.DeleteLimit}, e.PeerCode)
}
