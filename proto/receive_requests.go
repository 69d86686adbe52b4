package proto

import (
	"cmp"
	"encoding/binary"

	"gorsync/internal/entry"
	"gorsync/internal/ipc"
	"gorsync/internal/stream"
	"gorsync/proto/internal/wire"
)

// A generator writes the destination's requests to the peer. It sends each done
// marker as soon as the destination allows, without waiting for the answer to the last.
type generator struct {
	*receiver
	phase       int // markers that ended one
	allReleased bool
	sumsDue     int64 // bytes of block records that the latest request still needs
	// lateReleases came between a request and its last sums, where the wire has no room for a marker.
	lateReleases int
}

func newGenerator(v *receiver) *generator { return &generator{receiver: v} }

func (g *generator) run() error {
	defer close(g.destHeard)
	if err := g.forwardNames(); err != nil {
		return err
	}
	g.watch.chatty.Store(true)
	var reported bool
	g.fromFS.Idle = func() {
		if err := g.w.Flush(); err != nil && !reported && !g.peerHasLeft() {
			reported = true
			g.outcome <- err
		}
	}
	for {
		m, err := g.fromFS.Next()
		if err != nil {
			return err
		}
		if m, ok := m.(*stream.Finished); ok {
			return g.finish(m)
		}
		if err := g.handle(m); err != nil {
			return err
		}
		if err := g.w.Err(); err != nil && !g.peerHasLeft() {
			return err
		}
	}
}

func (g *generator) peerHasLeft() (left bool) {
	g.update(func() { left = g.silent })
	return left
}

func (g *generator) handle(m stream.Message) error {
	if sums, ok := m.(*stream.Sums); ok {
		if g.sumsDue -= int64(len(sums.Records)); g.sumsDue < 0 {
			return stream.Violation("more block sums than their head counts")
		}
		_, err := g.w.Write(sums.Records)
		for ; err == nil && g.sumsDue == 0 && g.lateReleases > 0; g.lateReleases-- {
			err = g.mark(stream.Release)
		}
		return err
	}
	switch m := m.(type) {
	case *stream.Note:
		return g.spillMessages(g.pass(m.Kind, m.Text))
	case *stream.Deleted:
		return g.deletion(m)
	case *stream.Stored:
		slot, err := g.slot(m.Ref)
		if err != nil || !g.framedOut() || g.terms.Replay {
			return err
		}
		if g.Local && m.Ino != 0 {
			payload := binary.LittleEndian.AppendUint32(nil, uint32(slot.Index))
			payload = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(payload, m.Dev), m.Ino)
			return g.spillMessages(g.w.Message(wire.TagStored, string(payload)))
		}
		return g.spillMessages(g.w.MessageInt(wire.TagStored, slot.Index))
	case *stream.Request:
		return g.request(m)
	case stream.Mark:
		return g.mark(m)
	}
	return stream.Violation("a destination sent %T", m)
}

func (g *generator) deletion(m *stream.Deleted) error {
	if !g.o.Server || !g.terms.Items {
		return nil
	}
	path := g.textToWire(m.Path)
	if m.Dir {
		path += "\x00"
	}
	return g.spillMessages(g.w.Message(wire.TagDeleted, path))
}

func (g *generator) request(m *stream.Request) error {
	slot, err := g.slot(m.Ref)
	it := item{index: slot.Index, change: m.Change, basis: m.Basis, extra: g.textToWire(m.Extra)}
	switch {
	case err != nil:
		return err
	case g.sumsDue > 0 || !slot.Set.Check(m.Want) || it.isTransfer() && (g.phase >= 2 || slot.Index < 0):
		return stream.Violation("the request for %v is out of place", m.Ref)
	case len(m.Want) > 0:
		it.change |= entry.ChangeXattr
	}
	p := pending{
		Ref: m.Ref, transfer: it.isTransfer(), redo: m.Redo, unheard: g.o.DryRun || g.o.OnlyWriteBatch,
		phase: g.phase, basis: m.FD, head: m.Head, bare: m.Bare, wants: m.Want, set: slot.Set,
	}
	// Under --only-write-batch a pulling client gets data that the destination does not.
	answered := !p.unheard && (p.transfer || len(p.wants) > 0) || p.transfer && !g.o.DryRun && !g.o.Server
	switch {
	case slot.Index < 0 && answered:
		g.answering.Lock()
		defer g.answering.Unlock()
		return cmp.Or(g.refuse([]pending{p}), g.toFS.Flush())
	case !answered:
		ipc.CloseAll(m.FD)
	case !g.expect(slot.Index, &p):
		return stream.Violation("a second request for %v", m.Ref)
	}
	if g.terms.Replay {
		g.advance(&p)
		return nil
	}
	if slot.Index < 0 || !p.transfer && !g.terms.Items {
		return nil
	}
	if g.writeItem(&it); g.hasXattrBlock(it.change) {
		slot.Set.WriteWants(g.w, m.Want)
	}
	if p.transfer && !g.o.DryRun {
		if g.writeHead(m.Head); !m.Bare {
			g.sumsDue = int64(m.Head.Count) * int64(m.Head.RecordLen())
		}
	}
	return nil
}

func (g *generator) markers(n int) {
	var silent bool
	g.update(func() {
		g.ledger.markers += n
		silent = g.silent
	})
	for ; n > 0 && !silent; n-- {
		g.w.Index(wire.IndexDone)
	}
}

func (g *generator) mark(m stream.Mark) error {
	switch {
	case g.sumsDue > 0 && m == stream.Release:
		g.lateReleases++
		return nil
	case g.sumsDue > 0:
		return stream.Violation("fewer block sums than their head counts")
	case m == stream.RoundEnd:
		_ = g.w.Flush() // run finds the error
	case m == stream.Walked:
		g.update(func() { g.walked = true })
	case m == stream.Asked:
		g.update(func() { g.asked = true })
	case m == stream.Release:
		owed, last, err := g.release()
		if err != nil {
			return err
		}
		g.markers(owed)
		g.allReleased = last
	default:
		return stream.Violation("a destination sent mark %d", m)
	}
	g.endPhases()
	return nil
}

// endPhases sends the markers that have become due. Only this goroutine sets walked and asked.
func (g *generator) endPhases() {
	if g.phase == 0 && g.terms.Incremental && g.allReleased {
		g.phase++ // the last segment's marker did that
	}
	for g.phase == 0 && !g.terms.Incremental && g.walked || g.phase == 1 && g.asked ||
		g.phase == 2 && g.terms.phases > 2 && g.allReleased {
		g.phase++
		g.markers(1)
	}
}

func (g *generator) finish(m *stream.Finished) error {
	if g.phase < g.terms.phases || !g.allReleased {
		return stream.Violation("the destination finished before its last phase")
	}
	left := g.peerHasLeft()
	if g.terms.longGoodbye {
		if (g.o.Delete || g.o.Force || g.o.DeleteMissingArgs) && !left {
			g.writeDeleted(&m.Deleted)
		}
		g.markers(1)
	}
	g.markers(1)
	g.watch.chatty.Store(false)
	g.leaving.Store(true)
	if err := g.w.Flush(); err != nil && !left {
		return err
	}
	g.update(func() { g.over = true })
	close(g.finished)
	return nil
}
