package relay

import (
	"sync"

	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/stream"
)

// A debt is a request that the source has yet to answer.
type debt struct {
	stream.Ref
	transfer bool
	blocks   int32
	want     []int32
	refused  bool // the source will not send it, and earlier debts are open
	passed   bool // the source went on to a later one, and the destination has been told
}

// A ledger is what the two directions share.
type ledger struct {
	mu       sync.Mutex
	open     [][]entry.Kind // of each segment not released: its directory, then its entries
	released uint32
	finished bool

	queue []*debt // those that the destination waits for, oldest first
	debts map[stream.Ref]*debt
}

func newLedger() *ledger { return &ledger{debts: map[stream.Ref]*debt{}} }

func (l *ledger) list(seg *stream.Segment) {
	kinds := make([]entry.Kind, 1+len(seg.Entries))
	if kinds[0] = entry.Invalid; seg.Dir != nil {
		kinds[0] = entry.Directory
	}
	for i := range seg.Entries {
		kinds[1+i] = seg.Entries[i].Kind()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.open = append(l.open, kinds)
}

// find returns the kind of the entry at ref, or entry.Invalid, and whether a request for it is open.
func (l *ledger) find(ref stream.Ref) (kind entry.Kind, owed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := ref.Seg - l.released; i < uint32(len(l.open)) && int(ref.Pos)+1 < len(l.open[i]) {
		return l.open[i][int(ref.Pos)+1], l.debts[ref] != nil
	}
	return entry.Invalid, false
}

func (l *ledger) release() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.open) == 0 {
		return stream.Violation("a release with no segment open")
	}
	l.open[0], l.open = nil, l.open[1:]
	l.released++
	return nil
}

func (l *ledger) finish() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.finished = true
}

// settled reports whether the destination has finished and waits for nothing.
func (l *ledger) settled() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.finished && len(l.queue) == 0
}

func (l *ledger) owe(d *debt) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.queue, l.debts[d.Ref] = append(l.queue, d), d
}

func (l *ledger) pop() *debt {
	d := l.queue[0]
	l.queue[0], l.queue = nil, l.queue[1:]
	return d
}

// start takes the debt that an answer is for, and returns the earlier ones too.
// A source answers in order, so it has passed those over; word of that travels
// apart from the data, and in the older protocols only at the end of a phase.
func (l *ledger) start(ref stream.Ref) (d *debt, passed []*debt, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch d = l.debts[ref]; {
	case d == nil:
		return nil, nil, stream.Violation("an answer for %v, which was not requested", ref)
	case d.passed || d.refused:
		return nil, nil, exit.Errorf(exit.Protocol, "the source answered its requests out of order")
	}
	for earlier := l.pop(); earlier != d; earlier = l.pop() {
		if earlier.passed, passed = true, append(passed, earlier); earlier.refused {
			delete(l.debts, earlier.Ref)
		}
	}
	delete(l.debts, ref)
	return d, passed, nil
}

// refuse notes that the source will not send ref.
func (l *ledger) refuse(ref stream.Ref) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	d := l.debts[ref]
	if d == nil || !d.transfer || d.refused {
		return stream.Violation("a refusal of %v, which was not requested", ref)
	}
	if d.refused = true; d.passed {
		delete(l.debts, ref)
	}
	return nil
}

// takeRefused takes the refused debts whose turn has come.
func (l *ledger) takeRefused() (refused []*debt) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.queue) > 0 && l.queue[0].refused {
		d := l.pop()
		delete(l.debts, d.Ref)
		refused = append(refused, d)
	}
	return refused
}
