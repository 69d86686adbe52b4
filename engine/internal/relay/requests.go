package relay

import (
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/stream"
)

// requests carries what the destination says to the source.
type requests struct {
	*ledger
	o       *options.Options
	out     *stream.Writer
	sumsDue int64 // bytes of block records that the latest request still needs
}

func (q *requests) pass(m stream.Message) (last bool, err error) {
	switch m := m.(type) {
	case *stream.Sums:
		if q.sumsDue -= int64(len(m.Records)); q.sumsDue < 0 {
			return false, stream.Violation("more block sums than their head counts")
		}
		return false, q.out.Sums(m.Records)
	case *stream.Stored:
		return false, q.stored(m.Ref)
	}
	if q.sumsDue > 0 {
		return false, stream.Violation("fewer block sums than their head counts")
	}
	switch m := m.(type) {
	case *stream.Request:
		return false, q.request(m)
	case *stream.Finished:
		q.finish()
		return true, q.out.Finished(stream.Finished{})
	case stream.Mark:
		return false, q.mark(m)
	}
	return false, stream.Violation("a destination sent %T", m)
}

func (q *requests) mark(m stream.Mark) error {
	switch m {
	case stream.Release:
		if err := q.release(); err != nil {
			return err
		}
	case stream.Walked, stream.Asked:
	default:
		return stream.Violation("a destination sent mark %d", m)
	}
	return q.out.Mark(m)
}

func (q *requests) request(m *stream.Request) error {
	kind, owed := q.find(m.Ref)
	transfer := m.Change&entry.IsTransfer != 0
	if kind == entry.Invalid || transfer && kind != entry.Regular || m.FD >= 0 {
		return stream.Violation("a request for %v, which the list does not allow", m.Ref)
	}
	if !q.o.DryRun && (transfer || len(m.Want) > 0) {
		if owed {
			return exit.Errorf(exit.Protocol, "the destination asked for a file again before it had the answer")
		}
		q.owe(&debt{Ref: m.Ref, transfer: transfer, blocks: m.Head.Count, want: m.Want})
		if transfer && !m.Bare {
			q.sumsDue = int64(m.Head.Count) * int64(m.Head.RecordLen())
		}
	}
	m.Extra = "" // it names a file of the destination, and the source would only repeat it
	return q.out.Request(m)
}

// stored passes on leave to remove a source file.
func (q *requests) stored(ref stream.Ref) error {
	switch kind, owed := q.find(ref); {
	case !q.o.RemoveSourceFiles || q.o.DryRun || kind == entry.Invalid || kind == entry.Directory:
		return stream.Violation("word that %v is stored, which nothing asked for", ref)
	case owed:
		return exit.Errorf(exit.Protocol, "the destination confirmed a file that it has not been sent")
	}
	return q.out.Stored(ref)
}
