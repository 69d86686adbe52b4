package grant

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/child"
	"gorsync/sandbox"
)

// Spec returns the confinement of the child that holds g.
func (g *Grant) Spec() *child.Spec {
	return &child.Spec{Name: control.FSName, Layers: g.Layers, Ruleset: g.Ruleset, Pledge: g.Pledge, User: g.User, Keep: g.Keep}
}

// An Access is one path of a grant.
type Access struct {
	Path    string
	Purpose string
	Rights  sandbox.Rights
	Reach   string // how much is covered, and how the child gets at it
}

// A Description is a grant in words.
type Description struct {
	Spec     *child.Spec
	Mounts   bool
	Paths    []Access
	Requests []string // what the monitor does for the child
}

const (
	wholeTree = "the whole tree"
	newTree   = "the whole tree, once the monitor has made it"
	oneName   = "this name alone, through the monitor"
)

// DescribeSource is Source without a child.
func (j Job) DescribeSource(paths []string, filesFrom bool) (*Description, error) {
	j.Preview = true
	g, setup, err := j.Source(paths, filesFrom)
	if err != nil {
		return nil, err
	}
	d := g.describe(nil)
	for i, a := range setup.Args {
		if a.Failure != nil {
			d.Paths = append(d.Paths, Access{Path: paths[i], Purpose: "source", Reach: "nothing: " + a.Failure.Err().Error()})
		}
	}
	return d, nil
}

// DescribeDest is Dest without a child, and changes nothing.
func (j Job) DescribeDest(p string, top *control.Top) (*Description, error) {
	j.Preview = true
	g, setup, err := j.Dest(p, top)
	if err != nil {
		return nil, err
	}
	o := j.Options
	if o.DryRun || o.OnlyWriteBatch || o.ListOnly {
		return g.describe(nil), nil
	}
	real := destGrant{Grant: g}
	real.chooseRights()
	if setup.Absent {
		g.roots[0].rights = real.rights
	}
	dirs := make(map[string]bool)
	for _, e := range top.Entries {
		if setup.Rename != "" {
			e.Name = setup.Rename
		}
		dirs[e.Name] = entry.KindOf(e.Mode) == entry.Directory && !o.Existing
	}
	d := g.describe(dirs)
	if setup.Absent {
		d.Paths = slices.Insert(d.Paths, 0, Access{path.Clean(j.display(p)), "destination", real.rights, newTree})
	}
	for _, side := range [...]struct {
		path, purpose string
		failure       control.Outcome
	}{{o.BackupDir, "backups", setup.BackupFailure}, {o.PartialDir, "partial files", setup.PartialFailure}} {
		if side.failure.Errno != unix.ENOENT {
			continue
		}
		if !path.IsAbs(side.path) {
			side.path = path.Join(j.display(p), side.path)
		}
		d.Paths = append(d.Paths, Access{side.path, side.purpose, real.rights, newTree})
	}
	return d, nil
}

func (g *Grant) purpose(r role) string {
	if r == roleBasis || r == roleLinkBasis {
		return g.Options.Basis.Option()
	}
	return [...]string{roleSource: "source", roleDest: "destination", roleBackup: "backups", roleTemp: "temporary files", rolePartial: "partial files"}[r]
}

// describe puts g into words. Of the names in root 0, newDirs would be made as directories.
func (g *Grant) describe(newDirs map[string]bool) *Description {
	d := &Description{Spec: g.Spec(), Mounts: g.mounts, Requests: g.requests()}
	for i, r := range g.roots {
		if r.names == nil {
			d.Paths = append(d.Paths, Access{r.Abs, g.purpose(r.role), r.rights, wholeTree})
		}
		for _, name := range slices.Sorted(maps.Keys(r.names)) {
			a := Access{path.Join(r.Abs, name), g.purpose(r.role), r.rights, oneName}
			switch n := r.names[name]; {
			case slices.ContainsFunc(r.Grants, func(g control.Grant) bool { return g.Path == name }):
				continue
			case n.implied:
				a.Rights, a.Reach = 0, "its status and attributes, through the monitor"
			case n.tree:
				a.Reach = wholeTree
			case i == 0 && newDirs[name]:
				a.Reach = newTree
			case r.rights&sandbox.MakeFile != 0:
				a.Reach = "this name and temporary names for it, through the monitor"
			}
			d.Paths = append(d.Paths, a)
		}
	}
	return d
}

// requests lists what Serve would do for the child.
func (g *Grant) requests() []string {
	var rights sandbox.Rights
	var follows follow
	for _, r := range g.roots {
		rights, follows = rights|r.rights, max(follows, r.follow)
	}
	o, writes := g.Options, rights&sandbox.WriteFile != 0
	var all []string
	add := func(allowed bool, format string, args ...any) {
		if allowed {
			all = append(all, fmt.Sprintf(format, args...))
		}
	}
	add(rights != 0, "use the rights above on the paths above")
	add(writes, "set modes and times there")
	add(writes && (o.Owner || o.Group), "set owners or groups there")
	add(writes && (o.ACLs || o.Xattrs > 0 || o.FakeSuper), "set ACLs or extended attributes there")
	add(writes && o.Devices && !o.DropD && !o.FakeSuper && !g.Policy.NoDevices, "make device nodes there, which the child cannot open")
	add(writes && o.HardLinks, "make hard links there")
	add(writes && o.Basis == options.BasisLink && len(o.BasisDirs) > 0, "link files from the %s trees; the child can then change them", o.Basis.Option())
	add(o.CopyDevices || o.WriteDevices, "open device nodes there")
	add(follows == followInside, "follow symlinks that stay in their tree")
	add(follows == followToDirs, "follow symlinks to directories, wherever they lead")
	add(follows == followAll, "follow symlinks, wherever they lead")
	if names := filter.DirMergeNames(g.Rules); !g.Policy.WriteOnly {
		add(len(names) > 0, "read the rule files %s in and above those paths, and the files that those name", strings.Join(names, ", "))
	}
	add(o.Owner || o.Group || o.ACLs, "look up the names of users and groups")
	return all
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
