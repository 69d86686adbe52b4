package grant

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/report"
	"gorsync/internal/stream"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/sandbox"
)

type destGrant struct {
	*Grant
	setup  *control.DestSetup
	top    *control.Top
	dry    bool
	rights sandbox.Rights

	dir *resolve.Dir // the destination, or nil if there is none
	// absent is the path of a destination that a dry run did not make.
	absent string
}

// Dest makes the destination p ready for the list that starts with top, and grants the least that holds it.
func (j *Job) Dest(p string, top *control.Top) (*Grant, *control.DestSetup, error) {
	g, err := j.grant(false)
	if err != nil {
		return nil, nil, err
	}
	o := j.Options
	g.ruleFiles.side = filter.Receiver
	d := destGrant{Grant: g, setup: new(control.DestSetup), top: top, dry: o.DryRun || o.OnlyWriteBatch || o.ListOnly}
	if d.setup.UID, d.setup.GID, d.setup.Groups = j.identity(); o.ListOnly {
		return g, d.setup, nil
	}
	d.chooseRights()
	// A pull that brings nothing leaves the destination alone.
	if top.Count > 0 || top.Dot || o.Server || j.Direct {
		if err := d.find(p); err != nil {
			return nil, nil, err
		}
	}
	if d.dir != nil {
		j.fence(d.dir)
	}
	found := d.dir != nil || d.absent != ""
	if found {
		if err := d.checkOptions(); err != nil {
			return nil, nil, err
		}
	}
	if d.setup.Absent = d.dir == nil; d.setup.Absent {
		// Root 0 is still needed as a name in messages and filter rules.
		cwd, err := j.Space.Cwd.Clone()
		if err != nil {
			return nil, nil, err
		}
		r, _ := g.add(cwd, 0, RoleNone)
		r.names = map[string]named{}
	} else if err := d.grantDest(); err != nil {
		return nil, nil, err
	}
	if found {
		err = d.grantOptions()
	}
	d.prepareRules()
	return g, d.setup, cmp.Or(err, g.mirrorLent())
}

func (j *Job) identity() (uid, gid uint32, groups []uint32) {
	if u := j.User; u != nil {
		return u.UID, u.GID, u.Groups
	}
	all, _ := unix.Getgroups() // without them, -g keeps only the primary group
	for _, id := range all {
		groups = append(groups, uint32(id))
	}
	return uint32(unix.Geteuid()), uint32(unix.Getegid()), groups
}

func (d *destGrant) chooseRights() {
	o, policy := d.Options, &d.Policy
	d.rights = readRights
	if policy.Blind() {
		d.rights &^= sandbox.ReadFile
		if policy.NoDelete {
			// With nothing old to open, the child has no descriptor to change old metadata by.
			d.rights &^= sandbox.ReadDir
		}
	}
	if d.dry {
		return
	}
	d.rights, d.Pledge = d.rights|writeRights, sandbox.PledgeWrite
	if o.Links && !o.FakeSuper {
		d.rights |= sandbox.MakeSymlink
	}
	if o.Specials && !o.DropD && !o.FakeSuper {
		d.rights |= sandbox.MakeSpecial
	}
	if policy.NoDelete && policy.NoOverwrite {
		d.rights, d.Pledge = d.rights&^sandbox.Remove, sandbox.PledgeCreate
	}
	if d.privileged() {
		// Without the last, root would be held to the disk quota of each user whose files it writes.
		d.Keep |= sandbox.CapDACOverride | sandbox.CapFowner | sandbox.CapFsetid | sandbox.CapSysResource
		if (o.Owner || o.Group) && !o.FakeSuper {
			d.Keep |= sandbox.CapChown
		}
		if o.Xattrs > 0 && !policy.NoSetID {
			d.Keep |= sandbox.CapSetfcap
		}
	}
}

func (d *destGrant) note(kind report.Kind, format string, args ...any) {
	d.setup.Notes = append(d.setup.Notes, stream.Note{Kind: kind, Text: fmt.Sprintf(format, args...)})
}

