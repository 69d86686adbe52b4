package grant

import (
	"cmp"
	"errors"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/sandbox"
)

// An argument is a source path, cut where the transfer's name begins.
type argument struct {
	control.SourceArg
	base string
	err  error // behind Failure
}

func cut(p string, relative bool) (argument, error) {
	_, last := entry.Split(p)
	a := argument{SourceArg: control.SourceArg{Contents: last == "" || last == "." || last == ".."}}
	name := p
	switch before, after, dotted := strings.Cut(p, "/./"); {
	case !relative && a.Contents:
		a.base, name = p, ""
	case !relative:
		a.base, name = path.Split(p)
	case dotted:
		a.base, name = before+"/", after
	case path.IsAbs(p):
		a.base, a.Rooted = "/", true
	default:
		a.DotDir = strings.HasPrefix(p, "./")
	}
	if slices.Contains(strings.Split(name, "/"), "..") {
		return a, exit.Baref(exit.Usage, "found \"..\" dir in relative path: %s", strings.TrimRight(p, "/"))
	}
	a.Name = path.Clean("/" + name)[1:]
	return a, nil
}

// Prefixes returns the source directory of each of paths, for %f.
func Prefixes(paths []string, relative bool) []control.Prefix {
	var all []control.Prefix
	for _, p := range paths {
		if a, err := cut(p, relative); err == nil && a.base != "" {
			all = append(all, control.Prefix{Name: a.Name, Dir: path.Clean(a.base)})
		} else if err == nil && a.Name != "" {
			all = append(all, control.Prefix{Name: a.Name})
		}
	}
	return all
}

// Source grants what paths name. With filesFrom, the one path is the directory that a list's names lie in.
func (j *Job) Source(paths []string, filesFrom bool) (*Grant, *control.SourceSetup, error) {
	g, err := j.grant(true)
	if err != nil {
		return nil, nil, err
	}
	s := sourceGrant{Grant: g, rights: readRights, shared: make(map[string]int), count: make(map[string]int), allowed: make(map[string]sandbox.Rights), many: len(paths) > control.MaxTop}
	o := j.Options
	if o.RemoveSourceFiles && !o.DryRun && !o.ListOnly {
		if s.rights, g.Pledge = s.rights|sandbox.Remove, sandbox.PledgeReadRemove; g.privileged() {
			g.Keep |= sandbox.CapDACOverride | sandbox.CapFowner
		}
	}
	switch {
	case o.CopyLinks || o.CopyUnsafeLinks:
		s.follow = FollowAll
	case o.CopyDirlinks || filesFrom:
		s.follow = FollowToDirs
	}
	args := make([]argument, len(paths))
	for i, p := range paths {
		if args[i] = (argument{SourceArg: control.SourceArg{Contents: true}, base: p}); !filesFrom {
			if args[i], err = cut(p, o.Relative); err != nil {
				return nil, nil, err
			}
		}
		if s.many && args[i].Name != "" {
			s.count[args[i].base]++
		}
	}

	setup := &control.SourceSetup{FilesFrom: filesFrom}
	for i, a := range args {
		if i > 0 && (a.base != args[i-1].base || len(g.awake) > 2) {
			g.rest()
		}
		if err := s.add(&a); err != nil {
			return nil, nil, err
		}
		if a.Failure != nil && filesFrom {
			return nil, nil, failure(exit.FileSelect, a.err, "[sender] change_dir %s failed", a.Shown)
		}
		setup.Args = append(setup.Args, a.SourceArg)
	}
	return g, setup, g.mirrorLent()
}

type sourceGrant struct {
	*Grant
	rights  sandbox.Rights
	follow  Follow
	many    bool
	shared  map[string]int            // roots that only hold names, by the text of their path
	count   map[string]int            // of the names in each, if there are many in all
	allowed map[string]sandbox.Rights // to the monitor, in the directories of single files
}

// fewNames is how many names of one directory are left to the monitor, however many arguments there are.
const fewNames = 4

func (s *sourceGrant) add(a *argument) error {
	index, reuse := s.shared[a.base]
	// Under --relative one argument can lie on the way to another, so they share only a real descriptor.
	if !reuse || a.Name == "" || s.Options.Relative && !s.many || s.wake(s.roots[index]) != nil {
		dir, err := s.Space.Dir(nil, a.base, resolve.Source)
		if err == nil && a.Name == "" {
			err = searchable(dir)
		}
		if err != nil {
			a.err, a.Failure, a.Shown = err, new(outcomeOf(err)), s.Quoted(asTyped(a.base))
			return nil
		}
		if index, err = s.addBase(a, dir); err != nil {
			return err
		}
	}
	r := s.roots[index]
	if a.Root = index; s.Daemon {
		a.Module = r.Abs[1:]
	}
	if a.Name == "" {
		return nil
	}
	return s.addName(r, a)
}

// asTyped returns base without the slash, or slash and dot, that ended it.
func asTyped(base string) string {
	if dir, cut := strings.CutSuffix(base, "/."); cut && dir != "" {
		return dir
	}
	return cmp.Or(strings.TrimSuffix(base, "/"), path.Clean(base))
}

// searchable closes dir if its user may not enter it.
func searchable(dir *resolve.Dir) error {
	var st unix.Stat_t
	err := sys.Fstatat(dir.FD, ".", &st, 0)
	if err != nil {
		dir.Close()
	}
	return err
}

