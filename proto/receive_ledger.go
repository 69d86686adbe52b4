package proto

import (
	"cmp"
	"slices"
	"sync"

	"gorsync/internal/checksum"
	"gorsync/internal/stream"
	"gorsync/proto/internal/flist"
)

// A pending request waits for the sender's answer.
type pending struct {
	stream.Ref
	transfer bool
	redo     bool
	unheard  bool // the destination expects no answer
	phase    int  // that it was made in
	basis    int  // a descriptor, or negative
	head     checksum.Head
	bare     bool // an append
	wants    []int32
	set      *flist.XattrSet
}

// An openPart is a segment that the destination has not released.
type openPart struct {
	*flist.Part
	markers int // that its release owes the peer
}

// A ledger is what a receiver's two goroutines share.
type ledger struct {
	mu      sync.Mutex
	changed sync.Cond // with each step of the destination; only the reader of the wire waits

	open     []openPart // oldest first
	released uint32
	waiting  map[int32]pending
	markers  int  // sent
	complete bool // the list has ended
	silent   bool // the peer has left
	over     bool // the destination has finished

	// How far the destination has got.
	reached       stream.Ref
	walked, asked bool
}

func (l *ledger) init() {
	l.changed.L, l.waiting, l.reached = &l.mu, map[int32]pending{}, stream.Ref{Pos: stream.Self}
}

// update runs change under the lock.
func (l *ledger) update(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
	l.changed.Signal()
}

func (l *ledger) setSilent(silent bool) { l.update(func() { l.silent = silent }) }
func (l *ledger) setListEnded()         { l.update(func() { l.complete = true }) }

// add opens a part. Its entries are forgotten.
func (l *ledger) add(part *flist.Part) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if part.Segment == nil {
		if len(l.open) > 0 {
			l.open[len(l.open)-1].markers++
		}
		return
	}
	p := openPart{Part: part}
	if part.Marked {
		p.markers = 1
	}
	part.Segment = nil
	l.open = append(l.open, p)
}

// slot returns what the wire knows ref by.
func (l *ledger) slot(ref stream.Ref) (flist.Slot, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := ref.Seg - l.released; i < uint32(len(l.open)) {
		if ref.Pos == stream.Self {
			return l.open[i].Self, nil
		}
		if int(ref.Pos) < len(l.open[i].Slots) {
			return l.open[i].Slots[ref.Pos], nil
		}
	}
	return flist.Slot{}, stream.Violation("%v is not in the file list", ref)
}

// release closes the oldest part. It returns the markers owed, and whether that was the last part.
func (l *ledger) release() (markers int, last bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.open) == 0 || len(l.open) == 1 && !l.complete && !l.silent {
		return 0, false, stream.Violation("a release of the newest segment, or of none")
	}
	markers, l.open[0] = l.open[0].markers, openPart{}
	l.open = l.open[1:]
	l.released++
	l.changed.Signal()
	return markers, len(l.open) == 0, nil
}

// expect records a request, and reports false if one for that index is pending.
func (l *ledger) expect(index int32, p *pending) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	n := len(l.waiting)
	l.waiting[index] = *p
	l.changed.Signal()
	return len(l.waiting) > n
}

func (l *ledger) isPending(index int32) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, ok := l.waiting[index]
	return ok
}

// take removes the request for index, if there is one of that kind.
func (l *ledger) take(index int32, transfer bool) (pending, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	p, ok := l.waiting[index]
	if ok = ok && p.transfer == transfer; ok {
		delete(l.waiting, index)
	}
	return p, ok
}

// takeAll removes the requests that match, and returns them in the destination's order.
func (l *ledger) takeAll(match func(index int32, p *pending) bool) []pending {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.takeAllLocked(match)
}

func (l *ledger) takeAllLocked(match func(index int32, p *pending) bool) (taken []pending) {
	for index, p := range l.waiting {
		if match(index, &p) {
			taken = append(taken, p)
			delete(l.waiting, index)
		}
	}
	slices.SortFunc(taken, func(a, b pending) int { return compareRefs(a.Ref, b.Ref) })
	return taken
}

func compareRefs(a, b stream.Ref) int {
	return cmp.Or(cmp.Compare(a.Seg, b.Seg), cmp.Compare(a.Pos, b.Pos))
}

func (l *ledger) markersSent() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.markers
}

// awaitMarkers waits until n markers have been sent. It reports false if a request needs an answer first.
func (l *ledger) awaitMarkers(n int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.markers < n && len(l.waiting) == 0 {
		l.changed.Wait()
	}
	return l.markers >= n
}

// owedNothing reports whether the peer is waiting for this end, so far as can be told.
func (l *ledger) owedNothing() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.complete && len(l.waiting) == 0 && !l.walked
}
