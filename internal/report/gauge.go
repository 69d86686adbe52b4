package report

import (
	"sync"
	"time"

	"gorsync/internal/entry"
)

// gaugeDelay is the time between two reports of a Gauge.
const gaugeDelay = 100 * time.Millisecond

// A Gauge measures the whole job, and reports it in Advanced events a little
// after each change. It is safe for concurrent use, and a nil Gauge does nothing.
type Gauge struct {
	out Sink

	mu           sync.Mutex
	work         Work
	name         string
	size, offset int64 // of the file in flight
	due          bool
}

func amountOf(e *entry.Entry) Amount {
	switch {
	case e.IsDir():
		return Amount{}
	case e.IsRegular():
		return Amount{1, e.Size}
	}
	return Amount{Files: 1}
}

func (a *Amount) add(b Amount) { a.Files, a.Bytes = a.Files+b.Files, a.Bytes+b.Bytes }

func (g *Gauge) update(change func()) {
	if g == nil {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if change(); !g.due {
		g.due = true
		time.AfterFunc(gaugeDelay, g.Flush)
	}
}

func (g *Gauge) listed(e *entry.Entry) { g.update(func() { g.work.Total.add(amountOf(e)) }) }

// Scanned says that the list is whole.
func (g *Gauge) Scanned() { g.update(func() { g.work.Scanned = true }) }

// Pass counts an entry that gets no data as done.
func (g *Gauge) Pass(e *entry.Entry) { g.update(func() { g.work.Done.add(amountOf(e)) }) }

// At names the place that the job has got to, unless a file is in flight.
func (g *Gauge) At(name string) {
	g.update(func() {
		if g.size == 0 {
			g.name = name
		}
	})
}

func (g *Gauge) begin(it *Item) {
	g.update(func() {
		if g.name = it.Path; !it.Redo {
			g.size = it.Entry.Size
		}
	})
}

func (g *Gauge) advance(offset int64) {
	g.update(func() { g.offset = max(g.offset, min(offset, g.size)) })
}

func (g *Gauge) end(it *Item) {
	g.update(func() {
		if !it.Redo {
			g.work.Done.add(Amount{1, g.size})
		}
		g.work.Moved, g.size, g.offset = g.work.Moved+g.size, 0, 0
	})
}

func (g *Gauge) finish() {
	g.update(func() { g.work.Done, g.work.Scanned, g.name = g.work.Total, true, "" })
	g.Flush()
}

// Flush reports now what would be reported soon.
func (g *Gauge) Flush() {
	if g == nil {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.due {
		return
	}
	e := Event{Type: Advanced, Path: g.name, Work: g.work}
	w := &e.Work
	w.Done = Amount{min(w.Done.Files, w.Total.Files), min(w.Done.Bytes+g.offset, w.Total.Bytes)}
	w.Moved += g.offset
	g.due = false
	g.out.Line(Typed, e.encode())
}
