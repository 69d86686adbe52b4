package flist

import (
	"golang.org/x/sys/unix"

	"gorsync/internal/entry"
	"gorsync/proto/internal/wire"
)

// An encoder writes entries.
type encoder struct {
	*Format
	w *wire.Writer

	last  previous
	known bool // the peer's memory equals last
	name  []byte

	first, next int32            // indexes: of the current segment, and of the next entry to go
	leaders     map[uint32]int32 // by hard-link group
	names       map[id]string    // not sent yet
	acls        [2]map[string]int32
	sets        map[string]int32
	key         []byte
}

// entry writes x, which lies in dir. It reports false if x has no name on the wire.
func (e *encoder) entry(dir string, x *entry.Entry, top bool) bool {
	target, ok := e.spell(dir, x)
	if !ok {
		return false
	}
	flags, leader := e.linkFlags(x)
	brief := leader >= e.first
	if !brief {
		flags |= e.fieldFlags(x)
	}
	if x.IsDir() {
		flags |= e.dirFlags(x, top)
	}
	e.head(flags, x.IsDir())
	if leader >= 0 {
		e.w.Varint(leader)
	}
	if e.known = !brief; !brief {
		e.fields(x, flags, target)
	}
	if e.ACLs && x.Kind() != entry.Symlink {
		e.acl(x.Rare().Access, e.acls[0])
		if x.IsDir() {
			e.acl(x.Rare().Default, e.acls[1])
		}
	}
	if e.Xattrs {
		e.xattrs(x.Rare().Xattrs)
	}
	e.next++
	return true
}

// spell puts the wire's name for x in e.name, and returns the wire's symlink target.
func (e *encoder) spell(dir string, x *entry.Entry) (target string, ok bool) {
	if e.name = append(e.name[:0], dir...); dir != "" {
		e.name = append(e.name, '/')
	}
	e.name, target = append(e.name, x.Name...), x.Rare().Target
	if e.Convert == nil {
		return target, true
	}
	local := string(e.name)
	name, err := e.Convert(local)
	if err == nil && len(name) > entry.MaxPath {
		err = unix.ENAMETOOLONG
	}
	if err != nil {
		e.Unconvertible("filename", local, err)
		return "", false
	}
	if e.ConvertTargets {
		if target, err = e.Convert(target); err != nil {
			e.Unconvertible("symlink data for", local, err)
			return "", false
		}
	}
	e.name = append(e.name[:0], name...)
	return target, true
}

// linkFlags also returns the index at which x's group began, or -1.
func (e *encoder) linkFlags(x *entry.Entry) (flags, leader int32) {
	switch {
	case !e.HardLinks || x.Link == 0 || x.IsDir() || !e.WideFlags:
		return 0, -1
	case !e.Compact:
		return flagLinked, -1
	}
	if leader, ok := e.leaders[x.Link]; ok {
		return flagLinked, leader
	}
	e.leaders[x.Link] = e.next
	return flagLinked | flagLeader, -1
}

func (e *encoder) dirFlags(x *entry.Entry, top bool) int32 {
	content := x.Flags&entry.NoContent == 0
	switch {
	case e.Compact && x.Flags&entry.Implied != 0:
		return flagTop | flagNoContent
	case e.Compact && !content:
		return flagNoContent
	case top && content:
		return flagTop
	}
	return 0
}

func (e *encoder) fieldFlags(x *entry.Entry) (flags int32) {
	set := func(flag int32, on bool) {
		if on {
			flags |= flag
		}
	}
	set(flagUserName, e.Owner && e.nameDue(id{false, x.UID}))
	set(flagGroupName, e.Group && e.nameDue(id{true, x.GID}))
	set(flagSameUID, !e.Owner || e.known && x.UID == e.last.uid && flags&flagUserName == 0)
	set(flagSameGID, !e.Group || e.known && x.GID == e.last.gid && flags&flagGroupName == 0)
	set(flagSameMode, e.known && x.Mode == e.last.mode)
	set(flagSameMTime, e.known && x.MTime == e.last.mtime)
	set(flagNanos, e.Nanos && x.Nsec != 0)
	return flags
}

// nameDue reports whether the name of who is to follow its number.
func (e *encoder) nameDue(who id) bool {
	return e.Incremental && len(e.names) > 0 && e.names[who] != ""
}

func (e *encoder) idName(who id) {
	name := e.names[who]
	delete(e.names, who)
	e.w.Byte(byte(len(name)))
	e.w.Text(name)
}

