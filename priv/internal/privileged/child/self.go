package child

import (
	"os"
	"path/filepath"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Self returns the path by which this program runs itself. With /proc, it holds even if the file has been replaced.
// Without, it is the path that the kernel was given. The first argument will not do: it may name any file.
var Self = sync.OnceValue(func() string {
	const link = "/proc/self/exe"
	if _, err := os.Stat(link); err == nil {
		return link
	}
	const execFn = 31 // AT_EXECFN
	vector, _ := unix.Auxv()
	for _, pair := range vector {
		if pair[0] == execFn {
			// Without /proc, the working directory moves into the trees for some calls.
			if path, err := resolvedNow(unix.BytePtrToString(*(**byte)(unsafe.Pointer(&pair[1])))); err == nil {
				return path
			}
		}
	}
	return link
})

// resolvedNow is filepath.Abs without its cleaning, which would misread ".." after a symlink.
func resolvedNow(path string) (string, error) {
	if filepath.IsAbs(path) {
		return path, nil
	}
	dir, err := unix.Getwd()
	return dir + "/" + path, err
}
