package flist

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/stream"
	"gorsync/proto/internal/wire"
)

type memory struct{ bytes.Buffer }

func (m *memory) WriteParts(parts [][]byte) error {
	m.Write(slices.Concat(parts...))
	return nil
}

// wireBytes reads hexadecimal words, and words in quotes as text.
func wireBytes(text string) (b []byte) {
	for _, word := range strings.Fields(text) {
		if word[0] == '"' {
			b = append(b, word[1:len(word)-1]...)
		} else {
			b, _ = hex.AppendDecode(b, []byte(word))
		}
	}
	return b
}

func formatOf(version int, incremental bool) *Format {
	return &Format{
		WideFlags: version >= 28, TreeOrder: version >= 29, Compact: version >= 30, Nanos: version >= 31,
		SpecialNumbers: version < 31, EndTrouble: version >= 31, VarintFlags: version >= 32, RootNames: version >= 32,
		Incremental: incremental && version >= 30, Owner: true, Group: true, Names: true, Links: true,
		Devices: true, Specials: true, HardLinks: true, Recursive: true,
	}
}

// receive reads a whole list, and returns its entries and their indexes by path.
func receive(input []byte, f *Format) (l *Receiver, entries map[string]entry.Entry, indexes map[string]int32, err error) {
	r := wire.NewReader(bytes.NewReader(input))
	r.Compact = f.Compact
	l = NewReceiver(r, f)
	l.KeepSegments = true
	parts, err := l.First()
	for f.Incremental && err == nil {
		index := r.Index()
		if err = r.Err(); err != nil || index == wire.IndexListEnd {
			break
		}
		var p *Part
		p, err = l.Next(wire.IndexSegment - index)
		parts = append(parts, p)
	}
	if err != nil {
		return l, nil, nil, err
	}
	entries, indexes = map[string]entry.Entry{}, map[string]int32{}
	for _, p := range parts {
		_, path := p.Segment.Entry(stream.Self)
		if indexes[path] = p.Self.Index; p.Segment.Dir != nil {
			entries["."] = *p.Segment.Dir
		}
		for i := range p.Slots {
			e, path := p.Segment.Entry(int32(i))
			entries[path], indexes[path] = *e, p.Slots[i].Index
		}
	}
	return l, entries, indexes, nil
}

// Lists as rsync sends them, for a tree with a symlink and two names of one file.
const (
	head27 = `01 01 2e 00100000 00f15365 ed410000 00000000 00000000
		98 04 "link" 09000000 ffa10000 09000000 "sub/a.txt" 98 03 "sub" 00100000 ed410000 `
	tail27 = ` 00 01000000 06 "daemon" 00000000 02000000 03 "bin" 00000000 00000000`
	list27 = head27 + `20 03 06 "/b.txt" 06000000 64f15365 a4810000 01000000 02000000 01fe0000 a7459800
		ba 04 05 "a.txt" 06000000 01fe0000 a7459800` + tail27
	list29 = head27 + `2402 03 06 "/b.txt" 06000000 64f15365 a4810000 01000000 02000000 01fe0000 a7459800
		be06 04 05 "a.txt" 06000000 a7459800` + tail27
	list32 = `8c01 01 2e 000010 6500f153 ed410000 00 04 "root" 00 04 "root"
		8098 04 "link" 000900 ffa10000 09 "sub/a.txt" 8098 03 "sub" 000010 ed410000 0000
		ff65 be20 03 06 "/b.txt" 000600 6564f153 f00065cd1d a4810000 01 06 "daemon" 02 03 "bin"
		a2ba 04 05 "a.txt" 05 0000 fffe80020000`
)

