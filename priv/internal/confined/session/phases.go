package session

import (
	"gorsync/internal/control"
)

// A phase is how far a child has come, and so what it may say next.
type phase uint32

const (
	// A daemon's protocol child logs its client in. The monitor locks itself at the end of that.
	proxyHeader phase = iota
	moduleName
	password
	moduleArguments
	// A key's protocol child, or a server's under -s, reads the client's arguments.
	arguments
	// A client's protocol child logs in at a daemon.
	challenge
	admission
	// Every protocol child then shakes hands. One that receives goes on to the list's first names.
	handshake
	firstNames
	// The two protocol children of a remote-to-remote transfer agree on their terms.
	relayVersion
	relaySums
	relayHandshake
	// A filesystem child works. The source of a direct copy gives its first names on the way.
	walking
	working
	// Any child may have nothing to ask, have been told to stop, or have given its result.
	quiet
	stopped
	over
)

// Limits on the size of a message, in bytes.
const (
	tiny  = 1 << 10
	small = 16 << 10
	text  = 256 << 10
	large = control.MaxFromChild
)

// rules is the whole list of what a child may say, and when. It is consulted before a message is read.
func (p phase) rules() []rule {
	lines, result := beside(text, (*Session).print), on(text, (*Session).result)
	operations := beside(large, (*Session).serve)
	// Only the client of a plain server is told why it failed before the child has gone.
	lastWords := on(text, (*Session).lastWords).onlyIf((*member).servesOperator)
	serverRules := on(small, (*Session).serverRules).onlyIf((*member).servesClient)

	switch p {
	case proxyHeader:
		return []rule{lines, result, on(tiny, (*Session).proxied)}
	case moduleName:
		return []rule{lines, result, on(small, (*Session).moduleRequested)}
	case password:
		return []rule{lines, result, on(small, (*Session).credentials)}
	case moduleArguments:
		return []rule{lines, result, on(large, (*Session).moduleArguments)}
	case arguments:
		return []rule{lines, result, lastWords, on(large, (*Session).arguments)}
	case challenge:
		return []rule{lines, result, on(small, (*Session).challenged), on(tiny, (*Session).admitted)}
	case admission:
		return []rule{lines, result, on(tiny, (*Session).admitted)}
	case handshake:
		return []rule{lines, result, lastWords, serverRules, on(large, (*Session).ready)}
	case firstNames:
		return []rule{lines, result, lastWords, on(text, (*Session).top)}
	case relayVersion:
		return []rule{lines, result, on(tiny, (*Session).versionOffered)}
	case relaySums:
		return []rule{lines, result, on(tiny, (*Session).sumsOffered), on(small, (*Session).halfReady)}
	case relayHandshake:
		return []rule{lines, result, on(small, (*Session).halfReady)}
	case walking:
		return []rule{lines, result, operations, on(text, (*Session).top)}
	case working:
		return []rule{lines, result, operations}
	case quiet, stopped:
		return []rule{lines, result, lastWords}
	}
	return []rule{lines}
}

// skips reports whether a message without a rule is thrown away, since it may have
// been on its way when the phase began. Any other message without a rule ends the run.
func (p phase) skips(blank any) bool { return p == stopped || p == over && is[control.Ops](blank) }

// A rule allows one kind of message.
type rule struct {
	is    func(message any) bool
	limit int64
	from  func(*member) bool // nil for any child in the phase

	// One of these handles it: the first in the session's loop, the second at once.
	inLoop func(s *Session, from *member, message any) error
	atOnce func(s *Session, from *member, message any, fds []int) error
}

func is[M any](message any) bool {
	_, ok := message.(*M)
	return ok
}

// on returns the rule for a message that changes the session.
func on[M any](limit int64, handle func(*Session, *member, *M) error) rule {
	return rule{is: is[M], limit: limit, inLoop: func(s *Session, from *member, m any) error { return handle(s, from, m.(*M)) }}
}

// beside returns the rule for a message that is handled beside the session's loop, and may come with descriptors.
func beside[M any](limit int64, handle func(*Session, *member, *M, []int) error) rule {
	return rule{is: is[M], limit: limit, atOnce: func(s *Session, from *member, m any, fds []int) error { return handle(s, from, m.(*M), fds) }}
}

func (r rule) onlyIf(from func(*member) bool) rule {
	r.from = from
	return r
}

// ruleFor returns the rule under which m may now send a message like blank.
func (m *member) ruleFor(blank any) (*rule, error) {
	p := phase(m.phase.Load())
	if m.rules == nil || p != m.rulesOf {
		m.rules, m.rulesOf = p.rules(), p
	}
	for i := range m.rules {
		if r := &m.rules[i]; r.is(blank) && (r.from == nil || r.from(m)) {
			return r, nil
		}
	}
	if p.skips(blank) {
		return nil, control.ErrSkip
	}
	return nil, violation("%s sent %T out of turn", m.Name, blank)
}
