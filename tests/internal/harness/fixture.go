package harness

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Epoch is the usual time of a fixture's files.
var Epoch = time.Date(2020, 2, 3, 4, 5, 6, 123456789, time.UTC)

// A Node is an entry of a [Tree]. Its methods chain.
type Node struct {
	w    *Tree
	path string
}

// At returns an entry that exists.
func (w *Tree) At(name string) Node { return Node{w, w.Path(name)} }

func (w *Tree) own(name string) Node {
	if w.dropRoot {
		w.At(name).Owner(OrdinaryID, OrdinaryID)
	}
	return w.At(name)
}

// create makes name's parents, then name itself in place of what was there.
func (w *Tree) create(name, kind string, mk func(path string) error) Node {
	w.t.Helper()
	err := mk(w.Path(name))
	if errors.Is(err, fs.ErrExist) {
		w.Remove(name)
		err = mk(w.Path(name))
	} else if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) {
		w.Dir(filepath.Dir(name))
		err = mk(w.Path(name))
	}
	w.need(kind, err)
	return w.own(name)
}

// Dir makes a directory, unless it is there.
func (w *Tree) Dir(name string) Node {
	if info, err := os.Lstat(w.Path(name)); err == nil && info.IsDir() {
		return w.At(name)
	}
	return w.create(name, "such names", func(path string) error { return os.Mkdir(path, 0o755) })
}

// File makes a new regular file.
func (w *Tree) File(name, data string) Node {
	return w.create(name, "such names", func(path string) error {
		f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
		if err != nil {
			return err
		}
		_, err = f.WriteString(data)
		return errors.Join(err, f.Close())
	})
}

// Files makes a file in dir for each of the space-separated names, with its
// name for content. A name that ends in a slash makes a directory.
func (w *Tree) Files(dir, names string) {
	for _, name := range Split(names) {
		if strings.HasSuffix(name, "/") {
			w.Dir(filepath.Join(dir, name))
		} else {
			w.File(filepath.Join(dir, name), name+"\n")
		}
	}
}

// Symlink makes a symbolic link.
func (w *Tree) Symlink(name, target string) Node {
	return w.create(name, "symlinks", func(path string) error { return makeSymlink(target, path) })
}

// SymlinkIfAble makes a symbolic link that the test can do without on a filesystem that has none.
func (w *Tree) SymlinkIfAble(name, target string) {
	w.Dir(filepath.Dir(name))
	if !lacks(makeSymlink(target, w.Path(name))) {
		w.Symlink(name, target)
	}
}

// Link makes name a hard link to old.
func (w *Tree) Link(name, old string) Node {
	return w.create(name, "hard links", func(path string) error { return os.Link(w.Path(old), path) })
}

// Special makes a node of the given kind, such as unix.S_IFIFO.
func (w *Tree) Special(name string, kind, major, minor uint32) Node {
	return w.create(name, "special files", func(path string) error {
		err := unix.Mknod(path, kind|0o644, int(unix.Mkdev(major, minor)))
		if errors.Is(err, unix.EPERM) && *scratch == "" {
			w.t.Skip("needs the right to make devices")
		}
		return err
	})
}

// Remove removes name and all below it.
func (w *Tree) Remove(name string) { w.check(os.RemoveAll(w.Path(name))) }

// Read returns the content of a file.
func (w *Tree) Read(name string) string {
	w.t.Helper()
	data, err := os.ReadFile(w.Path(name))
	w.check(err)
	return string(data)
}

// Settle gives the time at to every entry that was changed just now, so that
// no result depends on when a fixture was built.
func (w *Tree) Settle(at time.Time) {
	w.walk(".", func(name string, st *unix.Stat_t) {
		if isRecent(st.Mtim) {
			w.At(name).Time(at)
		}
	})
}

func isRecent(ts unix.Timespec) bool { return time.Since(time.Unix(ts.Unix())).Abs() < 24*time.Hour }

// Mode sets the permission bits, if the filesystem has them.
func (n Node) Mode(mode uint32) Node {
	if err := unix.Chmod(n.path, mode); !lacks(err) {
		n.w.check(err)
	}
	return n
}

// Owner sets the owner and group.
func (n Node) Owner(uid, gid int) Node {
	n.w.need("owners", os.Lchown(n.path, uid, gid))
	return n
}

// Time sets the modification time, and the access time to an hour earlier.
func (n Node) Time(at time.Time) Node { return n.Times(at.Add(-time.Hour), at) }

// Times sets the access time, in whole seconds, and the modification time.
func (n Node) Times(accessed, modified time.Time) Node {
	times := []unix.Timespec{{Sec: accessed.Unix()}, {Sec: modified.Unix(), Nsec: int64(modified.Nanosecond())}}
	n.w.need("such files", unix.UtimesNanoAt(unix.AT_FDCWD, n.path, times, unix.AT_SYMLINK_NOFOLLOW))
	return n
}

// Age sets the times to d before [Epoch].
func (n Node) Age(d time.Duration) Node { return n.Time(Epoch.Add(-d)) }

// WriteAt writes into a file, leaving a hole if the offset is past its end.
func (n Node) WriteAt(offset int64, data string) Node {
	f, err := os.OpenFile(n.path, os.O_WRONLY, 0)
	n.w.check(err)
	_, err = f.WriteAt([]byte(data), offset)
	n.w.check(errors.Join(err, f.Close()))
	return n
}

// Xattr sets an extended attribute.
func (n Node) Xattr(name, value string) Node {
	n.w.need("such attributes", unix.Lsetxattr(n.path, name, []byte(value), 0))
	return n
}

const accessACL, defaultACL = "system.posix_acl_access", "system.posix_acl_default"

// ACL sets the access ACL from entries in the kernel's order, with octal
// rights: "u::6,u:12:4,g::4,m::6,o::0".
func (n Node) ACL(entries string) Node { return n.Xattr(accessACL, string(encodeACL(entries))) }

// DefaultACL sets a directory's default ACL, written as for [Node.ACL].
func (n Node) DefaultACL(entries string) Node { return n.Xattr(defaultACL, string(encodeACL(entries))) }

// aclTags gives, at index i, the entry whose tag is 1<<i. Capitals carry an id.
const aclTags = "uUgGmo"

func encodeACL(entries string) []byte {
	out := binary.LittleEndian.AppendUint32(nil, 2)
	for entry := range strings.SplitSeq(entries, ",") {
		tag, id := strings.IndexByte(aclTags, entry[0]), ^uint32(0)
		if _, err := fmt.Sscanf(entry[1:], ":%d:", &id); err == nil {
			tag++
		}
		out = binary.LittleEndian.AppendUint16(out, 1<<tag)
		out = binary.LittleEndian.AppendUint16(out, uint16(entry[len(entry)-1]-'0'))
		out = binary.LittleEndian.AppendUint32(out, id)
	}
	return out
}

// Random returns n bytes that depend only on the seed and do not compress.
func Random(seed byte, n int) string {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // never fails
	return string(data)
}

// Text returns n bytes that depend only on the seed and compress well.
func Text(seed byte, n int) string {
	words := strings.Fields("alder birch cedar elm fir hazel larch maple oak pine rowan yew")
	r := rand.New(rand.NewChaCha8([32]byte{seed}))
	var b strings.Builder
	for b.Len() < n {
		b.WriteString(words[r.IntN(len(words))])
		b.WriteByte(" ,\n"[r.IntN(3)])
	}
	return b.String()[:n]
}
