package flist

import (
	"maps"
	"slices"
	"sort"
	"strings"

	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/stream"
	"gorsync/proto/internal/wire"
)

// A Part is one segment of a received list.
type Part struct {
	// Segment is nil if the directory was dropped. It lasts until the Receiver's next
	// call, unless the list is flat or KeepSegments is set.
	Segment *stream.Segment
	// Marked is set if the wire has this segment too, and a done marker retires it.
	Marked bool
	// Unknown is set if the peer promised the directory's contents, and never listed them.
	Unknown bool
	Self    Slot
	Slots   []Slot // by position
}

// A Slot is what the wire knows an entry by.
type Slot struct {
	Index int32 // negative if it was never listed
	Set   *XattrSet
}

// A Target is what an index stands for.
type Target struct {
	stream.Ref
	Set     *XattrSet
	Dropped bool
}

// A Receiver turns a file list into segments, and finds entries by their indexes.
type Receiver struct {
	// KeepSegments gives each Part a Segment of its own.
	KeepSegments bool
	// Received counts the entries so far, duplicates too.
	Received int64
	// Duplicates counts, by kind, the entries that gave way to another of their name.
	Duplicates [entry.Invalid]int64
	// DuplicateSize is the size of the files and symlinks among them.
	DuplicateSize int64
	// Trouble is what the list's markers have said.
	Trouble entry.Trouble

	decoder
	order   []*item
	entries []entry.Entry
	seq     uint32
	next    int32 // the next segment's gap
	due     map[int32]dueDir
	nextDir int32
	dotDue  bool // "." is directory 0, and may still get an empty segment of its own
	hidden  int
	ranges  []indexRange // oldest first
}

// A dueDir is a directory that waits for its segment.
type dueDir struct {
	Target
	path  string
	flags entry.Flags
}

// An indexRange holds the targets of a segment's indexes, starting with its gap.
type indexRange struct {
	gap     int32
	targets []Target
}

// NewReceiver returns a Receiver that reads from r.
func NewReceiver(r *wire.Reader, f *Format) *Receiver {
	l := &Receiver{
		decoder: decoder{Format: f, r: r, groups: map[[2]int64]uint32{}, named: map[id]bool{}},
		due:     map[int32]dueDir{},
	}
	if !f.Incremental {
		l.next = -1
	}
	if !f.RootNames {
		l.nameID(id{false, 0}, "root")
		l.nameID(id{true, 0}, "root")
	}
	return l
}

// TakeNames returns the names of ids that have come since the last call.
func (l *Receiver) TakeNames() []stream.IDName {
	names := l.names
	l.names = nil
	return names
}

func (l *Receiver) addTrouble(flags int32) {
	l.Trouble |= entry.Trouble(flags) & (entry.TroubleIO | entry.TroubleVanished | entry.TroubleDeleteLimit)
}

// read reads one segment into l.order, and opens its range of indexes.
func (l *Receiver) read(siblings bool) error {
	l.addTrouble(l.segment(l.next + 1))
	if err := l.r.Err(); err != nil {
		return err
	}
	targets := make([]Target, len(l.items)+1)
	for i := range targets {
		targets[i].Dropped = true
	}
	l.ranges = append(l.ranges, indexRange{l.next, targets})
	l.order = l.number(l.order[:0], siblings)
	l.Received += int64(len(l.items))
	l.next += int32(len(l.items)) + 1
	return nil
}

func (l *Receiver) set(it *item) *XattrSet {
	if it.set == 0 {
		return nil
	}
	return l.sets[it.set-1]
}

// aim makes index, which lies in the newest range, stand for ref.
func (l *Receiver) aim(index int32, ref stream.Ref, set *XattrSet) Slot {
	if newest := &l.ranges[len(l.ranges)-1]; index >= 0 {
		newest.targets[index-newest.gap] = Target{Ref: ref, Set: set}
	}
	return Slot{index, set}
}

func (l *Receiver) countDuplicate(it, _ *item) {
	kind := it.Kind()
	if l.Duplicates[kind]++; kind == entry.Regular || kind == entry.Symlink {
		l.DuplicateSize += it.Size
	}
}

// part makes the next segment, of items that are distinct, in the memory of entries.
func (l *Receiver) part(parent stream.Ref, path string, items []*item, entries []entry.Entry) *Part {
	p := &Part{
		Segment: &stream.Segment{Parent: parent, Seq: l.seq, Path: path, Entries: slices.Grow(entries, len(items))},
		Self:    Slot{Index: -1}, Slots: make([]Slot, len(items)),
	}
	for i, it := range items {
		p.Segment.Entries = append(p.Segment.Entries, it.Entry)
		p.Slots[i] = l.aim(it.index, stream.Ref{Seg: l.seq, Pos: int32(i)}, l.set(it))
	}
	l.seq++
	return p
}

// First reads the first segment, or the whole of a flat list.
func (l *Receiver) First() ([]*Part, error) {
	if err := l.read(false); err != nil {
		return nil, err
	}
	if !l.Incremental {
		return l.flat()
	}
	p, err := l.incremental(dueDir{}, true)
	return []*Part{p}, err
}

