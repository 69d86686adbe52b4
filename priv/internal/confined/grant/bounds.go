package grant

import (
	"slices"

	"gorsync/internal/control"
	"gorsync/priv/internal/confined/lock"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/child"
	"gorsync/sandbox"
)

// Bounds are the most that a restricted peer can be granted, whatever it asks for.
type Bounds struct {
	Trees  []Tree
	Policy control.Policy
	// Names is set if a job may need the names of users and groups.
	Names bool
}

// A Tree is a directory of a key, or a module. Read is about the contents of its files.
type Tree struct {
	Dir         *resolve.Dir
	Read, Write bool
}

// Bound fills l with what the monitor needs to make any grant within b, and to start its child.
func (j *Job) Bound(l *lock.Lock, b *Bounds) error {
	writes := slices.ContainsFunc(b.Trees, func(t Tree) bool { return t.Write })
	j.widest(l, b, writes).allowCalls()
	l.Extras = l.Extras&^sandbox.KeepLogs | sandbox.Spawn // the child inherits the filter, and has files to write
	l.Keep |= j.ToKillOthers()
	if !j.Preview {
		j.Mirrors = new(Mirrors)
	}
	for _, t := range b.Trees {
		if err := l.Allow(t.Dir.FD, t.Dir.Path, t.rights(l.Pledge)); err != nil {
			return err
		}
		if j.Layers.PrivateMounts != child.Wanted || j.Preview {
			continue
		}
		if t.Write {
			j.Mirrors.uploads = append(j.Mirrors.uploads, t.Dir.Path)
		}
		// Only a basis is mounted read-only: reading a source moves its access times, as usual.
		_, err := j.Mirrors.Add(t.Dir, false)
		if err == nil && writes {
			_, err = j.Mirrors.Add(t.Dir, true)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// widest returns a grant with no roots, for the options that need the most calls and capabilities.
func (j *Job) widest(l *lock.Lock, b *Bounds, writes bool) *Grant {
	o := *j.Options
	o.Owner, o.Group, o.Perms, o.Devices, o.OpenNoatime, o.Xattrs = true, true, true, true, true, 1
	g := (&Job{Options: &o, Policy: b.Policy, User: j.User, Lock: l}).reader()
	if writes {
		(&destGrant{Grant: g}).chooseRights()
	}
	return g
}

// rights returns what a monitor with that pledge needs in t.
func (t Tree) rights(pledge sandbox.Pledge) (rights sandbox.Rights) {
	if t.Read {
		rights = lock.Read
	}
	switch {
	case pledge == sandbox.PledgeRead:
		return rights
	case !t.Write:
		return rights | lock.LinkFrom
	case pledge == sandbox.PledgeCreate:
		return rights | sandbox.ReadDir | lock.Write&^sandbox.Remove
	}
	return rights | sandbox.ReadDir | lock.Write
}
