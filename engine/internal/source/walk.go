package source

import (
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/sums"
	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/filter"
	"gorsync/internal/report"
	"gorsync/internal/stream"
)

// An item is an entry on its way into a segment.
type item struct {
	entry.Entry
	from *origin
	sub  *listing // of a directory
}

// A listing says what a directory of the transfer holds. Several source
// arguments can lead to the same one, so it may have several parts.
type listing struct {
	scans []scan
	named []*item // that arguments name, or imply
	dirs  map[string]*item
	built *level
	// within, if set, is all there is: the listing stands for any plain subdirectory of that scan, and is shared by
	// them until each is reached. That keeps a directory with very many of them small.
	within *scan
}

// A scan is a source directory whose whole contents are listed.
type scan struct {
	dir     *tree.Dir
	scope   *filter.Scope // outside it
	hidden  *filter.Scope
	module  string // its path in a daemon's module
	dev     uint64 // of the argument, for --one-file-system
	recurse bool
	links   int // followed on the way here
}

// A walker lists the transfer, depth first.
type walker struct {
	*Source
	cursor  tree.Cursor
	file    meta.File
	summer  *sums.Summer
	items   []item // reused for each segment
	order   []*item
	next    uint32 // number of the next segment
	fatal   error
	flushed time.Time
	counts  report.Stats

	inodes  map[[2]uint64]uint32 // hard-link groups
	knownID map[idKey]bool
	lookUps int // calls for names since the last look ahead
	parents map[parentKey]*parent
	orphans []orphan
}

func newWalker(s *Source) *walker {
	return &walker{
		Source: s, summer: sums.New(s.Session.Sums),
		inodes: map[[2]uint64]uint32{}, knownID: map[idKey]bool{}, parents: map[parentKey]*parent{},
	}
}

// A level is a directory's segment, and what lies below it.
type level struct {
	segment
	trouble entry.Trouble // when it was built
	subs    []*listing    // for the directories, which come last among the entries
}

func (w *walker) run(names []string) error {
	start := time.Now()
	w.flushed = start
	relay := w.Relay
	if w.Direct {
		// The destination starts once the top is known. Until then no one reads the stream.
		w.Relay = w.Child.Line
		report.Opening(&w.Options, report.Listing{Sending: true, Incremental: w.Session.Incremental}, w)
	}
	top := item{sub: new(listing)}
	w.addArguments(&top, names)
	first := w.build(top.sub, "")
	var dot *entry.Entry
	if top.Name == "." {
		dot = &top.Entry
	}

	if w.Direct {
		w.buildAhead(first, new(headStart), start)
		only := (len(first.entries) == 0 && dot != nil || len(first.entries) == 1 && dot == nil) && w.counts.Files == [5]int64{}
		if only && len(first.subs) == 1 {
			only = len(first.subs[0].built.entries) == 0
		}
		if w.fatal == nil {
			w.fatal = w.Child.Send(control.TopOf(&stream.Segment{Dir: dot, Entries: first.entries}, only))
		}
		w.Relay = relay
	}
	if err := w.descend(first, stream.Segment{Dir: dot}); err != nil {
		return err
	}
	if w.Direct {
		w.counts.ListBuildMillis = max(time.Since(start).Milliseconds(), 1)
	}
	w.mu.Lock()
	w.stats.Add(w.counts) // files may have been served and removed by now
	w.mu.Unlock()
	return errors.Join(w.Out.Mark(stream.ListEnd), w.Out.Flush())
}

// headStart is how many entries are listed before a local destination is touched.
// It is rsync's number, so a small tree that holds its own destination is copied alike.
const headStart = 1000

// buildAhead builds the directories below l, depth first, while there are entries and time to spare.
func (w *walker) buildAhead(l *level, spare *int, start time.Time) {
	for i := range l.subs {
		if l.subs[i] == nil {
			continue // it has been sent
		}
		if *spare <= 0 || *spare < headStart && time.Since(start) > 200*time.Millisecond {
			return
		}
		below := w.below(l, i)
		*spare -= len(below.entries) + 1
		w.buildAhead(below, spare, start)
	}
}

// below returns the level of l's subdirectory i.
func (w *walker) below(l *level, i int) *level {
	name := l.entries[l.firstDir()+i].Name
	sub := l.subs[i].own(name)
	if l.subs[i] = sub; sub.built == nil {
		sub.built = w.build(sub, entry.Join(l.path, name))
	}
	return sub.built
}

