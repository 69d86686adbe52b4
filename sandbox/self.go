package sandbox

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	ll "github.com/landlock-lsm/go-landlock/landlock/syscall"
	"golang.org/x/sys/unix"
)

// UnveilSelf lets the process run its own program, which is at path, and no other.
// For a program that is not static, that takes the libraries that it has loaded too.
// A cgo build also gets the right to list /proc, where it finds its threads.
func (r *Ruleset) UnveilSelf(path string) error {
	const run = ll.AccessFSExecute | ll.AccessFSReadFile
	if err := r.allowPath(path, run); err != nil {
		return err
	}
	needed := map[string]uint64{}
	if threadsInProc {
		needed["/proc"] = ll.AccessFSReadDir
	}
	libraries, err := loadedLibraries()
	if err != nil {
		return err
	}
	for _, library := range libraries {
		needed[library], needed["/etc/ld.so.cache"] = run, ll.AccessFSReadFile
	}
	for path, access := range needed {
		if err := r.allowPath(path, access); err != nil && !errors.Is(err, unix.ENOENT) {
			return err
		}
	}
	return nil
}

func (r *Ruleset) allowPath(path string, access uint64) error {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err == nil {
		err = errors.Join(r.allow(fd, access), unix.Close(fd))
	}
	if err != nil {
		return fmt.Errorf("unveiling %s: %w", path, err)
	}
	return nil
}

// loadedLibraries returns the files that the process has code from, if a loader started it.
func loadedLibraries() (paths []string, _ error) {
	const loaderBase = 7 // AT_BASE
	vector, _ := unix.Auxv()
	if !slices.ContainsFunc(vector, func(pair [2]uintptr) bool { return pair[0] == loaderBase && pair[1] != 0 }) {
		return nil, nil
	}
	table, err := os.ReadFile("/proc/self/maps")
	if err != nil {
		return nil, fmt.Errorf("finding the program's libraries: %w", err)
	}
	for line := range strings.Lines(string(table)) {
		if head, path, found := strings.Cut(strings.TrimSuffix(line, "\n"), " /"); found && strings.Contains(head, "xp ") {
			paths = append(paths, "/"+strings.TrimSuffix(path, " (deleted)"))
		}
	}
	return paths, nil
}
