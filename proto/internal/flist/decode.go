package flist

import (
	"bytes"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/stream"
	"gorsync/proto/internal/wire"
)

// An item is an entry as it arrived. Its Name is the last component of path.
type item struct {
	entry.Entry
	path    string // cleaned, but with any leading slash
	set     int32  // of attributes
	index   int32
	dropped bool // its name cannot be converted
}

// A decoder reads entries. Its errors are its Reader's.
type decoder struct {
	*Format
	r *wire.Reader

	last        previous
	major, rdev uint32
	fs          int64
	text        strings.Builder
	sums        []byte
	scratch     []byte

	items  []item // of the current segment, in order of arrival
	first  int32
	groups map[[2]int64]uint32 // by device and inode, or by the leader's index
	named  map[id]bool
	names  []stream.IDName // not handed on yet
	acls   [2][]*entry.ACL
	sets   []*XattrSet
}

func (d *decoder) fail(code exit.Code, format string, args ...any) {
	_ = d.r.Fail(exit.Baref(code, format, args...)) // callers ask the Reader
}

// segment reads entries into d.items, up to the end marker, and returns the marker's trouble.
func (d *decoder) segment(first int32) int32 {
	d.items, d.first = d.items[:0], first
	for d.r.Err() == nil {
		var flags int32
		if d.VarintFlags {
			if flags = d.r.Varint(); flags == 0 {
				return d.r.Varint()
			}
		} else if flags = int32(d.r.Byte()); d.WideFlags && flags&flagTwoBytes != 0 {
			flags |= int32(d.r.Byte()) << 8
		}
		switch {
		case flags == 0:
			return 0
		case flags == troubledEnd && !d.VarintFlags && d.EndTrouble:
			return d.r.Varint()
		case flags == troubledEnd && !d.VarintFlags:
			d.fail(exit.Protocol, "Invalid flist flag: %x", flags)
		case len(d.items) == stream.MaxEntries || int64(first)+int64(len(d.items)) >= maxIndex:
			d.fail(exit.Memory, "the file list has too many entries: at most %d may come in one piece", stream.MaxEntries)
		default:
			d.items = append(d.items, item{index: first + int32(len(d.items))})
			d.entry(&d.items[len(d.items)-1], flags)
		}
	}
	return 0
}

// modeBits are those of a file's kind and permissions. Some systems keep flags above them.
const modeBits = 0o177777

// maxIndex leaves room for a segment's gap.
const maxIndex = 1<<31 - 3

func (d *decoder) entry(it *item, flags int32) {
	d.name(it, flags)
	if !d.Compact || flags&flagLinked == 0 || !d.link(it, flags) {
		d.fields(it, flags)
	}
	if d.r.Err() != nil {
		return
	}
	kind := it.Kind()
	switch {
	case kind == entry.Invalid || it.Mode > modeBits || kind == entry.Missing && !d.MissingArgs:
		d.fail(exit.Protocol, "invalid file mode 0%o for %s [receiver]", it.Mode, it.path)
	case it.Name == "." && kind != entry.Directory:
		d.fail(exit.Protocol, "ERROR: rejecting non-directory transfer-root entry: %s", it.path)
	case kind == entry.Directory:
		it.Flags, it.Link = d.dirFlags(flags), 0
	}
	if d.ACLs && kind != entry.Symlink {
		if acl := d.acl(0); acl != nil {
			it.Grow().Access = acl
		}
		if kind == entry.Directory {
			if acl := d.acl(1); acl != nil {
				it.Grow().Default = acl
			}
		}
	}
	if d.Xattrs {
		if it.set = d.xattrs(); it.set > 0 && len(d.sets[it.set-1].attrs) > 0 {
			it.Grow().Xattrs = d.sets[it.set-1].attrs
		}
	}
}

func (d *decoder) dirFlags(flags int32) entry.Flags {
	top, empty := flags&flagTop != 0, flags&flagNoContent != 0
	switch {
	case !d.Compact && !top:
		return entry.NoContent // until a directory above it says otherwise
	case d.Compact && empty && top:
		return entry.Implied | entry.NoContent
	case d.Compact && empty:
		return entry.NoContent
	case top:
		return entry.Top
	}
	return 0
}

