package flist

import (
	"slices"
	"sort"
	"strings"
	"sync"

	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/stream"
	"gorsync/proto/internal/wire"
)

// MaxHidden is the most entries in a row that may lie in directories whose names
// cannot be converted. The far side of an incremental list would wait for ever
// for a segment beyond its look-ahead.
const MaxHidden = 900

func tooManyHidden() error {
	return exit.Errorf(exit.Unsupported, "over %d files lie in a directory whose name cannot be converted", MaxHidden).
		WithHint("use --no-inc-recursive to skip them")
}

// A Sender writes a source's segments as a file list, and finds entries by their
// indexes. Find and Retire may run beside the other methods.
type Sender struct {
	encoder
	owed map[string][]int32 // attribute values, by set

	dirs    map[stream.Ref]int32 // the numbers of directories that wait for their segments
	nextDir int32
	hidden  int
	top     string   // the latest directory flagged as an argument, and a slash
	paths   []string // of a flat list that is still to be sorted

	mu    sync.Mutex
	parts []sentPart   // oldest first
	refs  []stream.Ref // of a flat list, by index
	ended bool
}

// A sentPart is a segment that the peer may name.
type sentPart struct {
	*stream.Segment
	first, count int32
	positions    []int32 // by index, unless every entry was sent
	hidden       bool    // its directory was not sent
}

// NewSender returns a Sender that writes to w.
func NewSender(w *wire.Writer, f *Format) *Sender {
	return &Sender{
		encoder: encoder{
			Format: f, w: w, leaders: map[uint32]int32{}, names: map[id]string{},
			acls: [2]map[string]int32{{}, {}}, sets: map[string]int32{},
		},
		owed: map[string][]int32{}, dirs: map[stream.Ref]int32{},
	}
}

// Name records the name of a user or group.
func (s *Sender) Name(m *stream.IDName) {
	if s.Names {
		s.names[id{m.Group, m.ID}] = m.Name
	}
}

