package grant

import (
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/sandbox"
)

// changeable refuses a change in place to the open file fd, if a restricted peer must not make it.
func (r *request) changeable(fd int) error {
	if !r.Policy.Restricted {
		return nil
	}
	var st unix.Stat_t
	if err := sys.Fstat(fd, &st); err != nil {
		return err
	}
	err := r.Policy.CheckOpened(new(control.StatOf(&st)), func(named *control.Stat) error {
		now, err := r.at.stat()
		*named = control.StatOf(now)
		return err
	})
	switch {
	case err != nil:
		return err
	case r.Policy.NoSetID && r.Kind == control.OpChmod && r.Mode&(unix.S_ISUID|unix.S_ISGID) != 0 && entry.KindOf(st.Mode) != entry.Directory:
		return denied("set-id bits need --allow-setid")
	case r.Policy.NoOverwrite && !r.made.has(idOf(&st)):
		return denied("this connection did not make the file (--no-overwrite)")
	}
	return nil
}

// change runs act on the request's file, if that may be changed. For a restricted peer it holds the
// file from the check to the act, so a child that puts another file under the name gains nothing.
func (r *request) change(act func(subject) error) error {
	if !r.Policy.Restricted {
		return act(byName{r.at.parent, r.at.name})
	}
	f, err := hold(r.at.parent, r.at.name)
	if err != nil {
		return err
	}
	defer f.close()
	if err := r.changeable(f.fd); err != nil {
		return err
	}
	return act(f)
}

func (r *request) chown() error {
	if !r.Options.Owner && int32(r.UID) != -1 || !r.Options.Group && int32(r.GID) != -1 {
		return denied("no option asks for this owner or group to be set")
	}
	return r.change(func(f subject) error { return f.chown(int(int32(r.UID)), int(int32(r.GID))) })
}

func (r *request) times() error {
	return r.change(func(f subject) error { return f.setTimes(r.Times) })
}

func (r *request) chmod() error {
	return r.change(func(f subject) error { return f.chmod(r.Mode & 0o7777) })
}

// attribute refuses an extended attribute that no option asks for, or that the child's user could not touch.
func (r *request) attribute(name string, change bool) error {
	o := r.Options
	acl, user := strings.HasPrefix(name, "system.posix_acl_"), strings.HasPrefix(name, "user.")
	switch {
	case acl && (o.ACLs || !change), user && (o.Xattrs > 0 || o.FakeSuper):
		return nil
	case acl || o.Xattrs == 0:
		return denied("no option asks for the attribute %s", name)
	case !r.privileged() && (change || strings.HasPrefix(name, "trusted.")):
		return unix.EPERM // this thread keeps the monitor's right to these
	case change && r.Policy.NoSetID && name == "security.capability":
		return denied("file capabilities need --allow-setid")
	}
	return nil
}

func (r *request) listXattrs() error {
	names, err := listXattrs(r.at.parent, r.at.name)
	for _, name := range names {
		if r.attribute(name, false) == nil {
			r.out.Names = append(r.out.Names, name)
		}
	}
	return err
}

func (r *request) getXattr() (err error) {
	if err = r.attribute(r.Text, false); err == nil {
		r.out.Value, err = getXattr(r.at.parent, r.at.name, r.Text)
	}
	return err
}

func (r *request) changeXattr() error {
	if err := r.attribute(r.Text, true); err != nil {
		return err
	}
	return r.change(func(f subject) error {
		if r.Kind == control.OpRemoveXattr {
			return f.removeXattr(r.Text)
		}
		return f.setXattr(r.Text, r.Value)
	})
}

// created remembers a temporary name that the monitor has just made, so that the child may go on to use it.
func (r *request) created() { r.noteTemp(r.at) }

func (l *locator) noteTemp(s *spot) {
	if _, named := s.root.names[s.place.Path]; s.root.names != nil && !named && s.root == l.roots[0] && entry.ValidName(s.place.Path) {
		if l.temps == nil {
			l.temps = make(map[string]bool)
		}
		l.temps[s.place.Path] = true
		l.remember(s.place.Path)
	}
}

