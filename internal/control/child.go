package control

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"gorsync/internal/cores"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/report"
	"gorsync/internal/stream"
	"gorsync/sandbox"
)

// A Child is a child's end of the conversation. It is safe for concurrent use.
type Child struct {
	// Stopped yields the first Stop. The loss of the monitor counts as one.
	Stopped <-chan *Stop
	// Nudged is set when the user asks for a progress line. Clear it with Swap.
	Nudged atomic.Bool

	conn    *Conn
	stopped chan *Stop
	trouble atomic.Uint32

	callMu  sync.Mutex
	answers chan answer

	linesMu sync.Mutex
	lines   []byte
	timer   *time.Timer
	spoken  atomic.Bool // since the last AwaitLines
}

type answer struct {
	message any
	fds     []int
}

// LayersHint is the advice for a process that can take no further Landlock ruleset.
const LayersHint = "start gorsync under fewer sandboxes, or run without this layer: --sandbox-without=landlock"

// Join confines this process as the monitor says, and only then reads its setup.
// It does not return if either fails.
func Join[Setup any]() (*Child, *Setup) {
	if err := ipc.StartPoller(); err != nil {
		lost(err)
	}
	conn, err := NewConn(ChildFD, MaxFromMonitor)
	if err != nil {
		lost(err)
	}
	stopped := make(chan *Stop, 1)
	c := &Child{conn: conn, stopped: stopped, Stopped: stopped, answers: make(chan answer, 1)}
	confine, fds := expect[Confine](conn)
	if err = confine.place(fds); err == nil {
		err = sandbox.Enter(confine.Confinement)
	}
	if err != nil {
		failure := exit.Errorf(exit.Unsupported, "cannot confine %s: %w", os.Args[0], err)
		if errors.Is(err, syscall.E2BIG) {
			failure.Hint = LayersHint
		}
		c.Exit(Failure("gorsync", failure))
	}
	cores.Allow(confine.Cores)
	setup, _ := expect[Setup](conn)
	go c.listen()
	return c, setup
}

// place moves fds to the reserved numbers, and frees the others of those.
func (c *Confine) place(fds []int) error {
	defer ipc.CloseAll(fds...)
	for i := range c.Reserved {
		if number := ChildFD + 1 + i; i >= len(fds) {
			ipc.CloseAll(number)
		} else if err := syscall.Dup3(fds[i], number, 0); err != nil {
			return fmt.Errorf("taking a descriptor: %w", err)
		}
	}
	return nil
}

// CatchSignals turns the signals that would end the process into a Stop. It
// costs two threads, so only a child with something to clean up calls it.
func (c *Child) CatchSignals() {
	signals := make(chan os.Signal, 1)
	if signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM); !signal.Ignored(syscall.SIGHUP) {
		signal.Notify(signals, syscall.SIGHUP)
	}
	go func() {
		<-signals
		c.stop(&Stop{Code: exit.Signal})
	}()
}

func expect[M any](conn *Conn) (*M, []int) {
	got, fds, err := conn.Receive(nil)
	if _, early := got.(*Nudge); early {
		return expect[M](conn)
	}
	m, ok := got.(*M)
	if stop, early := got.(*Stop); early && conn.Send(&Result{Code: stop.Code, Bystander: true}) == nil {
		os.Exit(0)
	}
	if err == nil && !ok {
		err = fmt.Errorf("unexpected %T", got)
	}
	if err != nil {
		lost(err)
	}
	return m, fds
}

func lost(err error) {
	if !ipc.Gone(err) {
		fmt.Fprintf(os.Stderr, "%s is started by gorsync itself, and cannot reach it: %v\n", os.Args[0], err)
	}
	os.Exit(int(exit.IPC))
}

func (c *Child) stop(s *Stop) {
	select {
	case c.stopped <- s:
	default:
	}
}

func (c *Child) listen() {
	defer close(c.answers)
	for {
		m, fds, err := c.conn.Receive(nil)
		if errors.Is(err, ipc.ErrDescriptors) {
			c.answers <- answer{} // the process is out of descriptors, and the conversation out of step
		}
		if err != nil {
			c.stop(&Stop{Code: exit.StreamIO}) // a code that is not passed to the peer, which then reports the cut itself
			return
		}
		switch m := m.(type) {
		case *Stop:
			c.stop(m)
		case *Nudge:
			c.Nudged.Store(true)
		default:
			c.answers <- answer{m, fds}
		}
	}
}

// Send sends a message that has no answer, after any lines so far.
func (c *Child) Send(m any) error {
	c.Flush()
	return c.conn.Send(m)
}