func TestListsOfRsync(t *testing.T) {
	flat := map[string]int32{".": 0, "link": 1, "sub": 2, "sub/a.txt": 3, "sub/b.txt": 4}
	for version, list := range map[int]string{27: list27, 29: list29, 32: list32} {
		l, entries, indexes, err := receive(wireBytes(list), formatOf(version, true))
		want, file := flat, entry.Entry{Name: "a.txt", Size: 6, MTime: 1700000100, Mode: 0o100644, UID: 1, GID: 2, Link: 1}
		if version == 32 {
			want, file.Nsec = map[string]int32{".": 0, "link": 2, "sub": 4, "sub/a.txt": 5, "sub/b.txt": 6}, 500_000_000
		}
		link := entries["link"]
		if err != nil || !reflect.DeepEqual(indexes, want) || entries["sub/a.txt"] != file || entries["sub/b.txt"].Link != 1 ||
			link.Rare().Target != "sub/a.txt" || entries["sub"].Flags != 0 || entries["."].Flags != entry.Top {
			t.Errorf("protocol %d: %v, %+v, %v", version, indexes, entries, err)
		}
		if names := l.TakeNames(); len(names) != 4 || !slices.Contains(names, stream.IDName{Group: true, ID: 2, Name: "bin"}) {
			t.Errorf("protocol %d: names %v", version, names)
		}
	}
}

// listOf encodes paths in the order given. One that ends in a slash is a directory.
func listOf(f *Format, paths ...string) []byte {
	var out memory
	w := wire.NewWriter(&out)
	w.Compact = f.Compact
	s := NewSender(w, f)
	for i, path := range paths {
		e := entry.Entry{Name: path, Mode: 0o100644, Size: int64(i)}
		if name, dir := strings.CutSuffix(path, "/"); dir {
			e.Name, e.Mode = name, 0o040755
		}
		s.entry("", &e, true)
	}
	if f.Incremental {
		s.Close(0)
	}
	s.End(0)
	_ = w.Flush() // memory cannot fail
	return out.Bytes()
}

func TestOrder(t *testing.T) {
	for version, order := range map[int]string{
		28: "+p -d/ ./ B/ B/q a/ a-1 a.b/ a.b/y a/m/ a/x a/z a0 z",
		29: "./ +p a-1 a0 z -d/ B/ B/q a.b/ a.b/y a/ a/x a/z a/m/",
	} {
		paths, f := strings.Fields(order), formatOf(version, false)
		backward := slices.Clone(paths)
		slices.Reverse(backward)
		_, _, indexes, err := receive(listOf(f, backward...), f)
		for want, path := range paths {
			if got := indexes[strings.TrimSuffix(path, "/")]; err != nil || got != int32(want) {
				t.Errorf("protocol %d: %s has index %d, want %d: %v", version, path, got, want, err)
			}
		}
	}
}

func TestDuplicates(t *testing.T) {
	for version, want := range map[int]map[string]int32{
		28: {".": 0, "e": 2, "f": 4, "n": 7},
		29: {".": 0, "f": 2, "e": 5, "n": 7},
	} {
		f := formatOf(version, false)
		l, entries, indexes, err := receive(listOf(f, "./", "f", "e/", "n", "./", "f", "e/", "n/"), f)
		if err != nil || !reflect.DeepEqual(indexes, want) || entries["f"].Size != 1 || l.Duplicates[entry.Regular] != 2 {
			t.Errorf("protocol %d: %v, %v", version, indexes, err)
		}
	}
}

func TestMissingParentsUnderRelative(t *testing.T) {
	f := formatOf(29, false)
	f.Relative = true
	_, entries, indexes, err := receive(listOf(f, "/a/b/f"), f)
	if err != nil || entries["a/b"].Flags&entry.Unlisted == 0 || indexes["a"] != -1 || indexes["a/b/f"] != 0 {
		t.Errorf("%v, %v, %v", entries, indexes, err)
	}
}

