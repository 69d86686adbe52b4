package stream

import (
	"reflect"
	"strconv"
	"testing"

	"gorsync/internal/entry"
)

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
