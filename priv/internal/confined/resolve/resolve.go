// Package resolve turns paths into descriptors for the monitor. It walks one
// component at a time, so that it can judge each symlink and each "..", and no
// rename between two steps can lead it anywhere that it did not check.
package resolve

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/ipc"
	"gorsync/internal/sys"
	"gorsync/priv/internal/privileged/outer"
)

// A Dir is an open directory. Its descriptor only names it.
type Dir struct {
	FD   int
	Path string // absolute, without symlinks
	Jail *Jail  // that no walk from here can leave; nil for none

	named string // the way here as it was spelled, if the jail goes ByName
}

// A Jail is a tree that a peer's paths must stay in.
type Jail struct {
	Top *Dir
	// Rule is what a refusal names.
	Rule string
	// KeyOption, if set, is the option of a forced command that made the jail. A refusal is then a KeyError.
	KeyOption string
	// Virtual makes Top the "/" that messages and filter rules speak of.
	Virtual bool
	// Chrooted makes Top the "/" of symlinks too, with ".." stopping there.
	Chrooted bool
	// Leaky lets symlinks lead out after all, for a daemon's "insecure links".
	Leaky bool
	// ByName makes a directory known by the path that led to it, symlinks and all, as a daemon's filter expects.
	ByName bool
	// Trees, if not nil, are the only parts of Top that a walk may enter.
	Trees []Tree
}

// Links says which symlinks a walk follows.
type Links uint8

// The choices.
const (
	NoLinks Links = iota
	// TrustedLinks are those of root or of the user who walks.
	TrustedLinks
	AnyLinks
)

// Cwd opens the working directory.
func Cwd() (*Dir, error) {
	fd, err := sys.Open(".", unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return Root() // absolute paths still work from a directory that is closed to the user
	}
	dir, err := unix.Getwd()
	if err != nil {
		dir = "/(unreachable)"
	}
	return &Dir{FD: fd, Path: dir}, nil
}

// Root opens "/".
func Root() (*Dir, error) {
	fd, err := sys.Open("/", unix.O_PATH|unix.O_CLOEXEC, 0)
	return &Dir{FD: fd, Path: "/"}, err
}

// Close closes d, which may be nil.
func (d *Dir) Close() {
	if d != nil {
		ipc.CloseAll(d.FD)
	}
}

// CloseAll closes every Dir of the process, whoever holds it, so that none keeps a disk busy.
// It is for a monitor that has no path left to use.
func CloseAll() {
	const most = 1024 // far more descriptors than a monitor has
	for fd := range most {
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0); err == nil && flags&unix.O_PATH != 0 {
			ipc.CloseAll(fd)
		}
	}
}