func TestRefusals(t *testing.T) {
	flat, incremental, relative := formatOf(32, false), formatOf(32, true), formatOf(32, false)
	relative.Relative = true
	for _, c := range []struct {
		f    *Format
		list []byte
		code exit.Code
		text string
	}{
		{flat, listOf(flat, "../x"), exit.Unsupported, "unsafe pathname"},
		{flat, listOf(flat, "a/", "a/.."), exit.Unsupported, "unsafe pathname"},
		{flat, listOf(flat, "/x"), exit.Unsupported, "unsafe pathname"},
		{flat, listOf(flat, "a\x00b"), exit.Unsupported, "unsafe pathname"},
		{flat, listOf(flat, "."), exit.Protocol, "transfer-root"},
		{flat, listOf(flat, "a/f"), exit.Protocol, "invalid path"},
		{relative, listOf(flat, "a", "a/f"), exit.Protocol, "invalid path"},
		{incremental, listOf(incremental, "a/f"), exit.Unsupported, "invalid path"},
		{flat, listOf(flat, strings.Repeat("x", 4096)), exit.Memory, "overflow"},
		{flat, wireBytes(`20 05 01 "x"`), exit.Protocol, "repeats"},
		{flat, wireBytes(`18 01 "x" fcffffffffffffffff`), exit.Unsupported, "negative"},
		{flat, wireBytes(`809a 01 "x" 000000 00`), exit.Protocol, "invalid file mode"},
		{flat, wireBytes(`8200 01 "x" 00`), exit.Protocol, "hard-link reference"},
		{incremental, wireBytes(`0000 ff64`), exit.Protocol, "Invalid dir index"},
	} {
		if _, _, _, err := receive(c.list, c.f); exit.CodeOf(err, exit.IPC) != c.code || !strings.Contains(err.Error(), c.text) {
			t.Errorf("%.40x: got %v, want code %d and %q", c.list, err, c.code, c.text)
		}
	}
}

func richTree() []*stream.Segment {
	acl := &entry.ACL{Owner: entry.Absent, Group: 4, Mask: entry.Absent, Other: entry.Absent, Named: []entry.ACE{{ID: 1, Perm: 6}, {ID: 2, Group: true, Perm: 4}}}
	sum := bytes.Repeat([]byte{7}, 16)
	file := func(name string, link uint32) entry.Entry {
		more := &entry.More{Sum: sum, Access: acl, Xattrs: []entry.Xattr{{Name: "user.a", Size: 2, Value: []byte("hi")}}}
		return entry.Entry{Name: name, Size: 5 << 30, MTime: 1 << 31, Mode: 0o100664, UID: 1 << 31, GID: 2, Link: link, More: more}
	}
	dir := entry.Entry{Name: "d", Mode: 0o040755}
	return []*stream.Segment{
		{Dir: &entry.Entry{Name: ".", Mode: 0o040755, Flags: entry.Top}, Entries: []entry.Entry{
			file("a", 1), file("b", 1), {Name: "c", Mode: 0o020600, More: &entry.More{Major: 8, Minor: 300}},
			{Name: "fifo", Mode: 0o010600}, {Name: "l", Mode: 0o120777, More: &entry.More{Target: "a"}}, file("z", 0), dir,
		}},
		{Seq: 1, Parent: stream.Ref{Pos: 6}, Path: "d", Dir: &dir, Entries: []entry.Entry{file("c", 1), file(strings.Repeat("n", 300), 0)}},
	}
}

func richFormat(version int, incremental bool) *Format {
	f := formatOf(version, incremental)
	f.SumLen, f.ACLs, f.Xattrs = 16, f.Compact, f.Compact
	return f
}

func send(f *Format) (*Sender, []byte) {
	var out memory
	w := wire.NewWriter(&out)
	w.Compact = f.Compact
	s := NewSender(w, f)
	s.Name(&stream.IDName{ID: 1, Name: "daemon"})
	for _, seg := range richTree() {
		if open, _ := s.Add(seg); open {
			s.Close(0)
		}
	}
	s.End(0)
	_ = w.Flush() // memory cannot fail
	return s, out.Bytes()
}