func (d *decoder) name(it *item, flags int32) {
	var shared, rest int
	if flags&flagPrefix != 0 {
		shared = int(d.r.Byte())
	}
	if flags&flagLongName != 0 {
		rest = int(d.r.Count())
	} else {
		rest = int(d.r.Byte())
	}
	if rest < 0 || shared+rest > entry.MaxPath {
		d.fail(exit.Memory, "overflow: a file name of %d bytes, over the limit of %d", shared+int(uint32(rest)), entry.MaxPath)
		return
	}
	if shared > len(d.last.name) {
		d.fail(exit.Protocol, "a file name repeats %d bytes of a name that has %d", shared, len(d.last.name))
		return
	}
	d.last.name = d.r.Append(d.last.name[:shared], rest)
	name := d.intern(wire.TrimNULs(d.last.name))
	if d.Convert != nil && d.r.Err() == nil {
		if local, err := d.Convert(name); err == nil {
			name = local
		} else {
			it.dropped = true
			d.Unconvertible("filename", name, err)
		}
	}
	var safe bool
	if it.path, safe = clean(name); !safe || name[0] == '/' && !d.Relative || len(name) > entry.MaxPath {
		d.fail(exit.Unsupported, "ABORTING due to unsafe pathname from sender: %s", name)
	}
	it.Name = it.path[strings.LastIndexByte(it.path, '/')+1:]
}

// intern copies b into a block that it shares with its neighbours.
func (d *decoder) intern(b []byte) string {
	if d.text.Cap()-d.text.Len() < len(b) {
		d.text = strings.Builder{}
		d.text.Grow(16 << 10)
	}
	start := d.text.Len()
	d.text.Write(b)
	return d.text.String()[start:]
}

// clean drops empty components, and each "." but a final one. A name that is
// empty, holds a NUL or climbs is not safe.
func clean(name string) (cleaned string, safe bool) {
	if name == "" || strings.IndexByte(name, 0) >= 0 {
		return name, false
	}
	if last := name[len(name)-1]; last != '/' && last != '.' && !strings.Contains(name, "./") && !strings.Contains(name, "//") {
		return name, true
	}
	var kept []string
	final := ""
	for part := range strings.SplitSeq(name, "/") {
		switch final = part; part {
		case "..":
			return name, false
		case "", ".":
		default:
			kept = append(kept, part)
		}
	}
	if final == "." || len(kept) == 0 {
		kept = append(kept, ".")
	}
	if cleaned = strings.Join(kept, "/"); name[0] == '/' {
		cleaned = "/" + cleaned
	}
	return cleaned, true
}

func (d *decoder) group(key [2]int64) uint32 {
	group, ok := d.groups[key]
	if !ok {
		group = uint32(len(d.groups) + 1)
		d.groups[key] = group
	}
	return group
}

// link reads a hard link's leader, and reports whether that gave all its fields.
func (d *decoder) link(it *item, flags int32) bool {
	if flags&flagLeader != 0 {
		it.Link = d.group([2]int64{int64(it.index)})
		return false
	}
	leader := d.r.Varint()
	it.Link = d.groups[[2]int64{int64(leader)}]
	switch {
	case leader < 0 || leader >= it.index || leader >= d.first && it.Link == 0:
		d.fail(exit.Protocol, "hard-link reference out of range: %d (%d)", leader, it.index)
		return true
	case it.Link == 0:
		d.fail(exit.Protocol, "hard-link gnum %d precedes flist start %d", leader, d.first)
		return true
	case leader < d.first:
		return false
	}
	name, from := it.Name, &d.items[leader-d.first]
	it.Entry, it.dropped = from.Entry, it.dropped || from.dropped && from.Kind() == entry.Symlink && from.Rare().Target == ""
	if it.Name = name; it.More != nil {
		it.More = new(*it.More)
		it.More.Access, it.More.Xattrs = nil, nil
	}
	d.last.mode, d.last.mtime, d.last.atime, d.last.uid, d.last.gid = it.Mode, it.MTime, it.Rare().ATime, it.UID, it.GID
	if it.Kind() == entry.Device {
		d.major = it.Rare().Major
	}
	return true
}

