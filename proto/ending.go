package proto

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"
	"time"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/report"
	"gorsync/internal/stream"
	"gorsync/proto/internal/wire"
)

// grace is how long an ending waits for a peer that may be stuck.
const grace = time.Second

// A writeError is a failure to write to the peer.
type writeError struct{ error }

// A peerExit is the exit code that the peer announced.
type peerExit exit.Code

func (e peerExit) Error() string { return fmt.Sprintf("the peer failed with code %d", int(e)) }

// await waits for the session to end, tells the peer if it failed, and returns the result.
func (s *session) await() (result *control.Result) {
	defer func() { s.addCounts(result) }()
	var cause error
	var patience <-chan time.Time
	for {
		select {
		case stop := <-s.mon.stopped():
			if stop.DestEnded && s.o.Server {
				within(grace, func() { <-s.destHeard })
			}
			told := s.farewell(stop.Code, stop.Lines, stop.Refused)
			return &control.Result{Code: stop.Code, Bystander: true, Told: told}
		case <-patience:
			return s.failure(cause)
		case err := <-s.outcome:
			switch {
			case err == nil:
				s.outstayShell()
				return &control.Result{Stats: s.stats}
			case errors.Is(cause, stream.ErrClosed):
			case errors.Is(err, stream.ErrClosed): // the monitor will say why
				cause, patience = err, nil
			case !isWriteError(err):
				return s.failure(err)
			case cause == nil: // the reason is usually among the bytes still to be read
				cause, patience = err, time.After(grace)
			}
		}
	}
}

// shellTime is how long a remote shell gets to end by itself after a whole session.
const shellTime = 5 * time.Second

// outstayShell keeps a client's end of the connection open until the far end has closed its own.
// openrsync fails if it finds its input closed on its way out, and a peer that still has
// something to write would die of the broken pipe. Either would become this run's exit code.
func (s *session) outstayShell() {
	if s.o.Server || s.Local || s.Daemon != nil || s.out == nil {
		return
	}
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		s.in.Discard()
	}()
	select {
	case <-closed:
	case <-s.mon.stopped():
	case <-time.After(shellTime): // it ends only when its input does
	}
}

// addCounts says how far a failed run got, for the summary of --json.
func (s *session) addCounts(result *control.Result) {
	if result.Code == exit.OK || !s.settled.Load() || !s.o.JSON {
		return
	}
	if sofar := s.sofar.Load(); sofar != nil {
		result.Stats = *sofar
	}
	result.Stats.Received, result.Stats.Sent = s.wireBytes()
}

func (s *session) failure(err error) *control.Result {
	if code, ok := errors.AsType[peerExit](err); ok {
		s.w.Message(wire.TagExit, "")
		within(grace, func() { s.w.Farewell() })
		result := &control.Result{Code: exit.Code(code), PeerFailed: true}
		if result.Code == exit.IPC { // which would otherwise be taken for a failure of this end's processes
			result.Lines = []string{fmt.Sprintf("%s: hint: exit code %d is the one that the peer announced", *s.program.Load(), code)}
		}
		return result
	}
	result := control.Failure(*s.program.Load(), s.explain(err))
	result.Told = s.farewell(result.Code, result.Lines, result.Refused)
	return result
}

// explain gives a failure of the connection its words and its code.
func (s *session) explain(err error) error {
	role := *s.role.Load()
	if _, coded := errors.AsType[*exit.Error](err); coded {
		return err
	}
	if w, ok := errors.AsType[writeError](err); ok {
		return exit.Errorf(exit.SocketIO, "[%s] write error: %s", role, exit.Reason(w.error))
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET) {
		return exit.Errorf(exit.StreamIO, "connection unexpectedly closed (%d bytes received so far) [%s]", s.in.Bytes.Load(), role)
	}
	if _, ok := errors.AsType[syscall.Errno](err); ok {
		return exit.Errorf(exit.SocketIO, "[%s] read error: %s", role, exit.Reason(err))
	}
	return err
}

// farewell tells the peer of a failure, and reports whether lines went to it. They must be
// out before the exit code: in frames where errors travel so, or else on the monitor's standard error.
func (s *session) farewell(code exit.Code, lines []string, refused bool) (told bool) {
	if !s.settled.Load() || s.out == nil || code == exit.OK {
		return false
	}
	// A key's client reads no frame after the goodbye. The monitor then prints the lines itself.
	framed := s.terms.FramedErrors && (s.Command == nil || !s.leaving.Load())
	if framed {
		for _, line := range lines {
			s.frame(report.Error, line)
		}
		if !refused || s.Command == nil { // a key's refusal is one line
			s.frame(report.Error, code.Line(*s.program.Load(), *s.role.Load()))
		}
	}
	broken := slices.Contains([]exit.Code{exit.SocketIO, exit.StreamIO, exit.SignalUser, exit.Timeout}, code)
	// A server that sends, and has its own standard error, just hangs up in rsync. Scripts know the 12 that follows.
	mute := s.o.Server && s.Sending && !s.terms.FramedErrors && s.Command == nil
	announce := s.terms.exitMessage && !broken && !mute && !s.leaving.Load()
	if announce {
		if s.o.Server && !s.terms.FramedErrors {
			within(grace, func() { s.mon.lastWords(code, lines) })
		}
		s.w.MessageInt(wire.TagExit, int32(code))
	}
	sent := make(chan bool, 1)
	within(grace, func() {
		ok := s.w.Farewell()
		if sent <- ok; ok && (s.Peer != nil || s.Command != nil) {
			s.hangUp(readingTime)
		} else if ok && announce && s.o.Server {
			s.in.Discard() // a client that is still writing would report a broken pipe, and not the code
		}
	})
	return len(sent) > 0 && <-sent && framed
}

// within runs work, and waits for it no longer than limit.
func within(limit time.Duration, work func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		work()
	}()
	select {
	case <-done:
	case <-time.After(limit):
	}
}

func isWriteError(err error) bool {
	_, ok := errors.AsType[writeError](err)
	return ok
}
