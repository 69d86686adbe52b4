// Package session runs one transfer: it starts the children as each becomes
// due, serves them, and works out how the run ended. It trusts its own fields,
// and no message of a child.
package session

import (
	"cmp"
	"errors"
	"math"
	"os"
	"path"

	"golang.org/x/sys/unix"

	"gorsync/internal/checksum"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/internal/stream"
	"gorsync/priv/internal/child"
	"gorsync/priv/internal/grant"
	"gorsync/priv/internal/ident"
	"gorsync/priv/internal/output"
	"gorsync/priv/internal/policy"
)

// A Session is one end of a transfer, or both ends of a direct local copy.
// Its methods must be called from the main goroutine.
type Session struct {
	grant.Job
	Out  *output.Output
	Peer *control.Peer

	Sending, Local bool
	Sources        []string
	Dest           string

	// List holds the names of --files-from, if HasList says that they were read on this side.
	List    []string
	HasList bool
	// Requested holds what a pulling client asked for, if CheckNames is set.
	Requested              []string
	CheckNames, CheckRules bool

	// Dialogue answers what a protocol child asks before it is Ready, such as
	// Arguments. It may change the Session. An error is passed on to the peer.
	Dialogue func(request any) (answer any, err error)

	thread  *ident.Thread
	agreed  *control.Session
	early   error          // how starting the source ahead of the handshake went, if that was tried
	spare   *stream.Ends   // for the child that has not started
	standby *child.Standby // for the destination
	members []*member
	events  chan event
	end     Ending
}

// A Conn is the way to the peer. A descriptor that is not used is negative.
type Conn struct {
	In, Out, Batch int
	// Close closes the monitor's copies, once the protocol child has its own.
	Close func()
}

// AsUser runs f with the rights on files of the Job's user.
func (s *Session) AsUser(f func() error) (err error) {
	if s.thread == nil {
		if s.thread, err = ident.NewThread(s.User); err != nil {
			return exit.Errorf(exit.Usage, "%w", err)
		}
	}
	s.thread.Do(func() { err = f() })
	return err
}

func (s *Session) setting(spec *child.Spec, ends stream.Ends, sending bool) control.Setting {
	return control.Setting{
		Options: *s.Options, Stream: spec.PassStream(ends), Sending: sending, Local: s.Local,
		PID: os.Getpid(), Zone: output.Zone(), Peer: s.Peer, Prefixes: s.prefixes(),
	}
}

func (s *Session) prefixes() []control.Prefix {
	if o := s.Options; o.OutFormat != "" || o.LogFileFormat != "" {
		return grant.Prefixes(s.Sources, o.Relative)
	}
	return nil
}

// RunWire runs the transfer over conn. Setup holds what only the caller knows; the rest is filled in.
func (s *Session) RunWire(conn Conn, setup control.ProtoSetup) *Ending {
	return s.run(func() error {
		defer conn.Close()
		ends, err := s.pipe()
		if err != nil {
			return err
		}
		defer ends.Close()
		spec := s.Layers.Protocol()
		setup.Setting = s.setting(spec, ends, s.Sending)
		setup.Charset = output.Charset()
		setup.In, setup.Out, setup.Batch = spec.Pass(conn.In), spec.Pass(conn.Out), spec.Pass(conn.Batch)
		if setup.Rules = s.Rules; !s.Sending {
			setup.Names = s.List
		}
		err = s.start(spec, &setup, &member{role: protoRole})
		switch {
		case err != nil || s.Dialogue != nil:
		case s.Sending:
			// A source's grant does not depend on the handshake, so the two start side by side.
			s.early = cmp.Or(s.startSource(s.takeSpare()), errStarted)
		default:
			s.standby = child.NewStandby()
		}
		return err
	})
}

// RunDirect runs a local copy that needs no wire: the two filesystem children talk to each other.
func (s *Session) RunDirect() *Ending {
	s.Direct = true
	s.Out.Started(true)
	s.agreed = &control.Session{
		Protocol: options.MaxProtocol, Sums: checksum.Suite{Transfer: checksum.XXH128, List: checksum.XXH128},
		Incremental: s.Options.AllowsIncRecursion(true), Items: true, Nanos: true, WholeFile: true,
	}
	return s.run(func() error {
		ends, err := s.pipe()
		if err != nil {
			return err
		}
		if err = s.startSource(ends); err == nil {
			s.standby = child.NewStandby()
		}
		return err
	})
}

