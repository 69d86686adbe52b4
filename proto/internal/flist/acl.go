package flist

import (
	"cmp"
	"slices"

	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/stream"
	"gorsync/proto/internal/wire"
)

// An ACL's first byte has a bit for each of its four plain permissions, and then hasNamed.
// A named entry's permissions lie above the two ace bits.
const (
	hasNamed = 0x10
	aceNamed = 1
	aceUser  = 2
)

var noACL = entry.ACL{Owner: entry.Absent, Group: entry.Absent, Mask: entry.Absent, Other: entry.Absent}

func plainPerms(a *entry.ACL) [4]*uint8 { return [4]*uint8{&a.Owner, &a.Group, &a.Mask, &a.Other} }

func aceBits(ace entry.ACE) int32 {
	if ace.Group {
		return int32(ace.Perm) << 2
	}
	return int32(ace.Perm)<<2 | aceUser
}

// acl writes a, or its number if it is among those sent.
func (e *encoder) acl(a *entry.ACL, sent map[string]int32) {
	if a == nil {
		a = &noACL
	}
	key := append(e.key[:0], 0)
	for i, perm := range plainPerms(a) {
		if *perm != entry.Absent {
			key[0] |= 1 << i
			key = append(key, *perm)
		}
	}
	if len(a.Named) > 0 {
		key[0] |= hasNamed
		key = wire.AppendVarint(key, int32(len(a.Named)))
	}
	plain := len(key)
	for _, ace := range a.Named {
		key = wire.AppendVarint(wire.AppendVarint(key, int32(ace.ID)), aceBits(ace))
	}
	e.key = key
	number := sent[string(key)]
	if e.w.Varint(number); number != 0 {
		return
	}
	sent[string(key)] = int32(len(sent) + 1)
	e.w.Bytes(key[:plain])
	for _, ace := range a.Named {
		e.w.Varint(int32(ace.ID))
		if who := (id{ace.Group, ace.ID}); e.nameDue(who) {
			e.w.Varint(aceBits(ace) | aceNamed)
			e.idName(who)
		} else {
			e.w.Varint(aceBits(ace))
		}
	}
}

// acl reads an access ACL (table 0) or a default one. An empty one is nil.
func (d *decoder) acl(table int) *entry.ACL {
	if number := d.r.Varint(); number != 0 {
		if number < 0 || int(number) > len(d.acls[table]) {
			d.fail(exit.StreamIO, "ACL index %d is not among the %d received", number, len(d.acls[table]))
			return nil
		}
		return d.acls[table][number-1]
	}
	var a *entry.ACL
	if present := d.r.Byte(); present&(2*hasNamed-1) != 0 {
		a = new(noACL)
		for i, perm := range plainPerms(a) {
			if present&(1<<i) != 0 {
				*perm = d.perm(d.r.Varint())
			}
		}
		if present&hasNamed != 0 {
			a.Named = d.aces()
		}
	}
	d.acls[table] = append(d.acls[table], a)
	return a
}

func (d *decoder) perm(v int32) uint8 {
	if v < 0 || v > 7 {
		d.fail(exit.StreamIO, "ACL permissions out of range: %#x", v)
	}
	return uint8(v)
}

func (d *decoder) aces() (named []entry.ACE) {
	count := d.r.Varint()
	if count < 0 || count > stream.MaxACEs {
		d.fail(exit.Protocol, "an ACL has %d named entries, over the limit of %d", uint32(count), stream.MaxACEs)
	}
	for ; count > 0 && d.r.Err() == nil; count-- {
		number, bits := uint32(d.r.Varint()), d.r.Varint()
		ace := entry.ACE{ID: number, Group: bits&aceUser == 0, Perm: d.perm(bits >> 2)}
		if bits&aceNamed != 0 {
			d.idName(id{ace.Group, ace.ID})
		}
		named = append(named, ace)
	}
	slices.SortStableFunc(named, func(a, b entry.ACE) int {
		return cmp.Or(cmp.Compare(aceBits(b)&aceUser, aceBits(a)&aceUser), cmp.Compare(a.ID, b.ID))
	})
	return named
}
