package session

import (
	"fmt"
	"sync"
	"sync/atomic"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/report"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/privileged/child"
)

type role uint8

const (
	protoRole role = iota
	sourceRole
	destRole
	relayRole
)

// A member is one child of the session.
type member struct {
	*child.Process
	role   role
	grant  *grant.Grant
	setup  *control.FSSetup // until it is sent
	half   *Half            // of a remote-to-remote transfer
	server serverKind
	result *control.Result
	ended  bool
	told   bool // to stop
	// dismissed is set for a child that was killed before it had any work, and whose end means nothing.
	dismissed bool
	outbox    chan any // what waits to be written to it

	phase atomic.Uint32
	// These belong to the goroutine that attends the child.
	rules   []rule
	rulesOf phase
}

// A serverKind says whom a protocol child serves.
type serverKind uint8

const (
	noServer serverKind = iota
	plainServer
	restrictedServer
)

func (m *member) servesClient() bool   { return m.server != noServer }
func (m *member) servesOperator() bool { return m.server == plainServer }

// enter moves m to the phase p. It must come before the answer that lets the child go on.
func (m *member) enter(p phase) { m.phase.Store(uint32(p)) }

// answer moves m to the phase p, and sends it message.
func (m *member) answer(p phase, message any) error {
	m.enter(p)
	return m.tell(message)
}

// maxUnread is how many messages may wait for a child to read. An honest one
// makes one call at a time, so it is owed at most an answer, a Nudge and a Stop.
const maxUnread = 4

// tell queues a message, so that a child that does not read cannot stall the monitor.
func (m *member) tell(message any) error {
	if m.ended {
		return nil
	}
	if m.outbox == nil {
		m.outbox = make(chan any, maxUnread)
		go func() {
			for message := range m.outbox {
				_ = m.Conn.Send(message) // the child's end says what went wrong
			}
		}()
	}
	select {
	case m.outbox <- message:
		return nil
	default:
		m.Kill()
		return violation("%s has left over %d answers unread", m.Name, maxUnread)
	}
}

// markEnded notes that the process has gone.
func (m *member) markEnded() {
	if m.ended = true; m.outbox != nil {
		close(m.outbox)
	}
}

// An event is a child's message, or with a nil message, its end.
type event struct {
	from    *member
	message any
	rule    *rule
	err     error
	handled chan struct{}
}

func violation(format string, args ...any) error {
	return exit.Errorf(exit.IPC, "a child process broke the rules: %s", fmt.Sprintf(format, args...))
}

func (s *Session) start(spec *child.Spec, m *member, first phase) (err error) {
	m.enter(first)
	if m.Process, err = spec.Start(); err != nil {
		return err
	}
	s.members = append(s.members, m)
	go s.attend(m)
	return nil
}

// setUp sends a child its setup, before which it does nothing.
func (m *member) setUp(setup any) {
	_ = m.Conn.Send(setup) // if the child has died already, its end says how
}

// attend serves one child until it ends.
func (s *Session) attend(m *member) {
	var crash sync.WaitGroup
	crash.Go(func() { m.Stderr(func(line string) { s.Out.Line(report.Error, m.Name+": "+line) }) })
	var err error
	for err == nil || err == control.ErrSkip {
		err = s.receive(m)
	}
	if ipc.Gone(err) {
		err = nil
	} else {
		m.Kill()
	}
	if err != nil && exit.CodeOf(err, exit.OK) != exit.IPC {
		err = exit.Errorf(exit.IPC, "%s: %w", m.Name, err)
	}
	crash.Wait()
	if waitErr := m.Wait(); err == nil {
		err = waitErr
	}
	_ = m.Conn.Close() // nothing is left to say
	s.events <- event{from: m, err: err}
}

// receive takes one message, if the table has a rule for it.
func (s *Session) receive(m *member) error {
	var r *rule
	message, fds, err := m.Conn.ReceiveThrough(func(blank any) (_ int64, err error) {
		if r, err = m.ruleFor(blank); err != nil {
			return 0, err
		}
		return r.limit, nil
	}, s.Out.Pause)
	if err != nil {
		return err
	}
	defer ipc.CloseAll(fds...)
	if r.atOnce != nil {
		return r.atOnce(s, m, message, fds)
	} else if len(fds) > 0 {
		return fmt.Errorf("%d descriptors with %T", len(fds), message)
	}
	handled := make(chan struct{})
	s.events <- event{from: m, message: message, rule: r, handled: handled}
	<-handled
	return nil
}

func (s *Session) print(_ *member, lines *control.Lines, _ []int) error {
	return lines.Each(func(kind report.Kind, text []byte) { s.Out.Line(kind, string(text)) })
}

// serve carries out a filesystem child's operations.
func (s *Session) serve(from *member, call *control.Ops, fds []int) error {
	if len(call.Ops) > control.MaxOps || len(fds) > 1 {
		return fmt.Errorf("a call with %d operations and %d descriptors", len(call.Ops), len(fds))
	}
	var answer *control.Outcomes
	var opened []int
	s.serving.RLock()
	s.thread.Do(func() { answer, opened = from.grant.Serve(call.Ops, fds) })
	s.serving.RUnlock()
	defer ipc.CloseAll(opened...)
	if err := from.Conn.Send(answer, opened...); !ipc.Gone(err) {
		return err
	}
	return nil // it did not wait for the answer, and its result may be next
}

func (s *Session) result(from *member, result *control.Result) error {
	from.result = result
	from.enter(over)
	return nil
}

func (s *Session) lastWords(from *member, m *control.LastWords) error {
	if s.end.printed {
		return violation("%s sent its last words twice", from.Name)
	}
	s.end.record(control.Stop{Code: min(max(m.Code, 1), 255), Lines: m.Lines})
	s.ReportServer(&s.end, 0)
	s.Out.Flush()
	return from.tell(new(control.Outcomes))
}
