package child

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Self returns the path by which this program runs itself. With /proc, it holds even if the file has been replaced.
// Without, it is the path that the kernel was given. The first argument will not do: it may name any file.
func Self() string {
	const link = "/proc/self/exe"
	if _, err := os.Stat(link); err == nil {
		return link
	}
	const execFn = 31 // AT_EXECFN
	vector, _ := unix.Auxv()
	for _, pair := range vector {
		if pair[0] == execFn {
			return unix.BytePtrToString(*(**byte)(unsafe.Pointer(&pair[1])))
		}
	}
	return link
}
