package dest

import (
	"cmp"
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
)

// want returns the metadata for t. Have is the file of the same kind that is there now, or nil.
func (d *Dest) want(t *target, have *meta.File) meta.Want {
	o, e, more := d.o, t.e, t.e.Rare()
	w := meta.Want{Mode: e.Mode, UID: meta.Keep, GID: meta.Keep, ATime: meta.Omit, MTime: meta.Omit}
	switch {
	case o.Perms || e.Kind() == entry.Symlink:
	case have == nil:
		w.Mode &= unix.S_IFMT | t.folder.perms
	default:
		w.Mode = e.Mode&unix.S_IFMT | have.Mode&0o7777
		if o.Executability && e.IsRegular() && e.Mode&0o111 == 0 {
			w.Mode &^= 0o111
		} else if o.Executability && e.IsRegular() && w.Mode&0o111 == 0 {
			w.Mode |= w.Mode & 0o444 >> 2
		}
	}
	if e.Kind() != entry.Symlink {
		w.Mode = d.limit(w.Mode)
	}
	if o.Owner && d.super {
		w.UID = e.UID
	}
	if o.Group && (d.super || e.GID == d.To.GID || slices.Contains(d.To.Groups, e.GID)) {
		w.GID = e.GID
	}
	if d.keepsTime(e) {
		w.MTime = unix.Timespec{Sec: e.MTime, Nsec: int64(e.Nsec)}
	}
	if o.Atimes && !e.IsDir() {
		w.ATime = unix.Timespec{Sec: more.ATime}
	}
	if e.Kind() == entry.Device {
		w.Rdev = unix.Mkdev(more.Major, more.Minor)
	}
	if o.ACLs {
		if w.Access = more.Access; e.IsDir() {
			w.Default = more.Default
		}
	}
	if o.Xattrs > 0 {
		w.Xattrs = d.Meta.Admit(more.Xattrs)
		if d.Policy.NoSetID {
			w.Xattrs = slices.DeleteFunc(w.Xattrs, func(x meta.WantedXattr) bool { return x.Name == meta.Capability })
		}
	}
	return w
}

// limit applies the policy to a mode.
func (d *Dest) limit(mode uint32) uint32 {
	if mode = d.Policy.Chmod.Apply(mode); d.Policy.NoSetID && !d.o.FakeSuper && entry.KindOf(mode) != entry.Directory {
		mode &^= unix.S_ISUID | unix.S_ISGID
	}
	return mode
}

// ownsByDefault reports whether a new file is likely to have e's owner and group without a chown.
func (d *Dest) ownsByDefault(e *entry.Entry) bool {
	return (!d.o.Owner || !d.super || e.UID == d.To.UID) && (!d.o.Group || e.GID == d.To.GID)
}

func (d *Dest) keepsTime(e *entry.Entry) bool {
	o := d.o
	return o.Times && (!o.OmitDirTimes || !e.IsDir()) && (!o.OmitLinkTimes || e.Kind() != entry.Symlink)
}

// timeGap returns the sign of e's time less st's, and the seconds between them.
// Nanoseconds count only under a negative --modify-window.
func (d *Dest) timeGap(e *entry.Entry, st *tree.Stat) (sign int, seconds uint64) {
	sign = cmp.Compare(e.MTime, st.MTime.Sec)
	if sign == 0 && d.o.ModifyWindow < 0 && d.Session.Nanos {
		sign = cmp.Compare(int64(e.Nsec), st.MTime.Nsec)
	}
	return sign, uint64(max(e.MTime, st.MTime.Sec) - min(e.MTime, st.MTime.Sec))
}

func (d *Dest) sameTime(e *entry.Entry, st *tree.Stat) bool {
	sign, seconds := d.timeGap(e, st)
	return sign == 0 || d.o.ModifyWindow > 0 && seconds <= uint64(d.o.ModifyWindow)
}

// keptAsNewer reports whether --update keeps st, a regular file. The window is
// how far the times may be off, so a file that seems older by less may be newer.
func (d *Dest) keptAsNewer(e *entry.Entry, st *tree.Stat) bool {
	if !d.o.Update {
		return false
	}
	sign, seconds := d.timeGap(e, st)
	return sign < 0 || d.o.ModifyWindow > 0 && seconds < uint64(d.o.ModifyWindow)
}

