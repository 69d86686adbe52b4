package explain

import (
	"strings"

	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/grant"
	"gorsync/sandbox"
)

// Files prints the account of a filesystem child.
func (p Page) Files(title string, d *grant.Description) {
	p.Process("filesystem child", title)
	p.confinement(d.Spec)
	if len(d.Paths) == 0 {
		p.Field("paths", "none")
	}
	for _, a := range d.Paths {
		p.Field("path", a.Path, "  "+purpose(a.Role, d.Job.Options)+": "+reach(a), "  it may "+rightsWords(a.Rights))
	}
	p.Field("may ask to", requests(d)...)
}

func purpose(r grant.Role, o *options.Options) string {
	switch r {
	case grant.RoleSource:
		return "source"
	case grant.RoleBasis, grant.RoleLinkBasis:
		return o.Basis.Option()
	case grant.RoleBackup:
		return "backups"
	case grant.RoleTemp:
		return "temporary files"
	case grant.RolePartial:
		return "partial files"
	}
	return "destination"
}

func reach(a grant.Access) string {
	switch a.Reach {
	case grant.WholeTree:
		return "the whole tree"
	case grant.NewTree:
		return "the whole tree, once the monitor has made it"
	case grant.OneName:
		return "this name alone, through the monitor"
	case grant.NameAndTemps:
		return "this name and temporary names for it, through the monitor"
	case grant.StatusOnly:
		return "its status and attributes, through the monitor"
	}
	return "nothing: " + a.Failure.Error()
}

// requests lists what the monitor would do for the child.
func requests(d *grant.Description) (all []string) {
	var rights sandbox.Rights
	for _, a := range d.Paths {
		rights |= a.Rights
	}
	job, writes := d.Job, rights&sandbox.WriteFile != 0
	o, ruleFiles := job.Options, filter.DirMergeNames(job.Rules)
	for _, r := range [...]row{
		{rights != 0, "do the same on the paths above"},
		{writes, "set modes and times there"},
		{writes && (o.Owner || o.Group), "set owners or groups there"},
		{writes && (o.ACLs || o.Xattrs > 0 || o.FakeSuper), "set ACLs or extended attributes there"},
		{writes && o.Devices && !o.DropD && !o.FakeSuper && !job.Policy.NoDevices, "make device nodes there, which the child cannot open"},
		{writes && o.HardLinks, "make hard links there"},
		{writes && o.Basis == options.BasisLink && len(o.BasisDirs) > 0, "link files from the --link-dest trees; the child can then change them"},
		{o.CopyDevices || o.WriteDevices, "open device nodes there"},
		{d.Follows == grant.FollowInside, "follow symlinks that stay in their tree"},
		{d.Follows == grant.FollowToDirs, "follow symlinks to directories, wherever they lead"},
		{d.Follows == grant.FollowAll, "follow symlinks, wherever they lead"},
		{len(ruleFiles) > 0 && !job.Policy.WriteOnly, "read the rule files " + strings.Join(ruleFiles, ", ") + " in and above those paths, and the files that those name"},
		{job.NeedsNames(), "look up the names of users and groups"},
	} {
		if r.applies {
			all = append(all, r.words)
		}
	}
	return all
}
