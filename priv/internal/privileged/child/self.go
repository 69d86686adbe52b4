package child

import (
	"os"
	"path/filepath"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

const selfLink = "/proc/self/exe"

// Self returns the path by which this program runs itself. With /proc, it holds even if the file has been replaced.
// Without, it is the path that the kernel was given. The first argument will not do: it may name any file.
var Self = sync.OnceValue(func() string {
	if _, err := os.Stat(selfLink); err == nil {
		return selfLink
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
	return selfLink
})

// resolvedNow is filepath.Abs without its cleaning, which would misread ".." after a symlink.
func resolvedNow(path string) (string, error) {
	if filepath.IsAbs(path) {
		return path, nil
	}
	dir, err := unix.Getwd()
	return dir + "/" + path, err
}

// RunnableBy reports whether a process of that user can start this program with no capability to help it.
func RunnableBy(uid uint32) bool {
	var st unix.Stat_t
	if Self() != selfLink && int(uid) != unix.Geteuid() || unix.Stat(Self(), &st) != nil {
		return false // the user may have no way to the file
	}
	if st.Uid == uid {
		return st.Mode&unix.S_IXUSR != 0
	}
	const groupAndOthers = unix.S_IXGRP | unix.S_IXOTH
	return st.Mode&groupAndOthers == groupAndOthers
}