// differences returns how have differs from t. Doing holds the bits of what is
// being done about it, since a rewritten file gets a new time in any case.
func (d *Dest) differences(t *target, want *meta.Want, have *meta.File, doing entry.Change) entry.Change {
	c, e, o := doing, t.e, d.o
	set := func(bit entry.Change, differs bool) {
		if differs {
			c |= bit
		}
	}
	set(entry.ChangeSize, e.IsRegular() && e.Size != have.Size)
	if want.MTime != meta.Omit {
		set(entry.ChangeTime, !d.sameTime(e, &have.Stat))
	} else {
		set(entry.ChangeTime, doing&(entry.IsTransfer|entry.IsLocal) != 0)
	}
	if e.Kind() != entry.Symlink {
		set(entry.ChangeATime, want.ATime != meta.Omit && want.ATime.Sec != have.ATime.Sec)
		set(entry.ChangePerms, o.Perms && want.Mode&0o7777 != have.Mode&0o7777)
		set(entry.ChangePerms, o.Executability && e.IsRegular() && (e.Mode&0o111 == 0) != (have.Mode&0o111 == 0))
		set(entry.ChangeACL, o.ACLs && want.ACLsDiffer(have))
	}
	set(entry.ChangeOwner, want.UID != meta.Keep && want.UID != have.UID)
	set(entry.ChangeGroup, want.GID != meta.Keep && want.GID != have.GID)
	set(entry.ChangeXattr, o.Xattrs > 0 && want.XattrsDiffer(have))
	return c
}

// changeFrom is differences for a file that may not exist.
func (d *Dest) changeFrom(t *target, want *meta.Want, have *meta.File, doing entry.Change) entry.Change {
	switch {
	case have != nil:
		return d.differences(t, want, have, doing)
	case len(want.Xattrs) > 0:
		return doing | entry.IsNew | entry.ChangeXattr
	}
	return doing | entry.IsNew
}

// load completes have, the status of name in dir. It reports any failure.
func (v *voice) load(dir *tree.Dir, name string, have *meta.File) bool {
	if !v.Meta.Extended() {
		return true
	}
	node := dir.Node(name, have.Mode, false)
	defer node.Close()
	return v.loadNode(&node, have)
}

func (v *voice) loadNode(node *tree.Node, have *meta.File) bool {
	err := v.Meta.Load(node, have)
	if _, fatal := errors.AsType[*exit.Error](err); fatal {
		v.fail(err)
	} else if err != nil {
		v.complain(nil, "%v", err)
	}
	return err == nil
}

// apply gives name in dir, which is now as have says, the wanted metadata.
func (v *voice) apply(dir *tree.Dir, name string, want *meta.Want, have *meta.File, later *tree.Batch) {
	var room [3]control.Op
	if ops := v.Meta.Plan(room[:0], want, have); len(ops) > 0 && !v.dry {
		node := dir.Node(name, have.Real().Mode, false)
		defer node.Close()
		v.change(&node, ops, later)
	}
}

// applyFresh is apply for a file whose metadata has not been read.
func (v *voice) applyFresh(dir *tree.Dir, name string, want *meta.Want, later *tree.Batch) {
	var have meta.File
	if err := dir.Stat(name, &have.Stat); err != nil {
		v.complain(err, "stat %s failed", dir.Quoted(name))
	} else if v.load(dir, name, &have) {
		v.apply(dir, name, want, &have, later)
	}
}

func (v *voice) change(node *tree.Node, ops []control.Op, later *tree.Batch) {
	failed := tree.Node{Dir: node.Dir, Name: node.Name}
	node.Change(ops, later, func(op control.Op, err error) {
		v.complain(nil, "%s", meta.Failure(&failed, &op, err))
		if denied, ok := errors.AsType[*control.DeniedError](err); ok {
			v.errorf("%s: hint: %s", v.o.Program, denied.Rule)
		}
	})
}
