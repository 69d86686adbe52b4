package stream

import (
	"bytes"
	"encoding/binary"
	"errors"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/checksum"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
)

func check(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// downstream returns the source's Writer and the destination's Reader.
func downstream(t testing.TB, slots bool) (*Writer, *Reader) {
	a, b, err := Pipe()
	if check(t, err); !slots {
		ipc.CloseAll(a.Shared, b.Shared)
		a.Shared, b.Shared = -1, -1
	}
	upR, w, errA := Open(a, true)
	r, upW, errB := Open(b, false)
	check(t, errA, errB)
	t.Cleanup(func() { _, _, _, _ = w.out.sock.Close(), r.in.sock.Close(), upR.in.sock.Close(), upW.out.sock.Close() })
	return w, r
}

func file(name string) entry.Entry { return entry.Entry{Name: name, Mode: unix.S_IFREG | 0o644} }
func dir(name string) entry.Entry  { return entry.Entry{Name: name, Mode: unix.S_IFDIR | 0o755} }

func list(entries ...entry.Entry) *Segment { return &Segment{Entries: entries} }

// writeAll sends one of each message that has no descriptor, and returns what must arrive.
func writeAll(t testing.TB, w *Writer) []Message {
	link := entry.Entry{Name: "l\xff", Mode: unix.S_IFLNK, Nsec: 5, MTime: -1, UID: 1 << 31, More: &entry.More{
		Target: "t", Sum: []byte{1}, Access: &entry.ACL{Mask: entry.Absent, Named: []entry.ACE{{ID: 4, Perm: 7}}},
		Xattrs: []entry.Xattr{{Name: "user.a", Size: 1, Value: []byte{2}}},
	}}
	ref, head, sub := Ref{0, 1}, checksum.Head{Count: 1, BlockLen: 700, SumLen: 2, Remainder: 3}, dir("d")
	request := Request{Ref: ref, Change: 0x8000, Extra: "x", Want: []int32{2}, Head: head, Redo: true, FD: -1}
	check(t, w.IDName(IDName{true, 5, "n"}), w.Segment(list(link, sub)), w.Segment(&Segment{Parent: ref, Entries: []entry.Entry{file("f")}}),
		w.Mark(ListEnd), w.Troubled(1), w.Request(&request), w.Sums([]byte("sums")),
		w.ContentInline(ref, 9, func(p []byte) int { return copy(p, "data") }), w.ContentInline(ref, 9, func([]byte) int { return -1 }),
		w.Value(Value{ref, 2, []byte("v")}), w.ValuesEnd(ref), w.Begin(Begin{ref, head}), w.Literal([]byte("jo")), w.Literal([]byte("ined")),
		w.Copy(1, 2), w.End(End{[]byte("sum"), 9}), w.NotSent(ref), w.StoredAs(Stored{ref, 1, 2}), w.Deleted(Deleted{"a/b", true}),
		w.Names([]string{"a", "b"}), w.Note(1, "note"))
	return []Message{
		&IDName{true, 5, "n"}, &Segment{Entries: []entry.Entry{link, sub}},
		&Segment{Parent: ref, Dir: &sub, Entries: []entry.Entry{file("f")}, Seq: 1, Path: "d", Before: 2, Walked: 2},
		ListEnd, &Troubled{1}, &request, &Sums{[]byte("sums")}, &Content{ref, 4, -1, []byte("data")},
		&Value{ref, 2, []byte("v")}, &ValuesEnd{ref}, &Begin{ref, head}, &Literal{[]byte("joined")},
		&Copy{1, 2}, &End{[]byte("sum"), 9}, &NotSent{ref}, &Stored{ref, 1, 2}, &Deleted{"a/b", true},
		&Names{[]string{"a", "b"}}, &Note{1, "note"},
	}
}

func TestEveryMessageSurvives(t *testing.T) {
	for _, slots := range []bool{true, false} {
		w, r := downstream(t, slots)
		want := writeAll(t, w)
		check(t, w.Flush(), w.out.sock.Close())
		for _, m := range want {
			if got, err := r.Next(); err != nil || !reflect.DeepEqual(got, m) {
				t.Fatalf("%#v came as %#v: %v", m, got, err)
			}
		}
		if _, err := r.Next(); !errors.Is(err, ErrClosed) {
			t.Errorf("after the close: %v", err)
		}
	}
}

func TestDataLongerThanAllSlots(t *testing.T) {
	want := make([]byte, 3*slotSize*slotCount)
	for i := range want {
		want[i] = byte(i % 251)
	}
	for _, slots := range []bool{true, false} {
		w, r := downstream(t, slots)
		sent := make(chan error, 1)
		go func() { sent <- errors.Join(w.Literal(want), w.Flush()) }()
		var got []byte
		for len(got) < len(want) {
			m, err := r.Next()
			check(t, err)
			got = append(got, m.(*Literal).Data...)
		}
		if check(t, <-sent); !bytes.Equal(got, want) {
			t.Errorf("with slots %v, the data is damaged", slots)
		}
	}
}

func TestSlotsCannotBeResized(t *testing.T) {
	a, b, err := Pipe()
	check(t, err)
	defer a.Close()
	defer b.Close()
	if err := unix.Ftruncate(a.Shared, 0); !errors.Is(err, unix.EPERM) {
		t.Errorf("shrinking the shared memory: %v", err)
	}
}

func TestBrokenRules(t *testing.T) {
	segments := func(all ...*Segment) func(*Writer) error {
		return func(w *Writer) (err error) {
			for _, s := range all {
				err = errors.Join(err, w.Segment(s))
			}
			return errors.Join(err, w.Mark(ListEnd))
		}
	}
	raw := func(size uint32, slot byte, body []byte, fds ...int) func(*Writer) error {
		return func(w *Writer) error {
			return w.out.sock.Send(append(binary.LittleEndian.AppendUint32(nil, size), slot), body, fds)
		}
	}
	with := func(more entry.More) *Segment {
		e := file("f")
		e.More = &more
		return list(e)
	}
	long := strings.Repeat("n", entry.MaxPath-1)
	for name, write := range map[string]func(*Writer) error{
		"dot-dot":                 segments(list(file(".."))),
		"a slash":                 segments(list(file("a/b"))),
		"a NUL":                   segments(list(file("a\x00"))),
		"no name":                 segments(list(file(""))),
		"a file as the top":       segments(list(file("."))),
		"an unknown kind":         segments(list(entry.Entry{Name: "f", Mode: 0o170000})),
		"a long path":             segments(list(dir(long)), list(file("f"))),
		"a long target":           segments(with(entry.More{Target: long + "nn"})),
		"a false attribute size":  segments(with(entry.More{Xattrs: []entry.Xattr{{Name: "a", Size: 9}}})),
		"a segment for a file":    segments(list(file("f")), list()),
		"two for one directory":   segments(list(dir("d")), list(), list()),
		"an unlisted directory":   segments(list(dir("d"))),
		"an end without a list":   segments(),
		"an empty batch":          raw(0, noSlot, nil),
		"an oversized batch":      raw(slotSize+1, noSlot, nil),
		"a slot out of range":     raw(1, slotCount, nil),
		"an unknown record":       raw(1, noSlot, []byte{99}),
		"an entry out of place":   raw(1, noSlot, []byte{tagEntry}),
		"data past the batch":     raw(5, noSlot, []byte{tagLiteral, 0xFF, 0xFF, 0xFF, 0xFF}),
		"a descriptor missing":    raw(5, noSlot, []byte{tagContent, 0, 0, 1, 0}),
		"a descriptor never used": raw(2, noSlot, []byte{tagTroubled, 0}, 2),
	} {
		w, r := downstream(t, true)
		check(t, write(w), w.Flush(), w.out.sock.Close())
		var err error
		for err == nil {
			_, err = r.Next()
		}
		if exit.CodeOf(err, exit.OK) != exit.IPC {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// FuzzReader wants no name that could climb, whatever a batch holds.
func FuzzReader(f *testing.F) {
	w, _ := downstream(f, false)
	writeAll(f, w)
	f.Add(w.out.buf)
	f.Fuzz(func(t *testing.T, batch []byte) {
		r := newReader(nil, nil)
		for r.f.Rest = batch; len(r.f.Rest) > 0; {
			m, err := r.decode(r.f.Uint8())
			if err != nil || r.f.Err() != nil {
				return
			}
			s, _ := m.(*Segment)
			for i := 0; s != nil && i < len(s.Entries); i++ {
				if _, path := s.Entry(int32(i)); path == "" || !entry.ValidPath(path) || len(path) > entry.MaxPath {
					t.Errorf("the path %q", path)
				}
			}
		}
	})
}
