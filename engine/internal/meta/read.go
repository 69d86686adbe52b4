// Package meta reads, compares and changes what a file has besides its content:
// owner, mode, times, ACLs and extended attributes, for real or as --fake-super
// records them. It trusts neither the files nor the entries that it is given.
package meta

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/tree"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
)

// A Config says which metadata one side handles.
type Config struct {
	ACLs      bool
	Xattrs    int // 2 includes rsync's own attributes
	FakeSuper bool
	// UserOnly limits attributes to the user namespace, which is all that an ordinary receiver can write.
	UserOnly bool
	// Receiver keeps --fake-super from touching real attributes outside that namespace. A sender sends them.
	Receiver bool
	// Rule applies the filter rules for attributes. If there are any, they replace the choice by namespace.
	Rule func(name string) (excluded, hasRules bool)
}

// Extended reports whether a file's status is not enough, so that Load is needed.
func (c *Config) Extended() bool { return c.ACLs || c.Xattrs > 0 || c.FakeSuper }

// A File is the metadata that a file has.
type File struct {
	tree.Stat // as the transfer sees it
	Access    *entry.ACL
	Default   *entry.ACL
	Xattrs    []entry.Xattr // that the Config admits, sorted, under their stored names

	real     *tree.Stat // if Stat is a record
	fakeStat string
}

// Real returns the status on disk, which --fake-super may have overlaid.
func (f *File) Real() *tree.Stat {
	if f.real != nil {
		return f.real
	}
	return &f.Stat
}

// Kind classifies f.
func (f *File) Kind() entry.Kind { return entry.KindOf(f.Mode) }

// Reset forgets all but the status, before that is read anew.
func (f *File) Reset() *tree.Stat {
	*f = File{}
	return &f.Stat
}

// Load adds to f, whose Stat is read, the rest of n's metadata. An error that
// carries an exit code ends the run; any other is about this file alone.
func (c *Config) Load(n *tree.Node, f *File) error {
	names, err := n.Xattrs()
	if err != nil {
		return fmt.Errorf("get_xattr_names: llistxattr(%s) failed: %s", n.Dir.Quoted(n.Name), exit.Reason(err))
	}
	slices.Sort(names)
	for _, name := range names {
		use := c.use(name)
		if use == nil {
			continue
		}
		value, err := n.Xattr(name)
		if errors.Is(err, unix.ENODATA) {
			continue
		}
		if err == nil {
			err = use(f, n, name, value)
		}
		if _, fatal := errors.AsType[*exit.Error](err); fatal {
			return err
		} else if err != nil {
			return fmt.Errorf("get_xattr_data: lgetxattr(%s,\"%s\") failed: %s", n.Dir.Quoted(n.Name), name, exit.Reason(err))
		}
	}
	if c.FakeSuper && f.Access != nil {
		f.Access = expand(f.Access, f.Mode)
	}
	f.Access = reduce(f.Access, f.Mode)
	return nil
}

type attrUse func(f *File, n *tree.Node, name string, value []byte) error

// use returns what to do with the attribute name, or nil to pass it over.
func (c *Config) use(name string) attrUse {
	parse, access, dflt := parseACL, accessName, defaultName
	if c.FakeSuper {
		parse, access, dflt = parseFakeACL, fakeAccess, fakeDefault
	}
	switch {
	case c.ACLs && name == access:
		return func(f *File, _ *tree.Node, _ string, value []byte) (err error) {
			f.Access, err = parse(value)
			return err
		}
	case c.ACLs && name == dflt:
		return func(f *File, _ *tree.Node, _ string, value []byte) (err error) {
			f.Default, err = parse(value)
			return err
		}
	case c.FakeSuper && name == fakeStat:
		return func(f *File, n *tree.Node, _ string, value []byte) error {
			f.real, f.fakeStat = new(f.Stat), string(value)
			return overlayStat(&f.Stat, f.fakeStat, n.Dir.Quoted(n.Name))
		}
	case c.admits(name):
		return func(f *File, _ *tree.Node, name string, value []byte) error {
			f.Xattrs = append(f.Xattrs, entry.Xattr{Name: name, Size: uint32(len(value)), Value: value})
			return nil
		}
	}
	return nil
}

// admits reports whether a stored attribute takes part in the transfer.
func (c *Config) admits(name string) bool {
	if c.Xattrs == 0 || c.Xattrs < 2 && strings.HasPrefix(name, ownPrefix) {
		return false
	}
	if excluded, hasRules := c.Rule(name); hasRules {
		return !excluded
	}
	if c.UserOnly || c.FakeSuper && c.Receiver {
		return strings.HasPrefix(name, "user.")
	}
	return !strings.HasPrefix(name, "system.")
}

// Describe puts f's ACLs and attributes into e, as a source sends them.
func (c *Config) Describe(f *File, e *entry.Entry) {
	if f.Access == nil && f.Default == nil && f.Xattrs == nil {
		return
	}
	more := e.Grow()
	more.Access, more.Default, more.Xattrs = f.Access, f.Default, f.Xattrs
	if f.Access != nil && (e.Mode^f.Mode)&0o070 != 0 {
		// --chmod has changed the mask. The owning group's entry, which the mode no longer tells, stays as it is.
		more.Access = reduce(expand(f.Access, f.Mode), e.Mode)
	}
	if c.FakeSuper {
		for i, x := range more.Xattrs {
			if name := strings.TrimPrefix(x.Name, fakePrefix); name != "" {
				more.Xattrs[i].Name = name
			}
		}
		slices.SortStableFunc(more.Xattrs, func(a, b entry.Xattr) int { return strings.Compare(a.Name, b.Name) })
		// A file may have an attribute both for real and as a record, and a name is sent once.
		more.Xattrs = slices.CompactFunc(more.Xattrs, func(a, b entry.Xattr) bool { return a.Name == b.Name })
	}
}

// Target returns where the symlink name leads. Under --fake-super it may be a file that holds the text.
func Target(d *tree.Dir, name string, f *File) (string, error) {
	if entry.KindOf(f.Real().Mode) == entry.Symlink {
		return d.Readlink(name)
	}
	file, err := d.Open(name, unix.O_RDONLY, 0)
	if err != nil {
		return "", err
	}
	defer file.Discard()
	text, err := file.ReadAll(entry.MaxPath)
	if slices.Contains(text, 0) {
		return "", unix.EINVAL
	}
	return string(text), err
}

// DefaultPerms returns the permissions that the directory n lets a new file have.
func DefaultPerms(n *tree.Node, umask uint32) uint32 {
	value, err := n.Xattr(defaultName)
	if err != nil {
		return 0o777 &^ umask
	}
	a, err := parseACL(value)
	if err != nil || a.Owner == entry.Absent {
		return 0o777 &^ umask
	}
	group := a.Mask
	if group == entry.Absent {
		group = a.Group
	}
	return uint32(a.Owner&7)<<6 | uint32(group&7)<<3 | uint32(a.Other&7)
}