// Next reads the segment that was announced for the directory with the number dir.
func (l *Receiver) Next(dir int32) (*Part, error) {
	parent, ok := l.due[dir]
	switch {
	case dir < 0 || dir >= l.nextDir:
		return nil, exit.Baref(exit.Protocol, "Invalid dir index: %d (%d - %d) [receiver]", dir, 0, l.nextDir-1)
	case !ok && (dir > 0 || !l.dotDue):
		return nil, secondList(dir)
	case len(l.ranges) == 0:
		return nil, exit.Errorf(exit.Protocol, "refusing sub-flist after final flist was freed")
	}
	delete(l.due, dir)
	if err := l.read(true); err != nil {
		return nil, err
	}
	switch {
	case ok:
		return l.incremental(parent, false)
	case len(l.items) > 0:
		return nil, secondList(dir)
	}
	l.dotDue = false
	return &Part{Marked: true}, nil
}

func secondList(dir int32) error {
	return exit.Errorf(exit.Protocol, "refusing flist for dir %d, which is a duplicate or has had one", dir)
}

// parentOf returns the directory that lists it, without a leading slash.
func parentOf(it *item) string {
	return strings.Trim(it.path[:len(it.path)-len(it.Name)], "/")
}

func invalidPath(code exit.Code, it *item) error {
	return exit.Baref(code, "ABORTING due to invalid path from sender: %s", it.path)
}

// incremental makes a Part of the segment that was just read.
func (l *Receiver) incremental(parent dueDir, first bool) (*Part, error) {
	var dot *item
	var numbers map[*item]int32
	items := l.order[:0]
	for _, it := range l.order {
		if !it.dropped && !parent.Dropped && (parentOf(it) != parent.path || it.Name == "." && !first) {
			return nil, invalidPath(exit.Unsupported, it)
		}
		if it.IsDir() {
			if numbers == nil {
				numbers = map[*item]int32{}
			}
			numbers[it] = l.nextDir
			l.nextDir++
		}
		switch {
		case it.dropped || parent.Dropped:
			if it.IsDir() {
				l.due[numbers[it]] = dueDir{Target: Target{Dropped: true}}
			}
		case it.Name != ".":
			items = append(items, it)
		case dot == nil:
			dot = it
		default:
			merge(dot, it)
			l.countDuplicate(it, dot)
		}
	}
	if parent.Dropped {
		if l.hidden += len(l.items); l.hidden > MaxHidden {
			return nil, tooManyHidden()
		}
		return &Part{Marked: true}, nil
	}
	l.hidden = 0
	var clash *item
	items = distinct(items, func(it, kept *item) {
		if l.countDuplicate(it, kept); it.IsDir() && it.path != kept.path {
			clash = it
		}
	})
	if clash != nil {
		return nil, exit.Errorf(exit.Unsupported, "%q is listed both with and without a leading slash", clash.Name).
			WithHint("use --no-inc-recursive to merge the two")
	}
	p := l.part(parent.Ref, parent.path, items, l.entries[:0])
	if !first && !l.KeepSegments {
		l.entries = p.Segment.Entries
	}
	p.Marked = true
	if dot != nil {
		p.Segment.Dir, parent.Set, l.dotDue = new(dot.Entry), l.set(dot), numbers[dot] == 0
		l.aim(dot.index, stream.Ref{Pos: stream.Self}, parent.Set)
	}
	if dot != nil || !first {
		p.Self = l.aim(l.first-1, stream.Ref{Seg: p.Segment.Seq, Pos: stream.Self}, parent.Set)
	}
	for i, it := range items {
		if it.IsDir() {
			target := Target{Ref: stream.Ref{Seg: p.Segment.Seq, Pos: int32(i)}, Set: l.set(it)}
			l.due[numbers[it]] = dueDir{target, strings.Clone(strings.TrimPrefix(it.path, "/")), it.Flags}
		}
	}
	return p, nil
}

// End returns an empty segment for each directory that the peer gave none.
func (l *Receiver) End() (parts []*Part) {
	for _, dir := range slices.Backward(slices.Sorted(maps.Keys(l.due))) {
		if parent := l.due[dir]; !parent.Dropped {
			p := l.part(parent.Ref, parent.path, nil, nil)
			p.Unknown, parts = parent.flags&entry.NoContent == 0, append(parts, p)
		}
	}
	clear(l.due)
	return parts
}

// Find returns what the peer means by index.
func (l *Receiver) Find(index int32) (Target, error) {
	i := sort.Search(len(l.ranges), func(i int) bool { return l.ranges[i].gap > index }) - 1
	if index >= 0 && i >= 0 && int(index-l.ranges[i].gap) < len(l.ranges[i].targets) {
		return l.ranges[i].targets[index-l.ranges[i].gap], nil
	}
	low := l.next
	if len(l.ranges) > 0 {
		low = max(l.ranges[0].gap, 0)
	}
	return Target{}, exit.Baref(exit.Protocol, "File-list index %d not in %d - %d [receiver]", index, low, l.next-1)
}

// Retire forgets the oldest segment of an incremental list, and reports whether any are left.
func (l *Receiver) Retire() bool {
	if len(l.ranges) > 0 {
		l.ranges[0] = indexRange{}
		l.ranges = l.ranges[1:]
	}
	return len(l.ranges) > 0
}
