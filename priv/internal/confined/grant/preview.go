package grant

import (
	"cmp"
	"maps"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/filter"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/child"
	"gorsync/sandbox"
)

// This file makes grants that are only looked at. It changes no file.

// An Access is one path of a grant.
type Access struct {
	Path    string
	Role    Role
	Rights  sandbox.Rights
	Reach   Reach
	Failure error // why it is Nothing
}

// A Reach says how much of a path is covered.
type Reach uint8

// The reaches. The child gets at the last three only through the monitor.
const (
	Nothing Reach = iota
	WholeTree
	NewTree // once the monitor has made it
	OneName
	NameAndTemps
	StatusOnly
)

// A Description is a grant as plain facts.
type Description struct {
	Job    *Job
	Spec   *child.Spec
	Mounts bool
	Paths  []Access
	// Follows is the most that the monitor does with a symlink for the child.
	Follows Follow
}

// DescribeSource is Source without a child. It adds to the Job's Lock, which must be for show.
func (j Job) DescribeSource(paths []string, filesFrom bool) (*Description, error) {
	j.Preview = true
	g, setup, err := j.Source(paths, filesFrom)
	if err != nil {
		return nil, err
	}
	d := g.describe(nil)
	for i, a := range setup.Args {
		if a.Failure != nil {
			d.Paths = append(d.Paths, Access{Path: paths[i], Role: RoleSource, Failure: a.Failure.Err()})
		}
	}
	return d, g.CompleteLock()
}

// DescribeDest is DescribeSource for Dest.
func (j Job) DescribeDest(p string, top *control.Top) (*Description, error) {
	j.Preview = true
	g, setup, err := j.Dest(p, top)
	if err != nil {
		return nil, err
	}
	o := j.Options
	if !g.writes() {
		return g.describe(nil), g.CompleteLock()
	}
	real := destGrant{Grant: g}
	real.chooseRights()
	dirs := make(map[string]bool)
	for _, e := range top.Entries {
		dirs[cmp.Or(setup.Rename, e.Name)] = entry.KindOf(e.Mode) == entry.Directory && !o.Existing
	}
	d := g.describe(dirs)
	if setup.Absent {
		d.Paths = slices.Insert(d.Paths, 0, Access{Path: path.Clean(j.display(p)), Role: RoleDest, Rights: real.rights, Reach: NewTree})
		g.roots = g.roots[1:] // which is only a name
	}
	for _, side := range [...]struct {
		path    string
		role    Role
		failure control.Outcome
	}{{o.BackupDir, RoleBackup, setup.BackupFailure}, {o.PartialDir, RolePartial, setup.PartialFailure}} {
		if side.failure.Errno != unix.ENOENT {
			continue
		}
		if !path.IsAbs(side.path) {
			side.path = path.Join(j.display(p), side.path)
		}
		d.Paths = append(d.Paths, Access{Path: side.path, Role: side.role, Rights: real.rights, Reach: NewTree})
	}
	for _, a := range d.Paths {
		if a.Reach == NewTree {
			g.Lock.Expect(a.Path, a.Rights)
		}
	}
	for name, isDir := range dirs {
		if isDir && !setup.Absent {
			delete(g.roots[0].names, name) // it will be a root of its own
		}
	}
	return d, g.CompleteLock()
}

// describe lists the paths of g. Of the names in root 0, newDirs would be made as directories.
func (g *Grant) describe(newDirs map[string]bool) *Description {
	d := &Description{Job: g.Job, Spec: g.Spec(), Mounts: g.mounts}
	for i, r := range g.roots {
		d.Follows = max(d.Follows, r.follow)
		if r.names == nil {
			d.Paths = append(d.Paths, Access{Path: r.Abs, Role: r.role, Rights: r.rights, Reach: WholeTree})
		}
		for _, name := range slices.Sorted(maps.Keys(r.names)) {
			a := Access{Path: path.Join(r.Abs, name), Role: r.role, Rights: r.rights, Reach: OneName}
			switch n := r.names[name]; {
			case slices.ContainsFunc(r.Grants, func(g control.Grant) bool { return g.Path == name }):
				continue
			case n.implied:
				a.Rights, a.Reach = 0, StatusOnly
			case n.tree:
				a.Reach = WholeTree
			case i == 0 && newDirs[name]:
				a.Reach = NewTree
			case r.rights&sandbox.MakeFile != 0:
				a.Reach = NameAndTemps
			}
			d.Paths = append(d.Paths, a)
		}
	}
	return d
}

// ExpectedTop returns the top-level names that sources would send to dest. Local
// sources are looked at. A remote one is taken to be of the kind that dest holds under its name.
func (j *Job) ExpectedTop(sources []string, local bool, dest string) (*control.Top, error) {
	o, top := j.Options, new(control.Top)
	walks, wild := o.Recursive || o.Dirs, false
	modes := make(map[string]uint32)
	for _, p := range sources {
		a, err := cut(p, o.Relative)
		if err != nil {
			return nil, err
		}
		name, _, deeper := strings.Cut(a.Name, "/")
		top.Dot = top.Dot || walks && (name == "" || a.DotDir)
		wild = wild || !local && filter.HasWildcard(name)
		mode := uint32(unix.S_IFDIR)
		switch {
		case name == "":
			continue
		case deeper || a.Contents:
		case local:
			mode = j.modeOf(p, o.CopyLinks || o.CopyDirlinks)
		default:
			if mode = j.modeOf(dest, true); entry.KindOf(mode) == entry.Directory {
				mode = j.modeOf(path.Join(dest, name), false)
			}
			if mode == 0 && walks {
				mode = unix.S_IFDIR
			} else if mode == 0 {
				mode = unix.S_IFREG
			}
		}
		if mode != 0 && (walks || deeper || entry.KindOf(mode) != entry.Directory) {
			modes[name] = mode
		}
	}
	if top.Count = len(modes); wild || top.Count > control.MaxTop {
		top.Count = control.MaxTop + 1
		return top, nil
	}
	for name, mode := range modes {
		top.Entries = append(top.Entries, control.TopEntry{Name: name, Mode: mode})
		top.Only = top.Count == 1 && !top.Dot && entry.KindOf(mode) != entry.Directory
	}
	return top, nil
}

// modeOf returns the mode of the operator's path p, or 0.
func (j *Job) modeOf(p string, follow bool) uint32 {
	dir, name, err := j.Space.Parent(nil, p, resolve.Source)
	if err != nil {
		return 0
	}
	defer dir.Close()
	flags := unix.AT_SYMLINK_NOFOLLOW
	if follow {
		flags = 0
	}
	var st unix.Stat_t
	if sys.Fstatat(dir.FD, name, &st, flags) != nil {
		return 0
	}
	return st.Mode
}