// Add writes the entries of seg. Under incremental recursion, follow it with
// Close if it reports true.
func (s *Sender) Add(seg *stream.Segment) (open bool, err error) {
	if int64(s.next)+int64(len(seg.Entries)) >= maxIndex {
		return false, exit.Errorf(exit.Unsupported, "the protocol cannot number over %d files", maxIndex)
	}
	if !s.Incremental {
		s.addFlat(seg)
		return false, nil
	}
	part := sentPart{Segment: seg, first: s.next}
	if dir, ok := s.dirs[seg.Parent]; seg.Seq == 0 {
		s.addSegment(&part)
	} else if ok {
		delete(s.dirs, seg.Parent)
		s.w.Index(wire.IndexSegment - dir)
		s.addSegment(&part)
	} else {
		part.hidden = true
		if s.hidden += len(seg.Entries); s.hidden > MaxHidden {
			return false, tooManyHidden()
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.parts = append(s.parts, part)
	return !part.hidden, nil
}

func (s *Sender) addSegment(part *sentPart) {
	s.next++ // the gap, which stands for the directory
	s.first, s.hidden, part.first = s.next, 0, s.next
	mapped := s.Convert != nil || part.Seq == 0
	if mapped {
		part.positions = make([]int32, 0, len(part.Entries)+1)
	}
	if part.Seq == 0 && part.Dir != nil && s.entry("", part.Dir, part.Dir.Flags&entry.Top != 0) {
		part.positions = append(part.positions, stream.Self)
		s.nextDir++
	}
	for i := range part.Entries {
		e := &part.Entries[i]
		if !s.entry(part.Path, e, e.Flags&entry.Top != 0) {
			continue
		}
		if mapped {
			part.positions = append(part.positions, int32(i))
		}
		if e.IsDir() {
			s.dirs[stream.Ref{Seg: part.Seq, Pos: int32(i)}] = s.nextDir
			s.nextDir++
		}
	}
	part.count = s.next - s.first
}

// addFlat writes a directory and then its files, which is the order of the newer
// protocols. It also lets an old receiver tell which directories lie under an argument.
func (s *Sender) addFlat(seg *stream.Segment) {
	refs := s.refs
	add := func(dir string, e *entry.Entry, pos int32, top bool) {
		if !s.entry(dir, e, top) {
			return
		}
		refs = append(refs, stream.Ref{Seg: seg.Seq, Pos: pos})
		if !s.TreeOrder && s.Convert == nil {
			s.paths = append(s.paths, entry.Join(dir, e.Name))
		}
	}
	if d := seg.Dir; d != nil && d.Flags&entry.Unlisted == 0 && (!s.OmitImplied || d.Flags&entry.Implied == 0) {
		parent, _ := entry.Split(seg.Path)
		add(parent, d, stream.Self, s.isTop(seg))
	}
	for i := range seg.Entries {
		if e := &seg.Entries[i]; !e.IsDir() {
			add(seg.Path, e, int32(i), false)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.parts, s.refs = append(s.parts, sentPart{Segment: seg}), refs
}

// isTop reports whether to flag seg's directory as an argument. To an old
// receiver, a flag inside another argument would end that one.
func (s *Sender) isTop(seg *stream.Segment) bool {
	switch {
	case seg.Dir.Flags&(entry.Top|entry.NoContent) != entry.Top:
		return false
	case s.Compact || !s.Recursive:
		return true
	case s.top == "/" || s.top != "" && strings.HasPrefix(seg.Path, s.top):
		return false
	}
	s.top = seg.Path + "/"
	return true
}

// Close ends the segment that Add opened, and reports whether trouble went with it.
func (s *Sender) Close(trouble entry.Trouble) bool { return s.end(trouble) }

// End ends the list, and reports whether trouble went with it.
func (s *Sender) End(trouble entry.Trouble) (told bool) {
	s.mu.Lock()
	if s.ended = true; s.paths != nil {
		sort.Sort(byPath{s.paths, s.refs})
		s.paths = nil
	}
	s.mu.Unlock()
	if s.Incremental {
		s.w.Index(wire.IndexListEnd)
		return false
	}
	told = s.end(trouble)
	for _, group := range [...]bool{false, true} {
		if s.hasIDList(group) {
			s.idList(group)
		}
	}
	if !s.Compact {
		s.w.Int(int32(trouble))
	}
	return told || !s.Compact
}

type byPath struct {
	paths []string
	refs  []stream.Ref
}

func (p byPath) Len() int           { return len(p.paths) }
func (p byPath) Less(i, j int) bool { return p.paths[i] < p.paths[j] }
func (p byPath) Swap(i, j int) {
	p.paths[i], p.paths[j] = p.paths[j], p.paths[i]
	p.refs[i], p.refs[j] = p.refs[j], p.refs[i]
}

// FlatLen returns the number of entries in a flat list.
func (s *Sender) FlatLen() int32 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int32(len(s.refs))
}

// Find returns the place of the entry that the peer calls index.
func (s *Sender) Find(index int32) (*stream.Segment, int32, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	low, high := int32(0), int32(len(s.refs))-1
	if !s.Incremental && s.ended && index >= 0 && index <= high {
		return s.parts[s.refs[index].Seg].Segment, s.refs[index].Pos, nil
	}
	if s.Incremental && len(s.parts) > 0 {
		i, _ := slices.BinarySearchFunc(s.parts, index, func(p sentPart, index int32) int {
			return compareBools(p.first+p.count > index, true)
		})
		if i < len(s.parts) {
			switch p := &s.parts[i]; {
			case index == p.first-1 && p.Dir != nil && !p.hidden:
				return p.Segment, stream.Self, nil
			case index >= p.first && p.positions != nil:
				return p.Segment, p.positions[index-p.first], nil
			case index >= p.first:
				return p.Segment, index - p.first, nil
			}
		}
		last := &s.parts[len(s.parts)-1]
		low, high = s.parts[0].first-1, last.first+last.count-1
	}
	return nil, 0, exit.Baref(exit.Protocol, "File-list index %d not in %d - %d [sender]", index, low, high)
}

// Retire forgets the oldest segment on the wire, or all of a flat list. It
// returns how many of the source's segments that frees, and whether any are left.
func (s *Sender) Retire() (freed int, more bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if freed = len(s.parts); s.Incremental {
		for freed = min(freed, 1); freed < len(s.parts) && s.parts[freed].hidden; {
			freed++
		}
	}
	if freed == len(s.parts) && !s.ended {
		return 0, false, exit.Errorf(exit.Protocol, "the receiver finished with the file list before its end")
	}
	clear(s.parts[:freed])
	s.parts, s.refs = s.parts[freed:], nil
	return freed, len(s.parts) > 0, nil
}
