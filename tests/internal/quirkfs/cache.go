package quirkfs

import (
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// A Cache knows which files and directories a power cut would leave in an earlier state.
type Cache struct {
	// DirError is what flushing a directory gives, and FileError a file.
	DirError, FileError syscall.Errno

	dirty sync.Map // by inode number
}

// Holds reports whether the inode of the directory behind has changed since it was flushed.
func (c *Cache) Holds(ino uint64) bool {
	_, dirty := c.dirty.Load(ino)
	return dirty
}

// cached tells a Cache of each call.
type cached struct {
	fuse.RawFileSystem
	cache *Cache
}

func (fs cached) ino(node uint64) uint64 {
	var out fuse.AttrOut
	fs.GetAttr(nil, &fuse.GetAttrIn{InHeader: fuse.InHeader{NodeId: node}}, &out)
	return out.Ino
}

func (fs cached) changed(status fuse.Status, nodes ...uint64) fuse.Status {
	for _, node := range nodes {
		if status.Ok() {
			fs.cache.dirty.Store(fs.ino(node), true)
		}
	}
	return status
}

func (fs cached) flushed(node uint64, failure syscall.Errno) fuse.Status {
	if failure == 0 {
		fs.cache.dirty.Delete(fs.ino(node))
	}
	return fuse.Status(failure)
}

func (fs cached) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.flushed(in.NodeId, fs.cache.FileError)
}

func (fs cached) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.flushed(in.NodeId, fs.cache.DirError)
}

func (fs cached) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	n, status := fs.RawFileSystem.Write(cancel, in, data)
	return n, fs.changed(status, in.NodeId)
}

func (fs cached) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return fs.changed(fs.RawFileSystem.SetAttr(cancel, in, out), in.NodeId)
}

func (fs cached) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return fs.changed(fs.RawFileSystem.Create(cancel, in, name, out), in.NodeId)
}

func (fs cached) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	status := fs.RawFileSystem.Mkdir(cancel, in, name, out)
	fs.cache.dirty.Delete(out.Ino) // the number may have been another's
	return fs.changed(status, in.NodeId)
}

func (fs cached) Symlink(cancel <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return fs.changed(fs.RawFileSystem.Symlink(cancel, in, target, name, out), in.NodeId)
}

func (fs cached) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.changed(fs.RawFileSystem.Link(cancel, in, name, out), in.NodeId)
}

func (fs cached) Rename(cancel <-chan struct{}, in *fuse.RenameIn, old, name string) fuse.Status {
	return fs.changed(fs.RawFileSystem.Rename(cancel, in, old, name), in.NodeId, in.Newdir)
}

func (fs cached) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.changed(fs.RawFileSystem.Unlink(cancel, in, name), in.NodeId)
}

func (fs cached) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.changed(fs.RawFileSystem.Rmdir(cancel, in, name), in.NodeId)
}
