package grant

import (
	"errors"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/ipc"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/sandbox"
)

// A request is one operation on a file, with its place resolved.
type request struct {
	*locator
	*control.Op
	at   *spot
	with []int // descriptors that came with the call
	out  *control.Outcome
}

// A service is how one kind of operation is served: the rights that its root
// must have, whether it applies to a directory that is not itself granted, and its handler.
type service struct {
	needs sandbox.Rights
	bare  bool
	serve func(*request) error
}

// serviceOf is the whole list of what a child may ask about files.
func serviceOf(kind control.OpKind) service {
	const change = sandbox.WriteFile
	switch kind {
	case control.OpStat:
		return service{0, true, (*request).stat}
	case control.OpOpen:
		return service{0, true, (*request).open}
	case control.OpList:
		return service{sandbox.ReadDir, false, (*request).list}
	case control.OpReadlink:
		return service{0, true, (*request).readlink}
	case control.OpResolve:
		return service{0, false, (*request).resolve}
	case control.OpListXattrs:
		return service{0, true, (*request).listXattrs}
	case control.OpGetXattr:
		return service{0, true, (*request).getXattr}
	case control.OpSetXattr, control.OpRemoveXattr:
		return service{change, false, (*request).changeXattr}
	case control.OpChown:
		return service{change, false, (*request).chown}
	case control.OpChmod:
		return service{change, false, (*request).chmod}
	case control.OpTimes:
		return service{change, false, (*request).times}
	case control.OpMkdir:
		return service{sandbox.MakeDir, false, (*request).mkdir}
	case control.OpSymlink:
		return service{sandbox.MakeSymlink, false, (*request).symlink}
	case control.OpMknod:
		return service{sandbox.MakeFile, false, (*request).mknod}
	case control.OpLink:
		return service{0, false, (*request).link}
	case control.OpPublish:
		return service{sandbox.MakeFile, false, (*request).publish}
	case control.OpRename:
		return service{sandbox.Remove | change, false, (*request).rename}
	case control.OpRemove:
		return service{sandbox.Remove, false, (*request).remove}
	case control.OpFlush:
		return service{change, true, (*request).flush}
	case control.OpFlushAll:
		return service{change, true, (*request).flushAll}
	case control.OpRoot:
		return service{0, true, (*request).root}
	}
	return service{}
}

// Limits on the memory that a child can make the monitor use.
const (
	maxAnswer     = control.MaxOps * maxXattr // bytes in the outcomes of one call, before the last
	maxListing    = 1 << 30
	maxRemembered = 128 << 20
)

// Serve carries out a child's operations. It returns their outcomes, and the
// descriptors that those refer to by position, which the caller must close.
func (g *Grant) Serve(ops []control.Op, with []int) (*control.Outcomes, []int) {
	l := &locator{Grant: g}
	defer l.close()
	answer, fds := &control.Outcomes{Outcomes: make([]control.Outcome, len(ops))}, []int(nil)
	l.prepareNames(ops)
	size := 0
	for i := range ops {
		if len(l.open)+len(l.awake) > 16 {
			l.close()
		}
		out := &answer.Outcomes[i]
		out.FD = -1
		var err error
		switch {
		case len(fds) == control.MaxOpens:
			err = denied("too many descriptors in one call")
		case size >= maxAnswer:
			err = denied("the answers to one call are over the limit of %d bytes", maxAnswer)
		case g.remembered > maxRemembered:
			err = denied("the names of rule files, devices and temporary files are over the limit of %d bytes", maxRemembered)
		default:
			err = l.serve(&request{locator: l, Op: &ops[i], with: with, out: out})
			size += len(out.Value) + len(out.Gaps)*entry.MaxPath
		}
		if err != nil {
			ipc.CloseAll(out.FD)
			*out = outcomeOf(err)
		} else if out.FD >= 0 {
			fds, out.FD = append(fds, out.FD), len(fds)
		}
	}
	return answer, fds
}

func (l *locator) serve(r *request) (err error) {
	switch r.Kind {
	case control.OpReadRules:
		r.out.Value, err = l.readRules(r.Path, r.Text, r.To.Path)
		return err
	case control.OpGaps:
		r.out.Gaps, err = l.gaps()
		return err
	case control.OpUserName, control.OpGroupName, control.OpUserID, control.OpGroupID:
		return l.lookUp(r.Op, r.out)
	}
	s := serviceOf(r.Kind)
	if s.serve == nil || strings.IndexByte(r.Text, 0) >= 0 {
		return denied("the monitor serves no such request")
	}
	if r.at, err = l.locate(r.Place, r.Follow); err != nil {
		return err
	}
	if r.at.bare && !s.bare {
		return errOutside
	}
	if err := r.at.allows(s.needs); err != nil {
		return err
	}
	return s.serve(r)
}

func (s *spot) allows(needs sandbox.Rights) error {
	if missing := needs &^ s.root.rights; missing != 0 {
		return denied("the sandbox does not grant the right: %s", missing)
	}
	return nil
}

func (s *spot) stat() (*unix.Stat_t, error) {
	var st unix.Stat_t
	if s.name == "." {
		return &st, sys.Fstat(s.parent.FD, &st)
	}
	if err := sys.Fstatat(s.parent.FD, s.name, &st, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return &st, err
	}
	return &st, s.pinnedStat(&st)
}

