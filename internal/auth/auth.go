// Package auth computes the challenges and responses of a daemon's password check.
package auth

import (
	"crypto/md5"
	"crypto/rand"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/subtle"
	"encoding/base64"
	"hash"
	"strings"

	"golang.org/x/crypto/md4" //nolint:staticcheck // old peers know no other
)

// A Digest is a hash for responses. A greater one is stronger.
type Digest uint8

// The digests. LegacyMD4 is for a peer below protocol 30 that lists none.
const (
	LegacyMD4 Digest = iota + 1
	MD4
	MD5
	SHA1
	SHA256
	SHA512
)

// Names lists the digests for a greeting. Releases of rsync differ on whose
// order counts, so this must stay the order that they all use.
const Names = "sha512 sha256 sha1 md5 md4"

var names = [...]string{LegacyMD4: "md4", MD4: "md4", MD5: "md5", SHA1: "sha1", SHA256: "sha256", SHA512: "sha512"}

// ByName finds a digest by its name, in any case. It never returns LegacyMD4.
func ByName(name string) (Digest, bool) {
	for d := MD4; d <= SHA512; d++ {
		if strings.EqualFold(name, names[d]) {
			return d, true
		}
	}
	return 0, false
}

// Valid reports whether d is one of the constants above.
func (d Digest) Valid() bool { return d >= LegacyMD4 && d <= SHA512 }

func (d Digest) String() string {
	if !d.Valid() {
		return "none"
	}
	return names[d]
}

// Choose returns the digest for a peer whose greeting listed the given names:
// the strongest that both know. It reports false if there is none.
func Choose(listed []string, protocol int) (Digest, bool) {
	switch {
	case len(listed) == 0 && protocol >= 30:
		return MD5, true
	case len(listed) == 0:
		return LegacyMD4, true
	}
	var best Digest
	for _, name := range listed {
		d, _ := ByName(name)
		best = max(best, d)
	}
	return best, best.Valid()
}

func (d Digest) hash() hash.Hash {
	switch d {
	case LegacyMD4, MD4:
		return md4.New()
	case MD5:
		return md5.New()
	case SHA1:
		return sha1.New()
	case SHA256:
		return sha256.New()
	}
	return sha512.New()
}

// Challenge returns a new random challenge.
func (d Digest) Challenge() string {
	random := make([]byte, d.hash().Size())
	_, _ = rand.Read(random) // it never fails
	return base64.RawStdEncoding.EncodeToString(random)
}

// Respond returns the response that proves knowledge of the password.
func (d Digest) Respond(password, challenge string) string {
	h := d.hash()
	if d == LegacyMD4 {
		h.Write(make([]byte, 4)) // a seed of zero
	}
	h.Write([]byte(password))
	h.Write([]byte(challenge))
	return base64.RawStdEncoding.EncodeToString(h.Sum(nil))
}

// Verify checks a response in constant time.
func (d Digest) Verify(password, challenge, response string) bool {
	return subtle.ConstantTimeCompare([]byte(d.Respond(password, challenge)), []byte(response)) == 1
}
