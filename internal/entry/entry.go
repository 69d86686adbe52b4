// Package entry describes one item of a file list, in a form that knows
// neither the wire nor the disk. An entry is named by a single component, so a
// checked entry cannot lead outside the directory that lists it.
package entry

import (
	"bytes"
	"syscall"
)

// An Entry is a file, directory, symlink, device or special file.
type Entry struct {
	Name  string // one component, or "." for the root of the transfer
	Size  int64
	MTime int64
	Nsec  int32
	Mode  uint32 // type and permission bits; 0 marks a missing source argument
	UID   uint32
	GID   uint32
	Link  uint32 // hard-link group, from 1; 0 for none
	Flags Flags
	More  *More // nil for most entries
}

// Flags say how an entry came to be listed.
type Flags uint8

const (
	// Top marks a directory that a source argument named.
	Top Flags = 1 << iota
	// NoContent marks a directory whose contents are not all listed, so nothing in it may be deleted.
	NoContent
	// Implied marks a parent directory that --relative added. It comes with NoContent.
	Implied
	// Rooted marks a top-level entry of an absolute --relative argument. A sender shows it with a leading slash.
	Rooted
	// Unlisted marks an implied directory that the peer left out. Only its name and type mean anything.
	Unlisted
)

// Shadows reports whether e and dir may share a name in one segment: e is a
// missing argument, and dir is only the way to others below it.
func (e *Entry) Shadows(dir *Entry) bool { return e.Kind() == Missing && dir.Flags&Unlisted != 0 }

// More holds the fields that few entries have.
type More struct {
	Target       string // of a symlink
	Major, Minor uint32 // of a device
	ATime        int64
	Sum          []byte // of the content, under --checksum
	Access       *ACL   // nil when the mode says it all
	Default      *ACL   // nil when the directory has none
	Xattrs       []Xattr
}

var nothingMore More

// Rare returns the uncommon fields for reading. It is never nil.
func (e *Entry) Rare() *More {
	if e.More == nil {
		return &nothingMore
	}
	return e.More
}

// Grow returns the uncommon fields for writing.
func (e *Entry) Grow() *More {
	if e.More == nil {
		e.More = new(More)
	}
	return e.More
}

// A Kind is a class of file, in the order in which statistics list them.
type Kind uint8

// The kinds. Missing is a source argument that does not exist.
const (
	Regular Kind = iota
	Directory
	Symlink
	Device
	Special
	Missing
	Invalid
)

// KindOf classifies a mode.
func KindOf(mode uint32) Kind {
	switch mode & syscall.S_IFMT {
	case syscall.S_IFREG:
		return Regular
	case syscall.S_IFDIR:
		return Directory
	case syscall.S_IFLNK:
		return Symlink
	case syscall.S_IFCHR, syscall.S_IFBLK:
		return Device
	case syscall.S_IFIFO, syscall.S_IFSOCK:
		return Special
	}
	if mode == 0 {
		return Missing
	}
	return Invalid
}

// Kind classifies e.
func (e *Entry) Kind() Kind { return KindOf(e.Mode) }

// IsDir reports whether e is a directory.
func (e *Entry) IsDir() bool { return e.Mode&syscall.S_IFMT == syscall.S_IFDIR }

// IsRegular reports whether e is a regular file.
func (e *Entry) IsRegular() bool { return e.Mode&syscall.S_IFMT == syscall.S_IFREG }

// Absent stands for an ACL permission that is not given.
const Absent = 0x80

// An ACL is a POSIX access control list. A default ACL is whole. An access ACL
// leaves Absent whatever its file's mode tells: always Owner and Other; Group
// unless it differs from the mode's group bits under a mask; Mask if there are
// named entries and it equals those bits.
type ACL struct {
	Owner, Group, Mask, Other uint8
	Named                     []ACE // users before groups, ids rising
}

// An ACE grants rights to one user or group.
type ACE struct {
	ID    uint32
	Group bool
	Perm  uint8
}

// An Xattr is an extended attribute. A peer describes a long value by its MD5
// digest and sends the value only when asked.
type Xattr struct {
	Name   string
	Size   uint32
	Value  []byte
	Digest []byte // set exactly when Value is withheld
}

// Equal reports whether two attributes have the same name and description.
func (x Xattr) Equal(y Xattr) bool {
	return x.Name == y.Name && x.Size == y.Size && bytes.Equal(x.Value, y.Value) && bytes.Equal(x.Digest, y.Digest)
}