func TestRoundTrip(t *testing.T) {
	for version := 27; version <= 32; version++ {
		for _, incremental := range []bool{false, true} {
			t.Run(fmt.Sprint(version, incremental), func(t *testing.T) {
				f := richFormat(version, incremental)
				s, list := send(f)
				l, entries, indexes, err := receive(list, f)
				if err != nil || len(entries) != 10 || !slices.Contains(l.TakeNames(), stream.IDName{ID: 1, Name: "daemon"}) {
					t.Fatalf("%d entries, %v", len(entries), err)
				}
				for path, got := range entries {
					seg, pos, err := s.Find(indexes[path])
					if err != nil {
						t.Fatal(err)
					}
					want, name := seg.Entry(pos)
					if want.More != nil && !f.Compact {
						want.More.Access, want.More.Xattrs = nil, nil
					}
					if name != path || !reflect.DeepEqual(got, *want) {
						t.Errorf("%s came as %+v, and its index is that of %s, %+v", path, got, name, *want)
					}
				}
			})
		}
	}
}

func TestLongValuesAreAskedForOnce(t *testing.T) {
	long := bytes.Repeat([]byte("v"), 40)
	attrs := []entry.Xattr{{Name: "user.z", Value: long}, {Name: "user.a", Value: []byte("short")}}
	d := decoder{r: wire.NewReader(bytes.NewReader(appendSet([]byte{0}, attrs)))}
	set := d.sets[:0]
	if n := d.xattrs(); n == 1 {
		set = d.sets
	}
	if len(set) != 1 || set[0].Check([]int32{0}) || !set[0].Check([]int32{1}) {
		t.Fatalf("read %v: %v", set, d.r.Err())
	}
	var out memory
	w := wire.NewWriter(&out)
	set[0].WriteWants(w, []int32{1})
	set[0].WriteWants(w, []int32{1})
	if err := w.Flush(); err != nil || out.String() != "\x01\x00\x00" {
		t.Fatalf("asked %x: %v", out.Bytes(), err)
	}
	r, s := wire.NewReader(&out), NewSender(w, new(Format))
	s.Owe(attrs, ReadWants(r, "unreadable", attrs))
	s.WriteValues(attrs, ReadWants(r, "next", attrs))
	err := w.Flush()
	if set[0].ReadValues(r); err != nil || !bytes.Equal(set[0].Value(1), long) {
		t.Errorf("got %q: %v", set[0].Value(1), r.Err())
	}
}

// FuzzReceiver checks that a list that is accepted holds only names that cannot climb.
func FuzzReceiver(f *testing.F) {
	for version := 27; version <= 32; version++ {
		_, list := send(richFormat(version, version%2 == 0))
		f.Add(list, uint8(version-27), version%2 == 0, false)
	}
	f.Fuzz(func(t *testing.T, list []byte, version uint8, incremental, relative bool) {
		format := richFormat(27+int(version%6), incremental)
		format.Relative = relative
		_, entries, _, _ := receive(list, format)
		for path, e := range entries {
			if path != "." && (!entry.ValidPath(path) || !entry.ValidName(e.Name)) || e.Kind() > entry.Special || e.Size < 0 {
				t.Errorf("accepted %q: %+v", path, e)
			}
		}
	})
}

func TestIndexesDoNotOverflow(t *testing.T) {
	s := NewSender(wire.NewWriter(new(memory)), formatOf(32, true))
	s.next = maxIndex - 1
	if _, err := s.Add(&stream.Segment{Entries: make([]entry.Entry, 1)}); err == nil || !strings.Contains(err.Error(), "cannot number") {
		t.Errorf("the sender: %v", err)
	}
	r := wire.NewReader(bytes.NewReader([]byte{1}))
	if NewReceiver(r, formatOf(32, true)).segment(maxIndex); r.Err() == nil || !strings.Contains(r.Err().Error(), "too many entries") {
		t.Errorf("the receiver: %v", r.Err())
	}
}
