package daemon

import (
	"cmp"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/policy"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/outer"
)

// A tree is the module's directory, and how the client's names map onto it.
type tree struct {
	path        string
	root, inner string // the parts of path before and after "/./"
	chroot      bool
	// bounded is set if there is something above the module for a symlink to reach.
	bounded bool
	munge   bool

	hidden []filter.Rule
	scope  *filter.Scope
	// open is the module's own "temp dir", which it may well hide.
	open string
}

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
	m, t := c.module, new(tree)
	full := c.text(m.Path)
	if full == "" {
		return c.refuse("No path specified for module "+m.Name, "no path setting.")
	}
	if !path.IsAbs(full) {
		full = c.files.cwd.Abs() + "/" + full
	}
	root, inner, divided := strings.Cut(full, "/./")
	t.path, t.root, t.inner, t.chroot = path.Clean(full), path.Clean(root+"/"), path.Clean("/"+inner), m.UseChroot.Or(true)
	if m.UseChroot == options.Unset && !divided {
		if err := outer.MayChroot(); err != nil {
			c.log.printf("chroot test failed: %s. Switching 'use chroot' from unset to false.", exit.BareReason(err))
			t.chroot = false
		}
	}
	if t.bounded = t.path != "/"; t.chroot {
		t.bounded = t.inner != "/"
	}
	t.munge = m.MungeSymlinks.Or(!t.chroot || t.bounded)
	c.tree, c.vars["RSYNC_MODULE_PATH"] = t, t.path

	t.hidden, err = filter.ForDaemon(c.text(m.Filter), c.text(m.IncludeFrom), c.text(m.Include), c.text(m.ExcludeFrom), c.text(m.Exclude), c.files.read)
	if err != nil {
		return err
	}
	t.scope = filter.NewScope(t.hidden, filter.Sender, filter.Config{})
	return nil
}

func (c *connection) openTree() error {
	m, t := c.module, c.tree
	links := resolve.TrustedLinks
	if m.InsecureLinks {
		links = resolve.AnyLinks
	}
	from, rest := c.files.cwd, t.path
	if t.chroot {
		root, err := from.Dir(t.root, links)
		if err = cmp.Or(err, outer.MayChroot()); err != nil {
			return c.refuse(c.failure(`chroot("`+t.root+`") failed`, err), "chroot failed")
		}
		defer root.Close()
		from, rest = root.Jailed(resolve.Jail{Chrooted: true}), t.inner
	}
	top, err := from.Dir(rest, links)
	if err != nil {
		return c.refuse(c.failure("chdir "+t.path+" failed", err), "chdir failed")
	}
	var st unix.Stat_t
	if t.munge && sys.Fstatat(top.FD, "rsyncd-munged", &st, 0) == nil && st.Mode&unix.S_IFMT == unix.S_IFDIR {
		return c.refuse("Symlink munging is unsafe when a rsyncd-munged directory exists.", "daemon security issue -- contact admin")
	}
	space := policy.Jailed(top, resolve.Jail{Rule: "the path leads out of the module", Chrooted: t.chroot && !t.bounded})
	// "insecure links" gives back what rsync allows, and a chroot allows no way out.
	space.Links, space.Cwd.Jail.Leaky = links, m.InsecureLinks && !t.chroot && c.files.cwd.Jail == nil
	space.Cwd.Jail.ByName = true
	space.Start = func(from *resolve.Dir, p string, _ bool) (*resolve.Dir, string, error) {
		return t.start(space.Cwd, from, p)
	}
	s := c.s
	s.Space, s.Module, s.Names = space, m.Name, c.files.names
	s.Policy.Rules, s.Policy.IgnoreNonreadable = t.hidden, m.IgnoreNonreadable
	s.Policy.WriteOnly, s.Policy.NoDelta = m.WriteOnly, m.WriteOnly
	s.Policy.SanitizeLinks = t.bounded && !t.munge
	s.Policy.NoNames = m.NumericIDs.Or(t.chroot) && (!t.chroot || c.hooks == nil || m.NameConverter == "")
	return nil
}

// start begins the walk of every path that the client names, in an argument, an
// option or a rule. A ".." stops at top, and what the module's filter hides does not exist.
func (t *tree) start(top, from *resolve.Dir, p string) (*resolve.Dir, string, error) {
	_, last := path.Split(p)
	isDir := last == "" || last == "." || last == ".."
	if !path.IsAbs(p) {
		if _, inside := resolve.Below(top.Path, from.Path); !inside {
			return from, p, nil // "insecure links" has led there
		}
		// The filter goes by the name that was asked for, but ".." is the parent of where that led.
		if slices.Contains(strings.Split(p, "/"), "..") {
			p = from.Abs() + "/" + p
		} else {
			p = from.Name() + "/" + p
		}
	}
	if p = path.Clean(p)[1:]; t.hides(p, isDir) && (p != t.open || !isDir) {
		return nil, "", unix.ENOENT
	}
	if isDir {
		p = path.Join(p, ".") + "/."
	}
	return top, p, nil
}

// hides reports whether the module's filter covers p, or a directory on the way to it. P is clean, and starts at the top.
func (t *tree) hides(p string, isDir bool) bool {
	dir := ""
	for rest, more := p, p != "" && t.scope != nil; more; {
		var name string
		name, rest, more = strings.Cut(rest, "/")
		if hidden, _ := t.scope.Check(dir, name, more || isDir, false); hidden {
			return true
		}
		dir = path.Join(dir, name)
	}
	return false
}

// chmod returns the module's change to the modes of what is sent, or else of what is received.
func (c *connection) chmod(sending bool) (options.Chmod, error) {
	name, text := "incoming chmod", c.text(c.module.IncomingChmod)
	if sending {
		name, text = "outgoing chmod", c.text(c.module.OutgoingChmod)
	}
	if text == "" {
		return nil, nil
	}
	chmod, err := options.ParseChmod(text)
	if err != nil {
		// Going on would give files the very modes that it was to take away.
		return nil, exit.Baref(exit.Usage, "Invalid %q directive: %s", name, text)
	}
	return chmod, nil
}
