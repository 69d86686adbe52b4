package dest

import (
	"cmp"
	"sync"

	"gorsync/engine/internal/env"
	"gorsync/internal/entry"
	"gorsync/internal/report"
	"gorsync/internal/stream"
)

// A printer keeps the output in the order of the list. The generator runs
// ahead of the data, so what it has to report waits for the transfers before it.
type printer struct {
	env *env.Env

	mu      sync.Mutex
	rep     *report.Reporter
	wants   bool     // items are printed or logged, not only counted
	turns   []*turn  // of the transfers that are not over, and any after them
	tail    []func() // events after the last turn
	blocked bool
	notes   *[]func() // of this round, while an earlier one is not all printed
	at      report.Position
}

// A turn is a transfer's place in the output, with the events just before it.
type turn struct {
	events []func()
	over   bool
}

func (p *printer) init(e *env.Env) {
	context := e.ReportContext(e.Session)
	context.Subdir = e.Policy.Subdir
	p.env, p.rep = e, report.New(&e.Options, context, e)
	p.wants = p.rep.Wants()
}

func (p *printer) inOrder(event func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.blocked || len(p.turns) > 0 {
		p.tail = append(p.tail, event)
	} else {
		event()
	}
}

func (p *printer) now(event func(r *report.Reporter)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	event(p.rep)
}

func (p *printer) itemOf(t *target, change entry.Change, extra string) report.Item {
	it := report.Item{Entry: t.e, Flags: change, Extra: extra}
	if !p.wants {
		return it
	}
	if it.Path = t.folder.shown(); t.pos != stream.Self {
		it.Path = entry.Join(t.folder.path, t.e.Name)
	}
	if it.Prefix = p.env.Policy.Subdir; p.env.Direct {
		it.Prefix = p.env.PrefixOf(it.Path)
		if t.folder.rooted || t.e.Flags&entry.Rooted != 0 {
			it.Path = "/" + it.Path
		}
	}
	return it
}

func (p *printer) itemOfJob(j *job) report.Item {
	it := p.itemOf(&j.target, j.change, j.extra)
	it.Redo = j.redo
	return it
}

// visited counts e, which lies in f, as done, unless the last staged item asks for its data.
func (p *printer) visited(f *folder, e *entry.Entry, staged []stagedItem) {
	gauge, o := p.rep.Gauge(), &p.env.Options
	if gauge == nil {
		return
	}
	if n := len(staged); n > 0 && !o.DryRun && !o.OnlyWriteBatch {
		if j := staged[n-1].job; j != nil && j.e == e && j.isTransfer() {
			return
		}
	}
	gauge.Pass(e)
	gauge.At(entry.Join(f.path, e.Name))
}

// passOver counts the files of a skipped directory as done.
func (p *printer) passOver(f *folder) {
	for i := 0; p.rep.Gauge() != nil && i < len(f.entries); i++ {
		p.rep.Gauge().Pass(&f.entries[i])
	}
}

// item reports a change that brings no data.
func (p *printer) item(t *target, change entry.Change, extra string) {
	it := p.itemOf(t, change, extra)
	// With an old peer rsync has no echo to wait for, and prints these at once.
	if p.wants && (p.env.Session.Items || change&entry.IsTransfer != 0) {
		p.inOrder(func() { p.rep.Item(it) })
	} else {
		p.now(func(r *report.Reporter) { r.Item(it) })
	}
}

// hold starts a round: new items wait, behind a place for its notes.
func (p *printer) hold() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.blocked = true; len(p.turns) == 0 || !p.env.Direct {
		return
	}
	notes := new([]func())
	p.notes, p.tail = notes, append(p.tail, func() {
		if runAll(notes); p.notes == notes {
			p.notes = nil
		}
	})
}

// letGo ends a round.
func (p *printer) letGo() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.blocked, p.notes = false, nil
	p.catchUp()
}

// note prints a line of a local copy ahead of the items of its round.
func (p *printer) note(event func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.notes != nil:
		*p.notes = append(*p.notes, event)
	case !p.blocked && len(p.turns) > 0:
		p.tail = append(p.tail, event)
	default:
		event()
	}
}

// catchUp prints all that waits for no transfer.
func (p *printer) catchUp() {
	for len(p.turns) > 0 && p.turns[0].over {
		runAll(&p.turns[0].events)
		p.turns[0], p.turns = nil, p.turns[1:]
	}
	if len(p.turns) == 0 && !p.blocked {
		runAll(&p.tail)
	}
}

func runAll(events *[]func()) {
	for _, event := range *events {
		event()
	}
	*events = nil
}

// expect gives a transfer its turn. Then comes begin and end, or cancel.
func (p *printer) expect(j *job) {
	p.mu.Lock()
	defer p.mu.Unlock()
	j.turn, p.tail = &turn{events: p.tail}, nil
	p.turns = append(p.turns, j.turn)
}

func (p *printer) begin(j *job) {
	it := p.itemOfJob(j)
	p.mu.Lock()
	defer p.mu.Unlock()
	runAll(&j.turn.events)
	p.at.Index = j.folder.first + int64(j.pos)
	p.rep.Begin(it, p.at)
}

func (p *printer) advance(offset int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.rep.Advance(offset)
}

// end closes a transfer, of whose data matched bytes came from the basis.
func (p *printer) end(j *job, t report.Transfer, literal, matched int64) {
	it := p.itemOfJob(j)
	p.mu.Lock()
	defer p.mu.Unlock()
	stats := p.rep.Stats()
	stats.Literal, stats.Matched = stats.Literal+literal, stats.Matched+matched
	if p.env.Direct {
		stats.Sent += literal
	}
	if p.env.Child.Nudged.Swap(false) {
		p.rep.Instant()
		it.Path = cmp.Or(it.Path, entry.Join(j.folder.path, j.e.Name))
	}
	p.rep.End(it, t)
	j.turn.over = true
	p.catchUp()
}

func (p *printer) cancel(j *job) {
	if !j.redo {
		p.rep.Gauge().Pass(j.e)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	j.turn.over = true
	p.catchUp()
}

// count adds a segment to the totals.
func (p *printer) count(seg *stream.Segment) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if seg.Seq == 0 && seg.Dir != nil {
		p.rep.Listed(seg.Dir)
	}
	for i := range seg.Entries {
		p.rep.Listed(&seg.Entries[i])
	}
	p.at.Total = seg.Before + int64(len(seg.Entries))
}

func (p *printer) total() (n int64) {
	p.now(func(*report.Reporter) { n = p.at.Total })
	return n
}

func (p *printer) listComplete() {
	p.now(func(*report.Reporter) { p.at.Complete = true })
	p.rep.Gauge().Scanned()
}

func (p *printer) finish() {
	p.now(func(r *report.Reporter) { r.Finish(p.at) })
}

// close prints what still waits, since those changes were made, and takes no more.
func (p *printer) close() report.Stats {
	p.mu.Lock()
	for _, t := range p.turns {
		runAll(&t.events)
	}
	runAll(&p.tail)
	p.rep.Gauge().Flush()
	return *p.rep.Stats()
}
