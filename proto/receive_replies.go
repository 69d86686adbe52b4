package proto

import (
	"io"

	"gorsync/internal/checksum"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/stream"
	"gorsync/proto/internal/token"
)

// reply reads the sender's answer to one item.
func (v *receiver) reply(index int32) error {
	it := v.readItem(index)
	if v.isKeepAlive(&it, int32(v.list.Received)) {
		return nil
	}
	target, err := v.list.Find(index)
	if err != nil {
		return err
	}
	if v.hasXattrBlock(it.change) {
		target.Set.ReadValues(v.r)
	}
	bare := v.o.DryRun && !v.terms.Replay || v.o.OnlyWriteBatch && v.o.Server
	switch {
	case v.r.Err() != nil:
		return v.r.Err()
	case !it.isTransfer() && v.o.Xattrs > 0:
		if p, ok := v.take(index, false); ok {
			return v.refuse([]pending{p})
		}
		return nil
	case !it.isTransfer() || bare:
		return nil
	case target.Dropped && !v.terms.Replay:
		return exit.Errorf(exit.Protocol, "refusing transfer of cleared file index %d", index)
	case v.terms.Replay && !target.Dropped:
		if err := v.awaitDestination(index, target.Ref); err != nil {
			return err
		}
	}
	p, ok := v.take(index, true)
	if !ok && !v.terms.Replay {
		return exit.Errorf(exit.Protocol, "refusing data for file index %d, which was not requested", index)
	}
	if !ok {
		p = pending{unheard: true, basis: -1}
	}
	defer ipc.CloseAll(p.basis)
	return v.file(&p)
}

// discard is the target of a file that nobody wants.
type discard struct{}

func (discard) Literal([]byte) error  { return nil }
func (discard) Copy(_, _ int32) error { return nil }

func (v *receiver) file(p *pending) error {
	v.answering.Lock()
	v.inAnswer, v.answerAt = true, v.in.Bytes.Load()
	defer func() {
		v.inAnswer = false
		v.answering.Unlock()
	}()
	start := v.r.Offset()
	head, err := v.readHead()
	if err != nil {
		return err
	}
	var basis io.ReaderAt
	if p.basis >= 0 {
		basis = descriptor(p.basis)
	}
	var out token.Target = discard{}
	if !p.unheard {
		if out, err = v.begin(p, head); err != nil {
			return err
		}
	}
	if err := v.tokens.File(head, basis, out); err != nil {
		return err
	}
	if v.r.Full(v.sum); v.r.Err() != nil || p.unheard {
		return v.r.Err()
	}
	return v.toFS.End(stream.End{Sum: v.sum, Bytes: v.r.Offset() - start})
}

// begin opens the answer to p, and returns the target for its tokens. Echo is the head that the
// sender has repeated. That need not be the request's, unless the answer relies on the basis.
func (v *receiver) begin(p *pending, echo checksum.Head) (token.Target, error) {
	out, head := token.Target(v.toFS), p.head
	switch {
	case v.terms.Replay:
		head = echo
	case p.bare && echo.Size() != head.Size():
		return nil, otherBasis()
	case p.bare || echo.BlockLen != head.BlockLen || echo.Size() != head.Size():
		out = literalsOnly{out}
	}
	v.values(p)
	_ = v.toFS.Begin(stream.Begin{Ref: p.Ref, Head: head}) // the next write meets the same error
	return out, nil
}

// literalsOnly is the target of an answer whose blocks would not be those of the basis.
type literalsOnly struct{ token.Target }

func (literalsOnly) Copy(_, _ int32) error { return otherBasis() }

func otherBasis() error {
	return exit.Errorf(exit.Protocol, "the sender's answer relies on another basis than the request describes")
}

// values sends the attribute values that p wants, as far as they have come.
func (v *receiver) values(p *pending) {
	for _, i := range p.wants {
		if value := p.set.Value(i); value != nil {
			_ = v.toFS.Value(stream.Value{Ref: p.Ref, Index: i, Data: value}) // the next write meets the same error
		}
	}
}

// refuse answers requests for which no data will come: a transfer is not sent,
// and any other gets the attribute values that are known.
func (v *receiver) refuse(requests []pending) (err error) {
	for i := range requests {
		p := &requests[i]
		ipc.CloseAll(p.basis)
		switch {
		case p.unheard:
		case p.transfer:
			err = v.toFS.NotSent(p.Ref)
		default:
			v.values(p)
			err = v.toFS.ValuesEnd(p.Ref)
		}
	}
	return err
}