// Call sends a request and waits for its answer. If the monitor says Stop
// instead, Call waits for ever, so watch Stopped in another goroutine.
func Call[Answer any](c *Child, request any, fds ...int) (*Answer, []int, error) {
	c.callMu.Lock()
	defer c.callMu.Unlock()
	if err := c.conn.Send(request, fds...); err != nil {
		return nil, nil, exit.Errorf(exit.IPC, "asking the monitor: %w", err)
	}
	a := <-c.answers
	m, ok := a.message.(*Answer)
	if !ok {
		return nil, nil, exit.Errorf(exit.IPC, "no answer from the monitor to %T", request)
	}
	return m, a.fds, nil
}

// Do has the monitor carry out ops, in order, and returns an Outcome for each.
func (c *Child) Do(ops ...Op) []Outcome { return c.do(ops) }

// DoWith is Do for one operation that takes a descriptor.
func (c *Child) DoWith(fd int, op Op) *Outcome { return &c.do([]Op{op}, fd)[0] }

func (c *Child) do(ops []Op, with ...int) []Outcome {
	all := make([]Outcome, 0, len(ops))
	for len(all) < len(ops) {
		part := ops[len(all):min(len(ops), len(all)+MaxOps)]
		got, fds, err := Call[Outcomes](c, &Ops{part}, with...)
		if err != nil || len(got.Outcomes) != len(part) {
			for range part {
				all = append(all, Outcome{Errno: syscall.EPIPE, Denial: "the monitor did not answer", FD: -1})
			}
			continue
		}
		for _, o := range got.Outcomes {
			if o.FD >= 0 {
				o.FD = fds[o.FD]
			}
			all = append(all, o)
		}
	}
	return all
}

// Lines wait this long, or until they fill this much, to share a message.
const (
	linesDelay = 20 * time.Millisecond
	linesSize  = 16 << 10
)

// Line gives the monitor a line to print or log. It implements report.Sink.
func (c *Child) Line(kind report.Kind, text string) {
	c.Note(kind)
	c.linesMu.Lock()
	defer c.linesMu.Unlock()
	c.spoken.Store(true)
	first := len(c.lines) == 0
	c.lines = ipc.AppendBytes(ipc.AppendUint(c.lines, kind), text[:min(len(text), stream.MaxText)])
	switch {
	case len(c.lines) > linesSize:
		c.flush()
	case first && c.timer == nil:
		c.timer = time.AfterFunc(linesDelay, c.Flush)
	case first:
		c.timer.Reset(linesDelay)
	}
}

// AwaitLines returns once the monitor has written the lines so far. It reads each child's socket
// apart, so nothing less puts them before another child's. Only a child with a grant may call it.
func (c *Child) AwaitLines() {
	if c.spoken.Swap(false) {
		c.Flush()
		_, _, _ = Call[Outcomes](c, new(Ops)) // listen notices a monitor that has gone
	}
}

// Flush sends the lines so far. They go soon enough without it.
func (c *Child) Flush() {
	c.linesMu.Lock()
	defer c.linesMu.Unlock()
	c.flush()
}

func (c *Child) flush() {
	if len(c.lines) > 0 {
		_ = c.conn.Send(&Lines{c.lines}) // listen notices a monitor that has gone
		c.lines = c.lines[:0]
	}
}

// Note counts a line of the given kind towards the exit code, wherever the line goes.
func (c *Child) Note(kind report.Kind) {
	if kind == report.TransferError {
		c.AddTrouble(entry.TroubleTransfer)
	}
}

// AddTrouble notes t for the exit code.
func (c *Child) AddTrouble(t entry.Trouble) { c.trouble.Or(uint32(t)) }

// Trouble returns all that was noted.
func (c *Child) Trouble() entry.Trouble { return entry.Trouble(c.trouble.Load()) }

// Failure returns the Result for err, which may be nil.
func Failure(program string, err error) *Result {
	switch {
	case err == nil:
		return new(Result)
	case errors.Is(err, stream.ErrClosed):
		return &Result{Code: exit.IPC, Bystander: true}
	}
	return &Result{Code: exit.CodeOf(err, exit.IPC), Lines: exit.Lines(program, err), Refused: exit.IsRefusal(err)}
}

// Exit sends r, with the trouble that was noted, and ends the process.
func (c *Child) Exit(r *Result) {
	r.Trouble |= c.Trouble()
	if c.Send(r) != nil {
		os.Exit(int(exit.IPC))
	}
	os.Exit(0)
}
