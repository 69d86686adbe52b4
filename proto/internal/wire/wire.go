// Package wire holds the lowest layers of rsync's protocol: the connection, the
// frames that multiplex it, and the encodings of numbers, strings and indexes.
// It trusts nothing that it reads, and allocates nothing by a size that it reads.
package wire

import "bytes"

// A Tag says what a frame holds.
type Tag uint8

// The tags that may travel between two ends.
const (
	TagData          Tag = 0
	TagTransferError Tag = 1
	TagInfo          Tag = 2
	TagError         Tag = 3
	TagWarning       Tag = 4
	TagTrouble       Tag = 22
	TagTimeout       Tag = 33
	TagNoop          Tag = 42
	TagExit          Tag = 86
	TagStored        Tag = 100
	TagDeleted       Tag = 101
	TagNotSent       Tag = 102
)

// Indexes that name no entry.
const (
	IndexDone    = -1
	IndexListEnd = -2
	IndexDeleted = -3
	// IndexSegment, less a directory's number, announces that directory's segment.
	IndexSegment = -101
)

// MaxMessage is the longest payload of a frame that is not data.
const MaxMessage = 5119

// TrimNULs drops the end mark that a peer written in C may count as part of a string.
func TrimNULs(text []byte) []byte { return bytes.TrimRight(text, "\x00") }

const (
	tagBase    = 7
	headerSize = 4
	bufferSize = 256 << 10
)

// indexMemory is what one direction remembers in order to code indexes as differences.
type indexMemory struct{ positive, negative int32 }

var firstMemory = indexMemory{positive: -1, negative: 1}

func appendHeader(b []byte, tag Tag, size int) []byte {
	return append(b, byte(size), byte(size>>8), byte(size>>16), byte(tag+tagBase))
}
