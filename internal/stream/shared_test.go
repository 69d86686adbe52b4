package stream

import (
	"reflect"
	"strconv"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"gorsync/internal/entry"
	"gorsync/internal/ipc"
)

func TestFullSegmentTakesNoMore(t *testing.T) {
	// The entries so far lie in memory that is never touched.
	room, err := unix.Mmap(-1, 0, MaxEntries*int(unsafe.Sizeof(entry.Entry{})), unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Munmap(room) //nolint:errcheck // it was just mapped
	l := lister{open: &Segment{Entries: unsafe.Slice((*entry.Entry)(unsafe.Pointer(&room[0])), MaxEntries)}}
	record := append(ipc.AppendUint(append(ipc.AppendBytes(nil, "f"), 0, 0, 0), uint32(unix.S_IFREG)), 0, 0, 0, 0, 0)
	if err := l.entry(&ipc.Fields{Rest: record}); err == nil || !strings.Contains(err.Error(), "over 50000000 entries") {
		t.Errorf("got %v", err)
	}
}

func TestLargeSetsShareMemory(t *testing.T) {
	rich := func(name string, last uint8) entry.Entry {
		e := file(name)
		e.More = &entry.More{Access: new(entry.ACL)}
		for i := range 100 {
			e.More.Xattrs = append(e.More.Xattrs, entry.Xattr{Name: "user." + strconv.Itoa(i), Size: 1, Value: []byte{0}})
			e.More.Access.Named = append(e.More.Access.Named, entry.ACE{ID: uint32(i)})
		}
		e.More.Xattrs[99].Value[0], e.More.Access.Named[99].Perm = last, last
		return e
	}
	w, r := downstream(t, true)
	top, below := list(dir("d"), rich("a", 1), rich("b", 2), rich("c", 1)), list(rich("e", 1))
	check(t, w.Segment(top), w.Segment(below), w.Flush())
	var got []entry.Entry
	for _, sent := range []*Segment{top, below} {
		m, err := r.Next()
		if check(t, err); !reflect.DeepEqual(m.(*Segment).Entries, sent.Entries) {
			t.Fatal("the entries have changed")
		}
		got = append(got, m.(*Segment).Entries...)
	}
	for _, e := range got[3:] {
		if a := got[1].More; e.More.Access != a.Access || &e.More.Xattrs[0] != &a.Xattrs[0] {
			t.Errorf("%s has copies of its own", e.Name)
		}
	}
}
