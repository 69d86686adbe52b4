package proto

import (
	"gorsync/internal/report"
	"gorsync/internal/stream"
	"gorsync/proto/internal/flist"
)

// A trail tells a gauge which files the receiver has passed over. It says
// nothing of a file that is up to date, but it goes through the list in order.
// Without a gauge, a trail does nothing.
type trail struct {
	gauge       *report.Gauge
	list        *flist.Sender
	incremental bool

	ahead   []*stream.Segment // of an incremental list
	next    int32             // the first position in ahead[0] that is not counted, or index in a flat list
	retired uint32
}

func (t *trail) add(seg *stream.Segment) {
	if t.gauge != nil && t.incremental {
		t.ahead = append(t.ahead, seg)
	}
}

// reach counts all before k as done, and k too unless its data follows.
func (t *trail) reach(k *task, data bool) {
	switch {
	case t.gauge == nil || k.redo:
		return
	case t.incremental:
		if t.passBefore(k.seg.Seq); len(t.ahead) == 0 || t.ahead[0] != k.seg || k.pos < t.next {
			return
		}
		t.passTo(k.pos)
	case k.index < t.next:
		return
	}
	for ; !t.incremental && t.next < k.index; t.next++ {
		if seg, pos, err := t.list.Find(t.next); err == nil && pos != stream.Self {
			t.gauge.Pass(&seg.Entries[pos])
		}
	}
	if t.next++; !data {
		t.gauge.Pass(k.entry())
		t.gauge.At(k.path())
	}
}

// retire counts the oldest segment that the receiver had not finished with.
func (t *trail) retire() {
	t.retired++
	t.passBefore(t.retired)
}

func (t *trail) passBefore(seq uint32) {
	for len(t.ahead) > 0 && t.ahead[0].Seq < seq {
		t.passTo(int32(len(t.ahead[0].Entries)))
		t.gauge.At(t.ahead[0].Path)
		t.ahead[0], t.ahead, t.next = nil, t.ahead[1:], 0
	}
}

func (t *trail) passTo(pos int32) {
	for ; t.next < pos; t.next++ {
		t.gauge.Pass(&t.ahead[0].Entries[t.next])
	}
}
