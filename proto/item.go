package proto

import (
	"gorsync/internal/checksum"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/proto/internal/wire"
)

// An item is the start of a request, which its answer repeats.
type item struct {
	index  int32
	change entry.Change
	basis  entry.Basis
	extra  string
}

func (it *item) isTransfer() bool { return it.change&entry.IsTransfer != 0 }

// readItem reads what follows index.
func (s *session) readItem(index int32) item {
	it := item{index: index, change: entry.IsTransfer, basis: entry.BasisDest}
	if !s.terms.Items {
		return it
	}
	it.change = entry.Change(s.r.Short())
	if it.change&entry.HasBasis != 0 {
		it.basis = entry.Basis(s.r.Byte())
	}
	if it.change&entry.HasExtra != 0 {
		it.extra = s.r.VString(entry.MaxPath)
	}
	return it
}

func (s *session) writeItem(it *item) {
	if s.w.Index(it.index); !s.terms.Items {
		return
	}
	s.w.Short(uint16(it.change))
	if it.change&entry.HasBasis != 0 {
		s.w.Byte(byte(it.basis))
	}
	if it.change&entry.HasExtra != 0 {
		s.w.VString(it.extra)
	}
}

// isKeepAlive reports whether it only keeps the connection alive, in a flat list of so many entries.
func (s *session) isKeepAlive(it *item, entries int32) bool {
	return s.terms.oldKeepAlive && it.index == entries && it.change == entry.IsNew
}

func (s *session) readHead() (checksum.Head, error) {
	h := checksum.Head{Count: s.r.Int(), BlockLen: s.r.Int(), SumLen: s.r.Int(), Remainder: s.r.Int()}
	return h, s.readErr(h.Check(s.terms.MaxBlock, s.terms.Sums.Transfer))
}

func (s *session) writeHead(h checksum.Head) {
	for _, v := range [...]int32{h.Count, h.BlockLen, h.SumLen, h.Remainder} {
		s.w.Int(v)
	}
}

// maxDeleted is the largest count of deletions that rsync reads.
const maxDeleted = 1 << 28

// readDeleted reads the counts that follow wire.IndexDeleted.
func (s *session) readDeleted() (counts [5]int64) {
	for i := range counts {
		if counts[i] = int64(s.r.Varint()); counts[i] < 0 || counts[i] > maxDeleted {
			_ = s.r.Fail(exit.Errorf(exit.Protocol, "the peer claims %d deletions", counts[i])) // callers ask the Reader
		}
	}
	return counts
}

func (s *session) writeDeleted(counts *[5]int64) {
	s.w.Index(wire.IndexDeleted)
	for _, n := range counts {
		s.w.Varint(int32(min(n, maxDeleted)))
	}
}

// readGoodbye reads a marker after the last phase, and hands any counts of deletions before it to deleted.
func (s *session) readGoodbye(entries int32, deleted func([5]int64)) error {
	for {
		switch index := s.r.Index(); {
		case s.r.Err() != nil || index == wire.IndexDone:
			return s.r.Err()
		case index == wire.IndexDeleted:
			deleted(s.readDeleted())
		case index != entries || !s.isKeepAlive(new(s.readItem(index)), entries):
			return exit.Baref(exit.Protocol, "Invalid packet at end of run (%d) [%s]", index, *s.role.Load())
		}
	}
}

func (s *session) invalidIndex(index int32) error {
	return exit.Baref(exit.Protocol, "Invalid file index: %d [%s]", index, *s.role.Load())
}
