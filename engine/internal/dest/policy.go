package dest

import (
	"cmp"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/options"
)

// A tally counts what the policy kept from a restricted peer, to tell it at the end.
type tally struct {
	files        int64
	overQuota    error
	leftExisting int64
	leftLarge    int64
	leftDevices  int64
	leftSetID    int64
	leftDelta    int64
}

// hides reports whether a daemon module's own rules cover name in f.
func (g *generator) hides(f *folder, name string, isDir bool) bool {
	if g.Hidden == nil {
		return false
	}
	hidden, _ := cmp.Or(f.hidden, g.Hidden).Check(entry.Join(g.Policy.Subdir, f.path), name, isDir, false)
	return hidden
}

// refuses reports whether an entry that the peer sent is hidden, or has lost its name to another, and tells it so.
func (g *generator) refuses(f *folder, name string, isDir bool) bool {
	if !g.hides(f, name, isDir) {
		return g.leavesOut(f, name)
	}
	kind := "file"
	if isDir {
		kind = "directory"
	}
	g.errorf("ERROR: daemon refused to receive %s \"%s\"", kind, entry.Join(f.path, name))
	return true
}

// staysAsIs reports whether a restricted peer must replace a file rather than change it. St is the status
// on disk, whatever --fake-super has recorded. This only plans the work: the tree checks each change again.
func (d *Dest) staysAsIs(st *tree.Stat) bool { return d.Policy.CheckInPlace(st) != nil }

// unsafeLink reports whether --safe-links drops t. For a restricted peer it also
// goes by where t really lies, since a followed symlink can make its path look deeper.
func (g *generator) unsafeLink(t *target) bool {
	target, dir := t.e.Rare().Target, t.folder.dir
	return entry.UnsafeTarget(target, t.folder.path) || g.Policy.Restricted && dir != nil && entry.UnsafeTarget(target, realPath(dir))
}

// realPath returns the way to dir, which is held, from its root, or none if that is not known.
func realPath(dir *tree.Dir) string {
	if !dir.Granted() {
		return ""
	}
	return dir.Place("").Path
}

// checkBackup refuses to move name in dir into to, if that would get round a key's --safe-links.
func (d *Dest) checkBackup(dir *tree.Dir, name string, to *tree.Dir) error {
	if d.Policy.Restricted && d.Peer == nil && d.o.SafeLinks && d.o.BackupDir != "" {
		if target, err := dir.Readlink(name); err == nil && !path.IsAbs(target) && entry.UnsafeTarget(target, realPath(to)) {
			return &control.DeniedError{Errno: unix.EACCES, Rule: "the symlink would lead out of the backup directory (--safe-links)"}
		}
	}
	return nil
}

// noteWhole counts a file that the policy has sent whole, though it has an old copy.
func (g *generator) noteWhole(j *job) {
	if j.hasBasis && !j.redo && g.Policy.WriteOnly && g.o.WholeFile != options.On {
		g.leftDelta++
	}
}

func (g *generator) noteSetID(e *entry.Entry) {
	if !g.Policy.NoSetID || g.o.FakeSuper {
		return
	}
	capable := slices.ContainsFunc(e.Rare().Xattrs, func(x entry.Xattr) bool { return x.Name == meta.Capability })
	if capable || g.o.Perms && e.Mode&(unix.S_ISUID|unix.S_ISGID) != 0 {
		g.leftSetID++
	}
}

// reportLimits says what was left undone, and what was done without being named.
func (g *generator) reportLimits() {
	say := func(n int64, text string) {
		if n > 0 {
			g.warnf("%s: %s: %d", g.o.Program, text, n)
		}
	}
	say(g.leftExisting, "existing files skipped (--no-overwrite)")
	say(g.leftLarge, "files left out, since they are too large for this key (--max-size)")
	say(g.leftDevices, "devices left out (no --allow-devices)")
	say(g.leftSetID, "files stored without set-id bits or capabilities (no --allow-setid)")
	noDelta, writeOnly := "(no --allow-delta)", "(--write-only)"
	if g.Peer != nil {
		noDelta, writeOnly = "(write only)", "(write only)"
	}
	if g.Policy.NoDelta {
		say(g.leftDelta, "files sent whole, with no delta "+noDelta)
	} else {
		say(g.leftDelta, "files sent whole, since zlib compression would read their old copies "+writeOnly)
	}
	if g.Policy.WriteOnly {
		var deleted int64
		for _, n := range g.deleted {
			deleted += n
		}
		say(deleted, "files deleted, not named "+writeOnly)
		say(g.backups.Load(), "files backed up, not named "+writeOnly)
	}
	g.ReportSpared(g, int64(g.spared))
}
