package checksum

import "encoding/binary"

const maxLanes = 16

// A laneState holds the four state words of MD4 or MD5 for each lane.
type laneState [4][maxLanes]uint32

// Each of these hashes, in lane i, the given number of 64-byte blocks at
// base+offsets[i]. AVX2 has 8 lanes, and AVX-512 has 16.

//go:noescape
func md4AVX2(state *laneState, base *byte, offsets *[maxLanes]int, blocks int)

//go:noescape
func md5AVX2(state *laneState, base *byte, offsets *[maxLanes]int, blocks int)

//go:noescape
func md4AVX512(state *laneState, base *byte, offsets *[maxLanes]int, blocks int)

//go:noescape
func md5AVX512(state *laneState, base *byte, offsets *[maxLanes]int, blocks int)

// The constants of the rounds, which the assembly reads.
//
//nolint:unused
var (
	md4Constants = [2]uint32{0x5a827999, 0x6ed9eba1}
	md5Constants = [64]uint32{
		0xd76aa478, 0xe8c7b756, 0x242070db, 0xc1bdceee, 0xf57c0faf, 0x4787c62a, 0xa8304613, 0xfd469501,
		0x698098d8, 0x8b44f7af, 0xffff5bb1, 0x895cd7be, 0x6b901122, 0xfd987193, 0xa679438e, 0x49b40821,
		0xf61e2562, 0xc040b340, 0x265e5a51, 0xe9b6c7aa, 0xd62f105d, 0x02441453, 0xd8a1e681, 0xe7d3fbc8,
		0x21e1cde6, 0xc33707d6, 0xf4d50d87, 0x455a14ed, 0xa9e3e905, 0xfcefa3f8, 0x676f02d9, 0x8d2a4c8a,
		0xfffa3942, 0x8771f681, 0x6d9d6122, 0xfde5380c, 0xa4beea44, 0x4bdecfa9, 0xf6bb4b60, 0xbebfbc70,
		0x289b7ec6, 0xeaa127fa, 0xd4ef3085, 0x04881d05, 0xd9d4d039, 0xe6db99e5, 0x1fa27cf8, 0xc4ac5665,
		0xf4292244, 0x432aff97, 0xab9423a7, 0xfc93a039, 0x655b59c3, 0x8f0ccc92, 0xffeff47d, 0x85845dd1,
		0x6fa87e4f, 0xfe2ce6e0, 0xa3014314, 0x4e0811a1, 0xf7537e82, 0xbd3af235, 0x2ad7d2bb, 0xeb86d391,
	}
)

func laneCount(algo Algo) int {
	switch {
	case algo != LegacyMD4 && algo != MD4 && algo != MD5 || vector < avx2:
		return 1
	case vector < avx512:
		return 8
	}
	return 16
}

// sumLanes hashes up to Lanes consecutive blocks of n bytes side by side. Only
// the seed and the padding are staged; the rest is read where it lies.
func (b *BlockHasher) sumLanes(sums []BlockSum, p []byte, n int) {
	const slot = 2 * mdBlock
	var (
		state laneState
		stage [maxLanes * slot]byte
	)
	for word, v := range mdStart {
		for lane := range maxLanes {
			state[word][lane] = v
		}
	}
	algo, prefix, done := b.h.algo, b.h.prefix, 0
	length := uint64(len(prefix) + n + len(b.suffix))
	if len(prefix) > 0 && len(prefix)+n >= mdBlock {
		done = mdBlock - len(prefix)
		for i := range sums {
			copy(stage[i*slot:], prefix)
			copy(stage[i*slot+len(prefix):], p[i*n:][:done])
		}
		state.hash(algo, stage[:], slot, len(sums), 1)
		prefix = nil
	}
	if blocks := (n - done) / mdBlock; blocks > 0 {
		state.hash(algo, p[done:], n, len(sums), blocks)
		done += blocks * mdBlock
	}
	var tail []byte
	for i := range sums {
		tail = append(stage[i*slot:][:0], prefix...)
		tail = append(tail, p[i*n:][done:n]...)
		tail = mdPad(append(tail, b.suffix...), length)
	}
	state.hash(algo, stage[:], slot, len(sums), len(tail)/mdBlock)
	for i := range sums {
		sums[i] = BlockSum{}
		for word := range state {
			binary.LittleEndian.PutUint32(sums[i][4*word:], state[word][i])
		}
	}
}

// hash gives lane i the blocks at p[i*stride:]. Spare lanes repeat the first.
func (s *laneState) hash(algo Algo, p []byte, stride, lanes, blocks int) {
	var offsets [maxLanes]int
	for i := range lanes {
		offsets[i] = i * stride
	}
	_ = p[offsets[lanes-1]+blocks*mdBlock-1]
	switch {
	case algo == MD5 && vector >= avx512:
		md5AVX512(s, &p[0], &offsets, blocks)
	case algo == MD5:
		md5AVX2(s, &p[0], &offsets, blocks)
	case vector >= avx512:
		md4AVX512(s, &p[0], &offsets, blocks)
	default:
		md4AVX2(s, &p[0], &offsets, blocks)
	}
}