func (r *request) mkdir() error {
	if _, named := r.at.root.names[r.Path]; r.at.root.names != nil && !named && entry.ValidName(r.Path) {
		return errOutside // a temporary name is for a file
	}
	return r.make(sys.Mkdirat(r.at.parent.FD, r.at.name, r.Mode&0o777))
}

func (r *request) symlink() error { return r.make(sys.Symlinkat(r.Text, r.at.parent.FD, r.at.name)) }

func (r *request) mknod() error {
	mode, o := r.Mode&(unix.S_IFMT|0o777), r.Options
	switch entry.KindOf(mode) {
	case entry.Special:
		if err := r.at.allows(sandbox.MakeSpecial); err != nil {
			return err
		}
		return r.make(sys.Mknodat(r.at.parent.FD, r.at.name, mode, 0))
	case entry.Device:
		if !o.Devices || o.DropD || o.FakeSuper || r.Policy.NoDevices {
			return denied("no option allows devices to be made")
		}
		return r.make(r.makeDevice(mode))
	}
	return denied("the monitor makes no such file")
}

// target resolves the new name of a link or a rename.
func (r *request) target() (*spot, error) {
	to, err := r.locate(r.To, false)
	if err != nil {
		return nil, err
	}
	if to.bare {
		return nil, errOutside
	}
	return to, to.allows(sandbox.MakeFile)
}

func (r *request) link() error {
	to, err := r.target()
	if err != nil {
		return err
	}
	fromBasis := r.at.root.role == RoleLinkBasis
	if !fromBasis && (!r.Options.HardLinks || r.at.allows(sandbox.WriteFile) != nil) {
		return denied("no option asks for this file to be linked")
	}
	if st, err := r.at.stat(); err == nil && r.Policy.NoSetID && new(control.StatOf(st)).IsSetID() {
		return unix.EPERM // the child makes a plain copy instead
	}
	if err := sys.Linkat(r.at.parent.FD, r.at.name, to.parent.FD, to.name, 0); err != nil {
		return err
	}
	r.noteTemp(to)
	r.noteDevice(to)
	return nil
}

// publish links a file that has no name yet. Any other would give the child a name for a file that it may only read.
func (r *request) publish() error {
	var st unix.Stat_t
	if len(r.with) != 1 || sys.Fstat(r.with[0], &st) != nil || st.Nlink != 0 || entry.KindOf(st.Mode) != entry.Regular {
		return denied("only a file without a name can be given one")
	}
	return r.make(linkFile(r.with[0], r.at.parent, r.at.name))
}

func (r *request) rename() error {
	to, err := r.target()
	if err != nil {
		return err
	}
	flags := uint(r.Flags & unix.RENAME_NOREPLACE)
	if r.Policy.NoOverwrite {
		flags = unix.RENAME_NOREPLACE
	}
	// A directory takes with it the Landlock rules and mounts that the grant is made of.
	if st, err := r.at.stat(); err == nil && entry.KindOf(st.Mode) == entry.Directory {
		return denied("the monitor moves no directory")
	}
	if err := sys.Renameat2(r.at.parent.FD, r.at.name, to.parent.FD, to.name, flags); err != nil {
		return err
	}
	delete(r.temps, r.Path)
	r.noteTemp(to)
	r.noteDevice(to)
	return nil
}

func (r *request) remove() error {
	if root := r.at.root; root.rights&sandbox.WriteFile == 0 && root.names == nil && !r.at.inside {
		return resolve.Denied(unix.ELOOP, "a source file is not removed through a symlink that leaves its tree")
	}
	if r.Follow {
		return denied("the monitor removes a symlink, never what it leads to")
	}
	if err := sys.Unlinkat(r.at.parent.FD, r.at.name, int(r.Flags&unix.AT_REMOVEDIR)); err != nil {
		return err
	}
	delete(r.temps, r.Path)
	return nil
}