// own returns l as the listing of the directory name alone.
func (l *listing) own(name string) *listing {
	if l.within == nil {
		return l
	}
	return &listing{scans: []scan{l.within.below(name, false)}}
}

func (l *level) firstDir() int { return len(l.entries) - len(l.subs) }

// descend sends l and all below it.
func (w *walker) descend(l *level, s stream.Segment) error {
	if w.fatal != nil {
		return w.fatal
	}
	seq := w.next
	w.next++
	if err := w.admit(&l.segment); err != nil {
		return err
	}
	s.Entries, s.Trouble = l.entries, l.trouble
	if err := w.nameIDs(&s); err != nil {
		return err
	}
	if err := errors.Join(w.Out.Segment(&s), w.pace()); err != nil {
		return err
	}
	for i := range l.subs {
		w.foresee(l, i)
		below := w.below(l, i)
		*l.subs[i], l.subs[i] = listing{}, nil
		if err := w.descend(below, stream.Segment{Parent: stream.Ref{Seg: seq, Pos: int32(l.firstDir() + i)}}); err != nil {
			return err
		}
	}
	return nil
}

// pace sends the list so far in pieces that grow, so that the destination starts
// early and is later woken seldom. A slow disk does not hold a piece back for long.
func (w *walker) pace() error {
	const largest, longest = 64 << 10, 50 * time.Millisecond
	if now := time.Now(); now.Sub(w.flushed) > longest {
		w.flushed = now
		return w.Out.Flush()
	}
	return w.Out.FlushAbove(min(8<<10+int(w.next)<<8, largest))
}

// keptItems bounds the scratch space that outlasts a directory.
const keptItems = 4096

// build lists the directory whose transfer name is path.
func (w *walker) build(l *listing, path string) *level {
	w.items, w.order = w.items[:0], append(w.order[:0], l.named...)
	for i := range l.scans {
		w.scan(&l.scans[i], path)
	}
	for i := range w.items {
		w.order = append(w.order, &w.items[i])
	}
	compare := func(a, b *item) int { return entry.Compare(&a.Entry, &b.Entry) }
	if len(l.named) == 0 && len(l.scans) == 1 {
		slices.SortFunc(w.order, compare)
	} else {
		slices.SortStableFunc(w.order, compare)
		w.order = w.merge(w.order)
	}

	out := &level{segment: segment{path: path, entries: make([]entry.Entry, len(w.order)), origins: make([]*origin, len(w.order))}}
	for i, it := range w.order {
		out.entries[i], out.origins[i] = it.Entry, it.from
		if it.IsDir() {
			out.subs = append(out.subs, it.sub)
		}
	}
	if clear(w.items); cap(w.order) > keptItems {
		w.items, w.order = nil, nil
	}
	out.trouble = w.trouble()
	return out
}

// merge keeps one item for each name: a directory if there is one, and else the first.
func (w *walker) merge(sorted []*item) []*item {
	dirs := make(map[string]*item)
	for _, it := range sorted {
		if !it.IsDir() {
			continue
		}
		if it.sub = it.sub.own(it.Name); dirs[it.Name] == nil {
			dirs[it.Name] = it
		}
	}
	kept := sorted[:0]
	for _, it := range sorted {
		switch dir := dirs[it.Name]; {
		case dir == it, (dir == nil || it.Shadows(&dir.Entry)) && (len(kept) == 0 || kept[len(kept)-1].Name != it.Name):
			kept = append(kept, it)
			continue
		case it.IsDir():
			if w.Session.Incremental { // as in rsync, which lists a directory twice only for a flat list
				it.sub.scans = slices.DeleteFunc(it.sub.scans, dir.sub.repeats)
			}
			dir.absorb(it)
		}
		w.countDuplicate(&it.Entry)
	}
	return kept
}

// repeats reports whether l has just been given the directory of sc.
func (l *listing) repeats(sc scan) bool {
	return len(l.scans) > 0 && l.scans[len(l.scans)-1].dir.Abs() == sc.dir.Abs()
}

// absorb adds to the directory it another that has the same name.
func (it *item) absorb(other *item) {
	const onlyIfAll = entry.NoContent | entry.Implied | entry.Unlisted
	it.Flags = (it.Flags|other.Flags)&^onlyIfAll | it.Flags&other.Flags&onlyIfAll
	it.sub.scans = append(it.sub.scans, other.sub.scans...)
	it.sub.named = append(it.sub.named, other.sub.named...)
}