// Clone returns d with a descriptor of its own.
func (d *Dir) Clone() (*Dir, error) {
	fd, err := unix.FcntlInt(uintptr(d.FD), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return &Dir{FD: fd, Path: d.Path, Jail: d.Jail, named: d.named}, nil
}

// Jailed returns d as the top of a jail. The two share a descriptor.
func (d *Dir) Jailed(j Jail) *Dir {
	j.Top = &Dir{FD: d.FD, Path: d.Path, Jail: &j}
	return j.Top
}

// Abs returns d's path as the peer may know it.
func (d *Dir) Abs() string {
	if d.Jail != nil && d.Jail.Virtual {
		if rest, inside := Below(d.Jail.Top.Path, d.Path); inside {
			return "/" + rest
		}
	}
	return d.Path
}

// Name returns the path that messages and filter rules know d by.
func (d *Dir) Name() string {
	if d.named != "" {
		return d.named
	}
	return d.Abs()
}

// Below returns the way from top down to p, if p is top or lies beneath it. Both are absolute and clean.
func Below(top, p string) (string, bool) {
	if p == top {
		return "", true
	}
	return strings.CutPrefix(p, strings.TrimSuffix(top, "/")+"/")
}

// CommonDir returns the lowest directory that holds both a and b, which are absolute and clean.
func CommonDir(a, b string) string {
	for {
		if _, inside := Below(a, b); inside || a == "/" {
			return a
		}
		a = path.Dir(a)
	}
}

// WayUp returns the relative path from the directory p up to above, which holds it. Both are absolute and clean.
func WayUp(p, above string) string {
	up := "."
	for ; p != above && p != "/"; p = path.Dir(p) {
		up += "/.."
	}
	return up
}

// Denied returns the error for a refusal by rule.
func Denied(errno unix.Errno, format string, args ...any) error {
	return &control.DeniedError{Errno: errno, Rule: fmt.Sprintf(format, args...)}
}

// UntrustedRule is why ErrUntrusted refuses.
const UntrustedRule = "refusing to follow a symlink owned by an untrusted user"

// ErrUntrusted is the refusal of another user's symlink.
var ErrUntrusted error = &control.DeniedError{
	Errno: unix.ELOOP,
	Rule:  UntrustedRule + "; --insecure-links allows it, if all of the path can be trusted",
}

// maxLinks is the kernel's own limit.
const maxLinks = 40

type walk struct {
	at    *Dir // owned
	links Links
	count int
	way   []string // each name met, if it is not nil
	name  string   // in at, that the walk has come to

	fences []*Fence
	within []*Fence // that the walk must end in
}

// Dir opens the directory at p, from d.
func (d *Dir) Dir(p string, links Links) (*Dir, error) {
	dir, _, err := d.Parent(entry.Join(p, "."), links, false)
	return dir, err
}

// Parent opens the directory that holds the last component of p, and returns
// that too, or "." if p ends in a directory. With follow, a last component that
// is a symlink is replaced by what it leads to. The file need not exist.
func (d *Dir) Parent(p string, links Links, follow bool) (*Dir, string, error) {
	return d.walk(walk{links: links}, p, follow)
}

// walk is Parent by the rules of w.
func (d *Dir) walk(w walk, p string, follow bool) (*Dir, string, error) {
	if len(p) > 2*entry.MaxPath {
		return nil, "", unix.ENAMETOOLONG
	}
	start, err := d.Clone()
	if err != nil {
		return nil, "", err
	}
	w.at = start
	name, err := w.run(p, follow)
	// The refusal comes first, so that it tells nothing of what lies outside.
	if err = cmp.Or(w.escaped(), err); err != nil {
		w.at.Close()
		return nil, "", err
	}
	if d.Jail != nil && d.Jail.ByName && !follow && !path.IsAbs(p) {
		if w.at.named = path.Join(d.Name(), p); name != "." {
			w.at.named = path.Dir(w.at.named)
		}
	}
	return w.at, name, nil
}

func (w *walk) run(p string, follow bool) (string, error) {
	for {
		var err error
		if strings.HasPrefix(p, "/") {
			if p, err = w.restart(p); err != nil {
				return "", err
			}
		}
		name, rest, more := strings.Cut(p, "/")
		p = strings.TrimLeft(rest, "/")
		var target string
		switch name {
		case "..":
			err = w.up()
			name = "."
		case "", ".":
			name = "."
		default:
			target, err = w.step(name, more, follow)
		}
		switch {
		case err != nil:
			return "", err
		case target != "" && more:
			p = target + "/" + p
		case target != "":
			p = target
		case !more:
			return name, nil
		}
	}
}

// step deals with one name, and returns its target if it is a symlink to follow.
func (w *walk) step(name string, more, follow bool) (target string, err error) {
	w.name = name
	if w.way != nil {
		w.way = append(w.way, path.Join(w.at.Path, name))
	}
	switch err = w.at.Admit(name); {
	case err != nil:
	case more:
		return w.down(name)
	case follow:
		if target, err = w.target(name); errors.Is(err, unix.ENOENT) || errors.Is(err, errMagic) {
			err = nil
		}
	}
	return target, err
}

func (w *walk) move(to *Dir, err error) error {
	if err == nil {
		w.at.Close()
		w.at, w.name = to, "."
	}
	return err
}

// restart goes to where the absolute path p begins, and returns the rest of it.
func (w *walk) restart(p string) (string, error) {
	jail := w.at.Jail
	if jail == nil {
		return strings.TrimLeft(p, "/"), w.move(Root())
	}
	if jail.Leaky {
		root, err := Root()
		root.Jail = jail
		return strings.TrimLeft(p, "/"), w.move(root, err)
	}
	if !jail.Chrooted {
		var inside bool
		if p, inside = Below(jail.Top.Path, p); !inside {
			return "", w.at.Outside()
		}
	}
	return strings.TrimLeft(p, "/"), w.move(jail.Top.Clone())
}

func (w *walk) up() error {
	jail, above := w.at.Jail, path.Dir(w.at.Path)
	if jail == nil || jail.Leaky {
		fd, err := sys.Openat(w.at.FD, "..", unix.O_PATH|unix.O_CLOEXEC, 0)
		return w.move(&Dir{FD: fd, Path: above, Jail: jail}, err)
	}
	// The directory may have been moved since, so come down again from the top.
	rest, inside := Below(jail.Top.Path, above)
	switch {
	case inside:
		return w.move(jail.Top.Dir(rest, NoLinks))
	case jail.Chrooted:
		return nil
	}
	return w.at.Outside()
}

// down enters the directory name, or returns the target of the symlink name.
func (w *walk) down(name string) (string, error) {
	const flags = unix.O_PATH | unix.O_DIRECTORY | unix.O_CLOEXEC
	fd, err := sys.Openat(w.at.FD, name, flags|unix.O_NOFOLLOW, 0)
	if errors.Is(err, unix.ENOTDIR) {
		target, linkErr := w.target(name)
		if errors.Is(linkErr, errMagic) {
			if fd, err = sys.Openat(w.at.FD, name, flags, 0); err == unix.EACCES {
				err = errOthersLink
			}
		} else if linkErr != nil || target != "" {
			return target, linkErr
		}
	}
	return "", w.move(&Dir{FD: fd, Path: path.Join(w.at.Path, name), Jail: w.at.Jail}, err)
}

// errMagic marks a link in /proc, such as /dev/stdin leads to. Its text is no path, so the kernel follows it.
var errMagic = errors.New("a link in /proc")

// errOthersLink is a denial, so that nothing behind such a link is taken to be absent.
var errOthersLink = Denied(unix.EACCES, "a link in /proc of another process is closed to other users, and to the monitor once data moves")

// target returns where name leads if it is a symlink that may be followed, and nothing if it is no symlink.
func (w *walk) target(name string) (string, error) {
	fd, err := sys.Openat(w.at.FD, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", err
	}
	defer ipc.CloseAll(fd)
	var st unix.Stat_t
	if err := sys.Fstat(fd, &st); err != nil || st.Mode&unix.S_IFMT != unix.S_IFLNK {
		return "", err
	}
	switch w.count++; {
	case w.links == NoLinks || w.count > maxLinks:
		return "", unix.ELOOP
	case w.links == TrustedLinks && st.Uid != 0 && st.Uid != outer.FileUser():
		return "", ErrUntrusted
	case w.at.Magic() && len(w.within) > 0:
		return "", w.within[0].refusal // where it leads has no path to judge it by
	case w.at.Magic():
		return "", errMagic
	}
	w.within = slices.Concat(w.within, holding(w.fences, w.at, name))
	var buf [entry.MaxPath + 1]byte
	n, err := sys.Readlinkat(fd, "", buf[:])
	if err == nil && n == 0 {
		err = unix.ENOENT
	}
	return string(buf[:max(n, 0)]), err
}

// Magic reports whether d is in /proc and outside any jail, so that the kernel may follow its links.
func (d *Dir) Magic() bool {
	var fs unix.Statfs_t
	return d.Jail == nil && sys.Fstatfs(d.FD, &fs) == nil && fs.Type == unix.PROC_SUPER_MAGIC
}

// Open opens name in d, which Parent returned. It follows no symlink but one in /proc.
func (d *Dir) Open(name string, flags int, mode uint32) (*os.File, error) {
	if !d.Magic() {
		flags |= unix.O_NOFOLLOW
	}
	fd, err := sys.AwaitLease(func() (int, error) { return sys.Openat(d.FD, name, flags|unix.O_CLOEXEC|unix.O_NOCTTY, mode) })
	if err == unix.EACCES && flags&unix.O_ACCMODE == unix.O_RDONLY && unix.Faccessat(d.FD, name, unix.R_OK, unix.AT_EACCESS) == nil {
		// A rule file that its user may not read counts as absent. One that only the sandbox hides must not.
		return nil, Denied(unix.EACCES, "the sandbox does not let the monitor read this file")
	} else if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), path.Join(d.Abs(), name)), nil
}
