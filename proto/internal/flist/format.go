// Package flist translates between rsync's file list and the stream's segments:
// the bytes of each entry, the order that gives entries their indexes, and the
// tables of ids, ACLs and attributes. A [Receiver] trusts nothing that it reads.
package flist

// A Format is the layout of one session's list.
type Format struct {
	// What the protocol can say.
	WideFlags      bool // flags have more than eight bits, and a device has two numbers
	TreeOrder      bool // a directory's files sort before its subdirectories
	Compact        bool // varints, content flags and hard-link leaders
	VarintFlags    bool
	Nanos          bool
	SpecialNumbers bool // FIFOs and sockets carry a device number
	EndTrouble     bool // an end marker can carry trouble
	RootNames      bool // the id lists name id 0
	Incremental    bool

	// What the options put in.
	Owner, Group, Names      bool
	Links, Devices, Specials bool
	HardLinks, Atimes        bool
	ACLs, Xattrs             bool
	Relative, Recursive      bool
	OmitImplied              bool // implied directories stay off the wire
	MissingArgs              bool
	SumLen                   int // 0 without --checksum

	// Convert, if set, recodes names to or from the wire, and indexes then follow
	// the order of arrival. Unconvertible is told of each failure.
	Convert        func(string) (string, error)
	ConvertTargets bool
	Unconvertible  func(what, name string, err error)
}

// The flags of an entry. Some bits mean different things by protocol or by kind.
const (
	flagTop        = 0x01
	flagSameMode   = 0x02
	flagSameRdev   = 0x04
	flagTwoBytes   = 0x04
	flagSameUID    = 0x08
	flagSameGID    = 0x10
	flagPrefix     = 0x20
	flagLongName   = 0x40
	flagSameMTime  = 0x80
	flagSameMajor  = 0x100
	flagNoContent  = 0x100
	flagLinked     = 0x200
	flagSameFS     = 0x400
	flagUserName   = 0x400
	flagSmallMinor = 0x800
	flagGroupName  = 0x800
	flagLeader     = 0x1000
	flagNanos      = 0x2000
	flagSameATime  = 0x4000

	troubledEnd = 0x1004
)

// previous holds what the "same" flags refer to.
type previous struct {
	name           []byte
	mode, uid, gid uint32
	mtime, atime   int64
}

// An id is a user or a group.
type id struct {
	group  bool
	number uint32
}

// hasIDList reports whether a flat list is followed by the names of groups, or of users.
func (f *Format) hasIDList(group bool) bool {
	return f.Names && !f.Incremental && (f.ACLs || group && f.Group || !group && f.Owner)
}
