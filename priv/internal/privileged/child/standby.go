package child

import (
	"time"

	"gorsync/internal/control"
)

// A Standby is a filesystem child that starts up before its grant is known,
// which takes its start off the path of a short transfer. Like any child before
// its first message, it holds nothing but its line to the monitor, and only
// waits. It is not confined yet, so it is not kept past Expired.
//
// The methods do nothing on a nil Standby, or on one that has been used.
type Standby struct {
	process *Process
	expired <-chan time.Time
}

const (
	reserved    = 11 // descriptors that a Standby can take
	standbyTime = 50 * time.Millisecond
)

// NewStandby returns nil if no process can be started. Start will then say why.
func NewStandby() *Standby {
	p, err := fork(control.FSName, nil, reserved)
	if err != nil {
		return nil
	}
	return &Standby{process: p, expired: time.After(standbyTime)}
}

// Expired yields when it is time to dismiss s.
func (s *Standby) Expired() <-chan time.Time {
	if s == nil {
		return nil
	}
	return s.expired
}

// Dismiss ends the process.
func (s *Standby) Dismiss() {
	if p := s.take(0); p != nil {
		p.dismiss()
	}
}

// take returns the process, unless it has no room for that many descriptors.
func (s *Standby) take(descriptors int) *Process {
	if s == nil || s.process == nil {
		return nil
	}
	p := s.process
	if *s = (Standby{}); descriptors > reserved {
		p.dismiss()
		return nil
	}
	return p
}

func (p *Process) dismiss() {
	p.Kill()
	_, _, _ = p.Wait(), p.Conn.Close(), p.stderr.Close() // it has done nothing to report on
}
