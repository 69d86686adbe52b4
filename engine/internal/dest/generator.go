package dest

import (
	"errors"
	"slices"
	"strings"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/sums"
	"gorsync/engine/internal/tree"
	"gorsync/internal/checksum"
	"gorsync/internal/entry"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/internal/stream"
)

// A generator decides what each entry needs. It takes a directory in two
// passes: the first makes the changes that need no data, and gathers its calls
// on the monitor; the second reports the items and sends the requests.
type generator struct {
	voice
	cursor       tree.Cursor
	basisCursors []tree.Cursor
	linkCursor   tree.Cursor
	have, other  meta.File // scratch: the destination's file, and a basis
	batch        tree.Batch
	items        []stagedItem
	unconfirmed  []confirmation
	summer       *sums.Summer
	summed       []earlySum // of the chunk being visited
	signer       *checksum.Signer
	writer       writer
	deleter
	tally

	renames    *renameIndex
	claimed    map[string]bool // names that wait in a partial directory which folders share
	sieve      sieve
	unprobed   []unprobed
	moved      []*linkSource // to a fresh copy, at the limit on links
	leaders    []*leader
	sinceTasks int
	holding    bool // the printer holds the items of a round
	firstRound bool // is still to be ended
	byPath     bool // items wait in unsorted until the walk is over
	unsorted   []stagedItem
	asked      bool
	err        error
}

// A stagedItem waits for the second pass.
type stagedItem struct {
	target
	change  entry.Change
	extra   string
	job     *job // if it needs an answer
	dropped bool
	key     string // to sort by
}

func newGenerator(d *Dest) *generator {
	g := &generator{summer: sums.New(d.Session.Sums), basisCursors: make([]tree.Cursor, len(d.To.Basis))}
	g.voice = voice{Dest: d, who: "generator", sink: g}
	g.writer.voice = &g.voice
	g.files = d.Policy.Spent.Files
	return g
}

// Line implements report.Sink. The generator may wait for the stream, so its
// notes go straight there, ahead of their directory's items.
func (g *generator) Line(kind report.Kind, text string) {
	if g.Direct && kind == report.Info {
		g.printer.note(func() { g.Child.Line(kind, text) })
		return
	}
	g.LineVia(func(kind report.Kind, text string) { g.check(g.Out.Note(kind, text)) }, kind, text)
}

func (g *generator) check(err error) {
	if g.err == nil {
		g.err = err
	}
}

func (g *generator) run() error {
	var all []*folder
	if !g.Session.Incremental {
		g.await(false, func() bool { all = g.unwalked; return g.listEnd })
		if all = slices.Clone(all); g.Direct && g.err == nil {
			report.ListBuilt(g.o, report.Listing{Sending: true}, g.printer.total(), g)
		}
		for _, f := range all {
			g.sourceTrouble(f.trouble)
		}
		if g.o.PruneEmptyDirs {
			g.prune(all)
		}
		if g.o.DeleteMissingArgs {
			markHollow(all)
		}
	}
	g.announce()
	g.sweepAll(all, options.DeleteBefore)
	// rsync replays a batch only if it is in the order of the list. A server is not told that its client records one.
	recorded := g.o.WriteBatch != "" || g.o.OnlyWriteBatch || g.Local
	g.byPath = !g.Session.Items && (recorded || g.o.Verbose > 0 || g.o.OutFormat != "" || g.o.LogFileFormat != "")
	g.firstRound = (g.Direct || g.o.Server) && g.Session.Items && (g.o.Info.Name > 0 || g.o.Itemize > 0 || g.o.OutFormat != "" || g.o.LogFileFormat != "")
	for f := g.next(); f != nil; f = g.next() {
		g.walk(f)
	}
	g.emitByPath()
	g.check(g.Out.Mark(stream.Walked))
	g.await(true, func() bool { return g.firstTries == 0 })
	g.asked = true
	g.check(g.Out.Mark(stream.Asked))
	g.await(true, func() bool { return g.busy == 0 })
	g.placeStaged()
	g.await(true, func() bool { return g.busy == 0 && len(g.open) == 0 })
	if g.err != nil {
		return g.err
	}
	return g.finish(all)
}

