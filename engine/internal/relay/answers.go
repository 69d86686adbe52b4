package relay

import (
	"slices"

	"gorsync/internal/exit"
	"gorsync/internal/stream"
)

// answers carries what the source says to the destination.
type answers struct {
	*ledger
	names *names
	out   *stream.Writer

	current *debt // that is being answered
	inFile  bool  // its Begin has come
}

func (a *answers) pass(m stream.Message) (last bool, err error) {
	if a.inFile {
		return false, a.data(m)
	}
	switch m := m.(type) {
	case *stream.Value:
		return false, a.value(m)
	case *stream.Begin:
		if err := a.turnTo(m.Ref); err != nil {
			return false, err
		}
		if a.inFile = true; !a.current.transfer {
			return false, stream.Violation("data for %v, which was not requested", m.Ref)
		}
		return false, a.out.Begin(*m)
	case *stream.ValuesEnd:
		return false, a.valuesEnd(m.Ref)
	}
	if a.current != nil {
		return false, stream.Violation("%T inside an answer", m)
	}
	return m == stream.Done, a.between(m)
}

// between passes a message that is no part of an answer.
func (a *answers) between(m stream.Message) error {
	switch m := m.(type) {
	case *stream.Segment:
		if err := a.names.admit(m); err != nil {
			return err
		}
		a.list(m)
		return a.out.Segment(m)
	case *stream.IDName:
		return a.out.IDName(*m)
	case *stream.Troubled:
		return a.out.Troubled(m.Trouble)
	case *stream.Note:
		return a.out.Note(m.Kind, m.Text)
	case *stream.NotSent:
		if err := a.refuse(m.Ref); err != nil {
			return err
		}
		return a.decline(a.takeRefused())
	case stream.Mark:
		if m == stream.ListEnd || m == stream.Done && a.settled() {
			return a.out.Mark(m)
		}
	}
	return stream.Violation("a source sent %T out of turn", m)
}

// turnTo starts the answer for ref, unless that is under way.
func (a *answers) turnTo(ref stream.Ref) error {
	if a.current != nil {
		if a.current.Ref != ref {
			return stream.Violation("an answer for %v inside another", ref)
		}
		return nil
	}
	d, passed, err := a.start(ref)
	if a.current = d; err != nil {
		return err
	}
	return a.decline(passed)
}

// decline tells the destination that nothing will come for debts.
func (a *answers) decline(debts []*debt) (err error) {
	for _, d := range debts {
		if d.transfer {
			err = a.out.NotSent(d.Ref)
		} else {
			err = a.out.ValuesEnd(d.Ref)
		}
	}
	return err
}

func (a *answers) value(m *stream.Value) error {
	if err := a.turnTo(m.Ref); err != nil {
		return err
	}
	if !slices.Contains(a.current.want, m.Index) || len(m.Data) > stream.MaxXattr {
		return stream.Violation("an attribute value for %v that was not requested", m.Ref)
	}
	return a.out.Value(*m)
}

func (a *answers) valuesEnd(ref stream.Ref) error {
	if err := a.turnTo(ref); err != nil {
		return err
	}
	if a.current.transfer {
		return stream.Violation("an answer for %v without its data", ref)
	}
	_ = a.out.ValuesEnd(ref) // the next write meets the same error
	return a.close()
}

func (a *answers) data(m stream.Message) error {
	switch m := m.(type) {
	case *stream.Literal:
		return a.out.Literal(m.Data)
	case *stream.Copy:
		if int64(m.Block)+int64(m.Count) > int64(a.current.blocks) {
			return invalidBlock(m, a.current)
		}
		return a.out.Copy(m.Block, m.Count)
	case *stream.End:
		_ = a.out.End(*m) // the next write meets the same error
		return a.close()
	}
	return stream.Violation("%T inside a file", m)
}

func invalidBlock(m *stream.Copy, d *debt) error {
	return exit.Baref(exit.Protocol, "Invalid block index %d (count=%d) [receiver]", max(m.Block, d.blocks), d.blocks)
}

func (a *answers) close() error {
	a.current, a.inFile = nil, false
	return a.decline(a.takeRefused())
}
