package meta

import (
	"bytes"
	"crypto/md5"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
)

// Keep stands for an owner or group that is left as it is.
const Keep = ^uint32(0)

// Omit stands for a time that is left as it is.
var Omit = unix.Timespec{Nsec: unix.UTIME_OMIT}

// A Want is the metadata that a file should get.
type Want struct {
	Mode         uint32 // with its type
	UID, GID     uint32
	ATime, MTime unix.Timespec
	Rdev         uint64
	Access       *entry.ACL
	Default      *entry.ACL
	Xattrs       []WantedXattr
}

// A WantedXattr is an attribute under the name that it is stored by.
type WantedXattr struct {
	entry.Xattr
	Index int32 // in the entry's list
}

// Admit returns those of a source's attributes that this side stores.
func (c *Config) Admit(sent []entry.Xattr) []WantedXattr {
	var kept []WantedXattr
	for i, x := range sent {
		excluded, hasRules := c.Rule(x.Name)
		user := strings.HasPrefix(x.Name, "user.")
		switch {
		case excluded, c.Xattrs < 2 && strings.HasPrefix(x.Name, ownPrefix):
			continue
		case !user && (c.FakeSuper || c.UserOnly && hasRules):
			x.Name = fakePrefix + x.Name
		case !user && c.UserOnly, !hasRules && strings.HasPrefix(x.Name, "system."):
			continue
		}
		kept = append(kept, WantedXattr{x, int32(i)})
	}
	return kept
}

func (f *File) xattr(name string) *entry.Xattr {
	i, ok := slices.BinarySearchFunc(f.Xattrs, name, func(x entry.Xattr, name string) int { return strings.Compare(x.Name, name) })
	if !ok {
		return nil
	}
	return &f.Xattrs[i]
}

func (w *WantedXattr) matches(have *entry.Xattr) bool {
	if have == nil || have.Size != w.Size {
		return false
	}
	if w.Digest == nil {
		return bytes.Equal(w.Value, have.Value)
	}
	digest := md5.Sum(have.Value)
	return bytes.Equal(w.Digest, digest[:])
}

// Resolve takes withheld values from have, which may be nil, where it holds
// them. It returns the positions of those that the source must still send.
func (w *Want) Resolve(have *File) (missing []int32) {
	for i := range w.Xattrs {
		x := &w.Xattrs[i]
		if x.Digest == nil {
			continue
		}
		if have != nil && x.matches(have.xattr(x.Name)) {
			x.Value, x.Digest = have.xattr(x.Name).Value, nil
		} else {
			missing = append(missing, x.Index)
		}
	}
	return missing
}

// Supply fills in a value that was withheld, and reports whether it was wanted.
func (w *Want) Supply(index int32, value []byte) bool {
	for i := range w.Xattrs {
		if x := &w.Xattrs[i]; x.Index == index && x.Digest != nil {
			x.Value, x.Size, x.Digest = value, uint32(len(value)), nil
			return true
		}
	}
	return false
}

// XattrsDiffer reports whether have's attributes are not the wanted ones.
func (w *Want) XattrsDiffer(have *File) bool {
	if len(w.Xattrs) != len(have.Xattrs) {
		return true
	}
	for i := range w.Xattrs {
		if !w.Xattrs[i].matches(have.xattr(w.Xattrs[i].Name)) {
			return true
		}
	}
	return false
}

// ACLsDiffer reports whether have's ACLs are not the wanted ones, beyond what its mode decides.
func (w *Want) ACLsDiffer(have *File) bool {
	access, had := expand(w.Access, w.Mode), expand(have.Access, have.Mode)
	if access != nil && had != nil {
		had.Owner, had.Mask, had.Other = access.Owner, access.Mask, access.Other
	}
	return !equalACL(access, had) || !equalACL(wholeDefault(w.Default), wholeDefault(have.Default))
}

// Plan appends the operations that turn have into w. An attribute whose value
// is still withheld is left alone.
func (c *Config) Plan(ops []control.Op, w *Want, have *File) []control.Op {
	real := have.Real()
	mode, now := w.Mode&0o7777, real.Mode&0o7777
	symlink := entry.KindOf(real.Mode) == entry.Symlink
	if c.FakeSuper {
		mode = realMode(w.Mode)
	} else if uid, gid := changed(w.UID, real.UID), changed(w.GID, real.GID); uid != Keep || gid != Keep {
		// This comes first, since it clears set-id bits and file capabilities.
		ops = append(ops, control.Op{Kind: control.OpChown, UID: uid, GID: gid})
		if now&(unix.S_ISUID|unix.S_ISGID) != 0 {
			now = Keep
		}
		if have.xattr(Capability) != nil {
			lost := *have
			lost.Xattrs = slices.DeleteFunc(slices.Clone(have.Xattrs), func(x entry.Xattr) bool { return x.Name == Capability })
			have = &lost
		}
	}
	if c.Extended() {
		before := len(ops)
		if ops = c.planXattrs(ops, w, have); len(ops) > before && !symlink {
			// Changing a user attribute takes the right to write, and setting an ACL changes the mode.
			if real.Mode&0o200 == 0 && (c.UserOnly || c.FakeSuper) {
				ops = slices.Insert(ops, before, control.Op{Kind: control.OpChmod, Mode: real.Mode&0o7777 | 0o200})
			}
			now = Keep
		}
	}
	if w.MTime != Omit && w.MTime != real.MTime || w.ATime != Omit && w.ATime != real.ATime {
		ops = append(ops, control.Op{Kind: control.OpTimes, Times: [2]unix.Timespec{w.ATime, w.MTime}})
	}
	if mode != now && !symlink {
		ops = append(ops, control.Op{Kind: control.OpChmod, Mode: mode})
	}
	return ops
}

