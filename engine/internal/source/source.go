// Package source lists the trees that are sent, and opens the files that are
// asked for. It trusts neither the trees nor the destination: a request can
// name only a regular file that this process listed and has not released.
package source

import (
	"fmt"
	"sync"

	"gorsync/engine/internal/env"
	"gorsync/engine/internal/tree"
	"gorsync/internal/entry"
	"gorsync/internal/report"
	"gorsync/internal/stream"
)

// lookAhead is how many entries are listed beyond the oldest open segment. It
// covers a slow link's round trip, and keeps memory flat.
const lookAhead = 16384

// A Source runs two goroutines: one walks and lists, the other serves requests.
type Source struct {
	*env.Env

	mu     sync.Mutex
	room   sync.Cond
	open   []*segment   // listed and not released, oldest first
	oldest uint32       // number of open[0]
	ahead  int          // weight of the open segments
	stats  report.Stats // the server's, and the walker's once it is through
}

// A segment remembers where its entries are.
type segment struct {
	path    string
	entries []entry.Entry
	origins []*origin
}

func (s *segment) weight() int { return len(s.entries) + 1 }

// An origin is the way to some files of one directory.
type origin struct {
	dir    *tree.Dir
	follow bool // the name is a symlink to the file
	device bool // the name is a device, under --copy-devices
}

// New returns the source that e describes.
func New(e *env.Env) *Source {
	s := &Source{Env: e}
	s.room.L = &s.mu
	s.Out.BeforeEachBatch(s.Child.AwaitLines) // an error is printed before the items that were listed or opened after it
	return s
}

// Run returns when the destination has finished, or at the first failure.
func (s *Source) Run() error {
	names := s.From.Names
	if s.From.NamesFollow {
		var err error
		if names, err = s.readNames(); err != nil {
			return err
		}
	}
	walked, served := make(chan error, 1), make(chan error, 1)
	go func() { walked <- newWalker(s).run(names) }()
	go func() { served <- s.serve() }()
	for range 2 {
		var err error
		select {
		case err = <-walked:
		case err = <-served:
		}
		if err != nil {
			return err // the process ends, and the other goroutine with it
		}
	}
	return nil
}

// Close returns the statistics that only the source knows. The process must then end.
func (s *Source) Close() report.Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stats.Removed = s.FS.StopRemoving()
	return s.stats
}

func (s *Source) readNames() ([]string, error) {
	var names []string
	for {
		m, err := s.In.Next()
		if err != nil {
			return nil, err
		}
		part, ok := m.(*stream.Names)
		switch {
		case m == stream.NamesEnd:
			return names, nil
		case !ok || len(names) > stream.MaxEntries:
			return nil, stream.Violation("%T among %d listed names", m, len(names))
		}
		names = append(names, part.Names...)
	}
}

// admit records a segment that is about to be sent, once there is room for it.
func (s *Source) admit(seg *segment) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	full := func() bool {
		return s.Session.Incremental && len(s.open) > 1 && s.ahead-s.open[0].weight() >= lookAhead
	}
	if full() {
		s.mu.Unlock()
		err := s.Out.Flush()
		s.mu.Lock()
		if err != nil {
			return err
		}
	}
	for full() {
		s.room.Wait()
	}
	s.open = append(s.open, seg)
	s.ahead += seg.weight()
	return nil
}

func (s *Source) release() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.open) == 0 {
		return stream.Violation("a release with no segment open")
	}
	s.ahead -= s.open[0].weight()
	s.open[0], s.open = nil, s.open[1:]
	s.oldest++
	s.room.Signal()
	return nil
}

// lookup returns the segment that holds r, if r names an entry.
func (s *Source) lookup(r stream.Ref) (*segment, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := r.Seg - s.oldest; i < uint32(len(s.open)) && r.Pos >= 0 && int(r.Pos) < len(s.open[i].entries) {
		return s.open[i], nil
	}
	return nil, stream.Violation("%v is not in the file list", r)
}

func (s *Source) infof(format string, args ...any) { s.Line(report.Info, fmt.Sprintf(format, args...)) }

func (s *Source) complain(err error, format string, args ...any) {
	s.Complain(s, "sender", fmt.Sprintf(format, args...), err)
}

func (s *Source) vanished(what string, dir *tree.Dir, name string) {
	// A receiver that is not told gives the exit code of its own trouble, which 24 would hide.
	if !s.Options.IgnoreVanished {
		s.Child.AddTrouble(entry.TroubleVanished)
		s.Line(report.Warning, fmt.Sprintf("%s has vanished: %s", what, dir.Quoted(name)))
	}
}

// trouble returns the flags that the destination is told of.
func (s *Source) trouble() entry.Trouble {
	return s.Child.Trouble() & (entry.TroubleIO | entry.TroubleVanished)
}
