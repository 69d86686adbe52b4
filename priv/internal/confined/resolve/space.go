package resolve

import (
	"errors"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/filter"
	"gorsync/internal/ipc"
	"gorsync/internal/sys"
	"gorsync/internal/textfile"
)

// A Space says what the paths of a command line mean.
type Space struct {
	Cwd *Dir
	// Links are those followed on the way to the destination or an option's path.
	Links Links
	// Confine, if set, is the directory that an option's path must end in.
	Confine string
	// Start, if set, gives the directory that p is walked from, which stays the
	// caller's, and the rest of p. It is how a restricted peer's paths get their jail.
	Start func(from *Dir, p string, write bool) (*Dir, string, error)
}

// A Use is what a path is for.
type Use uint8

// The uses. Sources are the operator's to choose freely; the others can be
// redirected by whoever may write a directory on the way.
const (
	Source Use = iota
	Destination
	ReadOption
	WriteOption
)

// LinksFor returns the symlinks that are followed for use.
func (s *Space) LinksFor(use Use) Links {
	if use == Source {
		return AnyLinks
	}
	return s.Links
}

func (s *Space) start(from *Dir, p string, use Use) (*Dir, string, error) {
	if from == nil {
		from = s.Cwd
	}
	if s.Start == nil {
		return from, p, nil
	}
	return s.Start(from, p, use == Destination || use == WriteOption)
}

// Confined closes dir and refuses it, if it lies outside --confine-root.
func (s *Space) Confined(dir *Dir, use Use) error {
	if _, inside := Below(s.Confine, dir.Path); s.Confine == "" || use < ReadOption || inside {
		return nil
	}
	dir.Close()
	return Denied(unix.ELOOP, "the path ends outside --confine-root=%s", s.Confine)
}

// Dir opens the directory p. A relative p starts at from, or at Cwd if that is nil.
func (s *Space) Dir(from *Dir, p string, use Use) (*Dir, error) {
	dir, _, err := s.Parent(from, entry.Join(p, "."), use)
	return dir, err
}

// Parent is [Dir.Parent] for a command line's path. It does not follow the last component.
func (s *Space) Parent(from *Dir, p string, use Use) (*Dir, string, error) {
	from, p, err := s.start(from, p, use)
	if err != nil {
		return nil, "", err
	}
	dir, name, err := from.Parent(p, s.LinksFor(use), false)
	if err == nil && use != Source && name == "." && dir.Passage() {
		defer dir.Close()
		return nil, "", dir.Outside()
	}
	if err == nil {
		err = s.Confined(dir, use)
	}
	if err != nil {
		return nil, "", err
	}
	return dir, name, nil
}

// MkdirAll opens the directory p, making what is missing. It returns how many
// directories it made at the end of p; in a dry run it makes none, and returns no Dir unless that is 0.
func (s *Space) MkdirAll(from *Dir, p string, use Use, dry bool) (*Dir, int, error) {
	dir, err := s.Dir(from, p, use)
	above, name := path.Split(strings.TrimRight(p, "/"))
	if !errors.Is(err, unix.ENOENT) || name == "" {
		return dir, 0, err
	}
	parent, made, err := s.MkdirAll(from, above, use, dry)
	if err != nil || dry {
		parent.Close()
		return nil, made + 1, err
	}
	defer parent.Close()
	switch err := sys.Mkdirat(parent.FD, name, 0o777); {
	case err == nil:
		dir, err = parent.Dir(name, NoLinks)
		return dir, made + 1, err
	case !errors.Is(err, unix.EEXIST):
		return nil, made, err
	case name != ".":
		made = 0 // it is "..", or someone else has put it there, so it may lead to an old directory
	}
	dir, err = s.Dir(from, p, use)
	return dir, made, err
}

