package daemon

import (
	"cmp"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/admit"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/confined/policy"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/outer"
)

// enterModule makes the session one that can reach the module and nothing else.
func (c *connection) enterModule() (err error) {
	if c.s.User, err = c.moduleUser(); err != nil {
		return err
	}
	if err := c.planTree(); err != nil {
		return err
	}
	c.log.open(c.o, c.module, c.files, c.lookupVar)
	if err := c.earlyHook(); err != nil {
		return err
	}
	return c.openTree()
}

func (c *connection) planTree() (err error) {
	m, t := c.module, new(admit.ModuleTree)
	full := c.text(m.Path)
	if full == "" {
		return c.refuse("No path specified for module "+m.Name, "no path setting.")
	}
	if !path.IsAbs(full) {
		full = c.files.cwd.Abs() + "/" + full
	}
	root, inner, divided := strings.Cut(full, "/./")
	t.Path, t.Root, t.Inner, t.Chroot = path.Clean(full), path.Clean(root+"/"), path.Clean("/"+inner), m.UseChroot.Or(true)
	if m.UseChroot == options.Unset && !divided {
		if err := outer.MayChroot(); err != nil {
			c.log.printf("chroot test failed: %s. Switching 'use chroot' from unset to false.", exit.BareReason(err))
			t.Chroot = false
		}
	}
	if t.Bounded = t.Path != "/"; t.Chroot {
		t.Bounded = t.Inner != "/"
	}
	t.Munge = m.MungeSymlinks.Or(!t.Chroot || t.Bounded)
	c.tree, c.vars["RSYNC_MODULE_PATH"] = t, t.Path

	t.Hidden, err = filter.ForDaemon(c.text(m.Filter), c.text(m.IncludeFrom), c.text(m.Include), c.text(m.ExcludeFrom), c.text(m.Exclude), c.files.read)
	if err != nil {
		return err
	}
	t.Scope = filter.NewScope(t.Hidden, filter.Sender, filter.Config{})
	return nil
}

func (c *connection) openTree() error {
	m, t := c.module, c.tree
	links := resolve.TrustedLinks
	if m.InsecureLinks {
		links = resolve.AnyLinks
	}
	from, rest := c.files.cwd, t.Path
	if t.Chroot {
		root, err := from.Dir(t.Root, links)
		if err = cmp.Or(err, outer.MayChroot()); err != nil {
			return c.refuse(c.failure(`chroot("`+t.Root+`") failed`, err), "chroot failed")
		}
		defer root.Close()
		from, rest = root.Jailed(resolve.Jail{Chrooted: true}), t.Inner
	}
	top, err := from.Dir(rest, links)
	if err != nil {
		return c.refuse(c.failure("chdir "+t.Path+" failed", err), "chdir failed")
	}
	var st unix.Stat_t
	if t.Munge && sys.Fstatat(top.FD, "rsyncd-munged", &st, 0) == nil && st.Mode&unix.S_IFMT == unix.S_IFDIR {
		return c.refuse("Symlink munging is unsafe when a rsyncd-munged directory exists.", "daemon security issue -- contact admin")
	}
	space := policy.Jailed(top, resolve.Jail{Rule: "the path leads out of the module", Chrooted: t.Chroot && !t.Bounded})
	// "insecure links" gives back what rsync allows, and a chroot allows no way out.
	space.Links, space.Cwd.Jail.Leaky = links, m.InsecureLinks && !t.Chroot && c.files.cwd.Jail == nil
	space.Cwd.Jail.ByName = true
	space.Start = func(from *resolve.Dir, p string, _ bool) (*resolve.Dir, string, error) {
		return t.Start(space.Cwd, from, p)
	}
	s := c.s
	s.Space, s.Module, s.Names = space, m.Name, c.files.names
	s.Policy.Rules, s.Policy.IgnoreNonreadable = t.Hidden, m.IgnoreNonreadable
	s.Policy.WriteOnly, s.Policy.NoDelta = m.WriteOnly, m.WriteOnly
	s.Policy.SanitizeLinks = t.Bounded && !t.Munge
	s.Policy.NoNames = m.NumericIDs.Or(t.Chroot) && (!t.Chroot || c.hooks == nil || m.NameConverter == "")
	return nil
}

// bounds returns what the monitor locks itself to, once the module is open.
func (c *connection) bounds(readOnly bool) (*grant.Bounds, error) {
	s := c.s
	tree := grant.Tree{Dir: s.Space.Cwd, Read: !c.module.WriteOnly, Write: !readOnly}
	b := &grant.Bounds{Trees: []grant.Tree{tree}, Policy: s.Policy, Names: !s.Policy.NoNames || !readOnly}
	if !s.Space.Cwd.Jail.Leaky {
		return b, nil
	}
	// Under "insecure links" a symlink may lead anywhere.
	root, err := resolve.Root()
	tree.Dir = root
	b.Trees = append(b.Trees, tree)
	return b, err
}

// lock confines the monitor to the module. It has no other file to open, and no more to tell the listener.
func (c *connection) lock() error {
	if c.module.PostXferExec != "" {
		c.s.NextLock().ReachAnywhere() // a root in the module would keep the hook from unmounting its disk
	}
	b, err := c.bounds(c.readOnly)
	if c.log.seal(); err == nil {
		err = c.s.LockTo(b)
	}
	if err != nil {
		return c.refuse(strings.Join(exit.Lines(c.o.Program, err), "; "), "cannot confine the transfer -- contact admin")
	}
	return nil
}

// Arguments implements session.Host.
func (c *connection) Arguments(m *control.ModuleArguments) (*control.Accepted, error) {
	if len(m.Paths) > control.MaxDaemonWords || len(m.Words) > control.MaxDaemonWords || len(m.Settings) > control.MaxDaemonWords {
		return nil, violation("arguments over the limits")
	}
	c.s.Sending = slices.Contains(m.Settings, options.Setting{Name: "sender"})
	rules := &admit.Module{Config: c.module, Tree: c.tree, Daemon: c.o, ReadOnly: c.readOnly, Text: c.text, Log: c.log.printf}
	rules.Announce = func(paths []string) error {
		err := c.transferHooks(m, paths)
		c.logRequest(m.Request)
		return err
	}
	return admit.Request(c.s, rules, &m.Arguments)
}

func (c *connection) logRequest(request string) {
	way, who := "to", c.host
	if c.s.Sending {
		way = "on"
	}
	if c.user != "" {
		who = c.user + "@" + who
	}
	if request != "" {
		c.log.printf("rsync %s %s from %s (%s)", way, request, who, c.addr)
	}
}
