package grant

import (
	"golang.org/x/sys/unix"

	"gorsync/internal/entry"
	"gorsync/internal/ipc"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/resolve"
)

var errNoFsync = denied("no option asks for files to be flushed")

func (r *request) flush() error {
	if !r.Options.Fsync {
		return errNoFsync
	}
	st, err := r.at.stat()
	if err != nil {
		return err
	}
	if kind := entry.KindOf(st.Mode); kind != entry.Regular && kind != entry.Directory {
		return flushAt(r.at.parent, ".") // the nearest thing, for a file that cannot be opened
	}
	return flushAt(r.at.parent, r.at.name)
}

func (r *request) flushAll() error {
	if !r.Options.Fsync {
		return errNoFsync
	}
	return sys.Sync()
}

func flushAt(dir *resolve.Dir, name string) error {
	fd, err := sys.Openat(dir.FD, name, unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer ipc.CloseAll(fd)
	if err := sys.Fsync(fd); err != unix.EINVAL && err != unix.EOPNOTSUPP { // some filesystems have no way to flush a directory
		return err
	}
	return nil
}

// flushDir follows a change that the monitor has made in dir on its own account.
func (g *Grant) flushDir(dir *resolve.Dir) error {
	if !g.Options.Fsync {
		return nil
	}
	if err := flushAt(dir, "."); err != unix.EACCES {
		return err
	}
	return sys.Sync()
}

// flushMade flushes the names of dir and those above it, count in all, which have just been made.
func (g *Grant) flushMade(dir *resolve.Dir, count int) error {
	if !g.Options.Fsync || dir == nil || count == 0 {
		return nil
	}
	parent, err := dir.Dir("..", resolve.NoLinks)
	if err != nil {
		return sys.Sync()
	}
	defer parent.Close()
	if err := g.flushDir(parent); err != nil {
		return err
	}
	return g.flushMade(parent, count-1)
}
