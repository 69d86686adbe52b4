// Package quirkfs is a FUSE filesystem for tests. It passes calls on to a directory,
// with habits of filesystems that the test machine's kernel may not have.
package quirkfs

import (
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/hanwen/go-fuse/v2/fuse/nodefs"
	"github.com/hanwen/go-fuse/v2/fuse/pathfs"
)

// Quirks says how the filesystem differs from the directory behind it.
type Quirks struct {
	// Fold gives names that are taken for one the same result. A file keeps the name that it was first given.
	Fold func(name string) string
	// NameMax limits a name, in bytes, and LinkMax the names of a file.
	NameMax, LinkMax int
	// CloseError is what closing a file gives, once, after a write, if its name holds "doomed".
	CloseError syscall.Errno
	// CloseTouches makes closing a file after a write move its time, as if the data were sent only then.
	CloseTouches bool
	// Cache, if set, follows what is changed and flushed.
	Cache *Cache
}

// Mount shows the directory back at point until the test ends, or skips the test where it cannot.
func Mount(t testing.TB, back, point string, quirks Quirks) {
	t.Helper()
	fs := &filesystem{FileSystem: pathfs.NewLoopbackFileSystem(back), back: back, quirks: quirks}
	// As with libfuse's path interface, each spelling of a name is a file of its own to the kernel.
	root := pathfs.NewPathNodeFs(fs, &pathfs.PathNodeFsOptions{ClientInodes: quirks.Fold == nil}).Root()
	// Tests remove files behind its back. Unless it looks each name up anew, the library
	// keeps the old file's node, and drops the new one's when it forgets that.
	connector := nodefs.NewFileSystemConnector(root, &nodefs.Options{LookupKnownChildren: true})
	// With several threads, the library may forget a file that has just been made.
	options := &fuse.MountOptions{DirectMountStrict: true, AllowOther: true, DisableXAttrs: true, SingleThreaded: true}
	raw := connector.RawFS()
	if quirks.Cache != nil {
		raw = cached{raw, quirks.Cache}
	}
	server, err := fuse.NewServer(raw, point, options)
	if err != nil {
		t.Skipf("needs the right to mount a FUSE filesystem: %v", err)
	}
	go server.Serve()
	t.Cleanup(func() {
		if err := syscall.Unmount(point, syscall.MNT_DETACH); err != nil {
			t.Error(err)
		}
	})
	if err := server.WaitMount(); err != nil {
		t.Fatal(err)
	}
}

type filesystem struct {
	pathfs.FileSystem
	back   string
	quirks Quirks
}

// real returns the path as it is spelled in the directory behind.
func (fs *filesystem) real(path string) (real string) {
	if fs.quirks.Fold == nil || path == "" {
		return path
	}
	for name := range strings.SplitSeq(path, "/") {
		entries, _ := os.ReadDir(filepath.Join(fs.back, real)) // the call itself fails if this does
		for _, e := range entries {
			if fs.quirks.Fold(e.Name()) == fs.quirks.Fold(name) {
				name = e.Name()
			}
		}
		real = filepath.Join(real, name)
	}
	return real
}

// GetAttr is also the look-up that comes before each new name.
func (fs *filesystem) GetAttr(path string, c *fuse.Context) (*fuse.Attr, fuse.Status) {
	if limit := fs.quirks.NameMax; limit > 0 && len(filepath.Base(path)) > limit {
		return nil, fuse.Status(syscall.ENAMETOOLONG)
	}
	return fs.FileSystem.GetAttr(fs.real(path), c)
}

func (fs *filesystem) Access(string, uint32, *fuse.Context) fuse.Status { return fuse.OK }

func (fs *filesystem) Chmod(path string, mode uint32, c *fuse.Context) fuse.Status {
	return fs.FileSystem.Chmod(fs.real(path), mode, c)
}

func (fs *filesystem) Utimens(path string, atime, mtime *time.Time, c *fuse.Context) fuse.Status {
	return fs.FileSystem.Utimens(fs.real(path), atime, mtime, c)
}

func (fs *filesystem) Truncate(path string, size uint64, c *fuse.Context) fuse.Status {
	return fs.FileSystem.Truncate(fs.real(path), size, c)
}

func (fs *filesystem) Link(old, path string, c *fuse.Context) fuse.Status {
	if a, status := fs.GetAttr(old, c); status.Ok() && fs.quirks.LinkMax > 0 && int(a.Nlink) >= fs.quirks.LinkMax {
		return fuse.Status(syscall.EMLINK)
	}
	return fs.FileSystem.Link(fs.real(old), fs.real(path), c)
}

func (fs *filesystem) Mkdir(path string, mode uint32, c *fuse.Context) fuse.Status {
	return fs.FileSystem.Mkdir(fs.real(path), mode, c)
}

func (fs *filesystem) Rename(old, path string, c *fuse.Context) fuse.Status {
	return fs.FileSystem.Rename(fs.real(old), fs.real(path), c)
}

func (fs *filesystem) Rmdir(path string, c *fuse.Context) fuse.Status {
	return fs.FileSystem.Rmdir(fs.real(path), c)
}

func (fs *filesystem) Unlink(path string, c *fuse.Context) fuse.Status {
	return fs.FileSystem.Unlink(fs.real(path), c)
}

func (fs *filesystem) OpenDir(path string, c *fuse.Context) ([]fuse.DirEntry, fuse.Status) {
	return fs.FileSystem.OpenDir(fs.real(path), c)
}

func (fs *filesystem) Symlink(target, path string, c *fuse.Context) fuse.Status {
	return fs.FileSystem.Symlink(target, fs.real(path), c)
}

func (fs *filesystem) Readlink(path string, c *fuse.Context) (string, fuse.Status) {
	return fs.FileSystem.Readlink(fs.real(path), c)
}

func (fs *filesystem) Open(path string, flags uint32, c *fuse.Context) (nodefs.File, fuse.Status) {
	f, status := fs.FileSystem.Open(fs.real(path), flags, c)
	return fs.wrap(f, path), status
}

func (fs *filesystem) Create(path string, flags, mode uint32, c *fuse.Context) (nodefs.File, fuse.Status) {
	f, status := fs.FileSystem.Create(fs.real(path), flags, mode, c)
	return fs.wrap(f, path), status
}

func (fs *filesystem) wrap(f nodefs.File, path string) nodefs.File {
	if f == nil {
		return nil
	}
	return &file{File: f, quirks: &fs.quirks, doomed: strings.Contains(filepath.Base(path), "doomed")}
}

type file struct {
	nodefs.File
	quirks  *Quirks
	doomed  bool
	written atomic.Bool
}

func (f *file) Write(data []byte, off int64) (uint32, fuse.Status) {
	f.written.Store(true)
	return f.File.Write(data, off)
}

func (f *file) Flush() fuse.Status {
	switch {
	case !f.written.Swap(false):
	case f.doomed:
		return fuse.Status(f.quirks.CloseError)
	case f.quirks.CloseTouches:
		return f.Utimens(nil, new(time.Now()))
	}
	return fuse.OK
}
