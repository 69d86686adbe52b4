package entry

import (
	"cmp"
	"strings"
)

// MaxPath is the longest transfer name or symlink target, in bytes.
const MaxPath = 4095

// ValidName reports whether name is one component that cannot climb.
func ValidName(name string) bool {
	if name == "" || name == "." || name == ".." {
		return false
	}
	for i := range len(name) {
		if name[i] == '/' || name[i] == 0 {
			return false
		}
	}
	return true
}

// ValidPath reports whether path is empty, for the root, or valid names joined by slashes.
func ValidPath(path string) bool {
	if path == "" {
		return true
	}
	for name := range strings.SplitSeq(path, "/") {
		if !ValidName(name) {
			return false
		}
	}
	return true
}

// Join appends name to the path of its directory. The root's path is empty.
func Join(dir, name string) string {
	switch {
	case dir == "":
		return name
	case name == "":
		return dir
	}
	return dir + "/" + name
}

// Split is the inverse of Join.
func Split(path string) (dir, name string) {
	i := strings.LastIndexByte(path, '/')
	if i < 0 {
		return "", path
	}
	return path[:i], path[i+1:]
}

// Compare orders the entries of one directory as rsync does: other kinds before
// directories, and directories as if their names ended in a slash.
func Compare(a, b *Entry) int { return CompareNames(a.Name, a.IsDir(), b.Name, b.IsDir()) }

// CompareNames is Compare for bare names.
func CompareNames(a string, aDir bool, b string, bDir bool) int {
	switch {
	case !aDir && !bDir:
		return strings.Compare(a, b)
	case !aDir:
		return -1
	case !bDir:
		return 1
	}
	n := min(len(a), len(b))
	if c := strings.Compare(a[:n], b[:n]); c != 0 || len(a) == len(b) {
		return c
	}
	if len(a) < len(b) {
		return cmp.Compare('/', b[n])
	}
	return cmp.Compare(a[n], '/')
}

// UnsafeTarget reports whether a symlink in the transfer's directory dir may
// point outside the transfer. It judges by the text alone, so it accepts ".."
// only as a prefix, where no other symlink can change what it means.
func UnsafeTarget(target, dir string) bool {
	if target == "" || target[0] == '/' {
		return true
	}
	depth := 0
	if dir != "" {
		depth = 1 + strings.Count(dir, "/")
	}
	prefix := true
	for name := range strings.SplitSeq(target, "/") {
		switch name {
		case "", ".":
		case "..":
			if depth--; depth < 0 || !prefix {
				return true
			}
		default:
			prefix = false
		}
	}
	return false
}

// TempSuffix is how many random characters end a temporary name.
const TempSuffix = 6

// A TempForm is how many bytes of a file's name its temporary name may repeat.
type TempForm int

const (
	// LongTemp fits the usual limit of 255 bytes.
	LongTemp TempForm = 255 - 1 - TempSuffix
	// ShortTemp is for where that does not fit, as on eCryptfs and encfs.
	ShortTemp TempForm = 5
)

// Prefix returns what a temporary name for name starts with. It has rsync's
// form, which people's clean-up scripts and filter rules know.
func (form TempForm) Prefix(name string, hidden bool) string {
	if hidden {
		name = "." + strings.TrimPrefix(name, ".")
	}
	n := min(len(name), int(form))
	for n < len(name) && n > 1 && name[n]&0xC0 == 0x80 {
		n-- // some filesystems refuse half a UTF-8 character
	}
	return name[:n] + "."
}
