package tree

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/ipc"
	"gorsync/internal/sys"
)

// Stat is a file's status.
type Stat = control.Stat

func (fs *FS) openat(dirfd int, name string, flags int, mode uint32) (fd int, err error) {
	flags |= unix.O_CLOEXEC
	if fs.noATime && flags&(unix.O_PATH|unix.O_CREAT) == 0 {
		// Only a file's owner may ask for this, so anyone else goes without.
		if fd, err = sys.Openat(dirfd, name, flags|unix.O_NOATIME, mode); err == nil {
			return fd, nil
		}
	}
	if fd, err = sys.Openat(dirfd, name, flags, mode); err == unix.EACCES {
		var on unix.Statfs_t
		if sys.Fstatfs(dirfd, &on) == nil && on.Type == unix.ECRYPTFS_SUPER_MAGIC {
			err = errECryptfs
		}
	}
	return fd, err
}

var errECryptfs error = &control.DeniedError{
	Errno: unix.EACCES,
	Rule:  "this is on eCryptfs, where Landlock does not work; --sandbox-without=landlock runs without that layer",
}

// Stat describes name, or d itself if name is empty. It follows no symlink.
func (d *Dir) Stat(name string, st *Stat) error {
	if d.fd < 0 || d.isGap(name) {
		return statFrom(d.ask(control.Op{Kind: control.OpStat}, name), st)
	}
	if name == "" {
		return File(d.fd).Stat(st)
	}
	var raw unix.Stat_t
	err := sys.Fstatat(d.fd, name, &raw, unix.AT_SYMLINK_NOFOLLOW)
	if err == nil {
		*st = control.StatOf(&raw)
	}
	return err
}

// StatTarget describes what the symlink name leads to.
func (d *Dir) StatTarget(name string, st *Stat) error {
	return statFrom(d.ask(control.Op{Kind: control.OpStat, Follow: true}, name), st)
}

func statFrom(o *control.Outcome, st *Stat) error {
	if o.Stat != nil {
		*st = *o.Stat
	}
	return o.Err()
}

// Readlink returns the target of the symlink name.
func (d *Dir) Readlink(name string) (string, error) {
	if d.fd < 0 {
		o := d.ask(control.Op{Kind: control.OpReadlink}, name)
		return o.Text, o.Err()
	}
	var buf [entry.MaxPath + 1]byte
	n, err := sys.Readlinkat(d.fd, name, buf[:])
	if err != nil {
		return "", err
	}
	return string(buf[:min(n, entry.MaxPath)]), nil
}

// Open opens name. It waits for the holder of a lease, but never for the other end of a FIFO.
func (d *Dir) Open(name string, flags int, mode uint32) (File, error) {
	return sys.AwaitLease(func() (File, error) { return d.openNow(name, flags, mode) })
}

func (d *Dir) openNow(name string, flags int, mode uint32) (File, error) {
	if d.proxied || d.isGap(name) {
		return d.askOpen(name, flags, mode, false)
	}
	fd, err := d.fs.openat(d.fd, name, flags|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_NOCTTY, mode)
	if d.mayBeGranted(err) {
		return d.askOpen(name, flags, mode, false)
	}
	if err == nil && d.fs.Blind && flags&unix.O_ACCMODE != unix.O_WRONLY {
		if st := new(Stat); File(fd).Stat(st) != nil || st.Mode&unix.S_IFMT != unix.S_IFDIR {
			File(fd).Discard()
			return -1, unix.EACCES
		}
	}
	return File(fd), err
}

// mayBeGranted reports whether err may be Landlock's failure to know a granted file.
func (d *Dir) mayBeGranted(err error) bool {
	return err == unix.EACCES && d.fs.roots[d.place.Root].ByName
}

// OpenByMonitor opens what only the monitor can: a device, or with follow, a symlink's target.
func (d *Dir) OpenByMonitor(name string, flags int, mode uint32, follow bool) (File, error) {
	return sys.AwaitLease(func() (File, error) { return d.askOpen(name, flags, mode, follow) })
}

