package grant

import (
	"errors"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/sandbox"
)

// grantOptions grants the directories that options name. A relative one starts at the destination.
func (d *destGrant) grantOptions() error {
	o := d.Options
	for _, p := range o.BasisDirs {
		index, err := d.grantBasis(p)
		if err != nil {
			return err
		}
		d.setup.Basis = append(d.setup.Basis, index)
	}
	if o.TempDir != "" {
		dir, err := d.open(o.TempDir, resolve.WriteOption)
		if err != nil {
			return failure(exit.FileIO, err, "cannot use the temp-dir %s", o.TempDir)
		}
		if d.setup.Temp, err = d.place(dir, RoleTemp); err != nil {
			return err
		}
	}
	var err error
	if o.BackupDir != "" {
		d.announceBackupDir()
		if d.setup.Backup, err = d.grantLater(o.BackupDir, RoleBackup, &d.setup.BackupFailure); err != nil {
			return err
		}
	}
	if p := d.sharedPartialDir(); p != "" {
		d.setup.Partial, err = d.grantLater(p, RolePartial, &d.setup.PartialFailure)
	}
	return err
}

// checkOptions ends the run, before anything is made in the destination, if the temp or backup directory cannot serve.
func (d *destGrant) checkOptions() error {
	if p := d.Options.TempDir; p != "" {
		if err := d.probe(p); errors.Is(err, unix.ENOENT) {
			return exit.Baref(exit.Usage, "The temp-dir does not exist: %s", p)
		} else if err := d.unusable(err, "temp-dir", p, "temp-dir "); err != nil {
			return err
		}
	}
	if p := strings.TrimRight(d.Options.BackupDir, "/"); p != "" {
		return d.unusable(d.probe(p), "backup-dir", p, "")
	}
	return nil
}

// probe returns why an option's directory p cannot be opened, if so.
func (d *destGrant) probe(p string) error {
	dir, err := d.open(p, resolve.WriteOption)
	dir.Close()
	return err
}

// unusable words err, the result of probing p, unless p is only missing or a rule refuses it.
func (d *destGrant) unusable(err error, option, p, label string) error {
	if _, denied := errors.AsType[*control.DeniedError](err); err == nil || denied || errors.Is(err, unix.ENOENT) {
		return nil
	}
	if above, _ := path.Split(p); errors.Is(err, unix.ENOTDIR) && d.probe(above) == nil {
		return exit.Baref(exit.Usage, "The %s is not a directory: %s", option, p)
	}
	return exit.Baref(exit.FileIO, "Failed to stat %s%s: %s", label, p, exit.BareReason(err))
}

func (d *destGrant) announceBackupDir() {
	switch p := d.Options.BackupDir; {
	case d.Options.Info.Backup == 0:
	case d.probe(p) != nil:
		d.note(report.Info, "(new) backup_dir is %s", strings.TrimRight(p, "/"))
	default:
		d.note(report.Info, "backup_dir is %s", strings.TrimRight(p, "/"))
	}
}

// sharedPartialDir returns the partial directory, if it lies outside the folder of each file.
func (d *destGrant) sharedPartialDir() string {
	if p := d.Options.PartialDir; path.IsAbs(p) || strings.HasPrefix(path.Clean(p)+"/", "../") {
		return p
	}
	return ""
}

// from returns where an option's path p starts, and the rest of it.
func (d *destGrant) from(p string) (*resolve.Dir, string) {
	if d.dir == nil && !path.IsAbs(p) {
		return nil, path.Join(d.absent, p)
	}
	return d.dir, p
}

func (d *destGrant) open(p string, use resolve.Use) (*resolve.Dir, error) {
	from, p := d.from(p)
	return d.Space.Dir(from, p, use)
}

func (d *destGrant) grantBasis(p string) (int, error) {
	dir, err := d.open(p, resolve.ReadOption)
	shown, option := p, d.Options.Basis.Option()
	switch rest, above := strings.CutPrefix(p, "../"); {
	case path.IsAbs(p) || d.Policy.Restricted:
	case d.dir != nil:
		shown = d.shown(d.dir.Abs()) + p
	case above:
		shown = d.shown(path.Dir(path.Clean(d.display(d.absent)))) + rest
	default:
		shown = d.shown(d.display(d.absent)) + p
	}
	switch _, denied := errors.AsType[*control.DeniedError](err); {
	case errors.Is(err, resolve.ErrUntrusted), denied && d.Daemon:
		d.note(report.Warning, "%s arg is not used: %s: %v", option, shown, err)
	case denied && !d.Policy.Restricted:
		d.note(report.TransferError, "%s arg is not used: %s: %v", option, shown, err)
	case denied:
		return 0, failure(exit.Partial, err, "cannot use the %s directory %s", option, shown)
	case errors.Is(err, unix.ENOTDIR):
		d.note(report.Warning, "%s arg is not a dir: %s", option, shown)
	case errors.Is(err, unix.ENOENT):
		d.note(report.Warning, "%s arg does not exist: %s", option, shown)
	case err != nil:
		d.note(report.Warning, "%s arg cannot be opened: %s: %s", option, shown, exit.Reason(err))
	default:
		role := RoleBasis
		if d.Options.Basis == options.BasisLink {
			role = RoleLinkBasis
		}
		r, index, err := d.addTree(dir, d.rights&readRights, role, nil)
		if err == nil {
			r.follow = FollowInside
		}
		return index, err
	}
	return -1, nil
}