// countDuplicate counts an entry that is dropped, since rsync's totals include it.
func (w *walker) countDuplicate(e *entry.Entry) {
	if kind := e.Kind(); kind < entry.Missing {
		w.counts.Files[kind]++
		if kind == entry.Regular || kind == entry.Symlink {
			w.counts.TotalSize += e.Size
		}
	}
}

// scan adds the contents of one source directory to w.items.
func (w *walker) scan(sc *scan, path string) {
	err := w.cursor.Move(sc.dir)
	inside := *sc
	if err == nil {
		if inside.scope, err = w.enter(sc.scope, sc.dir, path); err == nil {
			inside.hidden, err = w.enter(sc.hidden, sc.dir, sc.module)
		}
		if err != nil {
			return
		}
		from, plain := &origin{dir: sc.dir}, &listing{within: &inside}
		first := len(w.items)
		err = sc.dir.List(func(name string, typ uint8) { w.visit(plain, from, path, name, typ) })
		w.sumAll(w.items[first:])
	}
	switch {
	case errors.Is(err, unix.ENOENT) && !sc.dir.Exists(): // an automount that fails gives this error too
		w.vanished("directory", sc.dir, "")
	case err != nil:
		w.Child.AddTrouble(entry.TroubleIO)
		w.complain(err, "opendir %s failed", sc.dir.Quoted(""))
	}
}

// enter reads dir's filter files. A rule that cannot be read ends the run,
// since going on would send what it was meant to hold back.
func (w *walker) enter(scope *filter.Scope, dir *tree.Dir, path string) (*filter.Scope, error) {
	scope, err := w.Enter(scope, dir, path)
	w.fail(err)
	return scope, err
}

func (w *walker) fail(err error) {
	if w.fatal == nil {
		w.fatal = err
	}
}

// visit adds one name of the scan plain.within.
func (w *walker) visit(plain *listing, from *origin, path, name string, typ uint8) {
	sc := plain.within
	// A known type spares the status of what the rules leave out.
	typed := typ != unix.DT_UNKNOWN && (typ != unix.DT_LNK || !w.followsLinks())
	if typed && w.excluded(sc, path, name, typ == unix.DT_DIR) {
		return
	}
	if len(path)+1+len(name) > entry.MaxPath {
		w.Child.AddTrouble(entry.TroubleIO)
		w.complain(unix.ENAMETOOLONG, "cannot send %s", sc.dir.Quoted(name))
		return
	}
	follow, err := w.stat(sc.dir, path, name, false, sc.links)
	if err != nil {
		if typed || !w.excluded(sc, path, name, false) {
			w.statFailed(sc.dir, name, follow, err)
		}
		return
	}
	isDir := w.file.Kind() == entry.Directory
	if !typed && w.excluded(sc, path, name, isDir) {
		return
	}
	mount := isDir && w.Options.OneFileSystem > 0 && w.file.Dev != sc.dev
	if mount && w.Options.OneFileSystem > 1 {
		if w.Options.Info.Mount > 0 {
			w.infof("[sender] skipping mount-point dir %s", entry.Join(path, name))
		}
		return
	}
	if follow {
		from = &origin{dir: sc.dir, follow: true}
	}
	if w.Policy.IgnoreNonreadable && w.file.Kind() <= entry.Directory && !follow && !sc.dir.Readable(name) {
		return // as in rsync, one that the client names is an error instead
	}
	it := item{from: from}
	if !w.outline(&it, name) {
		return
	}
	switch {
	case !isDir:
	case !sc.recurse || mount:
		it.sub = new(listing)
		it.Flags |= entry.NoContent
	case follow:
		it.sub = &listing{scans: []scan{sc.below(name, true)}}
	default:
		it.sub = plain
	}
	w.items = append(w.items, it)
}

// below returns the scan of the directory name in sc.
func (sc *scan) below(name string, follow bool) scan {
	sub := *sc
	sub.dir = sc.dir.Sub(name, follow)
	if sc.hidden != nil {
		sub.module = entry.Join(sc.module, name)
	}
	if follow {
		sub.links++
	}
	return sub
}

func (w *walker) excluded(sc *scan, path, name string, isDir bool) bool {
	if hidden, _ := sc.hidden.Check(sc.module, name, isDir, false); hidden {
		return true
	}
	excluded, why := sc.scope.Check(path, name, isDir, false)
	if why != nil && w.Options.Debug.Filter > 0 {
		w.Line(report.Info, filter.Explain(filter.Sender, entry.Join(path, name), isDir, why))
	}
	return excluded
}
