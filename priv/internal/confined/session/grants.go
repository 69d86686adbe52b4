package session

import (
	"math"
	"os"
	"path"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/stream"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/confined/policy"
)

// ready takes the result of the handshake. It holds nothing that could widen the grant.
func (s *Session) ready(from *member, m *control.Ready) error {
	sums := m.Session.Sums
	if !sums.Transfer.Valid() || !sums.List.Valid() || m.Session.MaxBlock <= 0 || m.Session.MaxBlock > math.MaxInt32/2 {
		return violation("the session %+v", m.Session)
	}
	if err := policy.Agree(s.Options, &s.Policy, m); err != nil {
		return err
	}
	s.agreed = &m.Session
	s.Out.Started(m.Session.Items)
	if s.Options.Server {
		s.Rules = m.Rules
	}
	if err := s.applyBatch(m.Batch); err != nil {
		return err
	}
	if !s.Sending {
		from.enter(firstNames)
		return nil
	}
	from.enter(quiet)
	return s.beginSource()
}

// applyBatch takes the options that a batch file records. They are the only ones that a child may set.
func (s *Session) applyBatch(settings []options.Setting) error {
	if len(settings) == 0 {
		return nil
	}
	if s.Options.ReadBatch == "" {
		return violation("options from a batch, with no batch")
	}
	for _, setting := range settings {
		name := setting.Name
		if opt, _ := options.Lookup(name); opt.Negates != "" {
			name = opt.Negates
		}
		switch name {
		case "recursive", "owner", "group", "links", "devices", "hard-links", "checksum", "dirs", "compress",
			"acls", "xattrs", "inplace", "append", "append-verify":
		default:
			return violation("the option %q from a batch", setting.Name)
		}
	}
	o, err := Rebuild(s.Options.Program, append(s.Options.Settings, settings...), s.Options.Args, os.Getenv)
	if err != nil {
		return err
	}
	*s.Options = *o
	return nil
}

func (s *Session) startSource(ends stream.Ends) error {
	var g *grant.Grant
	var source *control.SourceSetup
	err := s.AsUser(func() (err error) {
		g, source, err = s.Source(s.Sources, s.Options.FilesFrom != "")
		return err
	})
	if err != nil {
		return err
	}
	source.Names, source.NamesFollow = s.List, source.FilesFrom && !s.HasList
	return s.startFS(g, ends, control.FSSetup{From: source})
}

// top starts the destination, now that the first names are known.
func (s *Session) top(from *member, top *control.Top) error {
	if from.grant != nil {
		from.enter(working)
	} else {
		from.enter(quiet)
	}
	if err := s.checkTop(top); err != nil {
		return err
	}
	var g *grant.Grant
	var dest *control.DestSetup
	err := s.AsUser(func() (err error) {
		g, dest, err = s.Job.Dest(s.Dest, top)
		return err
	})
	if err != nil {
		return err
	}
	dest.Requested, dest.CheckNames, dest.CheckRules = s.Requested, s.CheckNames, s.CheckRules
	if dest.CheckRules {
		dest.SourceRules = s.Rules
	}
	ends := s.takeSpare()
	defer ends.Close()
	return s.startFS(g, ends, control.FSSetup{To: dest})
}

// checkTop keeps a peer from widening the grant by names that were not asked for.
func (s *Session) checkTop(top *control.Top) error {
	if top.Count < 0 || top.Count <= control.MaxTop && len(top.Entries) != top.Count || len(top.Entries) > control.MaxTop {
		return violation("%d of %d top-level names", len(top.Entries), top.Count)
	}
	// A lone entry may take the destination's name, so the grant then lies in the directory above.
	if top.Only && (top.Count > 1 || top.Count == 1 && top.Dot) {
		return violation("a list of one entry with %d top-level names", top.Count)
	}
	var requested *filter.Requested
	var withheld *filter.Scope
	if o := s.Options; s.CheckNames {
		requested = filter.NewRequested(s.Requested, filter.RequestedConfig{Relative: o.Relative, Recursive: o.Recursive, Dirs: o.Dirs})
		if top.Dot && !requested.Root() && !o.Relative {
			return exit.Baref(exit.Unsupported, "ERROR: rejecting unrequested file-list name: .")
		}
		if top.Count > control.MaxTop && !requested.MayExceed(control.MaxTop) {
			return exit.Baref(exit.Unsupported, "ERROR: rejecting unrequested file-list names: %d came for %d requested", top.Count, len(s.Requested))
		}
	}
	if s.CheckRules {
		withheld = filter.NewScope(s.Rules, filter.Sender, filter.Config{})
	}
	for _, e := range top.Entries {
		if !entry.ValidName(e.Name) {
			return violation("the top-level name %q", e.Name)
		}
		isDir := entry.KindOf(e.Mode) == entry.Directory
		verdict := requested.Check("", e.Name, isDir)
		if verdict == filter.Unrequested {
			return exit.Baref(exit.Unsupported, "ERROR: rejecting unrequested file-list name: %s", e.Name)
		}
		if excluded, _ := withheld.Check("", e.Name, isDir, false); excluded && verdict == filter.Allowed {
			return exit.Baref(exit.Unsupported, "ERROR: rejecting excluded file-list name: %s", e.Name)
		}
	}
	return nil
}

func (s *Session) startFS(g *grant.Grant, ends stream.Ends, setup control.FSSetup) error {
	defer g.Started()
	spec := g.Spec()
	spec.Standby = s.standby
	setup.Setting, setup.Roots = s.setting(spec, ends, setup.From != nil), g.Roots(spec)
	setup.Mounts, setup.Direct, setup.Policy, setup.Umask = g.Mounts(spec), s.Direct, s.Policy, umask()
	if s.Daemon && setup.To != nil && len(setup.Roots) > 0 {
		if setup.Policy.Subdir = setup.Roots[0].Abs[1:]; setup.To.Absent {
			setup.Policy.Subdir = path.Clean("/" + s.Dest)[1:]
		}
	}
	m := &member{role: destRole, grant: g, setup: &setup}
	if setup.From != nil {
		m.role = sourceRole
	}
	if err := s.start(spec, m, quiet); err != nil || s.agreed == nil {
		return err
	}
	g.Started()
	return s.brief(m)
}

// brief gives a filesystem child, which is confined already, its setup. If that is the last child, the monitor locks itself first.
func (s *Session) brief(m *member) error {
	next := working
	if s.Direct && m.role == sourceRole {
		next = walking
	} else if err := s.lockToGrants(); err != nil {
		return err
	}
	m.enter(next)
	m.setup.Session, m.setup.Rules = *s.agreed, s.Rules
	m.setUp(m.setup)
	m.setup = nil
	return nil
}

func umask() uint32 {
	mask := unix.Umask(0o077)
	unix.Umask(mask)
	return uint32(mask)
}
