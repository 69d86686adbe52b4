package session

import (
	"cmp"
	"fmt"
	"slices"

	"gorsync/internal/checksum"
	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/internal/stream"
	"gorsync/priv/internal/unprivileged/locale"
)

// A Half is the pull or the push of a remote-to-remote transfer. Its Session
// holds its options, its Respond and what a pull may receive, but does not run.
type Half struct {
	*Session
	// Name says which end this is, in messages.
	Name string
	// Connect opens the way to the peer, and returns what only the caller knows of the child's setup.
	Connect func() (Conn, control.ProtoSetup, error)
	// Failed is set if the run's failure began at this half.
	Failed bool

	member  *member
	ends    *stream.Ends // the relay child's, until it starts
	version int
	sums    []string
	ready   *control.Session
}

// A joint holds the two halves to the same terms.
type joint struct {
	*Session
	pull, push *Half
}

// RunRelay runs a remote-to-remote transfer. The destination is called once the
// source has answered, so that the two never ask for a password at the same time.
func (s *Session) RunRelay(pull, push *Half) *Ending {
	j := &joint{Session: s, pull: pull, push: push}
	s.relay = j
	end := s.run(func() error { return j.startHalf(pull) })
	end.Stats = report.Stats{}
	for _, h := range [...]*Half{pull, push} {
		if h.ends != nil {
			h.ends.Close()
		}
		if h.member == nil || h.member.result == nil {
			continue
		}
		r := h.member.result
		if h.Failed = r.Code != exit.OK && r.Code == end.Failure && !r.Bystander && slices.Equal(r.Lines, end.Lines); h == push {
			end.Stats = r.Stats
		}
	}
	if end.Agreed == nil && end.Failure == exit.OK {
		end.Failure, end.Lines = exit.StartClient, []string{s.Options.Program + ": a daemon ended the connection before the transfer"}
	}
	return end
}

func (j *joint) startHalf(h *Half) error {
	conn, setup, err := h.Connect()
	if err != nil {
		return err
	}
	defer conn.Close()
	ends, other, err := stream.Pipe()
	if err != nil {
		return exit.Errorf(exit.IPC, "%w", err)
	}
	defer ends.Close()
	spec := j.Layers.Protocol()
	setup.Setting, setup.Relayed = h.setting(spec, ends, h.Sending), true
	setup.In, setup.Out, setup.Batch = spec.Pass(conn.In), spec.Pass(conn.Out), -1
	setup.Charset, setup.Rules, setup.Names = locale.NamedCharset(), h.Rules, h.List
	h.ends, h.member = &other, &member{role: protoRole, half: h}
	if err := j.start(spec, h.member, relayVersion); err != nil {
		return err
	}
	h.member.setUp(&setup)
	return nil
}

func (s *Session) versionOffered(from *member, m *control.VersionOffer) error {
	if m.Version < options.MinProtocol || m.Version > options.MaxProtocol {
		return violation("%s offers the protocol %d", from.Name, m.Version)
	}
	from.half.version = m.Version
	from.enter(quiet)
	return s.relay.shareVersion()
}

func (s *Session) sumsOffered(from *member, m *control.SumsOffer) error {
	if len(m.Names) == 0 || len(m.Names) > maxSums {
		return violation("%s offers %d checksums", from.Name, len(m.Names))
	}
	from.half.sums = m.Names
	from.enter(relayHandshake)
	return s.relay.shareSums()
}

func (s *Session) halfReady(from *member, m *control.Ready) error {
	if sums := m.Session.Sums; !sums.Transfer.Valid() || !sums.List.Valid() {
		return violation("the session %+v", m.Session)
	}
	from.half.ready = &m.Session
	from.enter(quiet)
	return s.relay.join()
}

// maxSums is more checksums than there are.
const maxSums = 32

func (j *joint) answerBoth(answer any) error {
	return cmp.Or(j.pull.member.tell(answer), j.push.member.tell(answer))
}

func (j *joint) shareVersion() error {
	if j.push.member == nil {
		return j.startHalf(j.push)
	}
	for _, h := range [...]*Half{j.pull, j.push} {
		if h.Respond != nil {
			h.member.enter(challenge)
		} else {
			h.member.enter(relaySums)
		}
	}
	return j.answerBoth(&control.VersionOffer{Version: min(j.pull.version, j.push.version)})
}

func (j *joint) shareSums() error {
	if j.pull.sums == nil || j.push.sums == nil {
		return nil
	}
	shared := new(control.SumsOffer)
	if i := slices.IndexFunc(j.pull.sums, func(name string) bool { return slices.Contains(j.push.sums, name) }); i >= 0 {
		shared.Names = j.pull.sums[i : i+1]
	}
	return j.answerBoth(shared)
}

// join starts the relay child, once both handshakes are over.
func (j *joint) join() error {
	source, dest, o := j.pull.ready, j.push.ready, j.Options
	switch {
	case source == nil || dest == nil:
		return nil
	case source.Protocol != dest.Protocol:
		return violation("the protocols %d and %d", source.Protocol, dest.Protocol)
	case source.Incremental && !dest.Incremental:
		// The source would wait for requests, and the destination for the end of the list.
		return exit.Errorf(exit.Protocol, "%s needs the whole file list first, but %s sends it bit by bit", j.push.Name, j.pull.Name).
			WithHint("add --no-inc-recursive")
	case o.Checksum && source.Sums.List != dest.Sums.List:
		return exit.Errorf(exit.Unsupported, "--checksum needs one checksum at both ends, but %s uses %s and %s %s",
			j.pull.Name, source.Sums.List, j.push.Name, dest.Sums.List)
	}
	obstacle := deltaObstacle(source, dest)
	if obstacle != "" && o.WholeFile != options.On && !o.DryRun && !o.Quiet {
		j.Out.Line(report.Warning, fmt.Sprintf("%s: sending whole files: %s", o.Program, obstacle))
	}

	spec := j.Layers.Protocol()
	spec.Name = control.RelayName
	setup := &control.RelaySetup{
		Options: *o, Source: spec.PassStream(*j.pull.ends), Dest: spec.PassStream(*j.push.ends),
		Requested: j.pull.Requested, CheckNames: j.pull.CheckNames, SourceRules: j.pull.Rules, CheckRules: j.pull.CheckRules,
	}
	relay := &member{role: relayRole}
	if err := j.start(spec, relay, quiet); err != nil {
		return err
	}
	j.Shells = slices.Concat(j.pull.Shells, j.push.Shells)
	if err := j.lockToGrants(); err != nil {
		return err
	}
	relay.setUp(setup)
	for _, h := range [...]*Half{j.pull, j.push} {
		h.ends.Close()
		h.ends = nil
	}
	j.agreed = dest
	j.Out.Started(dest.Items)
	return j.push.member.tell(&control.Joined{Source: *source, WholeFiles: obstacle != ""})
}

// deltaObstacle says why a delta cannot pass from source to dest, if it cannot.
func deltaObstacle(source, dest *control.Session) string {
	switch a, b := source.Sums, dest.Sums; {
	case a.Transfer != b.Transfer:
		return fmt.Sprintf("the ends share no checksum (the source uses %s, the destination %s)", a.Transfer, b.Transfer)
	case a.Seed != b.Seed:
		return "the ends use different checksum seeds"
	case a.Transfer == checksum.MD5 && a.SeedFirst != b.SeedFirst:
		return "the ends seed their md5 block sums in different ways"
	case source.NeedsBasis || dest.NeedsBasis:
		return "zlib compression needs the old file, which is not on this machine"
	}
	return ""
}
