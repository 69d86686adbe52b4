package checksum

// Weak returns the rolling sum of p: in the low half the sum of its bytes,
// taken as signed, and in the high half the sum of all prefix sums.
func Weak(p []byte) uint32 {
	sum, done := weakVector(p)
	return weakPlain(sum, p[done:])
}

// weakPlain extends the sum of some data by p.
func weakPlain(sum uint32, p []byte) uint32 {
	a, b := sum, sum>>16
	for ; len(p) >= 4; p = p[4:] {
		x0, x1, x2, x3 := uint32(int8(p[0])), uint32(int8(p[1])), uint32(int8(p[2])), uint32(int8(p[3]))
		b += 4*(a+x0) + 3*x1 + 2*x2 + x3
		a += x0 + x1 + x2 + x3
	}
	for _, x := range p {
		a += uint32(int8(x))
		b += a
	}
	return a&0xffff | b<<16
}

// Roll slides a window of n bytes by one: out leaves it and in enters it.
func Roll(sum uint32, n int, out, in byte) uint32 {
	x := uint32(int8(out))
	a := sum - x + uint32(int8(in))
	b := sum>>16 - uint32(n)*x + a
	return a&0xffff | b<<16
}

// RollEach sets sums[i] to the weak sum of the n bytes at p[i+1:], given the
// sum of p[:n].
func RollEach(sums []uint32, sum uint32, p []byte, n int) {
	out, in := p[:len(sums)], p[n:n+len(sums)]
	done := rollVector(sums, sum, out, in, n)
	if done > 0 {
		sum = sums[done-1]
	}
	rollPlain(sums[done:], sum, out[done:], in[done:], n)
}

func rollPlain(sums []uint32, sum uint32, out, in []byte, n int) {
	a, b := sum, sum>>16
	out, in = out[:len(sums)], in[:len(sums)]
	for i := range sums {
		x := uint32(int8(out[i]))
		a += uint32(int8(in[i])) - x
		b += a - uint32(n)*x
		sums[i] = a&0xffff | b<<16
	}
}
