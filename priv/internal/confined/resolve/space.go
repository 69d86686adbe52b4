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
	// Fences hold the paths of options.
	Fences []*Fence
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

// walkFor returns the rules of a walk for use.
func (s *Space) walkFor(use Use) walk {
	w := walk{links: s.LinksFor(use)}
	if use >= ReadOption {
		w.fences = s.Fences
	}
	return w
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
	dir, name, err := from.walk(s.walkFor(use), p, false)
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
	dir, name, err := s.file(from, p, use, nil)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return s.open(dir, name, flags, mode)
}

// file returns where the file p is or would be, which must be inside each of within.
func (s *Space) file(from *Dir, p string, use Use, within []*Fence) (*Dir, string, error) {
	from, p, err := s.start(from, p, use)
	if err != nil {
		return nil, "", err
	}
	w := s.walkFor(use)
	w.within = within
	dir, name, err := from.walk(w, p, true)
	if err == nil {
		err = s.Confined(dir, use)
	}
	return dir, name, err
}

// kindOf returns the kind of name in d. A file that cannot be looked at counts as regular, and fails to open.
func (d *Dir) kindOf(name string) entry.Kind {
	var st unix.Stat_t
	if sys.Fstatat(d.FD, name, &st, unix.AT_SYMLINK_NOFOLLOW) != nil {
		return entry.Regular
	}
	return entry.KindOf(st.Mode)
}

// open keeps a peer from having a device opened, and a restricted one from making the monitor wait on a FIFO.
func (s *Space) open(dir *Dir, name string, flags int, mode uint32) (*os.File, error) {
	kind := dir.kindOf(name)
	if dir.Jail != nil {
		if kind != entry.Regular {
			return nil, Denied(unix.EINVAL, "it is not a regular file")
		}
		flags |= unix.O_NONBLOCK
	}
	if kind == entry.Device {
		if holders := holding(s.Fences, dir, name); len(holders) > 0 {
			return nil, holders[0].refusal
		}
	}
	return dir.Open(name, flags, mode)
}

// A RuleFile is a file of filter rules that has been read.
type RuleFile struct {
	Data []byte
	// Within are the fences that it lies in. What it names must lie in them too.
	Within []*Fence
}

// ReadRules reads up to limit bytes of the rule file p, which must be inside each of within.
// Where one of trees holds it, it must be a regular file.
func (s *Space) ReadRules(from *Dir, p string, flags int, within, trees []*Fence, limit int64) (RuleFile, error) {
	dir, name, err := s.file(from, p, ReadOption, within)
	if err != nil {
		return RuleFile{}, err
	}
	defer dir.Close()
	file := RuleFile{Within: holding(trees, dir, name)}
	if len(file.Within) > 0 {
		if kind := dir.kindOf(name); kind == entry.Directory {
			return file, unix.EISDIR
		} else if kind != entry.Regular {
			return file, file.Within[0].refusal
		}
		flags |= unix.O_NONBLOCK
	}
	f, err := s.open(dir, name, unix.O_RDONLY|flags, 0)
	if err != nil {
		return file, err
	}
	defer f.Close()
	file.Data, err = textfile.Read(f, limit)
	return file, err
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
