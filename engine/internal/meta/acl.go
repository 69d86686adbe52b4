package meta

import (
	"cmp"
	"encoding/binary"
	"errors"
	"slices"

	"gorsync/internal/entry"
)

// Linux keeps an ACL in an attribute: a version, then a tag, permissions and id for each entry.
const (
	accessName  = "system.posix_acl_access"
	defaultName = "system.posix_acl_default"
	aclVersion  = 2
	noID        = ^uint32(0)

	tagOwner      = 0x01
	tagUser       = 0x02
	tagGroup      = 0x04
	tagNamedGroup = 0x08
	tagMask       = 0x10
	tagOther      = 0x20
)

var errBadACL = errors.New("the stored ACL is malformed")

func blankACL() *entry.ACL {
	return &entry.ACL{Owner: entry.Absent, Group: entry.Absent, Mask: entry.Absent, Other: entry.Absent}
}

func parseACL(b []byte) (*entry.ACL, error) {
	if len(b)%8 != 4 || binary.LittleEndian.Uint32(b) != aclVersion {
		return nil, errBadACL
	}
	a := blankACL()
	for b = b[4:]; len(b) > 0; b = b[8:] {
		switch tag, perm := binary.LittleEndian.Uint16(b), b[2]&7; tag {
		case tagOwner:
			a.Owner = perm
		case tagGroup:
			a.Group = perm
		case tagMask:
			a.Mask = perm
		case tagOther:
			a.Other = perm
		default:
			a.Named = append(a.Named, entry.ACE{ID: binary.LittleEndian.Uint32(b[4:]), Group: tag == tagNamedGroup, Perm: perm})
		}
	}
	return a, nil
}

// formatACL takes a whole ACL whose named entries are in order.
func formatACL(a *entry.ACL) []byte {
	b := binary.LittleEndian.AppendUint32(nil, aclVersion)
	add := func(tag uint16, perm uint8, id uint32) {
		if perm != entry.Absent {
			b = binary.LittleEndian.AppendUint16(b, tag)
			b = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint16(b, uint16(perm)), id)
		}
	}
	named := func(tag uint16) {
		for _, ace := range a.Named {
			if ace.Group == (tag == tagNamedGroup) {
				add(tag, ace.Perm, ace.ID)
			}
		}
	}
	add(tagOwner, a.Owner, noID)
	named(tagUser)
	add(tagGroup, a.Group, noID)
	named(tagNamedGroup)
	add(tagMask, a.Mask, noID)
	add(tagOther, a.Other, noID)
	return b
}

// reduce leaves out of an access ACL what mode tells, and returns nil if that is all of it.
func reduce(whole *entry.ACL, mode uint32) *entry.ACL {
	if whole == nil {
		return nil
	}
	a, group := *whole, uint8(mode>>3&7)
	a.Owner, a.Other = entry.Absent, entry.Absent
	if a.Mask == entry.Absent && len(a.Named) == 0 {
		return nil
	}
	if a.Group == group {
		a.Group = entry.Absent
	}
	if len(a.Named) > 0 && a.Mask == group {
		a.Mask = entry.Absent
	}
	return &a
}

// expand is the inverse of reduce. The mask always follows the mode, as chmod would make it.
func expand(reduced *entry.ACL, mode uint32) *entry.ACL {
	if reduced == nil || reduced.Mask == entry.Absent && len(reduced.Named) == 0 {
		return nil
	}
	a := *reduced
	a.Owner, a.Mask, a.Other = uint8(mode>>6&7), uint8(mode>>3&7), uint8(mode&7)
	if a.Group == entry.Absent {
		a.Group = a.Mask
	}
	return &a
}

// wholeDefault gives a default ACL the mask that named entries need, or returns nil if it is empty.
func wholeDefault(given *entry.ACL) *entry.ACL {
	if given == nil || given.Owner == entry.Absent {
		return nil
	}
	a := *given
	if a.Mask == entry.Absent && len(a.Named) > 0 {
		a.Mask = a.Group & 7
		for _, ace := range a.Named {
			a.Mask |= ace.Perm
		}
	}
	return &a
}

// MapACL returns a with its ids mapped, and in the kernel's order.
func MapACL(a *entry.ACL, id func(group bool, id uint32) uint32) *entry.ACL {
	if a == nil || len(a.Named) == 0 {
		return a
	}
	mapped := *a
	mapped.Named = slices.Clone(a.Named)
	for i, ace := range mapped.Named {
		mapped.Named[i].ID = id(ace.Group, ace.ID)
	}
	key := func(ace entry.ACE) uint64 {
		if ace.Group {
			return 1<<32 | uint64(ace.ID)
		}
		return uint64(ace.ID)
	}
	slices.SortStableFunc(mapped.Named, func(x, y entry.ACE) int { return cmp.Compare(key(x), key(y)) })
	return &mapped
}

func equalACL(a, b *entry.ACL) bool {
	if a == nil || b == nil {
		return a == b
	}
	return a.Owner == b.Owner && a.Group == b.Group && a.Mask == b.Mask && a.Other == b.Other && slices.Equal(a.Named, b.Named)
}
