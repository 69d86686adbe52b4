package proto

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/report"
	"gorsync/proto/internal/greeting"
)

// A dialogue is the text that opens a daemon connection, at either end. It runs
// before the session's goroutines start, one step at a time.
type dialogue struct {
	*session
	child    *control.Child
	patience int // seconds for each step that waits for the peer, or 0
	theirs   greeting.Hello
}

// A stopError is a Stop that came in place of a step's result.
type stopError struct {
	*control.Stop
	// idle is set if the step was a call, so that nothing else is using the connection.
	idle bool
}

func (stopError) Error() string { return "stopped by the monitor" }

// errListed ends a dialogue that has only listed the modules.
var errListed = errors.New("the modules were listed")

// runDaemon holds a daemon connection to its end.
func runDaemon(child *control.Child, setup *control.ProtoSetup) *control.Result {
	s, err := newSession(realMonitor{child}, setup)
	if err != nil {
		return control.Failure(setup.Options.Program, err)
	}
	s.in.Idle = func() { _ = s.w.Flush() } // what the peer wrote before it went explains more
	d := &dialogue{session: s, child: child}
	var result *control.Result
	if setup.Daemon.Host != nil {
		result = (&host{dialogue: d, HostSetup: setup.Daemon.Host}).hold()
	} else {
		result = d.result((&guest{dialogue: d, GuestSetup: setup.Daemon.Guest}).hold())
	}
	if result != nil {
		return result
	}
	if s.o.Debug.Proto > 0 && !s.o.Server {
		s.say(report.Info, fmt.Sprintf("(Client) Protocol versions: remote=%d, negotiated=%d", d.theirs.Version, s.greeted))
	}
	go func() { s.outcome <- s.converse() }()
	return s.await()
}

// result returns the Result for a dialogue that ended in err, or nil if the session follows.
func (d *dialogue) result(err error) *control.Result {
	if stop, ok := errors.AsType[stopError](err); ok {
		return &control.Result{Code: stop.Code, Bystander: true}
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, errListed):
		return new(control.Result)
	}
	return control.Failure(d.o.Program, d.explain(err))
}

// step runs work on the connection. After a Stop or a timeout, work may still be
// running, and the process must end without touching the connection again.
func (d *dialogue) step(work func() error) error {
	var late <-chan time.Time
	if d.patience > 0 {
		late = time.After(time.Duration(d.patience) * time.Second)
	}
	done := make(chan error, 1)
	go func() { done <- work() }()
	select {
	case err := <-done:
		return err
	case stop := <-d.child.Stopped:
		return stopError{Stop: stop}
	case <-late:
		return exit.Baref(exit.Timeout, "[%s] io timeout after %d seconds -- exiting", *d.role.Load(), d.patience)
	}
}

// ask calls the monitor, which may take as long as it likes.
func ask[Answer any](d *dialogue, request any) (*Answer, error) {
	var answer *Answer
	done := make(chan error, 1)
	d.child.Flush()
	go func() {
		var err error
		answer, _, err = control.Call[Answer](d.child, request)
		done <- err
	}()
	select {
	case err := <-done:
		return answer, err
	case stop := <-d.child.Stopped:
		return nil, stopError{Stop: stop, idle: true}
	}
}

// readingTime is how long a client gets to read its last frames. If rsync meets
// the end of the connection while it writes, it drops those that it has not printed.
const readingTime = 400 * time.Millisecond

// hangUp reads until the peer closes, and ends the sending half of a socket after delay.
// To close with bytes unread would reset the connection, and could lose ours.
func (s *session) hangUp(delay time.Duration) {
	if delay > 0 {
		within(delay, s.in.Discard)
	}
	if unix.Shutdown(s.Out, unix.SHUT_WR) == nil {
		s.in.Discard()
	}
}