// Open opens the file that an option names.
func (s *Space) Open(from *Dir, p string, flags int, mode uint32) (*os.File, error) {
	use := ReadOption
	if flags&unix.O_ACCMODE != unix.O_RDONLY {
		use = WriteOption
	}
	from, p, err := s.start(from, p, use)
	if err != nil {
		return nil, err
	}
	dir, name, err := from.Parent(p, s.Links, true)
	if err == nil {
		err = s.Confined(dir, use)
	}
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	if dir.Jail != nil {
		// A peer must not make the monitor wait on a FIFO, or open a device.
		var st unix.Stat_t
		if sys.Fstatat(dir.FD, name, &st, unix.AT_SYMLINK_NOFOLLOW) == nil && st.Mode&unix.S_IFMT != unix.S_IFREG {
			return nil, Denied(unix.EINVAL, "it is not a regular file")
		}
		flags |= unix.O_NONBLOCK
	}
	return dir.Open(name, flags, mode)
}

// MaxList bounds a list, filter or config file.
const MaxList = 1 << 30

// maxPeerList bounds one that a restricted peer names.
const maxPeerList = 64 << 20

// ReadFile returns the content of the file that an option names. "-" is standard input.
func (s *Space) ReadFile(p string) ([]byte, error) {
	if p == "-" && s.Start == nil {
		return textfile.Read(os.Stdin, MaxList)
	}
	f, err := s.Open(nil, p, unix.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if s.Start != nil {
		return textfile.Read(f, maxPeerList)
	}
	return textfile.Read(f, MaxList)
}

// Limits on expanding wildcards, which a peer may have written.
const (
	maxMatches = 1 << 20
	maxLooks   = 16 << 20
	// MaxGlobBytes bounds the text of the paths.
	MaxGlobBytes = 128 << 20
)

var errTooMany error = &control.DeniedError{Errno: unix.E2BIG, Rule: "the wildcards match too many files"}

// Glob expands pattern as a shell would; with dots, wildcards match a leading
// dot too. Hidden may rule out a match. A pattern that matches nothing is returned as literal says.
func (s *Space) Glob(pattern string, dots bool, hidden func(p string, isDir bool) bool, literal func(string) string) ([]string, error) {
	if !filter.HasWildcard(pattern) {
		return []string{literal(pattern)}, nil
	}
	found, looks := []string{""}, 0
	parts := strings.Split(pattern, "/")
	for i, part := range parts {
		slash := "/"
		if i == len(parts)-1 {
			slash = ""
		}
		var next []string
		size := 0
		for _, prefix := range found {
			if !filter.HasWildcard(part) {
				next = append(next, prefix+literal(part)+slash)
				if size += len(prefix) + len(part); size > MaxGlobBytes {
					return nil, errTooMany
				}
				continue
			}
			for _, e := range s.list(prefix) {
				name := e.Name()
				if (dots || name[0] != '.' || part[0] == '.') && filter.Match(part, name) && (hidden == nil || !hidden(prefix+name, e.IsDir())) {
					next = append(next, prefix+name+slash)
					size += len(prefix) + len(name)
				}
				if looks++; looks > maxLooks || len(next) > maxMatches || size > MaxGlobBytes {
					return nil, errTooMany
				}
			}
		}
		found = next
	}
	found = slices.DeleteFunc(found, func(p string) bool { return !s.exists(p) })
	if slices.Sort(found); len(found) == 0 {
		return []string{literal(pattern)}, nil
	}
	return found, nil
}

func (s *Space) list(p string) []os.DirEntry {
	dir, err := s.Dir(nil, p, Source)
	if err != nil {
		return nil
	}
	defer dir.Close()
	if dir.Passage() {
		return nil
	}
	f, err := dir.Open(".", unix.O_DIRECTORY, 0)
	if err != nil {
		return nil
	}
	defer f.Close()
	entries, _ := f.ReadDir(-1) // as in a shell, what cannot be read matches nothing
	return entries
}

func (s *Space) exists(p string) bool {
	dir, name, err := s.Parent(nil, p, Source)
	if err != nil {
		return false
	}
	defer dir.Close()
	fd, err := sys.Openat(dir.FD, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	ipc.CloseAll(fd)
	return err == nil
}
