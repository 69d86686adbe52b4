//go:build !amd64

package probe

// A 64-bit process can switch to another system-call ABI only on amd64.
func otherABIAttempts() []Attempt { return nil }