// find decides, as rsync does, whether p is the directory to copy into or the
// new name of a single entry, and makes the directory if it is missing.
func (d *destGrant) find(p string) error {
	o, top := d.Options, d.top
	many := !top.Only && (top.Count > 0 || top.Dot)
	isDir := many || top.Dot || strings.HasSuffix(p, "/")
	announce := o.Info.Name > 0 || o.Itemize > 0
	trimmed := strings.TrimRight(p, "/")

	dir, err := d.Space.Dir(nil, p, resolve.Destination)
	if errors.Is(err, unix.ENOENT) && o.Mkpath {
		if dir, err = d.makePath(p, isDir, announce); err != nil && !errors.Is(err, unix.ENOENT) {
			return err
		}
	}
	if err == nil {
		if err = searchable(dir); err == nil {
			d.dir = dir
			return nil
		}
		return failure(exit.FileSelect, err, "[Receiver] change_dir#1 %s failed", d.Quoted(p))
	}

	parent, name, parentErr := d.Space.Parent(nil, trimmed, resolve.Destination)
	var st unix.Stat_t
	exists := parentErr == nil && sys.Fstatat(parent.FD, name, &st, unix.AT_SYMLINK_NOFOLLOW) == nil
	_, denied := errors.AsType[*control.DeniedError](err)
	switch {
	case denied && exists && !isDir && !leadsToDir(parent, name):
		// It is a symlink that will be replaced, not followed.
	case denied && (exists || isDir):
		return failure(exit.FileSelect, err, "[Receiver] change_dir#1 %s failed", d.Quoted(p))
	case errors.Is(err, unix.ENOTDIR) && exists && !strings.HasSuffix(p, "/"):
		if many {
			return exit.Baref(exit.FileSelect, "ERROR: destination must be a directory when copying more than 1 file")
		} else if top.Dot || top.Count == 1 && entry.KindOf(top.Entries[0].Mode) == entry.Directory {
			return exit.Baref(exit.FileSelect, "ERROR: cannot overwrite non-directory with a directory")
		}
	case errors.Is(err, unix.ENOTDIR) && o.Mkpath:
		return failure(exit.FileIO, err, "[Receiver] mkdir %s failed", d.Quoted(p))
	case !errors.Is(err, unix.ENOENT) && !denied:
		return failure(exit.FileSelect, err, "[Receiver] ERROR: cannot stat destination %s", d.Quoted(p))
	case isDir:
		defer parent.Close()
		if announce && (many || trimmed != p) {
			defer d.note(report.Info, "created directory %s", trimmed)
		}
		return d.makeDest(trimmed, parent, name, parentErr)
	}

	if parentErr != nil && d.absent == "" {
		above, _ := entry.Split(trimmed)
		return failure(exit.FileSelect, parentErr, "[Receiver] change_dir#3 %s failed", d.Quoted(above))
	}
	d.dir = parent
	if _, name := entry.Split(trimmed); top.Count == 1 && entry.ValidName(name) {
		d.setup.Rename = name
	}
	return nil
}

func leadsToDir(parent *resolve.Dir, name string) bool {
	var st unix.Stat_t
	return sys.Fstatat(parent.FD, name, &st, 0) == nil && st.Mode&unix.S_IFMT == unix.S_IFDIR
}

// makePath carries out --mkpath. It returns ENOENT if p itself is still to be dealt with.
func (d *destGrant) makePath(p string, isDir, announce bool) (*resolve.Dir, error) {
	wanted := strings.TrimRight(p, "/")
	if !isDir {
		wanted, _ = entry.Split(wanted)
	}
	if err := d.spendOnPath(nil, wanted, resolve.Destination); err != nil {
		return nil, err
	}
	dir, made, err := d.mkdirAll(nil, wanted, resolve.Destination, d.dry || d.Preview)
	if err != nil {
		return nil, failure(exit.FileIO, err, "[Receiver] mkdir %s failed", d.Quoted(wanted))
	}
	if plural := "ies"; made > 0 && announce {
		if made == 1 {
			plural = "y"
		}
		d.note(report.Info, "created %d director%s for %s", made, plural, wanted)
	}
	if dir == nil {
		d.absent = wanted
		return nil, unix.ENOENT
	} else if isDir && made == 0 {
		return dir, nil
	} else if isDir {
		return dir, d.noteMade(dir, "")
	}
	dir.Close()
	return d.Space.Dir(nil, p, resolve.Destination) // which is there now if it ends in "." or ".."
}

func (d *destGrant) makeDest(p string, parent *resolve.Dir, name string, err error) error {
	if d.dry || d.Preview {
		d.absent = p
		return nil
	}
	if err == nil {
		d.dir, err = d.mkdir(parent, name, "")
	}
	if err != nil {
		return failure(exit.FileIO, err, "[Receiver] mkdir %s failed", d.Quoted(p))
	}
	return nil
}

// mkdir makes a directory of the grant, which the child knows as as.
func (d *destGrant) mkdir(parent *resolve.Dir, name, as string) (*resolve.Dir, error) {
	mode := uint32(0o777)
	if d.Options.Perms && (as != "" || d.top.Dot) {
		mode = 0o755 // until the child gives it its own
	}
	// Another run may have made it just now, and that is as good.
	mkdirErr := sys.Mkdirat(parent.FD, name, mode)
	dir, err := parent.Dir(name, resolve.NoLinks)
	if mkdirErr != nil {
		if err != nil {
			return nil, mkdirErr
		}
		return dir, nil
	} else if err != nil {
		return nil, err
	}
	return dir, errors.Join(d.noteMade(dir, as), d.flushDir(parent))
}

func (d *destGrant) noteMade(dir *resolve.Dir, as string) error {
	var st unix.Stat_t
	err := sys.Fstat(dir.FD, &st)
	d.own(&st)
	d.setup.Made = append(d.setup.Made, as)
	return err
}

func (d *destGrant) diskName(e control.TopEntry) string {
	if d.setup.Rename != "" {
		return d.setup.Rename
	}
	return e.Name
}