// head writes the flags and the name.
func (e *encoder) head(flags int32, dir bool) {
	shared := 0
	for limit := min(len(e.name), len(e.last.name), 255); shared < limit && e.name[shared] == e.last.name[shared]; {
		shared++
	}
	rest := e.name[shared:]
	if shared > 0 {
		flags |= flagPrefix
	}
	if len(rest) > 255 {
		flags |= flagLongName
	}
	if flags == 0 { // which would end the list
		switch {
		case e.VarintFlags || dir && e.WideFlags:
			flags = flagTwoBytes
		case dir:
			flags = flagLongName
		default:
			flags = flagTop
		}
	}
	switch {
	case e.VarintFlags:
		e.w.Varint(flags)
	case flags > 0xFF || flags == flagTwoBytes:
		e.w.Short(uint16(flags | flagTwoBytes))
	default:
		e.w.Byte(byte(flags))
	}
	if shared > 0 {
		e.w.Byte(byte(shared))
	}
	if flags&flagLongName != 0 {
		e.w.Count(int32(len(rest)))
	} else {
		e.w.Byte(byte(len(rest)))
	}
	e.w.Bytes(rest)
	e.name, e.last.name = e.last.name, e.name
}

func (e *encoder) fields(x *entry.Entry, flags int32, target string) {
	w, kind := e.w, x.Kind()
	w.Size(x.Size)
	switch {
	case flags&flagSameMTime != 0:
	case e.Compact:
		w.Varlong(x.MTime, 4)
	default:
		w.Int(int32(x.MTime))
	}
	if flags&flagNanos != 0 {
		w.Varint(x.Nsec)
	}
	if flags&flagSameMode == 0 {
		w.Int(int32(x.Mode))
	}
	if e.Atimes && kind != entry.Directory {
		w.Varlong(x.Rare().ATime, 4)
	}
	e.owner(id{false, x.UID}, flags&flagSameUID == 0, flags&flagUserName != 0)
	e.owner(id{true, x.GID}, flags&flagSameGID == 0, flags&flagGroupName != 0)
	e.last.mode, e.last.mtime, e.last.uid, e.last.gid = x.Mode, x.MTime, x.UID, x.GID

	if e.hasNumbers(kind) {
		e.device(x.Rare())
	}
	if kind == entry.Symlink && e.Links {
		w.Count(int32(len(target)))
		w.Text(target)
	}
	if e.hasInode(kind, flags) {
		e.inode(x.Link)
	}
	if e.hasSum(kind) {
		var zeros [32]byte
		if sum := x.Rare().Sum; len(sum) == e.SumLen {
			w.Bytes(sum)
		} else {
			w.Bytes(zeros[:e.SumLen])
		}
	}
}

func (f *Format) hasNumbers(kind entry.Kind) bool {
	return kind == entry.Device && f.Devices || kind == entry.Special && f.Specials && f.SpecialNumbers
}

func (f *Format) hasInode(kind entry.Kind, flags int32) bool {
	return !f.Compact && (flags&flagLinked != 0 || f.HardLinks && !f.WideFlags && kind == entry.Regular)
}

func (f *Format) hasSum(kind entry.Kind) bool {
	return f.SumLen > 0 && (kind == entry.Regular || !f.WideFlags)
}

func (e *encoder) owner(who id, present, named bool) {
	if present {
		e.w.Count(int32(who.number))
	}
	if named {
		e.idName(who)
	}
}

func (e *encoder) device(m *entry.More) {
	if !e.WideFlags {
		e.w.Int(int32(unix.Mkdev(m.Major, m.Minor)))
		return
	}
	e.w.Count(int32(m.Major))
	e.w.Count(int32(m.Minor))
}

// inode makes up a device and an inode number that only the members of a group share.
func (e *encoder) inode(group uint32) {
	if group != 0 {
		e.w.Long(1)
		e.w.Long(int64(group))
	} else {
		e.w.Long(2)
		e.w.Long(int64(e.next) + 1)
	}
}

// end closes a segment, and reports whether trouble went with it.
func (e *encoder) end(trouble entry.Trouble) bool {
	switch {
	case e.VarintFlags:
		e.w.Byte(0)
	case e.EndTrouble && trouble != 0:
		e.w.Short(troubledEnd)
	default:
		e.w.Byte(0)
		return false
	}
	e.w.Varint(int32(trouble))
	return true
}

func (e *encoder) idList(group bool) {
	for who := range e.names {
		if who.group == group && who.number != 0 {
			e.owner(who, true, true)
		}
	}
	e.owner(id{group, 0}, true, e.RootNames)
}
