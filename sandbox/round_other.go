//go:build !cgo && !amd64

package sandbox

func runInOneRound([]call) (done bool, err error) { return false, nil }
