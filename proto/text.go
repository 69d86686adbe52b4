package proto

import (
	"encoding/binary"
	"fmt"
	"strings"

	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/proto/internal/wire"
)

const (
	// peerTrouble is the trouble that the wire can tell of.
	peerTrouble = entry.TroubleIO | entry.TroubleVanished | entry.TroubleDeleteLimit
	// maxQueued is how many bytes of messages wait for the next data at most.
	maxQueued = 32 << 10
	// maxDaemonTimeout is the longest timeout that a client takes from a daemon, in seconds.
	maxDaemonTimeout = 86400
)

// Line implements report.Sink.
func (s *session) Line(kind report.Kind, text string) { s.say(kind, text) }

// say prints a line of this process's own.
func (s *session) say(kind report.Kind, text string) {
	if !s.toClient(kind) {
		s.pass(kind, text)
		return
	}
	if as, logged := kind.Logged(s.Peer != nil, s.o.LogFile != ""); logged {
		s.mon.Line(as, text)
	}
	s.pass(kind, text)
}

// pass sends on a line that has been logged if need be. It never waits for the peer.
func (s *session) pass(kind report.Kind, text string) (queued int) {
	if s.toClient(kind) {
		if kind == report.TransferError {
			s.mon.AddTrouble(entry.TroubleTransfer)
		}
		return s.frame(kind, text)
	}
	s.mon.Line(kind, text)
	return 0
}

// toClient reports whether a line of this kind goes in a frame.
func (s *session) toClient(kind report.Kind) bool {
	switch {
	case !s.o.Server || kind == report.Log || kind == report.Progress:
		return false
	case kind == report.Info || kind == report.Client:
		return s.o.Stderr != options.StderrAll || s.Peer != nil
	}
	return s.terms.FramedErrors
}

func (s *session) frame(kind report.Kind, text string) (queued int) {
	tag := wire.TagInfo
	switch {
	case kind == report.TransferError, kind == report.Error && !s.terms.compact:
		tag = wire.TagTransferError
	case kind == report.Error:
		tag = wire.TagError
	case kind == report.Warning && s.terms.compact:
		tag = wire.TagWarning
	}
	text = s.textToWire(text)
	return s.w.Message(tag, text[:min(len(text), max(s.terms.longestText, 1000))]+"\n")
}

// textToWire converts text that is only shown, so what cannot be converted stays.
func (s *session) textToWire(text string) string {
	if s.charset != nil {
		if converted, err := s.charset.ToWire(text); err == nil {
			return converted
		}
	}
	return text
}

func (s *session) textFromWire(payload []byte) string {
	text := string(payload)
	if s.charset != nil {
		if converted, err := s.charset.FromWire(text); err == nil {
			return converted
		}
	}
	return text
}

// spillMessages sends the queued messages once there are many.
func (s *session) spillMessages(queued int) error {
	if queued < maxQueued {
		return nil
	}
	return s.w.FlushMessages()
}

func messageInt(tag wire.Tag, payload []byte) (int32, error) {
	if len(payload) != 4 {
		return 0, exit.Baref(exit.StreamIO, "invalid multi-message %d:%d", tag, len(payload))
	}
	return int32(binary.LittleEndian.Uint32(payload)), nil
}

// commonMessage handles the messages that mean the same to both roles, and drops those that
// the caller's role has no use for. It hands info lines to info.
func (s *session) commonMessage(tag wire.Tag, payload []byte, info func(report.Kind, string)) error {
	switch tag {
	case wire.TagInfo, wire.TagTransferError, wire.TagError, wire.TagWarning:
		text := strings.TrimSuffix(s.textFromWire(payload), "\n")
		switch {
		case s.o.Server && tag == wire.TagTransferError:
			s.mon.AddTrouble(entry.TroubleTransfer)
		case s.o.Server: // a client has no say in a server's output or log
		case tag == wire.TagInfo:
			info(report.Info, text)
		case tag == wire.TagTransferError:
			s.say(report.TransferError, text)
		case tag == wire.TagError:
			s.say(report.Error, text)
		default:
			s.say(report.Warning, text)
		}
		return nil
	case wire.TagNoop, wire.TagDeleted:
		return nil
	case wire.TagStored, wire.TagNotSent: // not meant for this role, or not asked for
		_, err := messageInt(tag, payload)
		return err
	case wire.TagTrouble:
		flags, err := messageInt(tag, payload)
		s.mon.AddTrouble(entry.Trouble(flags) & peerTrouble)
		return err
	case wire.TagExit:
		if len(payload) == 0 {
			return nil
		}
		switch code, err := messageInt(tag, payload); {
		case err == nil && code == 0:
			return nil // only the rest of the session can show that all went well
		case err == nil && code > 0 && code <= 255:
			return peerExit(code)
		}
		return exit.Errorf(exit.StreamIO, "the peer failed without a valid exit code")
	case wire.TagTimeout:
		if !s.o.Server {
			return s.adoptTimeout(payload)
		}
	}
	return exit.Baref(exit.StreamIO, "unexpected tag %d [%s]", tag, *s.role.Load())
}

func (s *session) adoptTimeout(payload []byte) error {
	seconds, err := messageInt(wire.TagTimeout, payload)
	if ours := s.watch.seconds.Load(); seconds > 0 && seconds <= maxDaemonTimeout && (ours == 0 || int64(seconds) < ours) {
		if s.o.Info.Misc > 1 {
			s.say(report.Info, fmt.Sprintf("Setting --timeout=%d to match server", seconds))
		}
		s.watch.setLimit(int(seconds))
	}
	return err
}

// unconvertible reports a name that --iconv cannot recode.
func (s *session) unconvertible(what, name string, err error) {
	s.mon.AddTrouble(entry.TroubleIO)
	s.say(report.TransferError, fmt.Sprintf("[%s] cannot convert %s: %s (%s)", *s.role.Load(), what, name, exit.BareReason(err)))
}

// listing says how this end comes by its file list.
func (s *session) listing() report.Listing {
	return report.Listing{Sending: s.Sending, Incremental: s.terms.Incremental, Logged: s.Peer != nil}
}
