//go:build !amd64

package checksum

import "golang.org/x/crypto/md4" //nolint:staticcheck // the protocol prescribes it

func newMD4() digest { return md4.New() }

func laneCount(Algo) int { return 1 }

func (b *BlockHasher) sumLanes(sums []BlockSum, p []byte, n int) {
	for i := range sums {
		sums[i] = b.Sum(p[i*n:][:n])
	}
}
