package daemon

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/confined/lock"
	"gorsync/priv/internal/confined/session"
	"gorsync/priv/internal/privileged/daemonconf"
	"gorsync/priv/internal/privileged/ident"
	"gorsync/priv/internal/unprivileged/explain"
	"gorsync/priv/internal/unprivileged/output"
)

// explainModules is --sandbox-explain: what an archive copy of each whole module is granted. It runs no hook and opens no log.
func explainModules(o *options.Options, out *output.Output) exit.Code {
	config := load(o)
	if !config.Usable() {
		return check(o, out)
	}
	// A connection's monitor would have become the daemon's user. Only root can show that.
	c := newConnection(o)
	c.config, c.files = config, &files{names: new(ident.System)}
	if r, err := c.daemonRole(); err != nil {
		return out.Fail(err, "server")
	} else if os.Geteuid() == 0 && r.assume() != nil {
		return out.Fail(exit.Errorf(exit.Usage, "cannot change to the daemon uid and gid"), "server")
	}
	s, err := session.New(o, out)
	if err != nil {
		return out.Fail(err, "server")
	}
	page := explain.Page{Out: out, Layers: s.Layers}
	page.Kernel(s.Layers.Mounts(s.Space.Cwd.FD))
	page.Process("listener", "accepts connections, reads none of them, and starts a monitor for each")
	page.Monitor("reads the configuration and the secrets, checks hosts and passwords, and opens the log")
	page.Field("locks itself", "when the client has logged in, as shown for each module")
	page.Protocol("the connection")
	code := exit.OK
	for _, m := range config.Modules {
		if err := explainModule(o, config, m, page); err != nil {
			out.Line(report.Error, fmt.Sprintf("%s: [%s] cannot be served: %v", o.Program, m.Name, err))
			code = exit.Usage
		}
	}
	return code
}

func explainModule(o *options.Options, config *daemonconf.Config, m *daemonconf.Module, page explain.Page) (err error) {
	c := newConnection(o)
	c.config, c.module, c.log.discard = config, m, true
	c.vars["RSYNC_MODULE_NAME"] = m.Name
	rules, _ := daemonconf.UserRules(c.text(m.AuthUsers)) // a bad rule denies
	title := "[" + m.Name + "]"
	varies := func() bool { return strings.Contains(c.text(m.Path+" "+m.UID+" "+m.GID), "%RSYNC_") }
	named := func(r daemonconf.UserRule) bool {
		return !r.Group && r.Access != daemonconf.Deny && !filter.HasWildcard(r.Pattern)
	}
	if i := slices.IndexFunc(rules, named); i >= 0 && varies() {
		c.vars["RSYNC_USER_NAME"], title = rules[i].Pattern, title+" by "+rules[i].Pattern
	}
	if varies() {
		page.Process(title, "its path or user is known only once a client connects")
		return nil
	}
	if c.files, err = openFiles(c.text(config.DaemonChroot)); err != nil {
		return err
	}
	copying, err := session.Rebuild(o.Program, []options.Setting{{Name: "server"}, {Name: "archive"}}, nil, nil)
	if err != nil {
		return err
	}
	copying.SandboxWithout, copying.FakeSuper = o.SandboxWithout, m.FakeSuper
	if c.s, err = session.New(copying, nil); err != nil {
		return err
	}
	c.s.Policy.Restricted = true
	if c.s.User, err = c.moduleUser(); err != nil {
		return err
	}
	for _, step := range []func() error{m.Unreadable, c.planTree, c.openTree} {
		if err := step(); err != nil {
			return err
		}
	}
	writable := !m.ReadOnly
	for _, r := range rules {
		writable = writable || r.Access == daemonconf.ReadWrite
	}
	bounds, err := c.bounds(!writable)
	if err != nil {
		return err
	}
	first := lock.ForShow(c.s.Layers)
	c.s.Preview, c.s.Lock = true, lock.ForShow(c.s.Layers)
	if err := c.s.Bound(first, bounds); err != nil {
		return err
	}
	page.Process("monitor", "of a client of "+title)
	page.Lock("when the client has logged in", first)
	page.Helpers(bounds.Names, c.s.Names)
	return c.s.AsUser(func() (err error) {
		var d *grant.Description
		if !m.WriteOnly {
			if d, err = c.s.DescribeSource([]string{"."}, false); err != nil {
				return err
			}
			page.Files("a pull from "+title, d)
		}
		if writable {
			if d, err = c.s.DescribeDest(".", &control.Top{Dot: true}); err != nil {
				return err
			}
			page.Files("a push to "+title, d)
		}
		if m.HasHooks() {
			page.Process(hooksName, fmt.Sprintf("runs the commands of [%s] as the daemon's user, and is not confined", m.Name))
		}
		return nil
	})
}
