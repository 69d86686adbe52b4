package relay

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"gorsync/internal/checksum"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/options"
	"gorsync/internal/stream"
)

// A rig plays both protocol children, around a relay that has passed on the files 0 to 2 and a directory.
type rig struct {
	source, dest         *stream.Writer
	fromSource, fromDest *stream.Reader // as the other side gets them
	ended                chan error
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRig(t *testing.T) *rig {
	setup, r := &control.RelaySetup{Options: *options.New("gorsync")}, &rig{ended: make(chan error, 1)}
	source, near, err := stream.Pipe()
	must(t, err)
	dest, far, err := stream.Pipe()
	must(t, err)
	setup.Source, setup.Dest = near, far
	r.fromDest, r.source, err = stream.Open(source, true)
	must(t, err)
	r.fromSource, r.dest, err = stream.Open(dest, false)
	must(t, err)
	go func() { r.ended <- Run(setup) }()

	const file = syscall.S_IFREG | 0o644
	must(t, r.source.Segment(&stream.Segment{Entries: []entry.Entry{
		{Name: "a", Mode: file}, {Name: "b", Mode: file}, {Name: "c", Mode: file}, {Name: "d", Mode: syscall.S_IFDIR},
	}}))
	must(t, r.source.Flush())
	_, err = r.fromSource.Next()
	must(t, err)
	return r
}

func at(pos int32) stream.Ref { return stream.Ref{Pos: pos} }

func transfer(pos int32) *stream.Request {
	return &stream.Request{Ref: at(pos), Change: entry.IsTransfer, Extra: "a name at the destination", FD: -1}
}

// ask requests files, and waits until the source has the requests.
func (r *rig) ask(t *testing.T, positions ...int32) {
	for _, pos := range positions {
		must(t, r.dest.Request(transfer(pos)))
		must(t, r.dest.Flush())
		m, err := r.fromDest.Next()
		must(t, err)
		if got := m.(*stream.Request); got.Pos != pos || got.Extra != "" {
			t.Fatalf("the source got %+v", got)
		}
	}
}

// The writers keep their first error for Flush.
func (r *rig) send(pos int32) {
	_, _ = r.source.Begin(stream.Begin{Ref: at(pos)}), r.source.End(stream.End{})
}

func TestRefusalsKeepTheOrderOfRequests(t *testing.T) {
	for name, answers := range map[string]func(*rig){
		"early": func(r *rig) { _ = r.source.NotSent(at(1)); r.send(0); r.send(2) },
		"late":  func(r *rig) { r.send(0); r.send(2); _ = r.source.NotSent(at(1)) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.ask(t, 0, 1, 2)
			must(t, r.dest.Finished(stream.Finished{}))
			must(t, r.dest.Flush())
			_, err := r.fromDest.Next()
			must(t, err)
			answers(r)
			must(t, r.source.Mark(stream.Done))
			must(t, r.source.Flush())
			must(t, <-r.ended)
			var got []string
			for m := stream.Message(nil); m != stream.Done; {
				m, err = r.fromSource.Next()
				must(t, err)
				switch m := m.(type) {
				case *stream.Begin:
					got = append(got, fmt.Sprint("sent ", m.Pos))
				case *stream.NotSent:
					got = append(got, fmt.Sprint("not ", m.Pos))
				}
			}
			if order := strings.Join(got, ", "); order != "sent 0, not 1, sent 2" {
				t.Error(order)
			}
		})
	}
}

func TestChildThatLies(t *testing.T) {
	withSums := transfer(2)
	withSums.Head = checksum.Head{Count: 1, BlockLen: 700, SumLen: 2}
	for _, c := range []struct {
		cause string
		lie   func(*rig)
	}{
		{"list does not allow", func(r *rig) { _ = r.dest.Request(transfer(3)) }},
		{"list does not allow", func(r *rig) { _ = r.dest.Request(transfer(4)) }},
		{"list does not allow", func(r *rig) { _, _ = r.dest.Mark(stream.Release), r.dest.Request(transfer(2)) }},
		{"again", func(r *rig) { _ = r.dest.Request(transfer(0)) }},
		{"more block sums", func(r *rig) { _, _ = r.dest.Request(withSums), r.dest.Sums(make([]byte, 12)) }},
		{"fewer block sums", func(r *rig) { _, _ = r.dest.Request(withSums), r.dest.Mark(stream.Walked) }},
		{"nothing asked for", func(r *rig) { _ = r.dest.Stored(at(2)) }},
		{"a destination sent", func(r *rig) { _ = r.dest.Names([]string{"/etc"}) }},
		{"not requested", func(r *rig) { r.send(2) }},
		{"not requested", func(r *rig) { r.send(0); r.send(0) }},
		{"not requested", func(r *rig) { _ = r.source.NotSent(at(2)) }},
		{"not requested", func(r *rig) { _ = r.source.Value(stream.Value{Ref: at(0)}) }},
		{"out of order", func(r *rig) { r.send(1); r.send(0) }},
		{"without its data", func(r *rig) { _ = r.source.ValuesEnd(at(0)) }},
		{"Invalid block index", func(r *rig) { _, _ = r.source.Begin(stream.Begin{Ref: at(0)}), r.source.Copy(0, 1) }},
		{"out of turn", func(r *rig) { _ = r.source.Literal([]byte("x")) }},
		{"out of turn", func(r *rig) { _ = r.source.Mark(stream.Done) }},
	} {
		t.Run(c.cause, func(t *testing.T) {
			r := newRig(t)
			r.ask(t, 0, 1)
			c.lie(r)
			must(t, r.source.Flush())
			must(t, r.dest.Flush())
			if err := <-r.ended; err == nil || !strings.Contains(err.Error(), c.cause) {
				t.Errorf("got %v", err)
			}
		})
	}
}
