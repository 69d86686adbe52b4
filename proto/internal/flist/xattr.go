package flist

import (
	"crypto/md5"
	"slices"
	"strings"
	"sync"

	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/stream"
	"gorsync/proto/internal/wire"
)

const (
	// shortValue is the longest value that the list carries itself.
	shortValue = 32
	// maxValue is the longest value that rsync describes.
	maxValue = 128 << 20
)

// appendSet appends the literal form of a set of attributes.
func appendSet(b []byte, attrs []entry.Xattr) []byte {
	b = wire.AppendVarint(b, int32(len(attrs)))
	for _, x := range attrs {
		size := max(int32(len(x.Value)), int32(x.Size))
		b = wire.AppendVarint(wire.AppendVarint(b, int32(len(x.Name)+1)), size)
		if b = append(append(b, x.Name...), 0); x.Digest != nil {
			b = append(b, x.Digest...)
		} else if size <= shortValue {
			b = append(b, x.Value...)
		} else {
			digest := md5.Sum(x.Value)
			b = append(b, digest[:]...)
		}
	}
	return b
}

// SetKey returns a key that two lists of attributes share only if the wire has them as one set.
func SetKey(attrs []entry.Xattr) string { return string(appendSet(nil, attrs)) }

func (e *encoder) xattrs(attrs []entry.Xattr) {
	e.key = appendSet(e.key[:0], attrs)
	number := e.sets[string(e.key)]
	if e.w.Varint(number); number == 0 {
		e.sets[string(e.key)] = int32(len(e.sets) + 1)
		e.w.Bytes(e.key)
	}
}

// ReadWants reads which values of attrs, those of the named file, a request asks for. It returns their positions.
func ReadWants(r *wire.Reader, name string, attrs []entry.Xattr) (wants []int32) {
	var ordinal int32
	for step := r.Varint(); step != 0; step = r.Varint() {
		if ordinal += step; ordinal < 1 || int(ordinal) > len(attrs) || len(wants) == len(attrs) {
			_ = r.Fail(exit.Baref(exit.Protocol, "[sender] could not find xattr #%d for %s", ordinal, name))
			return nil
		}
		wants = append(wants, ordinal-1)
	}
	return wants
}

// Owe notes values that were asked for with a file that could not be sent.
// The peer does not ask twice, so they go with the next file that has them.
func (s *Sender) Owe(attrs []entry.Xattr, wants []int32) {
	if len(wants) > 0 {
		key := SetKey(attrs)
		s.owed[key] = append(s.owed[key], wants...)
	}
}

// WriteValues answers what ReadWants read.
func (s *Sender) WriteValues(attrs []entry.Xattr, wants []int32) {
	if len(s.owed) > 0 {
		key := SetKey(attrs)
		wants = append(wants, s.owed[key]...)
		delete(s.owed, key)
	}
	slices.Sort(wants)
	last := int32(-1)
	for _, i := range slices.Compact(wants) {
		s.w.Varint(i - last)
		s.w.Varint(int32(len(attrs[i].Value)))
		s.w.Bytes(attrs[i].Value)
		last = i
	}
	s.w.Byte(0)
}

// An XattrSet is a received list of attributes, which many entries may share.
// Each long value can be asked for once in a session, so the set keeps it.
// One goroutine may ask while another reads the answers.
type XattrSet struct {
	attrs    []entry.Xattr // by name
	ordinals []int32       // the wire's number for each of attrs

	mu     sync.Mutex
	values map[int32][]byte // by ordinal; nil once asked for, until it comes
}

