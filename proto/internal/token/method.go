// Package token encodes and decodes the wire form of one file's delta: literal
// data and references to basis blocks, plain or compressed.
// The decoder trusts nothing but the checked head that it is given.
package token

import "strings"

// A Method is a form of the token stream.
type Method uint8

// The forms, by their negotiated names; Plain is "none".
const (
	Plain Method = iota
	Zlib         // deflate, with copied blocks in the history
	Zlibx        // deflate of the literal data alone
	Zstd
	LZ4
)

var names = [...]string{Plain: "none", Zlib: "zlib", Zlibx: "zlibx", Zstd: "zstd", LZ4: "lz4"}

// ByName finds a method by its name, in any case.
func ByName(name string) (Method, bool) {
	for m, known := range names {
		if strings.EqualFold(name, known) {
			return Method(m), true
		}
	}
	return Plain, false
}

func (m Method) String() string {
	if int(m) >= len(names) {
		return "unknown"
	}
	return names[m]
}

// Level returns the level to use for the value of --compress-level, if set, and
// the method that results: level 0 turns zlib and zlibx off, on both sides.
func (m Method) Level(given int, set bool) (level int, effective Method) {
	switch m {
	case Zlib, Zlibx:
		switch {
		case !set || given == -1:
			return 6, m
		case given == 0:
			return 0, Plain
		}
		return min(max(given, 1), 9), m
	case Zstd:
		if !set || given == 0 {
			return 3, m
		}
		return min(max(given, -131072), 22), m
	}
	return 0, m
}

// A Config is the compression choice of one session.
type Config struct {
	Method Method
	// Level is the result of [Method.Level]. With Zlib or Zlibx, 0 keeps the
	// format but stores the data, as "dont compress = *" asks.
	Level      int
	Threads    int  // zstd only: how many compress a large file, or 0 for the default
	OldHistory bool // zlib below protocol 31
}

// First bytes of the items of a compressed stream. The last three carry a
// number in their low six bits.
const (
	flagEnd      = 0x00
	flagBlock    = 0x20 // int32 block
	flagRun      = 0x21 // int32 block, uint16 further blocks
	flagChunk    = 0x40 // high bits of the length; a low byte and the data follow
	flagRelative = 0x80 // distance from the last block copied
	flagRelRun   = 0xc0 // the same, then uint16 further blocks
	flagKind     = 0xc0
	flagNumber   = 0x3f
)

const (
	maxPlainLiteral = 32 << 10 // older receivers take no more
	maxChunk        = 16383
	maxFurther      = 65535
)
