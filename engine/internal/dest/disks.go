package dest

import (
	"sync"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/tree"
	"gorsync/internal/sys"
)

// A disk is what a writer must know of the filesystem that it writes to.
type disk struct {
	// lazy says that data may leave this machine only when the file is closed, as with NFS, SMB and FUSE.
	lazy  bool
	block int64 // the unit of reflinks
}

// disks asks each filesystem once. It is safe for concurrent use.
type disks struct {
	mu    sync.Mutex
	byDev map[uint64]disk
}

// of describes the filesystem of f, whose device is dev.
func (ds *disks) of(f tree.File, dev uint64) disk {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	d, known := ds.byDev[dev]
	if known {
		return d
	}
	var fs unix.Statfs_t
	_ = sys.Fstatfs(int(f), &fs) // one that does not say is taken to be lazy
	switch fs.Type {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC,
		unix.TMPFS_MAGIC, unix.OVERLAYFS_SUPER_MAGIC, zfsMagic:
	default:
		d.lazy = true
	}
	// A network filesystem gives the size of its transfers here, and not of the server's blocks.
	if d.block = 4096; !d.lazy && fs.Bsize > d.block && fs.Bsize&(fs.Bsize-1) == 0 {
		d.block = fs.Bsize
	}
	if ds.byDev == nil {
		ds.byDev = make(map[uint64]disk)
	}
	ds.byDev[dev] = d
	return d
}

const zfsMagic = 0x2fc12fc1
