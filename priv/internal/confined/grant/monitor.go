package grant

import (
	"cmp"
	"maps"
	"path"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/lock"
	"gorsync/priv/internal/confined/mounts"
	"gorsync/priv/internal/confined/procfd"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/outer"
	"gorsync/sandbox"
)

// This file says what the monitor keeps for itself, to serve a grant.

// NextLock returns the Job's Lock.
func (j *Job) NextLock() *lock.Lock {
	if j.Lock == nil {
		j.Lock = lock.New(j.Layers)
	}
	return j.Lock
}

// ToKillOthers returns what the monitor must keep to end a protocol child or a remote shell, which may be another user's.
func (j *Job) ToKillOthers() sandbox.Caps {
	if nobody := j.Layers.Nobody(); nobody != nil && j.User != nil && j.User.UID == nobody.UID && j.Policy.Restricted {
		return 0 // all its children are of one user
	}
	if j.Layers.Root || j.User != nil {
		return sandbox.CapKill
	}
	return 0
}

// monitorRights returns what the monitor needs in r.
func (r *root) monitorRights() sandbox.Rights {
	switch {
	case r.rights&sandbox.MakeFile != 0:
		return r.rights | sandbox.ReadDir // to flush a directory
	case r.role == RoleLinkBasis:
		return r.rights | lock.LinkFrom
	}
	return r.rights
}

func (g *Grant) allowMonitor(dir *resolve.Dir, rights sandbox.Rights) error {
	var fs unix.Statfs_t
	if g.Layers.ABI > 0 && sys.Fstatfs(dir.FD, &fs) == nil && fs.Type == unix.ECRYPTFS_SUPER_MAGIC {
		return exit.Errorf(exit.Unsupported, "cannot confine the transfer to %q: Landlock does not work on eCryptfs", dir.Abs()).
			WithHint("run without this layer: --sandbox-without=landlock")
	}
	if !g.writes() {
		rights &^= lock.LinkFrom
	}
	if g.Options.Backup && rights&sandbox.MakeFile != 0 {
		rights |= sandbox.MakeSymlink | sandbox.MakeSpecial | sandbox.MakeDevice // to move whatever was there
	}
	if g.makesDevices() && rights&sandbox.MakeFile != 0 {
		rights |= sandbox.MakeDevice | sandbox.Remove // a real node may have to take the place of its stand-in
	}
	return g.Lock.Allow(dir.FD, dir.Path, rights)
}

func (g *Grant) writes() bool {
	return g.Pledge == sandbox.PledgeWrite || g.Pledge == sandbox.PledgeCreate
}

func (g *Grant) makesDevices() bool {
	o := g.Options
	wanted := g.writes() && o.Devices && !o.DropD && !o.FakeSuper && !g.Policy.NoDevices
	return wanted && g.privileged() && mayMknod()
}

var mayMknod = sync.OnceValue(func() bool { return outer.Caps()&sandbox.CapMknod != 0 })

// CompleteLock adds to the Job's Lock all that the making of the grant has not. The Job's Rules must be final.
func (g *Grant) CompleteLock() error {
	defer g.rest()
	g.allowCalls()
	if g.Mirrors != nil {
		g.mirrors.keepOnly(g.roots)
	}
	g.Lock.Hold(g.mirrors.descriptors()...)
	var anywhere sandbox.Rights
	if g.RulesReachAnywhere() {
		anywhere = sandbox.ReadFile
	}
	for _, r := range g.roots {
		if r.follow >= FollowToDirs {
			anywhere |= r.monitorRights() &^ sandbox.Remove
		}
		if r.follow >= FollowToDirs && g.writes() {
			anywhere |= lock.Write
		}
		if r.role == RoleDest && r.hasSingleNames() {
			// Landlock cannot give the right to make or replace just one name.
			if err := g.allowMonitor(r.dir, r.monitorRights()); err != nil {
				return err
			}
		}
		switch {
		case r.role == RoleDest && r.follow != FollowNone:
			g.reachFromTop() // to tell a symlink to a directory outside from one that leads nowhere
		case r.role == RoleSource && (r.reopen != nil || g.Options.Relative):
			g.reachFromTop()
		case r.reopen == nil:
			g.Lock.Reach(r.dir.FD)
		}
	}
	for _, made := range g.unused {
		g.Lock.Reach(made.above.FD)
		if err := g.allowMonitor(made.above, sandbox.RemoveDir); err != nil {
			return err
		}
	}
	if anywhere != 0 || g.readsRules() {
		g.reachFromTop()
	}
	if err := g.allowAnywhere(anywhere); err != nil {
		return err
	}
	return g.allowFleeting()
}

// hasSingleNames reports whether r covers a name that is no root of its own, and may have to be opened, made or removed.
func (r *root) hasSingleNames() bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(r.names)), func(name string) bool {
		return name != itself && !r.names[name].implied && !slices.ContainsFunc(r.Grants, func(g control.Grant) bool { return g.Path == name })
	})
}

// allowCalls leaves the monitor the child's calls and capabilities, and the calls by path that the options need.
func (g *Grant) allowCalls() {
	l, o := g.Lock, g.Options
	l.User, l.Keep, l.Pledge = g.User, l.Keep|g.Keep, max(l.Pledge, g.Pledge)
	if !g.writes() {
		return
	}
	l.Extras |= sandbox.SetModes
	if !g.Policy.NoSetID {
		l.Extras |= sandbox.SetUserID // even without --perms, a file keeps the bit that it has
	}
	if (o.Owner || o.Group) && !o.FakeSuper {
		l.Extras |= sandbox.SetOwners
	}
	if o.ACLs || o.Xattrs > 0 || o.FakeSuper {
		l.Extras |= sandbox.SetAttributes
	}
	if g.makesDevices() {
		// A real node takes the place of its stand-in, with that one's owner and attributes.
		l.Extras |= sandbox.MakeDevices | sandbox.SetOwners | sandbox.SetAttributes
		l.Keep, l.Pledge = l.Keep|sandbox.CapMknod, sandbox.PledgeWrite
	}
}