// Capability is the attribute that gives a program privileges.
const Capability = "security.capability"

func changed(want, have uint32) uint32 {
	if want == have {
		return Keep
	}
	return want
}

func (c *Config) planXattrs(ops []control.Op, w *Want, have *File) []control.Op {
	set := func(name string, value []byte) {
		ops = append(ops, control.Op{Kind: control.OpSetXattr, Text: name, Value: value})
	}
	remove := func(name string) { ops = append(ops, control.Op{Kind: control.OpRemoveXattr, Text: name}) }

	wanted := make(map[string]bool, len(w.Xattrs))
	for i := range w.Xattrs {
		x := &w.Xattrs[i]
		if wanted[x.Name] = true; x.Digest == nil && !x.matches(have.xattr(x.Name)) {
			set(x.Name, x.Value)
		}
	}
	for _, x := range have.Xattrs {
		if !wanted[x.Name] {
			remove(x.Name)
		}
	}

	if c.ACLs && entry.KindOf(w.Mode) != entry.Symlink {
		format, accessAs, defaultAs := formatACL, accessName, defaultName
		access, had := expand(w.Access, w.Mode), expand(have.Access, have.Mode)
		same := equalACL(access, had)
		if c.FakeSuper {
			format, accessAs, defaultAs = formatFakeACL, fakeAccess, fakeDefault
			if access != nil {
				access.Owner, access.Group, access.Other = entry.Absent, w.Access.Group, entry.Absent
			}
		}
		acl := func(name string, a *entry.ACL, same bool) {
			if !same && a == nil {
				remove(name)
			} else if !same {
				set(name, format(a))
			}
		}
		acl(accessAs, access, same)
		acl(defaultAs, wholeDefault(w.Default), equalACL(wholeDefault(w.Default), wholeDefault(have.Default)))
	}

	if c.FakeSuper {
		if text := fakeStatFor(w, have); text == "" && have.fakeStat != "" {
			remove(fakeStat)
		} else if text != have.fakeStat {
			set(fakeStat, []byte(text))
		}
	}
	return ops
}

// fakeStatFor returns the record that w needs, or nothing if the real file can say it all.
func fakeStatFor(w *Want, have *File) string {
	uid, gid, real := w.UID, w.GID, have.Real()
	if uid == Keep {
		uid = have.UID
	}
	if gid == Keep {
		gid = have.GID
	}
	if w.Mode == real.Mode&unix.S_IFMT|realMode(w.Mode) && uid == real.UID && gid == real.GID {
		return ""
	}
	return formatStat(w.Mode, w.Rdev, uid, gid)
}

// Failure words the failure of one of Plan's operations on n.
func Failure(n *tree.Node, op *control.Op, err error) string {
	path, why := n.Dir.Quoted(n.Name), exit.Reason(err)
	switch {
	case op.Kind == control.OpChown && op.UID == Keep:
		return fmt.Sprintf("chgrp %s failed: %s", path, why)
	case op.Kind == control.OpChown:
		return fmt.Sprintf("chown %s failed: %s", path, why)
	case op.Kind == control.OpTimes:
		return fmt.Sprintf("failed to set times on %s: %s", path, why)
	case op.Kind == control.OpChmod:
		return fmt.Sprintf("failed to set permissions on %s: %s", path, why)
	case op.Text == accessName:
		return fmt.Sprintf("set_acl: sys_acl_set_file(%s, ACL_TYPE_ACCESS): %s", path, why)
	case op.Text == defaultName:
		return fmt.Sprintf("set_acl: sys_acl_set_file(%s, ACL_TYPE_DEFAULT): %s", path, why)
	case op.Kind == control.OpSetXattr && op.Text == fakeStat:
		return fmt.Sprintf("failed to write xattr %s for %s: %s", op.Text, path, why)
	case op.Kind == control.OpSetXattr:
		return fmt.Sprintf("rsync_xal_set: lsetxattr(%s,\"%s\") failed: %s", path, op.Text, why)
	}
	return fmt.Sprintf("rsync_xal_set: lremovexattr(%s,\"%s\") failed: %s", path, op.Text, why)
}
