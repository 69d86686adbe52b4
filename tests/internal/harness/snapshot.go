package harness

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/bits"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Detail chooses what a snapshot records beyond the usual.
type Detail struct {
	Atimes bool // of regular files
	Holes  bool // whether most of a file takes no space
	// Seconds drops the fraction of times, which old protocols do not carry.
	Seconds bool
	// Content may describe a file in place of its size and data.
	Content func(name string) (description string, ok bool)
}

// Snapshot describes everything at and below dir, one sorted line an entry.
// Times that were set just now read "now".
func (w *Tree) Snapshot(dir string, d Detail) []string {
	w.t.Helper()
	var lines []string
	firstName := map[[2]uint64]string{}
	w.walk(dir, func(name string, st *unix.Stat_t) {
		rel, err := filepath.Rel(dir, name)
		w.check(err)
		line := fmt.Sprintf("%q %s mode=%04o owner=%d:%d mtime=%s", rel, w.describe(name, st, d),
			st.Mode&0o7777, st.Uid, st.Gid, d.time(st.Mtim))
		if st.Mode&unix.S_IFMT == unix.S_IFREG {
			if d.Atimes {
				line += " atime=" + d.time(st.Atim)
			}
			if d.Holes && st.Blocks*512 < st.Size/2 {
				line += " sparse"
			}
		}
		if first, ok := firstName[[2]uint64{st.Dev, st.Ino}]; ok {
			line += fmt.Sprintf(" same-inode-as=%q", first)
		} else {
			firstName[[2]uint64{st.Dev, st.Ino}] = rel
		}
		lines = append(lines, line+w.xattrs(name))
	})
	return lines
}

// walk visits dir and all below it in order. An entry that its owner may not
// read is opened up during its visit.
func (w *Tree) walk(name string, visit func(string, *unix.Stat_t)) {
	var st unix.Stat_t
	if err := unix.Lstat(w.Path(name), &st); err != nil {
		w.t.Fatalf("%s: %v", name, err)
	}
	if !IsRoot() && st.Mode&unix.S_IFMT != unix.S_IFLNK && st.Mode&0o500 != 0o500 {
		w.At(name).Mode(st.Mode&0o7777 | 0o500)
		defer w.At(name).Mode(st.Mode & 0o7777)
	}
	visit(name, &st)
	if st.Mode&unix.S_IFMT == unix.S_IFDIR {
		entries, err := os.ReadDir(w.Path(name))
		w.check(err)
		for _, e := range entries {
			w.walk(filepath.Join(name, e.Name()), visit)
		}
	}
}

func (d Detail) time(ts unix.Timespec) string {
	switch {
	case isRecent(ts):
		return "now"
	case d.Seconds:
		ts.Nsec = 0
	}
	return time.Unix(ts.Unix()).UTC().Format("2006-01-02T15:04:05.999999999")
}

func (w *Tree) describe(name string, st *unix.Stat_t, d Detail) string {
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFDIR:
		return "dir"
	case unix.S_IFLNK:
		target, err := os.Readlink(w.Path(name))
		w.check(err)
		return fmt.Sprintf("symlink=%q", strings.ReplaceAll(target, w.Root, "$W"))
	case unix.S_IFIFO:
		return "fifo"
	case unix.S_IFSOCK:
		return "socket"
	case unix.S_IFCHR:
		return fmt.Sprintf("char=%d,%d", unix.Major(st.Rdev), unix.Minor(st.Rdev))
	case unix.S_IFBLK:
		return fmt.Sprintf("block=%d,%d", unix.Major(st.Rdev), unix.Minor(st.Rdev))
	}
	if d.Content != nil {
		if description, ok := d.Content(name); ok {
			return description
		}
	}
	return fmt.Sprintf("file size=%d data=%s", st.Size, w.content(name, st.Size))
}

// content quotes a short file and sums a long one. The sum covers the blocks
// that are not all zero, with their offsets, so holes need not be read.
func (w *Tree) content(name string, size int64) string {
	f, err := os.OpenFile(w.Path(name), os.O_RDONLY|unix.O_NOATIME, 0)
	w.check(err)
	defer f.Close()
	if size <= 200 {
		data, err := io.ReadAll(f)
		w.check(err)
		return fmt.Sprintf("%q", strings.ReplaceAll(string(data), w.Root, "$W"))
	}
	const block = 32 << 10
	var buf, zero [block]byte
	sum := crc32.NewIEEE()
	for at := int64(0); at < size; at += block {
		if at, err = f.Seek(at, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) {
			break
		}
		w.check(err)
		at -= at % block
		n, err := f.ReadAt(buf[:], at)
		if err != io.EOF {
			w.check(err)
		}
		if !bytes.Equal(buf[:n], zero[:n]) {
			fmt.Fprint(sum, at)
			sum.Write(buf[:n])
		}
	}
	return fmt.Sprintf("crc:%08x", sum.Sum32())
}

func (w *Tree) xattrs(name string) string {
	size, err := unix.Llistxattr(w.Path(name), nil)
	if size == 0 || errors.Is(err, unix.EOPNOTSUPP) {
		return ""
	}
	w.check(err)
	buf := make([]byte, 64<<10)
	size, err = unix.Llistxattr(w.Path(name), buf)
	w.check(err)
	var out strings.Builder
	for _, attr := range slices.Sorted(strings.SplitSeq(string(buf[:size-1]), "\x00")) {
		n, err := unix.Lgetxattr(w.Path(name), attr, buf)
		if errors.Is(err, unix.ENODATA) {
			continue // qemu's 9p lists ACLs that a file does not have
		}
		w.check(err)
		switch value := buf[:n]; {
		case attr == accessACL || attr == defaultACL:
			fmt.Fprintf(&out, " %s=%s", strings.TrimPrefix(attr, "system.posix_"), decodeACL(value))
		case n > 40:
			fmt.Fprintf(&out, " %s=%d,crc:%08x", attr, n, crc32.ChecksumIEEE(value))
		default:
			fmt.Fprintf(&out, " %s=%q", attr, value)
		}
	}
	return out.String()
}

func decodeACL(value []byte) string {
	var entries []string
	for e := range slices.Chunk(value[4:], 8) {
		tag, id := string(aclTags[bits.TrailingZeros8(e[0])]), ""
		if tag == "U" || tag == "G" {
			id = fmt.Sprint(binary.LittleEndian.Uint32(e[4:]))
		}
		entries = append(entries, fmt.Sprintf("%s:%s:%o", strings.ToLower(tag), id, e[2]))
	}
	return strings.Join(entries, ",")
}

// Same fails the test unless two directories of the tree hold the same.
func (w *Tree) Same(want, got string, d Detail) {
	w.t.Helper()
	if diff := Diff(w.Snapshot(want, d), w.Snapshot(got, d)); diff != "" {
		w.t.Errorf("%s (-) and %s (+) differ:\n%s", want, got, diff)
	}
}
