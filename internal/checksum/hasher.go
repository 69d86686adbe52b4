package checksum

import (
	"crypto/md5"
	"crypto/sha1"
	"encoding/binary"
	"io"

	"github.com/cespare/xxhash/v2"
	"github.com/zeebo/xxh3"
)

type digest interface {
	io.Writer
	Reset()
	Sum(dst []byte) []byte
}

// A Hasher sums one whole file at a time.
type Hasher struct {
	algo   Algo
	prefix []byte
	digest digest
	x64    *xxhash.Digest
	x3     *xxh3.Hasher
}

// NewFile returns a Hasher for the sum that ends a token stream.
func (s Suite) NewFile() *Hasher {
	if s.Transfer == LegacyMD4 {
		return newHasher(s.Transfer, binary.LittleEndian.AppendUint32(nil, uint32(s.Seed)))
	}
	return newHasher(s.Transfer, nil)
}

// NewList returns a Hasher for the sums of the file list.
func (s Suite) NewList() *Hasher { return newHasher(s.List, nil) }

func newHasher(algo Algo, prefix []byte) *Hasher {
	h := &Hasher{algo: algo, prefix: prefix}
	switch algo {
	case LegacyMD4, MD4:
		h.digest = newMD4()
	case MD5:
		h.digest = md5.New()
	case SHA1:
		h.digest = sha1.New()
	case XXH64:
		h.x64 = xxhash.New()
		h.digest = h.x64
	case XXH3, XXH128:
		h.x3 = xxh3.New()
		h.digest = h.x3
	}
	h.Reset()
	return h
}

// Reset starts a new file.
func (h *Hasher) Reset() {
	if h.digest != nil {
		h.digest.Reset()
		if len(h.prefix) > 0 {
			h.Add(h.prefix)
		}
	}
}

// Add sums p.
func (h *Hasher) Add(p []byte) {
	if h.digest != nil {
		_, _ = h.digest.Write(p) // a digest never fails
	}
}

// Write is Add as an io.Writer. It never fails.
func (h *Hasher) Write(p []byte) (int, error) {
	h.Add(p)
	return len(p), nil
}

// Sum appends the sum so far to dst, in wire order.
func (h *Hasher) Sum(dst []byte) []byte {
	le := binary.LittleEndian
	switch {
	case h.digest == nil:
		return append(dst, 0)
	case h.algo == XXH64:
		return le.AppendUint64(dst, h.x64.Sum64())
	case h.algo == XXH3:
		return le.AppendUint64(dst, h.x3.Sum64())
	case h.algo == XXH128:
		v := h.x3.Sum128()
		return le.AppendUint64(le.AppendUint64(dst, v.Lo), v.Hi)
	}
	return h.digest.Sum(dst)
}