func (s *Session) pipe() (stream.Ends, error) {
	a, b, err := stream.Pipe()
	if err != nil {
		return a, exit.Errorf(exit.IPC, "%w", err)
	}
	s.spare = &b
	return a, nil
}

func (s *Session) takeSpare() stream.Ends {
	ends := *s.spare
	s.spare = nil
	return ends
}

// ready takes the result of the handshake. It holds nothing that could widen the grant.
func (s *Session) ready(m *control.Ready) error {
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
	switch {
	case !s.Sending:
		return nil
	case s.early == nil:
		return s.startSource(s.takeSpare())
	case s.early != errStarted:
		return s.early
	}
	s.brief(s.members[1])
	return nil
}

var errStarted = errors.New("the source has started")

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

// startSource takes over ends.
func (s *Session) startSource(ends stream.Ends) error {
	defer ends.Close()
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
func (s *Session) top(top *control.Top) error {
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
	var requested *filter.Requested
	var withheld *filter.Scope
	if o := s.Options; s.CheckNames {
		requested = filter.NewRequested(s.Requested, filter.RequestedConfig{Relative: o.Relative, Recursive: o.Recursive, Dirs: o.Dirs})
		if top.Dot && !requested.Root() && !o.Relative {
			return exit.Baref(exit.Unsupported, "ERROR: rejecting unrequested file-list name: .")
		}
		if top.Count > control.MaxTop && !requested.Root() && len(s.Requested) <= control.MaxTop && !anyWildcard(s.Requested) {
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

func anyWildcard(names []string) bool {
	for _, name := range names {
		if filter.HasWildcard(name) {
			return true
		}
	}
	return false
}

func (s *Session) startFS(g *grant.Grant, ends stream.Ends, setup control.FSSetup) error {
	defer g.Started()
	spec := g.Spec()
	spec.Standby = s.standby
	setup.Setting, setup.Roots = s.setting(spec, ends, setup.From != nil), g.Roots(spec)
	setup.Direct, setup.Policy, setup.Umask = s.Direct, s.Policy, umask()
	if s.Daemon && setup.To != nil && len(setup.Roots) > 0 {
		if setup.Policy.Subdir = setup.Roots[0].Abs[1:]; setup.To.Absent {
			setup.Policy.Subdir = path.Clean("/" + s.Dest)[1:]
		}
	}
	m := &member{role: destRole, grant: g, setup: &setup}
	if setup.From != nil {
		m.role = sourceRole
	}
	err := s.start(spec, nil, m)
	if err == nil && s.agreed != nil {
		s.brief(m)
	}
	return err
}

// brief gives a filesystem child, which is confined already, its setup.
func (s *Session) brief(m *member) {
	m.setup.Session, m.setup.Rules = *s.agreed, s.Rules
	_ = m.Conn.Send(m.setup) // if the child has died already, its end says how
	m.setup = nil
}

func umask() uint32 {
	mask := unix.Umask(0o077)
	unix.Umask(mask)
	return uint32(mask)
}

// Stdio returns standard input and output as the way to the peer.
func Stdio() Conn {
	Widen(1)
	return Conn{In: 0, Out: 1, Batch: -1, Close: func() {
		// The numbers stay taken, so that no later file can be mistaken for them.
		if null, err := unix.Open(os.DevNull, unix.O_RDWR|unix.O_CLOEXEC, 0); err == nil {
			defer ipc.CloseAll(null)
			_, _ = unix.Dup3(null, 0, 0), unix.Dup3(null, 1, 0) // both numbers are open, so neither can fail
		}
	}}
}

// Widen lets a Unix socket take more before its writer must wait. Any other descriptor is left as it is.
func Widen(fd int) {
	const size = 2 << 20
	if domain, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DOMAIN); err != nil || domain != unix.AF_UNIX {
		return
	}
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, size) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, size) // it only saves time
	}
}
