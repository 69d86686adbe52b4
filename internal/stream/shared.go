package stream

import (
	"crypto/sha256"

	"gorsync/internal/entry"
	"gorsync/internal/ipc"
)

// On the wire, a few bytes give an entry the attributes or the ACL of an earlier
// one. The stream spells them out each time, so its reader must share them again,
// or a short list could take any amount of memory.

const (
	// largeSet is the size in bytes from which equal lists of attributes, or equal ACLs, share their memory.
	largeSet      = 512
	xattrOverhead = 64
	aceSize       = 12
	// longestListed is the longest value that the wire's list carries. Longer
	// ones come only from a local source, and are not worth keeping for the whole run.
	longestListed = 32
)

// LargeACL reports whether a is one that entries share. Nothing may change it in place.
func LargeACL(a *entry.ACL) bool { return a != nil && aceSize*len(a.Named) >= largeSet }

// sets holds the large sets that have arrived, by their digests.
type sets struct {
	xattrs map[[sha256.Size]byte][]entry.Xattr
	acls   map[[sha256.Size]byte]*entry.ACL
	key    []byte
}

// share replaces each large set of e, which may be nil, with the first that was equal to it.
func (s *sets) share(e *entry.Entry) {
	if e == nil || e.More == nil {
		return
	}
	more := e.More
	more.Access, more.Default, more.Xattrs = s.acl(more.Access), s.acl(more.Default), s.list(more.Xattrs)
}

func (s *sets) acl(a *entry.ACL) *entry.ACL {
	if !LargeACL(a) {
		return a
	}
	s.key = appendACL(s.key[:0], a)
	return earliest(&s.acls, s.key, a)
}

func (s *sets) list(attrs []entry.Xattr) []entry.Xattr {
	s.key = s.key[:0]
	for _, x := range attrs {
		if len(x.Value) > longestListed {
			return attrs
		}
		s.key = ipc.AppendUint(ipc.AppendBytes(s.key, x.Name), x.Size)
		s.key = ipc.AppendBytes(ipc.AppendBytes(s.key, x.Value), x.Digest)
	}
	if len(s.key)+xattrOverhead*len(attrs) < largeSet {
		return attrs
	}
	return earliest(&s.xattrs, s.key, attrs)
}

// earliest returns the value that seen has for key, which is value if it had none.
func earliest[T any](seen *map[[sha256.Size]byte]T, key []byte, value T) T {
	digest := sha256.Sum256(key)
	if earlier, ok := (*seen)[digest]; ok {
		return earlier
	}
	if *seen == nil {
		*seen = make(map[[sha256.Size]byte]T)
	}
	(*seen)[digest] = value
	return value
}
