package grant

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/sys"
)

// Without a private mount and an empty root, a child could open a device that it
// had made, and read the disk. It gets a node that leads to no device instead,
// and works on that. The real number goes in once the child has gone.

// nowhere is a device number that no driver has.
const nowhere = 1

type placeholder struct {
	rdev   uint64
	places []control.Place // every name that it was ever given
}

func (r *request) makeDevice(mode uint32) error {
	if r.mounts && r.at.inside && r.at.root.handed && !r.Options.WriteDevices && r.Layers.Chroots() {
		return sys.Mknodat(r.at.parent.FD, r.at.name, mode, int(r.Rdev))
	}
	if err := sys.Mknodat(r.at.parent.FD, r.at.name, mode, nowhere); err != nil {
		return err
	}
	st, err := r.at.stat()
	if r.devices == nil {
		r.devices = make(map[fileID]*placeholder)
	}
	r.devices[idOf(st)] = &placeholder{rdev: r.Rdev, places: []control.Place{r.Place}}
	r.remember(r.Path)
	return err
}

// noteDevice follows a placeholder to a new name.
func (g *Grant) noteDevice(s *spot) {
	if len(g.devices) == 0 {
		return
	}
	if st, err := s.stat(); err == nil && g.devices[idOf(st)] != nil {
		p := g.devices[idOf(st)]
		p.places = append(p.places, s.place)
		g.remember(s.place.Path)
	}
}

func (g *Grant) makeDevices() (failures []error) {
	for id, p := range g.devices {
		l := &locator{Grant: g}
		var first *spot
		for _, place := range p.places {
			s, err := l.locate(place, false)
			if err != nil {
				continue
			}
			st, err := s.stat()
			if err != nil || idOf(st) != id || st.Rdev != nowhere {
				continue
			}
			if err := cmp.Or(replaceDevice(s, st, p.rdev, first), g.flushDir(s.parent)); err != nil {
				failures = append(failures, fmt.Errorf("mknod \"%s\" failed: %s", s.root.Shown+place.Path, exit.Reason(err)))
			} else if first == nil {
				first = s
			}
		}
		l.close()
	}
	return failures
}

// replaceDevice puts in the place of s a node like st with the number rdev, or another name of first if there is one.
func replaceDevice(s *spot, st *unix.Stat_t, rdev uint64, first *spot) error {
	var dir unix.Stat_t
	fd, temp := s.parent.FD, "."+rand.Text()
	err := sys.Fstat(fd, &dir)
	if err == nil && first != nil {
		err = sys.Linkat(first.parent.FD, first.name, fd, temp, 0)
	} else if err == nil {
		err = sys.Mknodat(fd, temp, st.Mode&unix.S_IFMT, int(rdev))
	}
	if err != nil {
		return err
	}
	if first == nil {
		_ = removeXattr(s.parent, temp, "system.posix_acl_access") // one that the directory has handed down, if any
		err = errors.Join(
			sys.Fchownat(fd, temp, int(st.Uid), int(st.Gid), unix.AT_SYMLINK_NOFOLLOW),
			chmodAt(s.parent, temp, st.Mode&0o7777),
			copyXattrs(s.parent, s.name, temp),
			sys.SetTimes(fd, temp, sys.Times{st.Atim, st.Mtim}),
		)
	}
	if err == nil {
		err = sys.Renameat(fd, temp, fd, s.name)
	}
	if err != nil {
		_ = sys.Unlinkat(fd, temp, 0) // err is the one to report
	}
	return errors.Join(err, sys.SetMTime(fd, ".", dir.Mtim))
}