func (g *generator) announce() {
	for _, note := range g.To.Notes {
		g.Line(note.Kind, note.Text)
	}
	if g.o.Debug.Flist > 0 && g.wholeFile {
		g.infof("delta-transmission disabled for local transfer or --whole-file")
	} else if g.o.Debug.Flist > 0 {
		g.infof("delta-transmission enabled")
	}
}

func (g *generator) finish(all []*folder) error {
	g.printer.finish()
	g.checkUnprobed()
	g.deleteDelayed()
	g.sweepAll(all, options.DeleteAfter)
	for _, f := range g.finishLate {
		if g.err == nil && f.dir != nil && !f.skipped {
			_ = g.cursor.Move(f.dir) // only keeps its parents open; finishFolder reports a failure
			g.finishFolder(f)
		}
	}
	g.timeFolders(0)
	g.rejoinLinks()
	g.reportLimits()
	g.check(g.FS.Sync())
	if g.err != nil {
		return g.err
	}
	finished := stream.Finished{Deleted: g.deleted}
	g.outbox.post(func(w *stream.Writer) error { return w.Finished(finished) })
	g.await(false, func() bool { return g.done })
	return errors.Join(g.err, g.overQuota)
}

// await returns when ready, which runs under the lock, holds and no task is left.
func (g *generator) await(tasks bool, ready func() bool) {
	for flushed := false; g.err == nil; {
		g.mu.Lock()
		due := tasks && len(g.tasks) > 0
		if !due && ready() {
			g.mu.Unlock()
			return
		}
		if !due && flushed {
			g.changed.Wait()
			g.mu.Unlock()
			continue
		}
		g.mu.Unlock()
		if flushed = !due; due {
			g.runTasks()
		} else {
			g.flush()
		}
	}
}

func (g *generator) runTasks() {
	g.mu.Lock()
	tasks := g.tasks
	g.tasks, g.sinceTasks = nil, 0
	g.mu.Unlock()
	for _, task := range tasks {
		task(g)
	}
}

// lookAhead is how many entries are gathered before --hard-links chooses which
// name of a group to request. It is rsync's number, so that both choose alike.
const lookAhead = 500

// listedAhead runs under the lock.
func (d *Dest) listedAhead() bool {
	return d.listed >= lookAhead || len(d.open) >= lookAhead || d.listEnd
}

// next returns the next folder to walk, or nil at the end of the list.
func (g *generator) next() (f *folder) {
	ready := func() bool {
		if g.o.HardLinks && !g.listedAhead() {
			return false
		}
		if len(g.unwalked) > 0 {
			if g.o.HardLinks {
				g.sourceTrouble(g.unwalked[len(g.unwalked)-1].trouble) // what was read ahead counts, as in rsync
			}
			f, g.unwalked[0], g.unwalked = g.unwalked[0], nil, g.unwalked[1:]
		}
		return f != nil || g.listEnd
	}
	if g.sinceTasks < chunk {
		g.mu.Lock()
		ok := ready()
		g.mu.Unlock()
		if ok && g.err == nil {
			return f
		}
	}
	g.sinceTasks = 0
	g.flush()
	if g.await(g.Session.Incremental, ready); g.err != nil {
		return nil
	}
	return f
}

// chunk is how many entries go through the two passes together.
const chunk = 1024

