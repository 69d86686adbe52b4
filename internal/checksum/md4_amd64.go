package checksum

import "encoding/binary"

const mdBlock = 64

// mdStart is the first state of both MD4 and MD5.
var mdStart = [4]uint32{0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476}

// mdPad completes the last blocks of an MD4 or MD5 message of the given length.
func mdPad(tail []byte, length uint64) []byte {
	var zeros [mdBlock]byte
	tail = append(tail, 0x80)
	tail = append(tail, zeros[:(-len(tail)-8)&(mdBlock-1)]...)
	return binary.LittleEndian.AppendUint64(tail, length*8)
}

// md4Digest stands in for x/crypto/md4, at over twice its speed. Below protocol
// 30 the whole-file sum, which cannot be split, sets the pace of a transfer.
type md4Digest struct {
	state  [4]uint32
	buf    [mdBlock]byte
	length uint64
}

// md4Blocks hashes the whole blocks of p.
//
//go:noescape
func md4Blocks(state *[4]uint32, p []byte)

func newMD4() digest { return &md4Digest{state: mdStart} }

func (d *md4Digest) Reset() { d.state, d.length = mdStart, 0 }

func (d *md4Digest) Write(p []byte) (int, error) {
	n, held := len(p), int(d.length%mdBlock)
	d.length += uint64(n)
	if held > 0 {
		p = p[copy(d.buf[held:], p):]
		if held+n < mdBlock {
			return n, nil
		}
		md4Blocks(&d.state, d.buf[:])
	}
	md4Blocks(&d.state, p)
	copy(d.buf[:], p[len(p)&^(mdBlock-1):])
	return n, nil
}

func (d *md4Digest) Sum(dst []byte) []byte {
	var tail [2 * mdBlock]byte
	state := d.state
	md4Blocks(&state, mdPad(append(tail[:0], d.buf[:d.length%mdBlock]...), d.length))
	for _, word := range state {
		dst = binary.LittleEndian.AppendUint32(dst, word)
	}
	return dst
}
