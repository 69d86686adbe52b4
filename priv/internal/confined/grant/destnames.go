package grant

import (
	"errors"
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
)

// A peer chooses what kind of file arrives under each name, so no kind may cost more than that name.
// A directory that is there, or can be made first, becomes a root. What has to be removed or
// made in mid-transfer cannot, since a Landlock domain never grows; the monitor serves all below it.

// itself, among the names of a destination, covers the mode, owner, times and attributes of its directory.
const itself = "."

// grantDest makes root 0: all of the destination, or only some names in it.
func (d *destGrant) grantDest() error {
	o := d.Options
	if d.namesNeedAll() || d.optionsNeedAll() {
		r, _, err := d.addTree(d.dir, d.rights, RoleDest, nil)
		if err == nil && (o.KeepDirlinks || o.Relative) {
			if r.follow = FollowInside; o.InsecureLinks {
				r.follow = FollowToDirs
			}
		}
		return err
	}
	r, _ := d.add(d.dir, d.rights, RoleDest)
	r.names = make(map[string]named)
	if d.top.Dot {
		r.names[itself] = named{}
		defer d.keepTime()()
	}
	for _, e := range d.top.Entries {
		if err := d.grantEntry(r, e); err != nil {
			return err
		}
		d.rest()
	}
	return d.grantSideDirs(r)
}

// requested returns the names that the peer is held to, or nil.
func (d *destGrant) requested() *filter.Requested {
	if !d.CheckNames {
		return nil
	}
	return filter.NewRequested(d.Requested, filter.RequestedConfig{Relative: d.Options.Relative})
}

// namesNeedAll reports whether the list's top-level names cannot be granted one by one.
func (d *destGrant) namesNeedAll() bool {
	if d.Policy.Restricted || d.top.Count > control.MaxTop || d.top.Dot && (slices.Contains(d.setup.Made, "") || d.requested().Root()) {
		return true
	}
	// The child must find out whether the filesystem takes two such names for one.
	folded := make(map[string]string)
	for _, e := range d.top.Entries {
		key := entry.Fold(e.Name)
		if other, alike := folded[key]; alike && other != e.Name {
			return true
		}
		folded[key] = e.Name
	}
	return false
}

// optionsNeedAll reports whether an option has the child look or work beside the list's names.
func (d *destGrant) optionsNeedAll() bool {
	o := d.Options
	if o.DetectRenames || o.PruneEmptyDirs && d.Direct { // a direct copy's list is not known in advance
		return true
	}
	for _, p := range [...]string{o.BackupDir, o.TempDir} {
		if way, inside := d.inside(p); inside && way == "" {
			return true
		}
	}
	implies := o.Relative && d.requested().Nested()
	return slices.ContainsFunc(d.top.Entries, func(e control.TopEntry) bool {
		if entry.KindOf(e.Mode) != entry.Directory {
			return o.Fuzzy > 0
		}
		// A symlink that is followed may lead anywhere in the destination.
		have := d.kindAt(d.diskName(e))
		return o.KeepDirlinks && (have == entry.Directory || have == entry.Symlink) ||
			implies && (have == entry.Symlink || !o.ImpliedDirs || o.DeleteMissingArgs)
	})
}

// kindAt returns the kind of the file at p in the destination.
func (d *destGrant) kindAt(p string) entry.Kind {
	var st unix.Stat_t
	if sys.Fstatat(d.dir.FD, p, &st, unix.AT_SYMLINK_NOFOLLOW) != nil {
		return entry.Missing
	}
	return entry.KindOf(st.Mode)
}

// keepTime returns a function that gives the destination back the time that it has now, which the child compares.
func (d *destGrant) keepTime() func() {
	var st unix.Stat_t
	err := sys.Fstat(d.dir.FD, &st)
	return func() {
		if err == nil && len(d.setup.Made) > 0 && d.Options.Times && !d.Options.OmitDirTimes {
			_ = sys.SetMTime(d.dir.FD, ".", st.Mtim) // the child sets it again, and reports a failure
		}
	}
}

// cover adds name to the names of r. What is covered already stays so.
func cover(r *root, name string, tree bool) {
	r.names[name] = named{tree: tree || r.names[name].tree}
}

func (d *destGrant) grantEntry(r *root, e control.TopEntry) error {
	o, name := d.Options, d.diskName(e)
	isDir, have := entry.KindOf(e.Mode) == entry.Directory, d.kindAt(name)
	if o.Backup && o.BackupDir == "" && (!isDir || have != entry.Directory && have != entry.Missing) {
		cover(r, name+o.Suffix, d.kindAt(name+o.Suffix) == entry.Directory)
	}
	if !isDir {
		cover(r, name, have == entry.Directory)
		return nil
	}
	dir, err := d.dir.Dir(name, resolve.NoLinks)
	absent := errors.Is(err, unix.ENOENT)
	if absent && (o.Existing || d.dry || d.Preview) {
		cover(r, name, false)
		return nil
	}
	if absent && (e.HoldsFiles || !o.PruneEmptyDirs) {
		dir, err = d.mkdir(d.dir, name, name)
	}
	if cover(r, name, err != nil); err != nil {
		return nil // the child makes way for it, or reports the failure in its place
	}
	return d.addBelow(r, name, dir)
}

// grantSideDirs adds the backup, temporary and partial directories that lie in the destination.
func (d *destGrant) grantSideDirs(r *root) error {
	o := d.Options
	for _, side := range [...]struct {
		path string
		role Role
	}{{o.BackupDir, RoleBackup}, {o.TempDir, RoleTemp}} {
		way, inside := d.inside(side.path)
		if !inside || !d.coverSideDir(r, way) {
			continue
		}
		if dir, err := d.dir.Dir(way, resolve.NoLinks); err == nil {
			if err := d.addBelow(r, way, dir); err != nil {
				return err
			}
			d.roots[len(d.roots)-1].role = side.role
		}
	}
	for _, way := range d.partialDirs() {
		d.coverSideDir(r, way)
	}
	return nil
}

// partialDirs returns the ways to the partial directories that may lie beside the list's names.
func (d *destGrant) partialDirs() (ways []string) {
	p, shared := path.Clean(d.Options.PartialDir), d.sharedPartialDir()
	if way, inside := d.inside(shared); inside && way == "" {
		ways = append(ways, options.DelayDir) // no partial file lies among the finished ones
	} else if inside {
		ways = append(ways, way)
	}
	// Each ".." leads here from one level further down.
	for strings.HasPrefix(p, "../") {
		p = p[len("../"):]
	}
	leadsHere := func(e control.TopEntry) bool { return (entry.KindOf(e.Mode) == entry.Directory) == (shared != "") }
	if entry.ValidPath(p) && slices.ContainsFunc(d.top.Entries, leadsHere) {
		ways = append(ways, p)
	}
	return ways
}

// coverSideDir covers all below way, and as little as it can above. It reports false if way lies below a name of the list.
func (d *destGrant) coverSideDir(r *root, way string) bool {
	if slices.ContainsFunc(r.Grants, func(g control.Grant) bool { return strings.HasPrefix(way+"/", g.Path+"/") }) {
		return false
	}
	cover(r, way, true)
	for p, _ := entry.Split(way); p != ""; p, _ = entry.Split(p) {
		if _, covered := r.names[p]; !covered {
			r.names[p] = named{implied: d.kindAt(p) != entry.Missing}
		}
	}
	first, _, _ := strings.Cut(way, "/")
	return !slices.ContainsFunc(d.top.Entries, func(e control.TopEntry) bool { return d.diskName(e) == first })
}
