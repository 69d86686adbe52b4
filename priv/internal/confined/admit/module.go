package admit

import (
	"cmp"
	"os"
	"path"
	"slices"
	"strings"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/policy"
	"gorsync/priv/internal/confined/session"
	"gorsync/priv/internal/privileged/daemonconf"
)

// A Module is what a daemon allows the client that has logged in to it.
type Module struct {
	Config   *daemonconf.Module
	Tree     *ModuleTree
	Daemon   *options.Options // the daemon's own
	ReadOnly bool             // for this client

	Text func(daemonconf.Text) string // expands a parameter's variables
	Log  func(format string, args ...any)
	// Announce logs the request, and runs the module's hook.
	Announce func(paths []string) error
}

func (d *Module) wildcards(s *session.Session, m *control.Arguments) (*wildcards, error) {
	for _, pattern := range m.Paths {
		if path.IsAbs(pattern) || slices.Contains(strings.Split(pattern, "/"), "..") || strings.Contains(pattern, "\x00") {
			return nil, exit.Errorf(exit.IPC, "the protocol child broke the rules: the path %q", pattern)
		}
	}
	w := &wildcards{patterns: m.Paths, dots: true, failure: badPattern}
	w.hidden = func(p string, isDir bool) bool { return d.Tree.hides(path.Clean("/" + p)[1:], isDir) }
	if !d.Config.WriteOnly {
		w.space = s.Space
	}
	return w, nil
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
func (d *Module) options(_ *session.Session, m *control.Arguments, paths []string) (*options.Options, error) {
	module := d.Config
	refusals := policy.Refusals(strings.Fields(d.Text(module.RefuseOptions)))
	for _, word := range refusals.Unknown() {
		d.Log(`No match for refuse-options string "%s"`, word)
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
	o, err := session.Rebuild(d.Daemon.Program, settings, append([]string{"."}, paths...), os.Getenv)
	switch {
	case err != nil:
		return nil, &exit.Error{Code: exit.Unsupported, Err: err}
	case !o.Server || o.Action != options.Run:
		return nil, exit.Errorf(exit.Unsupported, "on remote machine: these are not the arguments of a server")
	}
	o.LimitVerbosity(module.MaxVerbosity)
	o.SandboxWithout, o.Protocol = d.Daemon.SandboxWithout, d.Daemon.Protocol
	o.BwLimit, o.Timeout = lower(o.BwLimit, d.Daemon.BwLimit), lower(o.Timeout, max(module.Timeout, 0))
	o.OpenNoatime, o.IgnoreErrors = module.OpenNoatime.Or(o.OpenNoatime), o.IgnoreErrors || module.IgnoreErrors
	o.MungeLinks, o.InsecureLinks = d.Tree.Munge, module.InsecureLinks
	if o.FakeSuper && !module.FakeSuper {
		o.Super = options.On // as in rsync, only the module can have attributes stand for owners and devices
	}
	if o.FakeSuper = module.FakeSuper; o.FakeSuper {
		o.Super, o.Xattrs = options.Unset, min(o.Xattrs, 1)
	}
	if o.LogFileFormat = d.Daemon.LogFileFormat; !d.Daemon.Given.LogFileFormat && module.TransferLogging {
		o.LogFileFormat = d.Text(module.LogFormat)
	}
	if d.Tree.Bounded {
		o.BackupDir, o.TempDir = noClimbing(o.BackupDir), noClimbing(o.TempDir)
	}
	if dir := d.Text(module.TempDir); !o.Sender {
		o.TempDir = cmp.Or(dir, o.TempDir, d.Daemon.TempDir)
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
func (d *Module) permit(_ *session.Session, o *options.Options, _ []string) error {
	switch {
	case o.Sender && d.Config.WriteOnly:
		return exit.Baref(exit.Usage, "ERROR: module is write only")
	case !o.Sender && d.ReadOnly:
		return exit.Baref(exit.Usage, "ERROR: module is read only")
	case o.RemoveSentFiles && d.ReadOnly:
		return exit.Baref(exit.Usage, "ERROR: --remove-sent-files cannot be used with a read-only module")
	case o.RemoveSourceFiles && d.ReadOnly:
		return exit.Baref(exit.Usage, "ERROR: --remove-source-files cannot be used with a read-only module")
	}
	return nil
}

func (d *Module) announce(paths []string) error { return d.Announce(paths) }

func (d *Module) locate(s *session.Session, o *options.Options, paths []string) (_ []string, err error) {
	if s.Policy.Chmod, err = d.chmod(o.Sender); err != nil {
		return nil, err
	}
	if o.Sender {
		d.Log("building file list")
		return paths, nil
	}
	paths = append(paths, ".")[:max(len(paths), 1)]
	paths[0] = d.Tree.Shown(paths[0])
	return paths, d.checkDestination(o, paths[0])
}

// checkDestination refuses to write where the module's filter hides, or to take a basis from there.
func (d *Module) checkDestination(o *options.Options, dest string) error {
	t, clean := d.Tree, path.Clean("/"+dest)
	// The destination may turn out to be a file's name, and options then start beside it.
	hides := func(p string) bool {
		if p == "" || path.IsAbs(p) {
			return p != "" && t.hides(path.Clean(p)[1:], true)
		}
		return t.hides(path.Join(clean, p)[1:], true) || !strings.HasSuffix(dest, "/") && t.hides(path.Join(path.Dir(clean), p)[1:], true)
	}
	const rejected = "Your options have been rejected by the server."
	if hides(o.BackupDir) || d.Config.TempDir == "" && hides(o.TempDir) {
		return exit.Errorf(exit.Unsupported, rejected)
	}
	d.Log("receiving file list")
	if t.hides(clean[1:], true) || !strings.HasSuffix(dest, "/") && t.hides(clean[1:], false) {
		return exit.Baref(exit.FileSelect, `ERROR: daemon has excluded destination "%s"`, dest)
	}
	// One in each directory of the transfer may well be hidden, and the filesystem child then keeps out of it.
	partialElsewhere := path.IsAbs(o.PartialDir) || slices.Contains(strings.Split(o.PartialDir, "/"), "..")
	if slices.ContainsFunc(o.BasisDirs, hides) || partialElsewhere && hides(o.PartialDir) {
		return exit.Baref(exit.Usage, rejected)
	}
	if d.Config.TempDir != "" {
		t.open = path.Join(clean, o.TempDir)[1:]
		if path.IsAbs(o.TempDir) {
			t.open = path.Clean(o.TempDir)[1:]
		}
	}
	return nil
}

// chmod returns the module's change to the modes of what is sent, or else of what is received.
func (d *Module) chmod(sending bool) (options.Chmod, error) {
	name, text := "incoming chmod", d.Text(d.Config.IncomingChmod)
	if sending {
		name, text = "outgoing chmod", d.Text(d.Config.OutgoingChmod)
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

// lower returns the lower of two limits, of which 0 is none.
func lower(a, b int) int { return min(cmp.Or(a, b), cmp.Or(b, a)) }
