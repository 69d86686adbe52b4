package wire

import "time"

// A pacer holds one direction of a connection to a rate.
type pacer struct {
	rate int64     // bytes a second, or 0
	due  time.Time // when the bytes so far will have been paid for
}

// portion returns how many bytes to move at a time.
func (p *pacer) portion() int { return int(min(max(p.rate/8, 512), bufferSize)) }

// charge returns how long to sleep for n more bytes. Short debts add up first, and idle time earns no credit.
func (p *pacer) charge(n int) time.Duration {
	if p.rate == 0 {
		return 0
	}
	now := time.Now()
	if p.due.Before(now.Add(-5 * time.Millisecond)) {
		p.due = now
	}
	p.due = p.due.Add(time.Duration(int64(n) * int64(time.Second) / p.rate))
	if debt := p.due.Sub(now); debt > 20*time.Millisecond {
		return debt
	}
	return 0
}