// Quoted returns how errors give p, a path of the command line.
func (j *Job) Quoted(p string) string {
	if j.Daemon {
		return `"` + j.display(p) + `" (in ` + j.Module + ")"
	}
	return `"` + j.display(p) + `"`
}

func (s *sourceGrant) addBase(a *argument, dir *resolve.Dir) (index int, err error) {
	var r *root
	base := a.base
	reopen := func() (*resolve.Dir, error) { return s.Space.Dir(nil, base, resolve.Source) }
	if cwd := s.Space.Cwd; cwd.Jail == nil && reachedPlainly(cwd, base, dir) {
		reopen = func() (*resolve.Dir, error) { return cwd.Dir(base, resolve.NoLinks) }
	}
	if a.Name == "" {
		r, index, err = s.addTree(dir, s.rights, RoleSource, reopen)
	} else {
		r, index = s.Grant.add(dir, s.rights, RoleSource)
		r.names, s.shared[a.base] = make(map[string]named), index
		s.keepOrLend(r, reopen)
		// Asking the monitor for each of many files would be slow. The child then gets
		// their directory's descriptor, and Landlock still opens only the files named.
		if (s.count[base] > fewNames || s.many && s.Options.Relative) && s.rights == readRights {
			err = s.hand(r)
		}
	}
	if err != nil {
		return 0, err
	}
	r.follow = s.follow
	if a.base != "" && dir.Jail == nil {
		// Messages and absolute filter rules go by the path as it was typed.
		r.Abs = path.Clean(s.display(a.base))
		r.Shown = s.shown(r.Abs)
	}
	return index, nil
}

// addName lets the child at one name in r. If that cannot be opened, the child finds out why by itself.
func (s *sourceGrant) addName(r *root, a *argument) error {
	for above, _ := entry.Split(a.Name); above != ""; above, _ = entry.Split(above) {
		n, seen := r.names[above]
		r.names[above] = named{implied: n.implied || !seen, follow: true, tree: n.tree}
	}
	n := r.names[a.Name]
	n.implied, n.follow = false, n.follow || a.Contents
	defer func() { r.names[a.Name] = n }()

	if err := s.allowRemoval(r, a.Name); err != nil {
		return err
	}
	parent, name, err := r.dir.Parent(a.Name, resolve.AnyLinks, a.Contents || s.followsArgument(r, a.Name))
	if err != nil {
		return nil
	}
	defer parent.Close()
	fd, err := sys.Openat(parent.FD, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	var st unix.Stat_t
	if errors.Is(err, unix.EMFILE) {
		return failure(exit.FileIO, err, "cannot grant %s", s.Quoted(a.base+a.Name))
	} else if err != nil {
		return nil
	}
	err = sys.Fstat(fd, &st)
	kind := entry.KindOf(st.Mode)
	tree := kind == entry.Directory && (s.Options.Recursive || a.Contents && s.Options.Dirs)
	if tree {
		// Only this kind of open triggers an automount. Without it, the grant would be the empty directory beneath.
		ipc.CloseAll(fd)
		if fd, err = sys.Openat(parent.FD, name, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0); errors.Is(err, unix.EMFILE) {
			return failure(exit.FileIO, err, "cannot grant %s", s.Quoted(a.base+a.Name))
		} else if err != nil {
			return nil
		}
	}
	dir := &resolve.Dir{FD: fd, Path: path.Join(parent.Path, name), Jail: parent.Jail}
	switch {
	case err == nil && tree && dir.Passage():
		err = failure(exit.Unsupported, dir.Outside(), "%s", s.Quoted(a.base+a.Name))
	case err == nil && tree && !r.handed && !n.tree:
		n.tree = true
		return s.addBelow(r, a.Name, dir)
	case err == nil && r.handed && (tree || kind == entry.Regular):
		n.tree = n.tree || tree
		err = s.unveil(fd, s.rights, path.Join(r.Abs, a.Name))
	}
	switch {
	case err != nil:
	case tree:
		err = s.allowMonitor(dir, s.rights)
	case kind == entry.Regular || kind == entry.Device && s.Options.CopyDevices:
		err = s.allowFile(r, a, parent, fd)
	}
	ipc.CloseAll(fd)
	return err
}

// allowRemoval lets the monitor remove the argument p for --remove-source-files, unless that is a directory.
func (s *sourceGrant) allowRemoval(r *root, p string) error {
	if s.rights == readRights {
		return nil
	}
	parent, name, err := r.dir.Parent(p, resolve.AnyLinks, false)
	if err != nil {
		return nil
	}
	defer parent.Close()
	var st unix.Stat_t
	if sys.Fstatat(parent.FD, name, &st, unix.AT_SYMLINK_NOFOLLOW) != nil || entry.KindOf(st.Mode) == entry.Directory {
		return nil
	}
	return s.allowDir(parent, sandbox.Remove)
}

// followsArgument reports whether the options have the argument p followed, should it be a symlink.
func (s *sourceGrant) followsArgument(r *root, p string) bool {
	o := s.Options
	if o.CopyLinks || o.CopyDirlinks || !o.CopyUnsafeLinks {
		return o.CopyLinks || o.CopyDirlinks
	}
	var buf [entry.MaxPath]byte
	n, err := sys.Readlinkat(r.dir.FD, p, buf[:])
	dir, _ := entry.Split(p)
	return err == nil && entry.UnsafeTarget(string(buf[:n]), dir)
}
