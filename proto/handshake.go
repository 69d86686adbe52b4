package proto

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"strings"

	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/proto/internal/wire"
)

// Versions outside this range are taken for text from a login script.
const (
	oldestVersion = 20
	newestVersion = 40
)

// side names this end in the lines of --debug.
func (s *session) side() string {
	if s.o.Server {
		return "Server"
	}
	return "Client"
}

func (s *session) exchangeVersions() (int, error) {
	if s.Daemon != nil {
		return s.greeted, nil
	}
	ours := s.o.Protocol
	var draft, sub int
	if _, err := fmt.Sscanf(s.o.Rsh, "%d.%d", &draft, &sub); s.o.Server && err == nil && sub != 0 && draft != 0 && draft <= ours {
		ours = draft - 1 // the client speaks only a draft of that version
	}
	if !s.Relayed { // otherwise the version waits for the other half
		s.w.Int(int32(ours))
	}
	_ = s.w.Flush() // what the peer wrote before it went explains more
	theirs := int(s.r.Int())
	version := min(ours, theirs)
	switch {
	case s.r.Err() != nil:
		return 0, s.r.Err()
	case theirs < oldestVersion || theirs > newestVersion:
		return 0, exit.Baref(exit.Protocol, "protocol version mismatch -- is your shell clean?").
			WithHint("the remote shell must print nothing of its own; look at its login scripts")
	case version < options.MinProtocol:
		return 0, exit.Errorf(exit.Protocol, "the peer speaks protocol %d, and the oldest supported is %d", version, options.MinProtocol)
	}
	if s.Relayed {
		var err error
		if version, err = s.sharedVersion(version); err != nil {
			return 0, err
		}
		s.w.Int(int32(version))
	}
	if s.o.Debug.Proto > 0 {
		s.say(report.Info, fmt.Sprintf("(%s) Protocol versions: remote=%d, negotiated=%d", s.side(), theirs, version))
	}
	return version, nil
}

// shakeHands settles all else, once the version is known, and starts the frames.
func (s *session) shakeHands(version int) error {
	o := s.o
	if err := checkVersion(version, o); err != nil {
		return err
	}
	var flags int32
	if hasFlags(version) && o.Server {
		flags = s.grantFlags()
		s.w.Varint(flags)
	} else if hasFlags(version) {
		flags = s.r.Varint()
	}
	s.terms = newTerms(version, flags, o)
	t := &s.terms
	t.FramedErrors = t.FramedErrors || s.Peer != nil || s.Command != nil // a refusal must not race the exit code
	t.convertTarget = t.convertTarget && (!o.Server || strings.Contains(o.Rsh, "s"))
	if t.Incremental && !o.AllowsIncRecursion(!s.Sending) {
		return exit.Baref(exit.Usage, "Incompatible options specified for inc-recursive connection.")
	}
	if err := s.chooseAlgorithms(); err != nil {
		return s.readErr(err)
	}
	if o.Server {
		t.Sums.Seed = newSeed(o.ChecksumSeed)
		s.w.Int(t.Sums.Seed)
	} else {
		t.Sums.Seed = s.r.Int()
	}
	s.startFrames()
	return s.readErr(s.w.Err())
}

func (s *session) grantFlags() int32 {
	flags := int32(flagSymlinkTimes | flagSymlinkIconv)
	for i, letter := range flagLetters {
		if strings.ContainsRune(s.o.Rsh, letter) {
			flags |= 1 << i
		}
	}
	if !s.o.AllowsIncRecursion(!s.Sending) {
		flags &^= flagIncremental
	}
	return flags
}

func newSeed(given int32) int32 {
	for given == 0 {
		var b [4]byte
		_, _ = rand.Read(b[:]) // it never fails
		given = int32(binary.LittleEndian.Uint32(b[:]))
	}
	return given
}

// clientFramed reports whether the client's direction is multiplexed.
func (s *session) clientFramed() bool {
	pull := s.Sending == s.o.Server
	return s.terms.compact || pull && s.o.RemoveSourceFiles
}

func (s *session) framedIn() bool  { return !s.o.Server || s.clientFramed() }
func (s *session) framedOut() bool { return s.o.Server || s.clientFramed() }