// nearest returns the last directory on the way to p that exists, or nil, and the rest of the way.
func (d *destGrant) nearest(p string) (*resolve.Dir, string) {
	for missing := ""; ; {
		dir, err := d.open(p, resolve.WriteOption)
		above, name := path.Split(strings.TrimRight(p, "/"))
		if !errors.Is(err, unix.ENOENT) || name == "" || name == ".." {
			return dir, missing
		}
		p, missing = above, entry.Join(name, missing)
	}
}

// inside returns the way from the destination to p, which need not exist, if p lies in it.
func (d *destGrant) inside(p string) (string, bool) {
	if p == "" || d.dir == nil {
		return "", false
	}
	dir, missing := d.nearest(p)
	if dir == nil {
		return "", false
	}
	defer dir.Close()
	return resolve.Below(d.dir.Path, path.Join(dir.Path, missing))
}

// place returns where the child finds dir, and grants that if it is not in the destination.
func (d *destGrant) place(dir *resolve.Dir, role Role) (*control.Place, error) {
	if d.dir != nil {
		if rest, inside := resolve.Below(d.dir.Path, dir.Path); inside {
			dir.Close()
			return &control.Place{Path: rest}, nil
		}
	}
	rights := d.rights
	if role == RoleBackup && !d.dry {
		rights |= sandbox.MakeSymlink | sandbox.MakeSpecial // for what the destination held already
	}
	_, index, err := d.addTree(dir, rights, role, nil)
	return &control.Place{Root: index}, err
}

// grantLater grants a directory that rsync makes only when it first needs it.
// Landlock needs one outside the destination now, so that is made, and removed
// again if it stays empty. A failure matters only if the directory is used.
func (d *destGrant) grantLater(p string, role Role, failed *control.Outcome) (*control.Place, error) {
	from, rest := d.from(p)
	if way, inside := d.inside(p); inside {
		return &control.Place{Path: way}, nil
	}
	var before, after unix.Stat_t
	above, _ := d.nearest(p)
	if above != nil && sys.Fstat(above.FD, &before) != nil {
		above = nil
	}
	// A ".." after a missing name would leave directories that are neither used nor removed, past any quota.
	stray := above == nil && d.Policy.Restricted
	if !stray {
		if err := d.spendOnPath(from, rest, resolve.WriteOption); err != nil {
			return nil, err
		}
	}
	dir, made, err := d.mkdirAll(from, rest, resolve.WriteOption, d.dry || d.Preview || stray)
	if dir == nil {
		if *failed = outcomeOf(err); err == nil {
			failed.Errno = unix.ENOENT
		}
		return nil, nil
	}
	if made > 0 && above != nil && sys.Fstat(above.FD, &after) == nil {
		if role != RoleBackup {
			_ = chmodAt(dir, ".", 0o700) // as rsync makes it; the umask's mode is the fall-back
			// Its time shows whether it was used. If that cannot be set, it is left in place.
			_ = sys.SetMTime(dir.FD, ".", unix.Timespec{Sec: neverUsed})
		}
		d.unused = append(d.unused, madeDir{dir, made, role != RoleBackup && path.IsAbs(p), above, before.Mtim, after.Mtim})
	}
	return d.place(dir, role)
}

// A madeDir is a directory that was made in case it would be needed, with count - 1 of its parents.
type madeDir struct {
	dir   *resolve.Dir
	count int
	stays bool // once it has been used, though it is empty again

	above         *resolve.Dir
	before, after unix.Timespec // above's time
}

// neverUsed is the time of a partial directory that nothing has been put in. Every filesystem can store it.
const neverUsed = 1_000_000_000

func (m madeDir) removeIfEmpty() {
	var st unix.Stat_t
	if m.stays && sys.Fstat(m.dir.FD, &st) == nil && st.Mtim.Sec != neverUsed {
		return
	}
	untouched := sys.Fstat(m.above.FD, &st) == nil && st.Mtim == m.after
	// The way leads down from above, since the locked monitor may hold nothing higher.
	way, _ := resolve.Below(m.above.Path, m.dir.Path)
	for range m.count {
		var name string
		way, name = entry.Split(way)
		parent, err := m.above.Dir(way, resolve.NoLinks)
		if err != nil {
			return
		}
		defer parent.Close()
		if sys.Unlinkat(parent.FD, name, unix.AT_REMOVEDIR) != nil {
			return
		}
	}
	if untouched {
		// Only its owner may do this, and for anyone else a newer time is the only trace.
		_ = sys.SetMTime(m.above.FD, ".", m.before)
	}
}
