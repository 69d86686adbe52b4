package filter

import (
	"slices"
	"strings"

	"gorsync/internal/exit"
	"gorsync/internal/options"
)

// WireForm says what the server can take, and which rules it needs.
type WireForm struct {
	Modern         bool // prefixes and modifiers, from protocol 29
	Perishable     bool // the modifier p, from protocol 30
	Sending        bool // this end is the sender
	DeleteExcluded bool
}

// ToWire returns the lines of a client's filter list, without the rules that
// concern only the client. Call it even if no list is due: a rule that the
// protocol cannot express is an error all the same.
func ToWire(rules []Rule, w WireForm) ([]string, error) {
	server := Sender
	if w.Sending {
		server = Receiver
	}
	var lines []string
	var dirMerges []string
	for _, r := range rules {
		if w.DeleteExcluded {
			r.limitToSender()
		}
		if !r.appliesTo(server) || w.leavesOut(&r) {
			continue
		}
		if r.Kind == DirMerge {
			if slices.Contains(dirMerges, baseName(r.Pattern)) {
				continue
			}
			dirMerges = append(dirMerges, baseName(r.Pattern))
		}
		if !w.Perishable && (!w.Sending || r.Source == FromOption || r.Source == FromCVSOption) {
			r.Perishable = false
		}
		modified := r.Kind != Pattern || r.Absolute || r.Negate || r.Xattr
		switch {
		case r.Perishable && !w.Perishable, modified && !w.Modern:
			return nil, exit.Baref(exit.Protocol, "filter rules are too modern for remote rsync.")
		case w.Modern:
			lines = append(lines, r.String())
		case r.Include:
			lines = append(lines, "+ "+r.Pattern)
		case r.Pattern == "!" || strings.HasPrefix(r.Pattern, "- ") || strings.HasPrefix(r.Pattern, "+ "):
			lines = append(lines, "- "+r.Pattern)
		default:
			lines = append(lines, r.Pattern)
		}
	}
	return lines, nil
}

// leavesOut reports whether the server makes r for itself, or has no use for it.
func (w WireForm) leavesOut(r *Rule) bool {
	serverExpands := w.Modern && !w.Sending
	switch {
	case r.Kind == Discarded:
		return true
	case r.Source == FromCVSOption:
		return !w.Sending || r.Kind == CVSList || r.Kind == DirMerge && !w.Modern
	case r.Kind == CVSList:
		return !serverExpands
	}
	return r.Source == FromCVSRule && serverExpands
}

// ToScript returns the rules for a batch's script, whichever side they are for.
// The script's own -C brings back what -C stands for. Without modern, only
// the prefixes that --exclude-from knows are written.
func ToScript(rules []Rule, modern bool) []string {
	var lines []string
	for _, r := range rules {
		if r.Kind == Discarded || r.Source == FromCVSOption || modern && r.Source == FromCVSRule || !modern && r.Kind == CVSList {
			continue
		}
		if !modern && r.Kind == Pattern {
			r = Rule{Pattern: r.Pattern, Include: r.Include}
		}
		lines = append(lines, r.String())
	}
	return lines
}

// FromWire returns a server's rules: those of its own command line, those that
// the client sent, and the parts of -C that a client leaves to it. A client may
// send merge rules, so load decides which files a peer can have read.
func FromWire(lines []string, o *options.Options, modern bool, load Loader, getenv func(string) string) ([]Rule, error) {
	role := "Receiver"
	if o.Sender {
		role = "sender"
	}
	p := newParser(load.merging(), getenv, o.From0, role)
	if err := p.addArgs(o.Filters); err != nil {
		return nil, err
	}
	for _, line := range lines {
		if strings.Contains(line, "\x00") {
			return nil, exit.Errorf(exit.Protocol, "filter rule %q holds a NUL byte", line)
		}
		if err := p.parse(line, syntax{old: !modern}); err != nil {
			return nil, err
		}
	}
	return p.finish(o, o.CVSExclude && (o.Sender || !modern), o.CVSExclude && o.Sender)
}
