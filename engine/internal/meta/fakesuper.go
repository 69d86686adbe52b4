package meta

import (
	"encoding/binary"
	"fmt"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/tree"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
)

// --fake-super keeps in user attributes what only root could store. The format
// is rsync's, and trees that users have stored depend on it.
const (
	fakePrefix  = "user.rsync."
	ownPrefix   = fakePrefix + "%"
	fakeStat    = ownPrefix + "stat"
	fakeAccess  = ownPrefix + "aacl"
	fakeDefault = ownPrefix + "dacl"

	statFormat = "%o %d,%d %d:%d"
	userBit    = 1 << 31
)

func formatStat(mode uint32, rdev uint64, uid, gid uint32) string {
	return fmt.Sprintf(statFormat, mode, unix.Major(rdev), unix.Minor(rdev), uid, gid)
}

// overlayStat replaces in st what text records.
func overlayStat(st *tree.Stat, text, shown string) error {
	var mode, major, minor uint32
	var uid, gid int64
	_, err := fmt.Sscanf(text, statFormat, &mode, &major, &minor, &uid, &gid)
	kind := entry.KindOf(mode)
	if err != nil || mode > 0o177777 || kind >= entry.Missing || (kind == entry.Directory) != (entry.KindOf(st.Mode) == entry.Directory) {
		return exit.Baref(exit.FileIO, "Corrupt %s xattr attached to %s: \"%s\"", fakeStat, shown, text)
	}
	st.Mode, st.UID, st.GID, st.Rdev = mode, uint32(uid), uint32(gid), unix.Mkdev(major, minor)
	return nil
}

// realMode returns the permissions that a file gets on disk in place of mode.
func realMode(mode uint32) uint32 {
	if entry.KindOf(mode) == entry.Directory {
		return mode&0o777 | 0o700
	}
	return mode&0o777 | 0o600
}

func formatFakeACL(a *entry.ACL) []byte {
	var b []byte
	for _, perm := range [...]uint8{a.Owner, a.Group, a.Mask, a.Other} {
		b = binary.LittleEndian.AppendUint32(b, uint32(perm))
	}
	for _, ace := range a.Named {
		perm := uint32(ace.Perm)
		if !ace.Group {
			perm |= userBit
		}
		b = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(b, ace.ID), perm)
	}
	return b
}

func parseFakeACL(b []byte) (*entry.ACL, error) {
	if len(b) < 16 || len(b)%8 != 0 {
		return nil, errBadACL
	}
	perm := func(b byte) uint8 {
		if b == entry.Absent {
			return b
		}
		return b & 7
	}
	a := &entry.ACL{Owner: perm(b[0]), Group: perm(b[4]), Mask: perm(b[8]), Other: perm(b[12])}
	for b = b[16:]; len(b) > 0; b = b[8:] {
		bits := binary.LittleEndian.Uint32(b[4:])
		a.Named = append(a.Named, entry.ACE{ID: binary.LittleEndian.Uint32(b), Group: bits&userBit == 0, Perm: uint8(bits & 7)})
	}
	return a, nil
}
