package proto

import (
	"sync/atomic"
	"time"

	"gorsync/internal/exit"
)

// A watchdog sends keep-alives and enforces --timeout. Time counts only while
// this end waits for the peer: its own keep-alives prove nothing about the peer,
// and its own slow disk is not the peer's fault.
type watchdog struct {
	seconds atomic.Int64
	changed chan struct{}
	// chatty is set once a keep-alive cannot land among bytes that are not framed.
	chatty atomic.Bool
	// excused, if set, reports that the peer has a reason to be silent.
	excused atomic.Pointer[func() bool]
}

func (d *watchdog) setLimit(seconds int) {
	if seconds > 0 {
		d.seconds.Store(int64(seconds))
		select {
		case d.changed <- struct{}{}:
		default:
		}
	}
}

func (s *session) startWatchdog() {
	s.watch.changed = make(chan struct{}, 1)
	s.watch.setLimit(s.o.Timeout)
	s.spawn(s.keepWatch)
}

func (s *session) keepWatch() error {
	d := &s.watch
	<-d.changed
	var moved, written int64
	movedAt, writtenAt := time.Now(), time.Now()
	for {
		limit := time.Duration(d.seconds.Load()) * time.Second
		select {
		case <-d.changed:
		case <-time.After(min(limit/8, time.Second)):
		}
		now, out := time.Now(), s.out.Bytes.Load()
		if out != written {
			written, writtenAt = out, now
		}
		if total := s.in.Bytes.Load() + out - s.out.Filler.Load(); total != moved || !s.waitsForPeer() {
			moved, movedAt = total, now
		}
		if now.Sub(movedAt) >= limit {
			return s.timedOut(now.Sub(movedAt))
		}
		if d.chatty.Load() && now.Sub(writtenAt) >= limit/3 {
			writtenAt = now
			go s.w.KeepAlive(s.out) // it may wait for the peer; a second one would not
		}
	}
}

func (s *session) timedOut(silence time.Duration) error {
	err := exit.Baref(exit.Timeout, "[%s] io timeout after %d seconds -- exiting", *s.role.Load(), int(silence.Seconds()))
	if !s.settled.Load() { // the peer has not got as far as any file
		return err
	}
	return err.WithHint("rsync can be silent while it reads one huge file for its checksums; if that is the cause, raise --timeout")
}

func (s *session) waitsForPeer() bool {
	excused := s.watch.excused.Load()
	if s.out.Waiting.Load() {
		// A receiving side that has stopped reading may itself be what holds the peer up.
		return excused == nil || s.Sending || s.in.Waiting.Load()
	}
	return s.in.Waiting.Load() && (excused == nil || !(*excused)())
}
