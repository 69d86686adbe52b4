package proto

import (
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/report"
	"gorsync/internal/stream"
	"gorsync/proto/internal/flist"
	"gorsync/proto/internal/token"
	"gorsync/proto/internal/wire"
)

// A receiver is the destination's source. One goroutine reads the peer's list and
// answers into the stream. Another writes the destination's requests to the peer.
// The first never waits for the second, but in a replay.
type receiver struct {
	*session
	ledger
	finished chan struct{} // closed when the last marker has gone
	// answering is held through an answer, which no other message may interrupt.
	answering sync.Mutex

	// The rest belongs to the reader of the wire.
	list      *flist.Receiver
	tokens    *token.Decoder
	started   bool // the monitor has been told of the first segment
	listEnded bool
	phase     int
	echoed    int
	trouble   entry.Trouble
	told      entry.Trouble // what the destination knows of it
	notes     []string
	unsent    []int32 // indexes that the peer cannot send
	inAnswer  bool
	answerAt  int64 // the connection's byte count when the answer began
	flushDue  atomic.Bool
	sum       []byte
	replayed  map[int32]bool    // indexes whose answer a batch has held
	recorded  []*stream.Segment // of a batch, for the names in messages
}

func (s *session) receive() error {
	v := &receiver{session: s, finished: make(chan struct{}), tokens: token.NewDecoder(s.r, s.terms.tokens)}
	v.init()
	format := s.listFormat()
	format.Unconvertible = func(what, name string, err error) {
		v.trouble |= entry.TroubleIO
		s.unconvertible(what, name, err)
	}
	v.list = flist.NewReceiver(s.r, format)
	v.list.KeepSegments = s.terms.Replay
	v.sum = make([]byte, s.terms.Sums.Transfer.Size())
	s.in.Idle, s.r.OnMessage = v.idle, v.message
	s.watch.excused.Store(new(func() bool { return !s.framedIn() && v.owedNothing() }))
	if !s.Relayed {
		report.Opening(s.o, s.listing(), s)
	}
	s.spawn(newGenerator(v).run)

	err := s.readErr(v.read())
	if err != nil {
		for _, text := range v.notes {
			s.say(report.Info, text)
		}
		_ = s.toFS.Flush() // what has arrived may be kept; err is the cause to report
	}
	return err
}

// idle runs when the peer has sent no more for now. Deep in a file, what has come may wait for
// more: to wake the destination for each piece would take the processor from a sender on this machine.
func (v *receiver) idle() {
	const deep, longest = 1 << 20, 20 * time.Millisecond
	if !v.inAnswer || v.in.Bytes.Load()-v.answerAt < deep {
		_ = v.toFS.Flush() // the next write meets the same error
		return
	}
	if !v.flushDue.Swap(true) {
		time.AfterFunc(longest, func() {
			v.flushDue.Store(false)
			_ = v.toFS.Flush()
		})
	}
	v.in.Linger()
}

func (v *receiver) read() error {
	if err := v.firstList(); err != nil {
		return err
	}
	if v.silentPeer() {
		if v.terms.Incremental {
			_ = v.toFS.Mark(stream.ListEnd) // the next write meets the same error
		}
		v.stats.Received, v.stats.Sent = v.traffic()
		return v.finish()
	}
	for v.phase < v.terms.phases {
		if err := v.next(v.r.Index()); err != nil {
			return err
		}
	}
	if err := v.goodbye(); err != nil {
		return err
	}
	return v.finish()
}

// silentPeer reports whether the sender has left after an empty list, as a server does.
func (v *receiver) silentPeer() bool { return !v.o.Server && v.list.Received == 0 }

func (v *receiver) next(index int32) (err error) {
	switch {
	case v.r.Err() != nil:
		return v.r.Err()
	case index >= 0:
		err = v.reply(index)
	case index == wire.IndexDone:
		err = v.marker()
	case index == wire.IndexDeleted:
		v.readDeleted()
	case index == wire.IndexListEnd && v.terms.Incremental:
		if !v.listEnded {
			err = v.endList()
		}
	case index <= wire.IndexSegment && !v.listEnded:
		var part *flist.Part
		if part, err = v.readSegment(index); err == nil {
			err = v.forward(part)
		}
	default:
		err = v.invalidIndex(index)
	}
	if err == nil && (len(v.notes)+len(v.unsent) > 0 || v.trouble != v.told) {
		err = v.catchUp()
	}
	return v.readErr(err)
}

func (v *receiver) readSegment(index int32) (*flist.Part, error) {
	start := v.r.Offset()
	part, err := v.list.Next(wire.IndexSegment - index)
	v.stats.ListSize += v.r.Offset() - start
	return part, err
}

// firstList reads enough of the list for the monitor to choose the destination's grant.
func (v *receiver) firstList() error {
	start := v.r.Offset()
	parts, err := v.list.First()
	if err != nil {
		return err
	}
	v.stats.ListSize += v.r.Offset() - start
	report.ListBuilt(v.o, v.listing(), v.list.Received, v)
	ended := !v.terms.Incremental

	// A lone directory is the whole transfer only if it is empty.
	first := parts[0].Segment
	if v.terms.Incremental && v.list.Received == 1 && len(first.Entries) == 1 && first.Entries[0].IsDir() {
		switch index := v.r.Index(); {
		case index == wire.IndexListEnd:
			ended = true
		case index > wire.IndexSegment:
			return v.invalidIndex(index)
		default:
			part, err := v.readSegment(index)
			if err != nil {
				return err
			}
			parts = append(parts, part)
		}
	}
	v.setSilent(v.silentPeer())
	if !v.Relayed { // a relay has no grant to choose
		top := control.TopOf(first, v.list.Received == 1)
		for _, part := range parts[1:] {
			top.Notice(part.Segment)
		}
		if err := v.mon.Send(top); err != nil {
			return err
		}
	}
	v.started = true
	for _, part := range parts {
		if err := v.forward(part); err != nil {
			return err
		}
	}
	if ended {
		return v.endList()
	}
	return nil
}