func (s *session) startFrames() {
	s.r.Compact, s.w.Compact = s.terms.compact, s.terms.compact
	s.r.OnMessage = func(tag wire.Tag, payload []byte) error { return s.commonMessage(tag, payload, s.say) }
	s.r.SetFramed(s.framedIn())
	// A server's names follow the seed at once, and no message may come before them.
	s.w.SetFramed(s.framedOut() && (!s.o.Server || s.terms.framedNames || !s.forwardsNames()))
	s.handshake.read, s.handshake.written = s.r.Offset(), s.out.Bytes.Load()
	if s.Peer != nil && s.o.Timeout > 0 && s.terms.exitMessage {
		s.w.MessageInt(wire.TagTimeout, int32(s.o.Timeout))
	}
	s.settled.Store(true)
}

// Limits on a client's filter list.
const (
	maxRule      = 5119
	maxRuleBytes = 64 << 20
)

// exchangeRules sends a client's filter list, or returns a server's rules.
func (s *session) exchangeRules() ([]filter.Rule, error) {
	o, t := s.o, &s.terms
	// In a local copy rsync's receiver always has the rules, which protect files from --force and attributes from -X.
	due := s.Local || s.Sending == o.Server || o.PruneEmptyDirs || o.Delete && (t.modernRules || !o.DeleteExcluded)
	if o.Server {
		return s.readRules(due)
	}
	form := filter.WireForm{Modern: t.modernRules, Perishable: t.compact, Sending: s.Sending, DeleteExcluded: o.DeleteExcluded}
	lines, err := filter.ToWire(s.Rules, form)
	if err != nil || !due {
		return nil, err
	}
	for _, line := range lines {
		s.w.Int(int32(len(line)))
		s.w.Text(line)
	}
	s.w.Int(0)
	return nil, nil
}

func (s *session) readRules(due bool) ([]filter.Rule, error) {
	var lines []string
	for total := 0; due; {
		n := int(uint32(s.r.Int()))
		if n == 0 {
			break
		}
		if total += n + 16; n > maxRule || total > maxRuleBytes {
			return nil, exit.Errorf(exit.Memory, "the filter list is too long: a rule may have %d bytes, and all of them %d", maxRule, maxRuleBytes)
		}
		lines = append(lines, string(wire.TrimNULs(s.r.Append(nil, n))))
	}
	if err := s.r.Err(); err != nil {
		return nil, err
	}
	rules, err := filter.FromWire(lines, s.o, s.terms.modernRules, s.mon.readRules, s.getenv)
	for _, notice := range filter.Notices(rules) {
		s.say(report.Error, notice)
	}
	return rules, err
}

// getenv is the environment as far as filter rules look at it. The monitor knows where "~" is.
func (s *session) getenv(name string) string {
	switch name {
	case "HOME":
		return "~"
	case "CVSIGNORE":
		return s.CVSIgnore
	}
	return ""
}

// listIsRemote reports whether the --files-from list lies with the peer.
func (s *session) listIsRemote() bool {
	if s.o.Server {
		return s.o.FilesFrom == "-"
	}
	plan, err := s.o.Plan()
	return err == nil && plan.FilesFrom.Kind != options.LocalEndpoint
}

func (s *session) forwardsNames() bool { return !s.Sending && s.o.FilesFrom != "" && !s.listIsRemote() }

// forwardNames sends this side's --files-from list to the sender.
func (s *session) forwardNames() error {
	if !s.forwardsNames() {
		return nil
	}
	s.w.SetFramed(s.framedOut() && s.terms.framedNames)
	if err := s.writeWords(s.Names, s.charset != nil && s.o.SecludedArgs); err != nil {
		return err
	}
	s.w.SetFramed(s.framedOut())
	return s.w.Err()
}

// relayNames passes the peer's --files-from list to the source.
func (s *session) relayNames() error {
	s.r.SetFramed(s.framedIn() && s.terms.framedNames)
	defer s.r.SetFramed(s.framedIn())
	return s.readWords(entry.MaxPath, s.charset != nil && s.o.SecludedArgs, func(name string) error {
		return s.toFS.Names([]string{name})
	})
}
