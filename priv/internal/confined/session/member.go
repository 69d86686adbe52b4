package session

import (
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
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
	joint  *joint           // for one half of a remote-to-remote transfer
	result *control.Result
	ended  bool
	told   bool // to stop
	// dismissed is set for a child that was killed before it had any work, and whose end means nothing.
	dismissed bool
	outbox    chan any // what waits to be written to it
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
	err     error
	handled chan struct{}
}

func violation(format string, args ...any) error {
	return exit.Errorf(exit.IPC, "a child process broke the rules: %s", fmt.Sprintf(format, args...))
}

func (s *Session) start(spec *child.Spec, setup any, m *member) (err error) {
	if m.Process, err = spec.Start(); err != nil {
		return err
	}
	s.members = append(s.members, m)
	if setup != nil {
		_ = m.Conn.Send(setup) // if the child has died already, its end says how
	}
	go s.attend(m)
	return nil
}

// attend serves one child until it ends.
func (s *Session) attend(m *member) {
	var crash sync.WaitGroup
	crash.Go(func() { m.Stderr(func(line string) { s.Out.Line(report.Error, m.Name+": "+line) }) })
	var err error
	for err == nil {
		err = s.receive(m)
	}
	if ipc.Gone(err) {
		err = nil
	} else {
		m.Kill()
		err = exit.Errorf(exit.IPC, "%s: %w", m.Name, err)
	}
	crash.Wait()
	if waitErr := m.Wait(); err == nil {
		err = waitErr
	}
	_ = m.Conn.Close() // nothing is left to say
	s.events <- event{from: m, err: err}
}

func (s *Session) receive(m *member) error {
	message, fds, err := m.Conn.Receive(s.Out.Pause)
	if err != nil {
		return err
	}
	defer ipc.CloseAll(fds...)
	switch message := message.(type) {
	case *control.Lines:
		return message.Each(func(kind report.Kind, text []byte) { s.Out.Line(kind, string(text)) })
	case *control.Ops:
		if len(message.Ops) > control.MaxOps || len(fds) > 1 {
			return fmt.Errorf("a call with %d operations and %d descriptors", len(message.Ops), len(fds))
		}
		if m.grant != nil {
			var answer *control.Outcomes
			var opened []int
			s.thread.Do(func() { answer, opened = m.grant.Serve(message.Ops, fds) })
			defer ipc.CloseAll(opened...)
			if err := m.Conn.Send(answer, opened...); !ipc.Gone(err) {
				return err
			}
			return nil // it did not wait for the answer, and its result may be next
		}
	}
	if len(fds) > 0 {
		return fmt.Errorf("%d descriptors with %T", len(fds), message)
	}
	handled := make(chan struct{})
	s.events <- event{from: m, message: message, handled: handled}
	<-handled
	return nil
}

// handle is the whole list of what a child may say besides lines and a grant's operations, and when.
func (s *Session) handle(from *member, message any) error {
	if from.result != nil {
		return violation("%T after its result", message)
	}
	if result, ok := message.(*control.Result); ok {
		from.result = result
		return nil
	}
	if m, ok := message.(*control.LastWords); ok && from.role == protoRole && s.Options.Server && !s.Policy.Restricted && !s.end.printed {
		s.end.record(control.Stop{Code: min(max(m.Code, 1), 255), Lines: m.Lines})
		s.ReportServer(&s.end, 0)
		s.Out.Flush()
		return from.tell(new(control.Outcomes))
	}
	if s.end.failed() {
		return nil // it has been told to stop
	}
	if from.joint != nil {
		return from.joint.handle(from, message)
	}
	early := from.role == protoRole && s.agreed == nil
	switch m := message.(type) {
	case *control.Ready:
		if early && s.Dialogue == nil {
			return s.ready(m)
		}
	case *control.Top:
		fromSource := s.Direct && from.role == sourceRole || from.role == protoRole && !s.Sending
		if fromSource && s.agreed != nil && s.spare != nil {
			return s.top(m)
		}
	case *control.Ops:
		if early && s.Options.Server && len(m.Ops) == 1 && m.Ops[0].Kind == control.OpReadRules {
			return from.tell(s.serverRules(m.Ops[0].Text))
		}
	default:
		if early && s.Dialogue != nil {
			answer, err := s.Dialogue(message)
			if err != nil || answer == nil {
				return err
			}
			return from.tell(answer)
		}
	}
	return violation("%s sent %T out of turn", from.Name, message)
}

// serverRules reads a file for a server's filter list: one that the operator's options name, or ~/.cvsignore.
func (s *Session) serverRules(name string) *control.Outcomes {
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
	return &control.Outcomes{Outcomes: []control.Outcome{out}}
}