// top returns the directory that no path of the Job can leave, or nil if there is none.
func (j *Job) top() *resolve.Dir {
	if jail := j.Space.Cwd.Jail; jail != nil && !jail.Leaky {
		return jail.Top
	}
	return nil
}

// reachFromTop says that the monitor still walks paths of the command line, or follows symlinks.
func (g *Grant) reachFromTop() {
	if top := g.top(); top != nil {
		g.Lock.Reach(top.FD)
	} else {
		g.Lock.ReachAnywhere()
	}
}

// allowAnywhere gives rights wherever a symlink or a rule may lead. For a restricted peer, an earlier lock still holds.
func (g *Grant) allowAnywhere(rights sandbox.Rights) (err error) {
	top := g.top()
	if rights == 0 {
		return nil
	} else if top == nil {
		if top, err = resolve.Root(); err != nil {
			return cannotGrant(top, err)
		}
		defer top.Close()
	}
	return g.Lock.Allow(top.FD, top.Path, rights)
}

// allowFleeting is for lent roots that Landlock may not know again: their filesystem makes up its inodes,
// or may be unmounted and mounted anew while nothing holds it. The monitor gets a directory above them that lasts.
func (g *Grant) allowFleeting() error {
	lent := slices.DeleteFunc(slices.Clone(g.roots), func(r *root) bool { return r.reopen == nil })
	if len(lent) == 0 {
		return nil
	} else if g.Policy.Restricted {
		return g.allowAnywhere(lent[0].monitorRights()) // its first lock hides the table of mounts
	}
	var first *root
	above, fleeting := "", mounts.Fleeting()
	for _, r := range lent {
		if lasting := r.lastingDir(fleeting); lasting != "" {
			first, above = cmp.Or(first, r), resolve.CommonDir(cmp.Or(above, lasting), lasting)
		}
	}
	if first == nil {
		return nil
	}
	dir, err := g.climb(first, above) // which stays open, and so stays what it is
	if err != nil {
		return nil // each root has its own rule too
	}
	return g.Lock.Allow(dir.FD, above, first.monitorRights())
}

// lastingDir returns the directory above r that Landlock will know again, or nothing if it will know r itself.
func (r *root) lastingDir(fleeting []mounts.Gap) (lasting string) {
	if !keepsInodes(r.was.kind) {
		lasting = path.Dir(r.dir.Path)
	}
	for _, gap := range fleeting {
		if !gap.Hides(r.dir.Path) {
			continue
		}
		above := gap.Path
		if !gap.Within {
			above = path.Dir(gap.Path)
		}
		lasting = resolve.CommonDir(cmp.Or(lasting, above), above)
	}
	return lasting
}

// keepsInodes reports whether a filesystem of that kind is known to give a directory the same inode at each look-up.
func keepsInodes(kind int64) bool {
	const zfs = 0x2fc12fc1
	switch kind {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, unix.TMPFS_MAGIC, zfs:
		return true
	}
	return false
}

// allowFile lets the monitor open a single file that is sent: the argument a in r, which fd refers to and parent holds.
// Landlock knows a file by its inode, and another may take its name before it is sent. So the file is pinned, to be
// sent as it was. Where it cannot be, or the name is to be removed, the monitor gets the directory.
func (s *sourceGrant) allowFile(r *root, a *argument, parent *resolve.Dir, fd int) error {
	name := a.Name
	if _, seen := r.pinned[name]; seen || s.follow != FollowNone {
		return nil // with a symlink to follow it can read anywhere
	}
	if s.many || a.Contents || s.rights != readRights || s.pins >= maxPins() || procfd.Dir() < 0 {
		return s.allowDir(parent, sandbox.ReadFile)
	}
	file := &resolve.Dir{FD: fd, Path: path.Join(parent.Path, path.Base(name)), Jail: parent.Jail}
	pin, err := plainCopy(file)
	if err != nil {
		return cannotGrant(file, err)
	}
	if r.pinned == nil {
		r.pinned = make(map[string]int)
	}
	r.pinned[name] = pin
	s.pins++
	return s.allowMonitor(file, sandbox.ReadFile)
}

// allowDir is allowMonitor for the directory of what may be very many files.
func (s *sourceGrant) allowDir(dir *resolve.Dir, rights sandbox.Rights) error {
	if s.allowed[dir.Path]&rights == rights {
		return nil
	}
	s.allowed[dir.Path] |= rights
	return s.allowMonitor(dir, rights)
}

// maxPins leaves most descriptors for other uses.
func maxPins() int {
	limit := unix.Rlimit{Cur: 1024}
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // the usual limit stands in
	return int(min(limit.Cur/16, control.MaxTop))
}

// pinnedStat changes st to that of the file which was pinned, if another has taken the name of s.
func (s *spot) pinnedStat(st *unix.Stat_t) error {
	if pin, ok := s.root.pinned[s.place.Path]; ok {
		var was unix.Stat_t
		if err := sys.Fstat(pin, &was); err != nil || idOf(&was) != idOf(st) {
			*st = was
			return err
		}
	}
	return nil
}

// openPinned opens the file that was pinned for s, after its name has failed with err.
func (s *spot) openPinned(flags int, err error) (int, error) {
	if pin, ok := s.root.pinned[s.place.Path]; ok && (err == unix.EACCES || err == unix.ELOOP) {
		return sys.Openat(procfd.Dir(), procfd.Name(pin), flags&^unix.O_NOFOLLOW, 0)
	}
	return -1, err
}