func (v *receiver) addTrouble(t entry.Trouble) {
	v.trouble |= t & peerTrouble
	v.mon.AddTrouble(t & peerTrouble)
}

func (v *receiver) forward(part *flist.Part) error {
	if v.list.Trouble&^v.trouble != 0 && !v.o.IgnoreErrors {
		v.addTrouble(v.list.Trouble)
	}
	for _, name := range v.list.TakeNames() {
		_ = v.toFS.IDName(name) // the next write meets the same error
	}
	seg := part.Segment
	if v.add(part); seg == nil {
		return nil
	}
	if v.terms.Replay {
		v.recorded = append(v.recorded, seg)
	}
	seg.Trouble, v.told = v.trouble, v.trouble
	if err := v.toFS.Segment(seg); err != nil {
		return err
	}
	return v.toFS.FlushAbove(64 << 10)
}

func (v *receiver) endList() error {
	for _, part := range v.list.End() {
		if v.o.Delete && part.Unknown { // not seen is not absent
			v.say(report.TransferError, "ERROR: the sender did not list the directory "+part.Segment.Path)
			v.addTrouble(entry.TroubleIO)
		}
		if err := v.forward(part); err != nil {
			return err
		}
	}
	v.listEnded = true
	v.setListEnded()
	return v.toFS.Mark(stream.ListEnd)
}

func (v *receiver) marker() error {
	if v.echoed++; !v.terms.Replay && v.echoed > v.markersSent() {
		// After the first phase a sender may run ahead, if the destination turns out to need no more of it.
		if err := v.toFS.Flush(); err != nil {
			return err
		}
		if v.phase == 0 || !v.awaitMarkers(v.echoed) {
			return exit.Errorf(exit.Protocol, "the sender ended a phase that the receiver had not")
		}
	}
	if v.terms.Incremental && v.phase == 0 && v.list.Retire() {
		return nil
	}
	if !v.listEnded {
		return exit.Errorf(exit.Protocol, "the sender ended a phase before the end of its file list")
	}
	if v.phase++; v.terms.Replay {
		return nil
	}
	// The older protocols tell of a file that cannot be sent only by this silence.
	return v.refuse(v.takeAll(func(_ int32, p *pending) bool { return p.phase < v.phase }))
}

func (v *receiver) goodbye() error {
	if !v.o.Server {
		v.stats.Sent, v.stats.Received = v.r.Size(), v.r.Size()
		v.r.Size() // the total size, which the destination has counted
		if v.terms.fixedTimes {
			v.stats.ListBuildMillis, v.stats.ListSendMillis = v.r.Size(), v.r.Size()
		}
	}
	if v.r.Err() != nil || !v.terms.longGoodbye {
		return v.r.Err()
	}
	err := v.readGoodbye(-1, func([5]int64) {})
	if errors.Is(err, io.EOF) && v.leaving.Load() {
		v.r.Forgive() // the peer had this end's last marker, and did not stay to answer the one before
		return nil
	}
	return err
}

func (v *receiver) finish() error {
	if err := v.catchUp(); err != nil {
		return err
	}
	if v.terms.Replay {
		if err := v.refuseTheRest(); err != nil {
			return err
		}
	}
	if err := v.toFS.Flush(); err != nil {
		return err
	}
	<-v.finished
	for kind, n := range v.list.Duplicates {
		v.stats.Files[kind%len(v.stats.Files)] += n // a missing argument counts as a regular file
	}
	if v.stats.TotalSize = v.list.DuplicateSize; v.o.Server {
		v.stats.Received, v.stats.Sent = v.traffic()
	}
	_ = v.toFS.Mark(stream.Done) // Flush returns the first error
	return v.toFS.Flush()
}

// maxHeld is the most messages that wait for the end of an answer.
const maxHeld = 1 << 16

func (v *receiver) message(tag wire.Tag, payload []byte) (err error) {
	switch tag {
	case wire.TagTrouble:
		var flags int32
		flags, err = messageInt(tag, payload)
		v.addTrouble(entry.Trouble(flags))
	case wire.TagNotSent:
		var index int32
		if index, err = messageInt(tag, payload); v.isPending(index) && len(v.unsent) < maxHeld {
			v.unsent = append(v.unsent, index)
		}
	default:
		err = v.commonMessage(tag, payload, v.note)
	}
	if err == nil && v.started && !v.inAnswer {
		err = v.catchUp()
	}
	return err
}

// note passes a line through the destination, once there is one, so that it keeps its place in the output.
func (v *receiver) note(kind report.Kind, text string) {
	if v.started && len(v.notes) < maxHeld/16 {
		v.notes = append(v.notes, text)
	} else {
		v.say(kind, text)
	}
}

// catchUp tells the destination what the peer's messages have said.
func (v *receiver) catchUp() (err error) {
	for _, text := range v.notes {
		err = v.toFS.Note(report.Info, text)
	}
	if v.notes = v.notes[:0]; v.trouble != v.told {
		v.told, err = v.trouble, v.toFS.Troubled(v.trouble)
	}
	for _, index := range v.unsent {
		if p, ok := v.take(index, true); ok {
			err = v.refuse([]pending{p})
		}
	}
	v.unsent = v.unsent[:0]
	return err
}
