package report

import (
	"fmt"
	"time"
)

// firstChunk is how far a sender says it is on a file's first progress line.
const firstChunk = 32 << 10

// A meter is the state of the progress line. At level 1 it measures one file,
// and at level 2 the whole transfer.
type meter struct {
	level   uint8
	instant bool // a report was asked for by signal
	open    bool // the line has not been ended
	size    int64
	pos     Position

	began   time.Time // of the first file
	running bool
	start   sample
	recent  [5]sample // a ring, a second or more apart
	newest  int
	widest  int // columns after the time that the next line has to blank
}

type sample struct {
	at     time.Time
	offset int64
}

func (m *meter) begin(size int64, pos Position) {
	m.size, m.pos = size, pos
	m.running = m.running && m.level > 1
}

// Instant asks for one report on the whole transfer when the current file is done.
func (r *Reporter) Instant() {
	r.meter.instant = !r.c.Server && !r.o.Quiet && !r.typed && r.gauge == nil
}

// Advance tells how much of the current file is done. It prints once a second at most.
func (r *Reporter) Advance(offset int64) {
	if r.gauge != nil {
		r.gauge.advance(offset)
	}
	m := &r.meter
	if m.level == 0 {
		return
	}
	now := r.now()
	if m.running && now.Sub(m.recent[m.newest].at) < time.Second {
		return
	}
	first := !m.running
	if first && r.sends() {
		offset = min(m.size, firstChunk)
	} else if first {
		offset = 0
	}
	size := m.size
	if m.level > 1 {
		offset, size = r.stats.TransferredSize-size+offset, r.stats.TotalSize
	}
	if first {
		m.running, m.start = true, sample{now, offset}
		for i := range m.recent {
			m.recent[i] = m.start
		}
	}
	m.newest = (m.newest + 1) % len(m.recent)
	oldest := m.recent[m.newest]
	m.recent[m.newest] = sample{now, offset}
	rate, left := speed(oldest, m.recent[m.newest]), 0.0
	if rate > 0 {
		left = float64(size-offset) / rate
	}
	r.showProgress(offset, size, rate, left, "  ")
}

// speed returns bytes a second.
func speed(from, to sample) float64 {
	return float64(to.offset-from.offset) / max(to.at.Sub(from.at), time.Millisecond).Seconds()
}

func (r *Reporter) endFile(path string, size int64) {
	m := &r.meter
	if m.level > 0 && !m.running && size > 0 {
		r.Advance(size)
	}
	switch {
	case m.level > 1:
		r.showDone(r.stats.TransferredSize, r.stats.TotalSize)
	case m.level == 1:
		r.showDone(size, size)
		r.endProgressLine()
	}
	if m.instant && m.level < 2 {
		if len(r.screen) == 0 && path != "" {
			r.line(Client, path)
		}
		m.running, m.start = true, sample{at: m.began}
		r.showDone(r.stats.TransferredSize, r.stats.TotalSize)
		r.endProgressLine()
	}
	m.instant = false
}

// Finish reports that all is done, to --info=progress2 and to the gauge.
func (r *Reporter) Finish(pos Position) {
	r.gauge.finish()
	if m := &r.meter; m.level > 1 {
		m.pos = Position{Index: pos.Total - 1, Total: pos.Total, Complete: true}
		r.showDone(r.stats.TransferredSize, r.stats.TotalSize)
	}
	r.endProgressLine()
}

func (r *Reporter) showDone(offset, size int64) {
	m := &r.meter
	now := sample{r.now(), offset}
	start := now
	if m.running {
		start = m.start
	}
	scan := "ir"
	if m.pos.Complete {
		scan = "to"
	}
	counts := fmt.Sprintf(" (xfr#%d, %s-chk=%d/%d)", r.stats.Transferred, scan, max(m.pos.Total-m.pos.Index-1, 0), m.pos.Total)
	if m.level > 1 {
		m.widest = max(m.widest, len(counts))
		counts = fmt.Sprintf("%-*s", m.widest, counts)
		m.widest = max(m.widest-1, 0)
	}
	r.showProgress(offset, size, speed(start, now), now.at.Sub(start.at).Seconds(), counts)
}

func (r *Reporter) showProgress(offset, size int64, rate, seconds float64, end string) {
	percent := 100
	if offset != size && size > 0 {
		percent = int(100 * float64(offset) / float64(size))
	}
	units := "kMG"
	for rate /= 1024; rate > 1024 && len(units) > 1; rate /= 1024 {
		units = units[1:]
	}
	clock := "  ??:??:??"
	if s := int(seconds); seconds >= 0 && seconds <= 9999*3600 {
		clock = fmt.Sprintf("%4d:%02d:%02d", s/3600, s/60%60, s%60)
	}
	r.meter.open = true
	r.out.Line(Progress, fmt.Sprintf("\r%15s %3d%% %7s%cB/s %s%s", styleOf(r.o).number(offset), percent, styleOf(r.o).fixed(rate, 2), units[0], clock, end))
}

func (r *Reporter) endProgressLine() {
	if r.meter.open {
		r.meter.open = false
		r.out.Line(Progress, "\n")
	}
}
