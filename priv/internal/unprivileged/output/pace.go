package output

import (
	"time"

	"gorsync/internal/report"
)

// The rate is measured over paceWindow, from marks that lie at least paceStep apart.
const (
	paceWindow = 5 * time.Second
	paceStep   = 250 * time.Millisecond
)

// A pace is the job's progress as it is shown. Whatever a child reports, no count in it ever falls.
type pace struct {
	report.Work
	name    string
	percent int
	marks   []mark // oldest first; never empty
	now     mark
}

type mark struct {
	at          time.Time
	done, moved int64
}

func newPace(start time.Time) pace { return pace{marks: []mark{{at: start}}, now: mark{at: start}} }

func atLeast(a, b report.Amount) report.Amount {
	return report.Amount{Files: max(a.Files, b.Files), Bytes: max(a.Bytes, b.Bytes)}
}

func (p *pace) take(w report.Work, name string) {
	p.Done, p.Moved, p.Scanned, p.name = atLeast(p.Done, w.Done), max(p.Moved, w.Moved), p.Scanned || w.Scanned, name
	p.Total = atLeast(atLeast(p.Total, w.Total), p.Done)
	done, total := p.Done.Bytes, p.Total.Bytes
	if total == 0 {
		done, total = p.Done.Files, p.Total.Files
	}
	switch {
	case !p.Scanned:
	case p.Done == p.Total:
		p.percent = 100
	default:
		p.percent = max(p.percent, min(int(100*float64(done)/float64(total)), 99))
	}
}

// tick moves the window to end at now.
func (p *pace) tick(now time.Time) {
	p.now = mark{now, p.Done.Bytes, p.Moved}
	if now.Sub(p.marks[len(p.marks)-1].at) >= paceStep {
		p.marks = append(p.marks, p.now)
	}
	for len(p.marks) > 1 && now.Sub(p.marks[1].at) >= paceWindow {
		p.marks = p.marks[1:]
	}
}

func (p *pace) perSecond(bytes int64) float64 {
	return float64(bytes) / max(p.now.at.Sub(p.marks[0].at), time.Millisecond).Seconds()
}

// rate returns bytes a second, of transferred files alone.
func (p *pace) rate() int64 { return int64(min(p.perSecond(p.now.moved-p.marks[0].moved), 1<<62)) }

// left estimates the time to the end, as if all that is left needed data. While no data moves, it goes by the files that are checked.
func (p *pace) left() (time.Duration, bool) {
	const longest = 9999 * 3600
	rest, rate := float64(p.Total.Bytes-p.Done.Bytes), float64(p.rate())
	if rate == 0 {
		rate = p.perSecond(p.now.done - p.marks[0].done)
	}
	switch {
	case !p.Scanned || rest > rate*longest:
		return 0, false
	case rest == 0:
		return 0, true
	}
	return time.Duration(rest / rate * float64(time.Second)), true
}