func (d *Dir) askOpen(name string, flags int, mode uint32, follow bool) (File, error) {
	o := d.ask(control.Op{Kind: control.OpOpen, Flags: uint32(flags), Mode: mode, Follow: follow}, name)
	return File(o.FD), o.Err()
}

// Readable reports whether the user may read name.
func (d *Dir) Readable(name string) bool {
	f, err := d.openNow(name, unix.O_RDONLY, 0)
	f.Discard()
	return !errors.Is(err, unix.EACCES)
}

var direntBuffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

// List calls each for every name in d, in the order that the filesystem gives
// them. The type is a DT_ constant, and may be DT_UNKNOWN.
func (d *Dir) List(each func(name string, typ uint8)) error {
	list, err := d.openSelf()
	if d.proxied || d.mayBeGranted(err) {
		o := d.ask(control.Op{Kind: control.OpList}, "")
		eachDirent(o.Value, each)
		return o.Err()
	} else if err != nil {
		return err
	}
	defer list.Discard()
	buf := direntBuffers.Get().(*[32 << 10]byte)
	defer direntBuffers.Put(buf)
	for {
		n, err := sys.Getdents(int(list), buf[:])
		if err != nil || n == 0 {
			return err
		}
		eachDirent(buf[:n], each)
	}
}

// eachDirent decodes what getdents returned.
func eachDirent(dirents []byte, each func(name string, typ uint8)) {
	const nameOffset = int(unsafe.Offsetof(unix.Dirent{}.Name))
	var names strings.Builder // one allocation for all of them
	names.Grow(len(dirents) / 2)
	for rest := dirents; len(rest) > nameOffset; {
		size := int(binary.NativeEndian.Uint16(rest[nameOffset-3:]))
		name, _, _ := bytes.Cut(rest[nameOffset:size], []byte{0})
		if string(name) != "." && string(name) != ".." {
			start := names.Len()
			names.Write(name)
			each(names.String()[start:], rest[nameOffset-1])
		}
		rest = rest[size:]
	}
}

// openSelf opens d for reading, with an offset of its own.
func (d *Dir) openSelf() (File, error) {
	if d.proxied {
		return NoFile, unix.EACCES
	}
	fd, err := d.fs.openat(d.fd, ".", unix.O_DIRECTORY, 0)
	return File(fd), err
}

// A File is a descriptor. A negative one is no file.
type File int

// NoFile is the File that is not open.
const NoFile File = -1

// Discard closes a file that nothing was written to.
func (f File) Discard() { ipc.CloseAll(int(f)) }

// Stat describes f.
func (f File) Stat(st *Stat) error {
	var raw unix.Stat_t
	err := sys.Fstat(int(f), &raw)
	*st = control.StatOf(&raw)
	return err
}

// ReadAt implements io.ReaderAt.
func (f File) ReadAt(p []byte, off int64) (int, error) { return sys.ReadAt(int(f), p, off) }

// WriteAt implements io.WriterAt.
func (f File) WriteAt(p []byte, off int64) (int, error) {
	for done := 0; done < len(p); {
		n, err := sys.Pwrite(int(f), p[done:], off+int64(done))
		switch {
		case err != nil:
			return done, err
		case n == 0:
			return done, unix.ENOSPC
		default:
			done += n
		}
	}
	return len(p), nil
}

// ReadAll returns f's content, or EFBIG if that is over limit.
func (f File) ReadAll(limit int64) ([]byte, error) {
	if n, _ := f.ReadAt(make([]byte, 1), limit); n > 0 { // the next read meets any error again
		return nil, unix.EFBIG
	}
	data, err := io.ReadAll(io.NewSectionReader(f, 0, limit+1))
	if int64(len(data)) > limit {
		return nil, unix.EFBIG
	}
	return data, err
}

// DeviceSize returns the length of the device that f reads, or 0 if it has none.
func (f File) DeviceSize() int64 {
	size, _ := sys.Seek(int(f), 0, io.SeekEnd) // fails for a device that cannot seek
	return max(size, 0)
}
