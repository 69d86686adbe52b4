package proto

import (
	"sync/atomic"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/internal/stream"
	"gorsync/proto/internal/charset"
	"gorsync/proto/internal/wire"
)

// A session is one conversation with a peer, or one replay of a batch. Its
// goroutines report to outcome; the first report ends the process, and them with it.
type session struct {
	*control.ProtoSetup
	o   *options.Options
	mon monitor

	in  *wire.Input
	out *wire.Output // nil in a replay
	r   *wire.Reader
	w   *wire.Writer

	terms   terms
	charset *charset.Converter // nil without --iconv
	batch   *batchFile         // nil unless one is written
	watch   watchdog

	// What a daemon's dialogue has settled.
	greeted   int  // the version
	storeOnly bool // the module's files are not worth compressing

	fromFS *stream.Reader
	toFS   *stream.Writer

	outcome   chan error
	destHeard chan struct{} // closed when no more is read from the destination
	stats     report.Stats  // valid after a nil outcome
	handshake struct{ read, written int64 }

	// What an ending may look at, whatever the other goroutines are doing.
	program, role atomic.Pointer[string]
	sofar         atomic.Pointer[report.Stats] // a sender's, under --json
	settled       atomic.Bool                  // terms and charset will not change
	leaving       atomic.Bool                  // the goodbye has begun
}

// run holds a session to its end.
func run(mon monitor, setup *control.ProtoSetup) *control.Result {
	s, err := newSession(mon, setup)
	if err != nil {
		return control.Failure(setup.Options.Program, err)
	}
	go func() { s.outcome <- s.endBatch(s.converse()) }()
	return s.await()
}

func newSession(mon monitor, setup *control.ProtoSetup) (*session, error) {
	s := &session{ProtoSetup: setup, o: &setup.Options, mon: mon, outcome: make(chan error, 8), destHeard: make(chan struct{})}
	s.nameSelf()
	if err := s.connect(); err != nil {
		return nil, exit.Errorf(exit.IPC, "taking over the connection: %w", err)
	}
	return s, nil
}

func (s *session) nameSelf() {
	role := "receiver"
	if s.Sending {
		role = "sender"
	}
	s.role.Store(&role)
	s.program.Store(new(s.o.Program))
}

func (s *session) connect() (err error) {
	if s.in, err = wire.NewInput(s.In, s.Out >= 0); err != nil {
		return err
	}
	if s.Out >= 0 {
		s.out, err = wire.NewOutput(s.Out, 0)
	}
	s.r, s.w = wire.NewReader(s.in), wire.NewWriter(connection{s.out})
	return err
}

// A connection marks its errors as those of a write. Without an Output it discards.
type connection struct{ out *wire.Output }

func (c connection) WriteParts(parts [][]byte) error {
	if c.out == nil {
		return nil
	}
	if err := c.out.WriteParts(parts); err != nil {
		return writeError{err}
	}
	return nil
}

// spawn runs work beside the caller. Only its failure ends the session.
func (s *session) spawn(work func() error) {
	go func() {
		if err := work(); err != nil {
			s.outcome <- err
		}
	}()
}

func (s *session) converse() error {
	ready := new(control.Ready)
	if err := s.open(ready); err != nil {
		if isWriteError(err) {
			s.spawn(s.readLastWords)
		}
		return err
	}
	ready.Session = s.terms.Session
	var err error
	if s.fromFS, s.toFS, err = stream.Open(s.Stream, !s.Sending); err != nil {
		return err
	}
	if s.Relayed {
		return s.relay(ready)
	}
	if s.Sending {
		report.Opening(s.o, s.listing(), s) // before the source starts, and can complain
	}
	if err := s.mon.Send(ready); err != nil {
		return err
	}
	if s.Sending {
		return s.send(nil)
	}
	return s.receive()
}

// readLastWords handles the messages of a peer that no longer listens, up to the end of its output.
func (s *session) readLastWords() error {
	for s.r.Err() == nil {
		s.r.Skip(1 << 20)
	}
	return s.r.Err()
}

// open does all that comes before the file list.
func (s *session) open(ready *control.Ready) (err error) {
	if s.o.ReadBatch != "" {
		ready.Batch, err = s.openBatch()
		return err
	}
	s.in.Idle = func() { _ = s.w.Flush() } // the next write meets the same error
	s.startWatchdog()
	if s.Command != nil {
		// So far the options are the key's alone. Its client cannot be trusted to keep to the rate.
		s.in.SetRate(int64(s.o.BwLimit) << 10)
	}
	if err := s.exchangeArguments(); err != nil {
		return err
	}
	s.watch.setLimit(s.o.Timeout)
	if s.o.BwLimit > 0 {
		s.out.SetRate(int64(s.o.BwLimit) << 10)
		s.w.SetLimit(max(s.o.BwLimit<<7, 512))
	}
	version, err := s.exchangeVersions()
	if err != nil {
		return err
	}
	if err := s.shakeHands(version); err != nil {
		return err
	}
	if ready.Rules, err = s.exchangeRules(); err != nil {
		return err
	}
	if err := s.w.Flush(); err != nil {
		return err
	}
	s.in.Idle = nil
	return s.startBatch()
}

// wireBytes returns all the bytes read and written.
func (s *session) wireBytes() (read, written int64) {
	if s.out != nil {
		written = s.out.Bytes.Load()
	}
	return s.in.Bytes.Load(), written
}

// traffic returns the bytes read and written since the handshake.
func (s *session) traffic() (read, written int64) {
	if read, written = s.wireBytes(); s.out != nil {
		written -= s.handshake.written
	}
	return read - s.handshake.read, written
}
