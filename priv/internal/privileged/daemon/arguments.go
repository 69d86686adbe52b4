package daemon

import (
	"cmp"
	"os"
	"path"
	"slices"
	"strings"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/policy"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/confined/session"
)

// arguments holds the client's command line to the module's rules, and starts the transfer.
func (c *connection) arguments(m *control.ModuleArguments) (any, error) {
	if len(m.Paths) > control.MaxDaemonWords || len(m.Words) > control.MaxDaemonWords || len(m.Settings) > control.MaxDaemonWords {
		return nil, violation("arguments over the limits")
	}
	s := c.s
	s.Sending = slices.Contains(m.Settings, options.Setting{Name: "sender"})
	paths, err := c.expand(m.Paths)
	if err != nil {
		return nil, err
	}
	o, refusal := c.options(m, paths)
	err = c.transferHooks(m, paths)
	if m.Request != "" {
		way, who := "to", c.host
		if s.Sending {
			way = "on"
		}
		if c.user != "" {
			who = c.user + "@" + who
		}
		c.log.printf("rsync %s %s from %s (%s)", way, m.Request, who, c.addr)
	}
	if err = cmp.Or(refusal, err); err != nil {
		return nil, err
	}
	if err := c.permit(o); err != nil {
		return nil, err
	}
	if s.Policy.Chmod, err = c.chmod(o.Sender); err != nil {
		return nil, err
	}
	if o.Sender {
		c.log.printf("building file list")
	} else {
		paths = append(paths, ".")[:max(len(paths), 1)]
		paths[0] = c.shown(paths[0])
		if err := c.checkDestination(o, paths[0]); err != nil {
			return nil, err
		}
	}
	*s.Options = *o
	return s.Serve(paths)
}

// shown returns p as rsync words it: where the module is the root, from there.
func (c *connection) shown(p string) string {
	if c.tree.bounded {
		return p
	}
	if p == "." {
		return "/"
	}
	return "/" + p
}

// maxPaths bounds what all the wildcards of one request may match.
const maxPaths = 1 << 20

func (c *connection) expand(patterns []string) (paths []string, err error) {
	hidden := func(p string, isDir bool) bool { return c.tree.hides(path.Clean("/" + p)[1:], isDir) }
	size := 0
	for _, pattern := range patterns {
		if path.IsAbs(pattern) || slices.Contains(strings.Split(pattern, "/"), "..") || strings.Contains(pattern, "\x00") {
			return nil, violation("the path %q", pattern)
		}
		found := []string{pattern}
		// Under "write only" the client must not learn which names exist.
		if filter.HasWildcard(pattern) && !c.module.WriteOnly {
			err = c.s.AsUser(func() (err error) {
				found, err = c.s.Space.Glob(pattern, true, hidden, func(p string) string { return p })
				return err
			})
		}
		for _, p := range found {
			size += len(p)
		}
		if paths = append(paths, found...); err == nil && (len(paths) > maxPaths || size > resolve.MaxGlobBytes) {
			return nil, exit.Errorf(exit.FileSelect, "the wildcards match over %d files, or %d MiB of names", maxPaths, resolve.MaxGlobBytes>>20)
		} else if err != nil {
			return nil, exit.Errorf(exit.FileSelect, "%s: %w", pattern, err)
		}
	}
	return paths, nil
}

func refusedOption(opt options.Option) error {
	name := "--" + opt.Name
	if opt.Letter != 0 && len(opt.Name) == 1 {
		name = "-" + opt.Name
	} else if opt.Letter != 0 {
		name += " (-" + string(opt.Letter) + ")"
	}
	return exit.Errorf(exit.Unsupported, "The server is configured to refuse %s", name)
}