func (d *decoder) fields(it *item, flags int32) {
	r, last := d.r, &d.last
	if it.Size = r.Size(); it.Size < 0 {
		d.fail(exit.Unsupported, "Offset underflow: file-length is negative")
	}
	switch {
	case flags&flagSameMTime != 0:
	case d.Compact:
		last.mtime = r.Varlong(4)
	default:
		last.mtime = int64(uint32(r.Int()))
	}
	if flags&flagNanos != 0 {
		if it.Nsec = r.Varint(); it.Nsec < 0 || it.Nsec > 999_999_999 {
			d.fail(exit.Protocol, "wire value modtime_nsec out of range: %d", it.Nsec)
		}
	}
	if flags&flagSameMode == 0 {
		if last.mode = uint32(r.Int()); last.mode&unix.S_IFMT != 0 {
			last.mode &= modeBits
		}
	}
	kind := entry.KindOf(last.mode)
	if d.Atimes && kind != entry.Directory {
		if flags&flagSameATime == 0 {
			last.atime = r.Varlong(4)
		}
		it.Grow().ATime = last.atime
	}
	if d.Owner && flags&flagSameUID == 0 {
		last.uid = d.owner(false, flags&flagUserName != 0)
	}
	if d.Group && flags&flagSameGID == 0 {
		last.gid = d.owner(true, flags&flagGroupName != 0)
	}
	it.Mode, it.MTime, it.UID, it.GID = last.mode, last.mtime, last.uid, last.gid

	if !d.hasNumbers(kind) {
		d.rdev = 0
	} else if major, minor := d.device(flags); kind == entry.Device {
		it.Grow().Major, it.More.Minor = major, minor
	}
	if kind == entry.Symlink && d.Links {
		d.target(it)
	}
	if d.hasInode(kind, flags) {
		if flags&flagSameFS == 0 {
			d.fs = r.Long()
		}
		it.Link = d.group([2]int64{d.fs, r.Long()})
	}
	if d.hasSum(kind) {
		d.sum(it)
	}
}

func (d *decoder) owner(group, named bool) uint32 {
	number := uint32(d.r.Count())
	if named && d.Compact {
		d.idName(id{group, number})
	}
	return number
}

func (d *decoder) idName(who id) {
	d.scratch = d.r.Append(d.scratch[:0], int(d.r.Byte()))
	d.nameID(who, string(wire.TrimNULs(d.scratch)))
}

func (d *decoder) nameID(who id, name string) {
	if d.Names && name != "" && !d.named[who] {
		d.named[who] = true
		d.names = append(d.names, stream.IDName{Group: who.group, ID: who.number, Name: name})
	}
}

func (d *decoder) idList(group bool) {
	for {
		number := uint32(d.r.Count())
		if number != 0 || d.RootNames {
			d.idName(id{group, number})
		}
		if number == 0 {
			return
		}
	}
}

func (d *decoder) device(flags int32) (major, minor uint32) {
	if !d.WideFlags {
		if flags&flagSameRdev == 0 {
			d.rdev = uint32(d.r.Int())
		}
		return unix.Major(uint64(d.rdev)), unix.Minor(uint64(d.rdev))
	}
	if flags&flagSameMajor == 0 {
		d.major = uint32(d.r.Count())
	}
	if !d.Compact && flags&flagSmallMinor != 0 {
		return d.major, uint32(d.r.Byte())
	}
	return d.major, uint32(d.r.Count())
}

func (d *decoder) target(it *item) {
	n := uint32(d.r.Count())
	if n > entry.MaxPath {
		d.fail(exit.Memory, "overflow: a symlink target of %d bytes, over the limit of %d", n, entry.MaxPath)
		return
	}
	if d.scratch = wire.TrimNULs(d.r.Append(d.scratch[:0], int(n))); bytes.IndexByte(d.scratch, 0) >= 0 {
		d.fail(exit.Protocol, "the symlink target of %q holds a NUL", it.path)
	}
	target := d.intern(d.scratch)
	if d.Convert != nil && d.ConvertTargets && d.r.Err() == nil {
		var err error
		if target, err = d.Convert(target); err == nil && len(target) > entry.MaxPath {
			err = unix.ENAMETOOLONG
		}
		if err != nil {
			target, it.dropped = "", true
			d.Unconvertible("symlink data for", it.path, err)
		}
	}
	it.Grow().Target = target
}

func (d *decoder) sum(it *item) {
	if len(d.sums) < d.SumLen {
		d.sums = make([]byte, 4096)
	}
	sum := d.sums[:d.SumLen:d.SumLen]
	d.sums = d.sums[d.SumLen:]
	if d.r.Full(sum); it.IsRegular() {
		it.Grow().Sum = sum
	}
}