func (g *generator) walk(f *folder) {
	g.startRound()
	g.sourceTrouble(f.trouble)
	if f.skipped = !g.enter(f); !f.skipped {
		g.sweepDuring(f)
		if g.findClashes(f); f.entry != nil && !g.Session.Incremental {
			g.endFirstRound()
		}
		for i := range f.entries {
			if i%chunk == 0 {
				g.sumAhead(f, f.entries[i:min(i+chunk, len(f.entries))])
			}
			if e := &f.entries[i]; !e.IsDir() && g.err == nil {
				g.visit(&target{folder: f, pos: int32(i), e: e, name: g.diskName(f, e)})
				if g.printer.visited(f, e, g.items); !g.Session.Incremental {
					g.endFirstRound()
				}
			}
			if i%chunk == chunk-1 {
				g.emit()
				g.flush()
				g.startRound()
			}
		}
	} else {
		g.skipLinks(f)
		g.printer.passOver(f)
	}
	if g.emit(); f.hasItems() {
		g.endFirstRound()
	}
	if g.Session.Replay && g.Session.Incremental && len(f.entries) > 0 {
		// The reader of a batch skips a recorded file only once it knows that the walk has passed it.
		g.check(g.Out.Request(&stream.Request{Ref: stream.Ref{Seg: f.seq, Pos: int32(len(f.entries) - 1)}, FD: -1}))
	}
	g.sinceTasks += len(f.entries) + 1
	f.fuzzy = nil
	g.mu.Lock()
	f.walked = true
	g.passLocked(f)
}

func (g *generator) sourceTrouble(t entry.Trouble) {
	if !g.o.IgnoreErrors {
		g.distrust = g.distrust || t&entry.TroubleIO != 0
	}
}

// stage queues an item for the second pass, if anyone is to hear of it.
func (g *generator) stage(t *target, change entry.Change, extra string) {
	if change.Significant() || extra != "" || g.o.Itemize > 1 || g.o.Info.Name > 1 {
		g.items = append(g.items, stagedItem{target: *t, change: change, extra: extra})
	}
}

// stageWithValues is stage for an entry whose attributes are about to be set
// from want. Values that only the source has are asked for, and set on arrival.
func (g *generator) stageWithValues(t *target, change entry.Change, want *meta.Want, have *meta.File) {
	missing := want.Resolve(have)
	if len(missing) == 0 {
		g.stage(t, change, "")
		return
	}
	j := &job{target: *t, change: change | entry.ChangeXattr, want: *want, missing: missing}
	j.want.Xattrs = slices.Clone(want.Xattrs)
	g.items = append(g.items, stagedItem{target: *t, change: j.change, job: j})
}

// valuesJob returns the job that stageWithValues has just staged for t, if any.
func (g *generator) valuesJob(t *target) *job {
	if n := len(g.items); n > 0 {
		if j := g.items[n-1].job; j != nil && j.e == t.e && !j.isTransfer() {
			return j
		}
	}
	return nil
}

// emit is the second pass.
func (g *generator) emit() {
	g.batch.Run(g.FS)
	g.confirmWaiting()
	if g.byPath {
		g.mu.Lock()
		for i := range g.items {
			g.items[i].folder.pending++
		}
		g.mu.Unlock()
		g.unsorted, g.items = append(g.unsorted, g.items...), g.items[:0]
	}
	for i := range g.items {
		it := &g.items[i]
		switch {
		case g.err != nil, it.dropped:
		case it.job != nil:
			g.request(it.job)
		default:
			g.printer.item(&it.target, it.change, it.extra)
			if !g.Direct && (g.Session.Items || it.change&entry.IsTransfer != 0) {
				g.check(g.Out.Request(&stream.Request{Ref: it.ref(), Change: it.change, Extra: it.extra, FD: -1}))
			}
		}
	}
	clear(g.items)
	g.items = g.items[:0]
	g.check(g.Out.FlushAbove(1 << 10))
}

// emitByPath sends the items that were held back for an old peer, whose list, and so whose output, goes by whole paths.
func (g *generator) emitByPath() {
	held := g.unsorted
	for i := range held {
		held[i].key = held[i].path()
	}
	slices.SortStableFunc(held, func(a, b stagedItem) int { return strings.Compare(a.key, b.key) })
	g.byPath, g.unsorted = false, nil
	for part := range slices.Chunk(held, chunk) {
		g.items = append(g.items, part...)
		g.emit()
		for i := range part {
			g.settle(part[i].folder)
		}
	}
}
