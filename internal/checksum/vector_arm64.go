package checksum

// Every arm64 processor has NEON.
const neon = plain + 1

var vector = neon

// weakNEON treats p as rows of 32 bytes. It returns the sum of each column,
// then for each column the sum of its prefix sums.
//
//go:noescape
func weakNEON(columns *[2][32]uint16, p *byte, count int)

//go:noescape
func rollNEON(sums *uint32, out, in *byte, count int, sum, n uint32)

func weakVector(p []byte) (sum uint32, done int) {
	if done = len(p) &^ 31; done == 0 || vector < neon {
		return 0, 0
	}
	var columns [2][32]uint16
	weakNEON(&columns, &p[0], done)
	var a, b uint16
	for i, column := range columns[0] {
		a += column
		b += 32*columns[1][i] - uint16(i)*column
	}
	return uint32(a) | uint32(b)<<16, done
}

func rollVector(sums []uint32, sum uint32, out, in []byte, n int) (done int) {
	if done = len(sums) &^ 7; done == 0 || vector < neon {
		return 0
	}
	rollNEON(&sums[0], &out[0], &in[0], done, sum, uint32(n))
	return done
}

// markVector leaves all to plain Go: NEON cannot gather.
func markVector([]uint64, []uint32, *Filter) (done int) { return 0 }
