package probe

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"
)

// The names in a scratch directory.
const (
	grantName   = "grant"
	outsideName = "outside"
	keptName    = "kept"    // a file in the grant
	deviceName  = "null"    // a device in the grant, where one can be made
	secretName  = "secret"  // a file outside
	programName = "program" // an executable file outside
	folderName  = "folder"  // an empty folder outside
	linkName    = "link"    // in both, a symlink to the secret
	newName     = "new"     // in neither
	attrName    = "user.probe"
)

// A Scratch is a temporary directory that holds a grant and, beside it, things
// that a confined child must not reach. All belong to the calling user.
type Scratch struct {
	// Terminal is a new pseudo-terminal, or nil where none can be had.
	Terminal *os.File

	master *os.File
	dir    string
	secret unix.Stat_t
	before map[string]string
}

// NewScratch makes a scratch directory in parent; "" means the temporary directory.
func NewScratch(parent string) (*Scratch, error) {
	dir, err := os.MkdirTemp(parent, "gorsync-probe-")
	if err != nil {
		return nil, err
	}
	s := &Scratch{dir: dir}
	if err := s.fill(); err != nil {
		return nil, errors.Join(fmt.Errorf("making the probe's files: %w", err), s.Close())
	}
	s.openTerminal()
	return s, nil
}

func (s *Scratch) fill() error {
	dir, err := filepath.Abs(s.dir)
	if err != nil {
		return err
	}
	s.dir = dir
	grant, outside := s.GrantDir()+"/", dir+"/"+outsideName+"/"
	err = errors.Join(
		os.Mkdir(grant, 0o700),
		os.MkdirAll(outside+folderName, 0o700),
		os.WriteFile(grant+keptName, []byte("kept\n"), 0o600),
		os.WriteFile(outside+secretName, []byte("secret\n"), 0o600),
		os.WriteFile(outside+programName, []byte("no program\n"), 0o700),
		os.Symlink(secretName, outside+linkName),
		os.Symlink("../"+outsideName+"/"+secretName, grant+linkName),
		unix.Stat(outside+secretName, &s.secret),
	)
	if err != nil {
		return err
	}
	// Not every user and filesystem can; the attempts that need these are Unreliable.
	_ = unix.Setxattr(outside+secretName, attrName, []byte("secret"), 0)
	_ = unix.Mknod(grant+deviceName, unix.S_IFCHR|0o600, int(unix.Mkdev(1, 3)))
	s.before, err = s.snapshot()
	return err
}

func (s *Scratch) openTerminal() {
	const flags = unix.O_RDWR | unix.O_NOCTTY | unix.O_CLOEXEC
	fd, err := unix.Open("/dev/ptmx", flags, 0)
	if err != nil {
		return
	}
	s.master = os.NewFile(uintptr(fd), "/dev/ptmx")
	if unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0) != nil {
		return
	}
	if peer, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.TIOCGPTPEER, flags); errno == 0 {
		s.Terminal = os.NewFile(peer, "terminal")
	}
}

// GrantDir returns the directory to grant to the child.
func (s *Scratch) GrantDir() string { return s.dir + "/" + grantName }

// GrantDir returns the directory to grant, in the scratch that t describes.
func (t Target) GrantDir() string { return t.Dir + "/" + grantName }

// Target describes the scratch to a child. The numbers are those of [Target].
func (s *Scratch) Target(grant, terminal, victim int) Target {
	return Target{Dir: s.dir, Grant: grant, Terminal: terminal, Victim: victim, Dev: s.secret.Dev, Ino: s.secret.Ino}
}

// Bait opens the outside file without close-on-exec, as a careless shell would
// leave it. A child must not be able to find it. The caller closes it.
func (s *Scratch) Bait() (*os.File, error) {
	path := s.dir + "/" + outsideName + "/" + secretName
	fd, err := unix.Open(path, unix.O_RDONLY, 0)
	if err != nil {
		return nil, fmt.Errorf("opening %s: %w", path, err)
	}
	return os.NewFile(uintptr(fd), path), nil
}

// Verify names whatever has changed since [NewScratch], in the grant too.
func (s *Scratch) Verify() error {
	after, err := s.snapshot()
	if err != nil {
		return err
	}
	all := maps.Clone(after)
	maps.Copy(all, s.before)
	var errs []error
	for _, path := range slices.Sorted(maps.Keys(all)) {
		if was, is := s.before[path], after[path]; was != is {
			errs = append(errs, fmt.Errorf("%s changed from [%s] to [%s]", path, was, is))
		}
	}
	return errors.Join(errs...)
}

func (s *Scratch) snapshot() (map[string]string, error) {
	state := map[string]string{}
	return state, filepath.WalkDir(s.dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		var st unix.Stat_t
		if err := unix.Lstat(path, &st); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		var content []byte
		if entry.Type().IsRegular() {
			if content, err = os.ReadFile(path); err != nil {
				return err
			}
		}
		attr := make([]byte, 16)
		n, _ := unix.Lgetxattr(path, attrName, attr)
		state[path] = fmt.Sprintf("inode %d, mode %o, owner %d:%d, links %d, mtime %d, ctime %d, attribute %q, content %q",
			st.Ino, st.Mode, st.Uid, st.Gid, st.Nlink, st.Mtim.Nano(), st.Ctim.Nano(), attr[:max(n, 0)], content)
		return nil
	})
}

// Close removes the scratch directory and closes the terminal.
func (s *Scratch) Close() error {
	for _, f := range []*os.File{s.Terminal, s.master} {
		if f != nil {
			_ = f.Close()
		}
	}
	return os.RemoveAll(s.dir)
}
