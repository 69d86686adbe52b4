// Package checksum computes rsync's sums: the weak rolling sum, the strong sums
// of blocks and whole files, and the signature of a basis file.
// It trusts a [Head] only after [Head.Check].
package checksum

import (
	"encoding/hex"
	"slices"
	"strings"
)

// An Algo is a strong checksum algorithm.
type Algo uint8

// LegacyMD4 is the default below protocol 30; unlike a named MD4 it puts the
// seed in front of a whole file.
const (
	None Algo = iota
	LegacyMD4
	MD4
	MD5
	SHA1
	XXH64
	XXH3
	XXH128
)

// MaxSize is the length of the longest sum.
const MaxSize = 20

var algos = [...]struct {
	name string
	size int
}{
	None:      {"none", 1},
	LegacyMD4: {"md4", 16},
	MD4:       {"md4", 16},
	MD5:       {"md5", 16},
	SHA1:      {"sha1", 20},
	XXH64:     {"xxh64", 8},
	XXH3:      {"xxh3", 8},
	XXH128:    {"xxh128", 16},
}

// Valid reports whether a is one of the constants above.
func (a Algo) Valid() bool { return int(a) < len(algos) }

// Size returns the length of a full sum on the wire.
func (a Algo) Size() int {
	if !a.Valid() {
		return 0
	}
	return algos[a].size
}

func (a Algo) String() string {
	if !a.Valid() {
		return "unknown"
	}
	return algos[a].name
}

// ByName finds an algorithm by the name used in options and negotiation, in
// any case. It never returns LegacyMD4, which has no name of its own.
func ByName(name string) (Algo, bool) {
	if strings.EqualFold(name, "xxhash") {
		return XXH64, true
	}
	for a := range Algo(len(algos)) {
		if a != LegacyMD4 && strings.EqualFold(name, algos[a].name) {
			return a, true
		}
	}
	return None, false
}

// Display words a sum in wire order for the %C log escape. A missing sum, or
// one that no other tool could reproduce, is shown as spaces.
func (a Algo) Display(sum []byte) string {
	if a == None || a == LegacyMD4 || len(sum) < a.Size() {
		return strings.Repeat(" ", 2*a.Size())
	}
	sum = sum[:a.Size()]
	if a == XXH64 || a == XXH3 || a == XXH128 {
		sum = slices.Clone(sum)
		slices.Reverse(sum)
	}
	return hex.EncodeToString(sum)
}

// A Suite is the checksum choice of one session.
type Suite struct {
	Transfer  Algo // block sums and whole-file sums
	List      Algo // sums in the file list, under --checksum
	Seed      int32
	SeedFirst bool // md5 block sums put the seed before the data
}
