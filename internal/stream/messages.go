// Package stream is the typed, bounded conversation between a source and a
// destination. Each is a filesystem child, or a protocol child that stands in
// for the one at the far end. Neither trusts the other: a [Reader] checks the
// form of every message, and its caller checks that the message was due.
//
// The source lists the transfer one directory at a time, depth first, without
// being asked. The destination walks those segments in order, requests what it
// needs, and releases each segment once all in it is settled:
//
//	source                                destination
//	IDName, Segment ... ListEnd     ->
//	                                <-    Request, Sums ...
//	Content, or Begin ... End       ->
//	                                <-    Stored, Deleted, Release ...
//	                                <-    Walked, Asked, Finished
//	Done                            ->
//
// A destination reads replies without ever waiting for its own writes, so a
// source may block on writing at any time. A side that fails tells the monitor
// why and closes the stream.
package stream

import (
	"gorsync/internal/checksum"
	"gorsync/internal/entry"
	"gorsync/internal/report"
)

// Limits on what the stream carries.
const (
	// MaxInline is the most data in one Content or Sums message.
	MaxInline = 128 << 10
	// MaxText is the longest text in a Note; a longer one is cut.
	MaxText = 32 << 10
	// MaxXattr is the longest attribute value, which is Linux's limit too.
	MaxXattr = 64 << 10
	// MaxXattrs is the most attributes of one entry, and MaxACEs the most named entries of one ACL.
	MaxXattrs, MaxACEs = 8192, 8192
	// MaxEntries is the most entries in one segment.
	MaxEntries = 50_000_000
)

// A Message is a pointer to one of this package's message types, or a [Mark].
type Message any

// A Ref names an entry by its segment's number, from 0, and its position there.
type Ref struct {
	Seg uint32
	Pos int32
}

// Self is the position of a segment's own directory. Requests always name a
// directory this way, never by its position in its parent.
const Self = -1

// A Segment lists one directory. The first lists the top of the transfer. Every
// directory entry then gets exactly one segment, even an empty one.
type Segment struct {
	// Parent is where the directory was listed. The first segment has none.
	Parent Ref
	// Dir is the directory itself. A source sets it only in the first segment,
	// and only if "." is part of the transfer; the Reader fills in the others.
	Dir *entry.Entry
	// Entries is in entry.Compare order, without duplicates.
	Entries []entry.Entry
	// Trouble is what the source has met so far.
	Trouble entry.Trouble

	// The Reader derives the rest.
	Seq    uint32
	Path   string // of the directory; empty for the first segment
	Rooted bool   // the top-level directory above it is entry.Rooted
	Before int64  // entries in earlier segments, "." included
	Walked int64  // entries that a depth-first walk meets before Entries, this directory included
}

// Entry returns the entry at pos and its transfer name, or nil if there is none.
func (s *Segment) Entry(pos int32) (*entry.Entry, string) {
	switch {
	case pos == Self && s.Path == "":
		return s.Dir, "."
	case pos == Self:
		return s.Dir, s.Path
	case pos < 0 || int(pos) >= len(s.Entries):
		return nil, ""
	}
	return &s.Entries[pos], entry.Join(s.Path, s.Entries[pos].Name)
}

// An IDName gives the source's name for a user or group, before the first
// segment that uses the id. An id without a name gets no message.
type IDName struct {
	Group bool
	ID    uint32
	Name  string
}

// Troubled adds to the source's trouble between segments.
type Troubled struct{ Trouble entry.Trouble }

// A Request tells the source of a change. With entry.IsTransfer it asks for the
// content too, and outside a dry run gets exactly one answer: Content, Begin or
// NotSent. A request that only wants attribute values is answered by a Value for
// each and then ValuesEnd. No other request is answered.
//
// A filesystem child as source is sent nothing but transfers, without signatures.
type Request struct {
	Ref
	Change entry.Change
	Basis  entry.Basis // counts with entry.HasBasis
	Extra  string      // counts with entry.HasExtra
	// Want lists the withheld attribute values that are needed, as rising positions in the entry's Xattrs.
	Want []int32
	// Head describes the basis. Unless Bare is set, Sums messages with Head.Count records follow.
	Head checksum.Head
	Bare bool // an append, or a batch replay
	Redo bool // the first try failed verification
	// FD reads the basis, or is negative. It is sent only where the compression
	// method needs the basis. The writer closes it, and the reader owns its copy.
	FD int
}

// Sums holds whole block records, in rsync's layout, for the latest Request.
type Sums struct{ Records []byte }

// Content is a filesystem child's answer: a small file's bytes, or a descriptor
// to read a large one from. The writer closes it, and the reader owns its copy.
type Content struct {
	Ref
	Size int64 // when it was opened
	FD   int   // negative when Data is the file
	Data []byte
}

// A Value is an attribute value that was wanted. For a transfer, values come
// just before its Begin. One that cannot be had is left out.
type Value struct {
	Ref
	Index int32
	Data  []byte
}

// ValuesEnd completes the answer to a request that was not a transfer.
type ValuesEnd struct{ Ref }

// Begin opens a protocol child's answer. Literal and Copy messages follow, then End.
type Begin struct {
	Ref
	Head checksum.Head // the request's, or the one that a batch recorded
}

// Literal is new data.
type Literal struct{ Data []byte }

// Copy is a run of the basis's blocks.
type Copy struct{ Block, Count int32 }

// End closes the answer that Begin opened.
type End struct {
	Sum   []byte // of the whole file
	Bytes int64  // that the answer took on the wire
}

// NotSent answers a request that the source cannot serve. The source reports why.
type NotSent struct{ Ref }

// Stored tells the source that an entry is in place, for --remove-source-files.
type Stored struct {
	Ref
	// Dev and Ino identify the destination's file if it was there already, so that
	// a local copy onto itself removes nothing. They are 0 otherwise.
	Dev, Ino uint64
}

// Deleted tells a server's protocol child of a deletion, for its client to print.
type Deleted struct {
	Path string
	Dir  bool
}

// Names holds part of a --files-from list for the source. NamesEnd ends the list.
type Names struct{ Names []string }

// A Note is a line of output on its way to the user. It goes in either direction.
type Note struct {
	Kind report.Kind
	Text string
}

// Finished is the destination's last message: all its work is done.
type Finished struct {
	Deleted [5]int64 // by entry.Kind
}

// A Mark is a message with no fields.
type Mark uint8

const (
	// ListEnd follows the last segment.
	ListEnd Mark = iota
	// Done is the source's answer to Finished, and its last message.
	Done
	// NamesEnd follows the last Names.
	NamesEnd
	// Release retires the oldest segment: no later message names it. The newest
	// one is released only after ListEnd. Every segment is released before
	// Finished, but Release says nothing of the order of Walked and Asked.
	Release
	// Walked says that the destination has been through the whole list. Without
	// incremental recursion no Request with Redo comes before it.
	Walked
	// Asked follows Walked, and says that no more transfers will be requested.
	// It waits for the answers to first tries, but not for those to redos.
	Asked
	// RoundEnd is for a server's protocol child: later notes must not pass the requests so far.
	RoundEnd
)
