package checksum

import "golang.org/x/sys/cpu"

const (
	avx2 = plain + 1 + iota
	avx512
)

var vector = bestLevel()

func bestLevel() level {
	switch x := &cpu.X86; {
	case !x.HasAVX2:
		return plain
	// VBMI2 rules out the early processors that slow their clock for AVX-512.
	case x.HasAVX512F && x.HasAVX512BW && x.HasAVX512VBMI2:
		return avx512
	}
	return avx2
}

// Tables that the assembly reads.
//
//nolint:unused
var (
	weakWeights = [64]byte{
		64, 63, 62, 61, 60, 59, 58, 57, 56, 55, 54, 53, 52, 51, 50, 49, 48, 47, 46, 45, 44, 43, 42, 41, 40, 39, 38, 37, 36, 35, 34, 33,
		32, 31, 30, 29, 28, 27, 26, 25, 24, 23, 22, 21, 20, 19, 18, 17, 16, 15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1,
	}
	// Word indexes. The first three fetch the last word of the lower half of
	// each group of 8, 16 and 32; the others interleave two vectors.
	rollIndexes = [5][32]uint16{
		{3, 3, 3, 3, 3, 3, 3, 3, 11, 11, 11, 11, 11, 11, 11, 11, 19, 19, 19, 19, 19, 19, 19, 19, 27, 27, 27, 27, 27, 27, 27, 27},
		{7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 23, 23, 23, 23, 23, 23, 23, 23, 23, 23, 23, 23, 23, 23, 23, 23},
		{15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15, 15},
		{0, 32, 1, 33, 2, 34, 3, 35, 4, 36, 5, 37, 6, 38, 7, 39, 8, 40, 9, 41, 10, 42, 11, 43, 12, 44, 13, 45, 14, 46, 15, 47},
		{16, 48, 17, 49, 18, 50, 19, 51, 20, 52, 21, 53, 22, 54, 23, 55, 24, 56, 25, 57, 26, 58, 27, 59, 28, 60, 29, 61, 30, 62, 31, 63},
	}
)

// In all of these, count is a positive multiple of the step that the caller uses.

//go:noescape
func weakAVX2(p *byte, count int) uint32

//go:noescape
func rollAVX2(sums *uint32, out, in *byte, count int, sum, n uint32)

//go:noescape
func rollAVX512(sums *uint32, out, in *byte, count int, sum, n uint32)

//go:noescape
func markAVX2(marks *uint64, sums, words *uint32, count int, shift, multiplier uint32)

//go:noescape
func markAVX512(marks *uint64, sums, words *uint32, count int, shift, multiplier uint32)

func weakVector(p []byte) (sum uint32, done int) {
	if done = len(p) &^ 63; done == 0 || vector < avx2 {
		return 0, 0
	}
	return weakAVX2(&p[0], done), done
}

func rollVector(sums []uint32, sum uint32, out, in []byte, n int) (done int) {
	switch done = len(sums) &^ 31; {
	case done == 0 || vector < avx2:
		return 0
	case vector < avx512:
		rollAVX2(&sums[0], &out[0], &in[0], done, sum, uint32(n))
	default:
		rollAVX512(&sums[0], &out[0], &in[0], done, sum, uint32(n))
	}
	return done
}

func markVector(marks []uint64, sums []uint32, f *Filter) (done int) {
	switch done = len(sums) &^ 63; {
	case done == 0 || vector < avx2:
		return 0
	case vector < avx512:
		markAVX2(&marks[0], &sums[0], &f.words[0], done, f.shift, filterMultiplier)
	default:
		markAVX512(&marks[0], &sums[0], &f.words[0], done, f.shift, filterMultiplier)
	}
	return done
}
