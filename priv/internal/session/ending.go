package session

import (
	"errors"
	"os"
	"os/signal"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/report"
	"gorsync/priv/internal/output"
)

// An Ending says how a session ended.
type Ending struct {
	// Failure is the code of what cut the run short, or 0 if it ran to its end.
	Failure exit.Code
	Lines   []string // why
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
func (e *Ending) record(code exit.Code, lines []string) {
	if !e.over {
		e.over, e.Failure, e.Lines = true, code, lines[:min(len(lines), maxFailureLines)]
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

// ErrDone is what a Dialogue returns to end the session without a transfer and without a failure.
var ErrDone = errors.New("nothing is left to do")

// A Failure is an error of several lines. In any other error a newline is only text, and is escaped.
type Failure struct {
	Code  exit.Code
	Lines []string
}

func (f *Failure) Error() string { return strings.Join(f.Lines, "\n") }

// Signals returns the signals that the monitor acts on. Call it before starting anything that must be cleaned up.
var Signals = sync.OnceValue(func() chan os.Signal {
	c := make(chan os.Signal, 4)
	// A closed standard output must give an error, not end the monitor before its children.
	signal.Notify(make(chan os.Signal, 1), unix.SIGPIPE, unix.SIGXFSZ)
	signal.Notify(c, unix.SIGVTALRM)
	notifyOfEnd(c)
	return c
})

// notifyOfEnd sends c the signals that end a run.
func notifyOfEnd(c chan os.Signal) {
	signal.Notify(c, unix.SIGINT, unix.SIGTERM, unix.SIGUSR1)
	if !signal.Ignored(unix.SIGHUP) {
		signal.Notify(c, unix.SIGHUP)
	}
}

// hurryOnSignal does not rely on the session's loop, which may itself be waiting to print.
func hurryOnSignal(out *output.Output) {
	c := make(chan os.Signal, 1)
	notifyOfEnd(c)
	go func() {
		<-c
		out.Hurry()
	}()
}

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
		err := s.handle(m, e.message)
		if close(e.handled); exit.CodeOf(err, exit.OK) == exit.IPC {
			m.told = true
			m.Kill()
		}
		s.fail(err)
		return
	}
	m.ended = true
	r := m.result
	switch {
	case e.err != nil:
		s.fail(e.err)
	case r == nil:
		s.fail(exit.Errorf(exit.IPC, "%s ended without a result", m.Name))
	case r.Code != exit.OK && !r.Bystander:
		// A destination that the connection has failed under first stores what did arrive.
		s.failWith(min(max(r.Code, 1), 255), r.Lines, m.role == destRole || s.Sending)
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

func (s *Session) signalled(sig os.Signal) {
	switch sig {
	case unix.SIGVTALRM:
		for _, m := range s.members {
			_ = s.answer(m, new(control.Nudge))
		}
	case unix.SIGUSR1:
		s.fail(&exit.Error{Code: exit.SignalUser})
	default:
		s.fail(&exit.Error{Code: exit.Signal})
	}
}

// fail ends the run for a reason of the monitor's own, unless err is nil.
func (s *Session) fail(err error) {
	switch long, isLong := errors.AsType[*Failure](err); {
	case isLong:
		s.failWith(long.Code, long.Lines, true)
	case errors.Is(err, ErrDone):
		s.failWith(exit.OK, nil, true)
	case err != nil:
		s.failWith(exit.CodeOf(err, exit.FileIO), exit.Lines(s.Options.Program, err), true)
	}
}

func (s *Session) failWith(code exit.Code, lines []string, stopDest bool) {
	s.end.record(code, lines)
	s.stop(stopDest)
}

func (s *Session) stop(destToo bool) {
	stop := &control.Stop{Code: s.end.Failure}
	if s.end.Failure != exit.OK {
		stop.Lines = s.end.Lines
	}
	for _, m := range s.members {
		if !m.ended && !m.told && (destToo || m.role != destRole) {
			m.told = true
			_ = s.answer(m, stop)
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
			s.failWith(exit.IPC, []string{s.Options.Program + ": " + m.Name + " lost its stream, and no process says why"}, true)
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
	s.end.Agreed = s.agreed
	return &s.end
}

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
	for _, text := range end.Lines {
		for line := range strings.SplitSeq(text, "\n") {
			if framed {
				s.Out.Line(report.Log, line)
			} else {
				s.Out.Line(report.Error, line)
			}
		}
	}
	if end.Failure == exit.OK && end.Agreed != nil {
		if s.Direct && s.Options.Debug.Deltasum > 0 {
			s.Out.Line(report.Info, end.Stats.MatchTotals())
		}
		report.Summary(s.Options, end.Stats, report.SummaryContext{Elapsed: elapsed, Protocol: end.Agreed.Protocol}, s.Out)
	}
}
