//go:build !amd64 && !arm64

package checksum

var vector = plain

func weakVector([]byte) (sum uint32, done int)                    { return 0, 0 }
func rollVector([]uint32, uint32, []byte, []byte, int) (done int) { return 0 }
func markVector([]uint64, []uint32, *Filter) (done int)           { return 0 }