// options returns the client's options, with the module's own on top.
func (c *connection) options(m *control.ModuleArguments, paths []string) (*options.Options, error) {
	module := c.module
	refusals := policy.Refusals(strings.Fields(c.text(module.RefuseOptions)))
	for _, word := range refusals.Unknown() {
		c.log.printf(`No match for refuse-options string "%s"`, word)
	}
	if module.Charset == "" {
		refusals = append(refusals, "iconv")
	}
	// The module is the bound that --confine-root asks for.
	settings := slices.DeleteFunc(slices.Clone(m.Settings), func(s options.Setting) bool { return s.Name == "confine-root" })
	if opt, found := policy.Unlisted(settings); found {
		return nil, refusedOption(opt)
	}
	meant := m.Settings
	if !slices.ContainsFunc(meant, func(s options.Setting) bool { return s.Name == "iconv" }) {
		meant = append(slices.Clip(meant), options.Setting{Name: "no-iconv"})
	}
	if opt, found := refusals.Refused(meant); found {
		return nil, refusedOption(opt)
	}
	if m.Mistake != "" {
		return nil, exit.Errorf(exit.Unsupported, "on remote machine: %s", strings.TrimPrefix(m.Mistake, "on remote machine: "))
	}
	o, err := session.Rebuild(c.o.Program, settings, append([]string{"."}, paths...), os.Getenv)
	switch {
	case err != nil:
		return nil, &exit.Error{Code: exit.Unsupported, Err: err}
	case !o.Server || o.Action != options.Run:
		return nil, exit.Errorf(exit.Unsupported, "on remote machine: these are not the arguments of a server")
	}
	o.LimitVerbosity(module.MaxVerbosity)
	o.SandboxWithout, o.Protocol = c.o.SandboxWithout, c.o.Protocol
	o.BwLimit, o.Timeout = lower(o.BwLimit, c.o.BwLimit), lower(o.Timeout, max(module.Timeout, 0))
	o.OpenNoatime, o.IgnoreErrors = module.OpenNoatime.Or(o.OpenNoatime), o.IgnoreErrors || module.IgnoreErrors
	o.MungeLinks, o.InsecureLinks = c.tree.munge, module.InsecureLinks
	if o.FakeSuper && !module.FakeSuper {
		o.Super = options.On // as in rsync, only the module can have attributes stand for owners and devices
	}
	if o.FakeSuper = module.FakeSuper; o.FakeSuper {
		o.Super, o.Xattrs = options.Unset, min(o.Xattrs, 1)
	}
	if o.LogFileFormat = c.o.LogFileFormat; !c.o.Given.LogFileFormat && module.TransferLogging {
		o.LogFileFormat = c.text(module.LogFormat)
	}
	if c.tree.bounded {
		o.BackupDir, o.TempDir = noClimbing(o.BackupDir), noClimbing(o.TempDir)
	}
	if dir := c.text(module.TempDir); !o.Sender {
		o.TempDir = cmp.Or(dir, o.TempDir, c.o.TempDir)
	}
	return o, nil
}

// noClimbing drops from p each ".." that would lead above its start.
func noClimbing(p string) string {
	if p == "" || path.IsAbs(p) {
		return p
	}
	return cmp.Or(path.Clean("/" + p)[1:], ".")
}

// permit refuses a transfer in a direction that the module does not allow.
func (c *connection) permit(o *options.Options) error {
	switch {
	case o.Sender && c.module.WriteOnly:
		return exit.Baref(exit.Usage, "ERROR: module is write only")
	case !o.Sender && c.readOnly:
		return exit.Baref(exit.Usage, "ERROR: module is read only")
	case o.RemoveSentFiles && c.readOnly:
		return exit.Baref(exit.Usage, "ERROR: --remove-sent-files cannot be used with a read-only module")
	case o.RemoveSourceFiles && c.readOnly:
		return exit.Baref(exit.Usage, "ERROR: --remove-source-files cannot be used with a read-only module")
	}
	return policy.Check(o, &c.s.Policy)
}

// checkDestination refuses to write where the module's filter hides, or to take a basis from there.
func (c *connection) checkDestination(o *options.Options, dest string) error {
	t, clean := c.tree, path.Clean("/"+dest)
	// The destination may turn out to be a file's name, and options then start beside it.
	hides := func(p string) bool {
		if p == "" || path.IsAbs(p) {
			return p != "" && t.hides(path.Clean(p)[1:], true)
		}
		return t.hides(path.Join(clean, p)[1:], true) || !strings.HasSuffix(dest, "/") && t.hides(path.Join(path.Dir(clean), p)[1:], true)
	}
	const rejected = "Your options have been rejected by the server."
	if hides(o.BackupDir) || c.module.TempDir == "" && hides(o.TempDir) {
		return exit.Errorf(exit.Unsupported, rejected)
	}
	c.log.printf("receiving file list")
	if t.hides(clean[1:], true) || !strings.HasSuffix(dest, "/") && t.hides(clean[1:], false) {
		return exit.Baref(exit.FileSelect, `ERROR: daemon has excluded destination "%s"`, dest)
	}
	// One in each directory of the transfer may well be hidden, and the filesystem child then keeps out of it.
	partialElsewhere := path.IsAbs(o.PartialDir) || slices.Contains(strings.Split(o.PartialDir, "/"), "..")
	if slices.ContainsFunc(o.BasisDirs, hides) || partialElsewhere && hides(o.PartialDir) {
		return exit.Baref(exit.Usage, rejected)
	}
	if c.module.TempDir != "" {
		t.open = path.Join(clean, o.TempDir)[1:]
		if path.IsAbs(o.TempDir) {
			t.open = path.Clean(o.TempDir)[1:]
		}
	}
	return nil
}