// xattrs reads an entry's attributes and returns the number of their set, from 1.
func (d *decoder) xattrs() int32 {
	if number := d.r.Varint(); number != 0 {
		if number < 0 || int(number) > len(d.sets) {
			d.fail(exit.StreamIO, "xattr index %d is not among the %d received", number, len(d.sets))
			return 0
		}
		return number
	}
	count := d.r.Varint()
	if count < 0 || count > stream.MaxXattrs {
		d.fail(exit.Protocol, "a file has %d xattrs, over the limit of %d", uint32(count), stream.MaxXattrs)
	}
	var arrived []entry.Xattr
	set := new(XattrSet)
	for ordinal := int32(1); ordinal <= count && d.r.Err() == nil; ordinal++ {
		arrived, set.ordinals = append(arrived, d.xattr()), append(set.ordinals, ordinal)
	}
	slices.SortStableFunc(set.ordinals, func(a, b int32) int { return strings.Compare(arrived[a-1].Name, arrived[b-1].Name) })
	for _, ordinal := range set.ordinals {
		set.attrs = append(set.attrs, arrived[ordinal-1])
	}
	d.sets = append(d.sets, set)
	return int32(len(d.sets))
}

func (d *decoder) xattr() (x entry.Xattr) {
	nameLen, size := uint32(d.r.Varint()), uint32(d.r.Varint())
	if nameLen > entry.MaxPath+1 || size > maxValue {
		d.fail(exit.Protocol, "an xattr has a name of %d bytes and a value of %d, over the limits of %d and %d",
			nameLen, size, entry.MaxPath+1, maxValue)
		return x
	}
	name, ended := strings.CutSuffix(string(d.r.Append(nil, int(nameLen))), "\x00")
	if !ended || name == "" || strings.IndexByte(name, 0) >= 0 {
		d.fail(exit.FileIO, `Invalid xattr name received (missing trailing \0).`)
	}
	if x.Name, x.Size = name, size; size <= shortValue {
		x.Value = d.r.Append(nil, int(size))
	} else {
		x.Digest = d.r.Append(nil, md5.Size)
	}
	return x
}

// Check reports whether wants names withheld values only.
func (s *XattrSet) Check(wants []int32) bool {
	return !slices.ContainsFunc(wants, func(i int32) bool {
		return s == nil || i < 0 || int(i) >= len(s.attrs) || s.attrs[i].Digest == nil
	})
}

// WriteWants asks for those of wants, which passed Check, that were never asked for.
func (s *XattrSet) WriteWants(w *wire.Writer, wants []int32) {
	var last int32
	for _, ordinal := range s.unasked(wants) {
		w.Varint(ordinal - last)
		last = ordinal
	}
	w.Byte(0)
}

func (s *XattrSet) unasked(wants []int32) (ordinals []int32) {
	if len(wants) == 0 {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, i := range wants {
		if _, asked := s.values[s.ordinals[i]]; !asked {
			s.store(s.ordinals[i], nil)
			ordinals = append(ordinals, s.ordinals[i])
		}
	}
	slices.Sort(ordinals)
	return ordinals
}

func (s *XattrSet) store(ordinal int32, value []byte) {
	if s.values == nil {
		s.values = make(map[int32][]byte)
	}
	s.values[ordinal] = value
}

// ReadValues reads the values in a reply. One that this system could not store is dropped.
func (s *XattrSet) ReadValues(r *wire.Reader) {
	var ordinal int32
	for step := r.Varint(); step != 0; step = r.Varint() {
		size := uint32(r.Varint())
		switch ordinal += step; {
		case s == nil || ordinal < 1 || int(ordinal) > len(s.attrs):
			_ = r.Fail(exit.Baref(exit.Protocol, "[receiver] could not find xattr #%d", ordinal))
		case size > maxValue:
			_ = r.Fail(exit.Baref(exit.Protocol, "an xattr value is %d bytes, over the limit of %d", size, maxValue))
		case size > stream.MaxXattr:
			r.Skip(int(size))
		default:
			value := r.Append([]byte{}, int(size))
			s.mu.Lock()
			s.store(ordinal, value)
			s.mu.Unlock()
		}
	}
}

// Value returns the long value at position i, or nil if it has not come.
func (s *XattrSet) Value(i int32) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.values[s.ordinals[i]]
}
