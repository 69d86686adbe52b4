package proto

import (
	"fmt"

	"gorsync/internal/report"
	"gorsync/internal/stream"
)

// A batch answers requests that were made when it was written. The destination
// may now want fewer files, or more, so each recorded answer waits until the
// destination has asked for it or gone past it.

// advance notes that the destination has got as far as p.
func (g *generator) advance(p *pending) {
	g.update(func() {
		next := stream.Ref{Seg: p.Seg, Pos: p.Pos + 1}
		if !p.redo && compareRefs(next, g.reached) > 0 {
			g.reached = next
		}
	})
}

// awaitDestination returns once the recorded answer for index is wanted, or never will be.
func (v *receiver) awaitDestination(index int32, ref stream.Ref) error {
	if v.replayed == nil {
		v.replayed = map[int32]bool{}
	}
	redo := v.replayed[index]
	v.replayed[index] = true
	// Without incremental recursion, redos are recorded after all the first tries.
	missed := func(i int32, p *pending) bool {
		return (i < index || redo && !p.redo && !v.terms.Incremental) && (!p.redo || v.terms.Incremental || v.phase > 0)
	}
	for flushed := false; ; {
		v.mu.Lock()
		_, wanted := v.waiting[index]
		passed := ref.Seg < v.released || v.asked || !redo && (v.walked || compareRefs(v.reached, ref) > 0)
		var unrecorded []pending
		if !wanted && !passed {
			if unrecorded = v.takeAllLocked(missed); len(unrecorded) == 0 && flushed {
				v.changed.Wait()
			}
		}
		v.mu.Unlock()
		if passed && !wanted && !v.o.DryRun {
			return v.toFS.Note(report.Info, fmt.Sprintf("(Skipping batched update for%s \"%s\")", resend(redo), v.name(ref)))
		}
		if wanted || passed {
			return nil
		}
		if err := v.refuseUnrecorded(unrecorded); err != nil {
			return err
		}
		flushed = true
	}
}

func resend(redo bool) string {
	if redo {
		return " resend of"
	}
	return ""
}

func (v *receiver) name(ref stream.Ref) string {
	_, name := v.recorded[ref.Seg].Entry(ref.Pos)
	return name
}

func (v *receiver) refuseUnrecorded(requests []pending) error {
	for _, p := range requests {
		if p.transfer {
			v.say(report.TransferError, fmt.Sprintf("(No batched update for%s \"%s\")", resend(p.redo), v.name(p.Ref)))
		}
	}
	_ = v.refuse(requests) // Flush returns the first error
	return v.toFS.Flush()
}

// refuseTheRest answers all that the destination asks for after the end of the batch.
func (v *receiver) refuseTheRest() error {
	var requests []pending
	for over := false; !over; {
		if err := v.refuseUnrecorded(requests); err != nil {
			return err
		}
		v.mu.Lock()
		for len(v.waiting) == 0 && !v.over {
			v.changed.Wait()
		}
		requests, over = v.takeAllLocked(func(int32, *pending) bool { return true }), v.over
		v.mu.Unlock()
	}
	return nil
}