func (r *request) stat() error {
	st, err := r.at.stat()
	r.out.Stat = new(control.StatOf(st))
	return err
}

func (r *request) readlink() error {
	var buf [entry.MaxPath]byte
	n, err := sys.Readlinkat(r.at.parent.FD, r.at.name, buf[:])
	r.out.Text = string(buf[:max(n, 0)])
	return err
}

func (r *request) resolve() error {
	rest, inside := resolve.Below(r.at.root.dir.Path, path.Join(r.at.parent.Path, r.at.name))
	if !inside || r.at.root.names != nil {
		return unix.EXDEV
	}
	r.out.Text = rest
	return nil
}

// openDir gives the child a descriptor to look at the files of a directory by.
func (r *request) openDir() error {
	dir, err := r.at.parent.Dir(r.at.name, resolve.NoLinks)
	if err != nil {
		return err
	}
	defer dir.Close()
	if r.listable() == nil && r.at.root.names == nil {
		r.out.FD, err = r.view(r.at.root, dir)
	}
	return err
}

// listable refuses a directory that the operator named without its contents.
func (r *request) listable() error {
	if _, n, _ := r.namedPart(r.at.root, r.Path); r.at.bare || r.at.root.names != nil && !n.tree {
		return errOutside
	}
	return nil
}

func (r *request) list() error {
	if err := r.listable(); err != nil {
		return err
	}
	dir, err := r.at.parent.Dir(r.at.name, resolve.NoLinks)
	if err != nil {
		return err
	}
	defer dir.Close()
	if dir.Passage() {
		return dir.Outside()
	}
	fd, err := sys.Openat(dir.FD, ".", unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer ipc.CloseAll(fd)
	for len(r.out.Value) < maxListing {
		list := slices.Grow(r.out.Value, 32<<10)
		n, err := sys.Getdents(fd, list[len(list):cap(list)])
		if n <= 0 {
			return err
		}
		r.out.Value = list[:len(list)+n]
	}
	return denied("the names in this directory are over the limit of %d bytes", maxListing)
}

func (r *request) open() (err error) {
	var needs sandbox.Rights
	flags, o := int(r.Flags), r.Options
	switch flags {
	case unix.O_DIRECTORY:
		return r.openDir()
	case unix.O_RDONLY:
		needs = sandbox.ReadFile
	case unix.O_WRONLY | unix.O_CREAT | unix.O_EXCL, unix.O_WRONLY | unix.O_TMPFILE:
		needs = sandbox.MakeFile
	case unix.O_WRONLY, unix.O_WRONLY | unix.O_CREAT:
		if needs = sandbox.WriteFile; !o.Inplace && o.PartialDir == "" || r.Policy.NoOverwrite {
			return denied("no option asks for files to be written in place")
		}
	default:
		return denied("the monitor opens no file that way")
	}
	if err := r.at.allows(needs); err != nil {
		return err
	} else if r.at.bare {
		return errOutside
	}
	// Opening a device can act on it, so its kind is checked before as well as after.
	if st, err := r.at.stat(); err == nil && needs != sandbox.MakeFile {
		if err := r.openable(st); err != nil {
			return err
		}
	}
	dir := r.at.parent.FD
	if r.writes() && r.at.root.private && r.at.root.readOnly {
		// A destination can change the metadata of any file that it holds, unless the mount is read-only.
		switch view, err := r.mirrors.open(r.at.parent, true); {
		case err == nil:
			defer ipc.CloseAll(view)
			dir = view
		case !errors.Is(err, errNoMirror):
			return err
		}
	}
	flags |= unix.O_NOFOLLOW | unix.O_NONBLOCK | unix.O_NOCTTY | unix.O_CLOEXEC
	if r.out.FD, err = sys.Openat(dir, r.at.name, flags|noATime(o.OpenNoatime), r.Mode&0o777); err == unix.EPERM {
		r.out.FD, err = sys.Openat(dir, r.at.name, flags, r.Mode&0o777)
	}
	if err != nil {
		r.out.FD, err = r.at.openPinned(flags, err)
	}
	var st unix.Stat_t
	if err == nil {
		r.created()
		err = sys.Fstat(r.out.FD, &st)
	}
	if err == nil && needs == sandbox.WriteFile {
		err = r.changeable(r.out.FD)
	} else if err == nil && flags&unix.O_EXCL != 0 && r.Policy.NoOverwrite {
		r.own(&st)
	}
	if err != nil {
		return err
	}
	return r.openable(&st)
}

func noATime(wanted bool) int {
	if wanted {
		return unix.O_NOATIME
	}
	return 0
}

func (r *request) openable(st *unix.Stat_t) error {
	devices := r.Options.WriteDevices
	if r.at.root.role == RoleSource {
		devices = r.Options.CopyDevices
	}
	switch kind := entry.KindOf(st.Mode); {
	case kind == entry.Symlink:
		return unix.ELOOP
	case kind == entry.Directory:
		return unix.EISDIR
	case kind == entry.Regular, kind == entry.Device && devices:
		return nil
	}
	return denied("no option asks for a device or special file to be opened")
}
