// Package admit decides on a request whose options and paths the peer has chosen. For a key and for a
// module it runs once the monitor is locked to their directories. It trusts nothing in the request:
// a protocol child that was taken over may have written it.
package admit

import (
	"cmp"
	"errors"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/policy"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/confined/session"
)

// Rules are what differs between a [Key], a [Module] and a plain [Server].
type Rules interface {
	// wildcards returns the paths of m, and how they are expanded.
	wildcards(s *session.Session, m *control.Arguments) (*wildcards, error)
	// options returns the client's options, with the operator's on top, unless one is refused.
	options(s *session.Session, m *control.Arguments, paths []string) (*options.Options, error)
	// announce is told of every request that has got this far, even a refused one.
	announce(paths []string) error
	// permit judges the direction of the transfer, and gives the session its Space and its Policy.
	permit(s *session.Session, o *options.Options, paths []string) error
	// locate judges the paths, and returns them as the session is to have them.
	locate(s *session.Session, o *options.Options, paths []string) ([]string, error)
}

// Request holds m against rules, and makes s the session that serves it.
func Request(s *session.Session, rules Rules, m *control.Arguments) (*control.Accepted, error) {
	w, err := rules.wildcards(s, m)
	if err != nil {
		return nil, err
	}
	var paths []string
	if err := s.AsUser(func() (err error) { paths, err = w.expand(); return err }); err != nil {
		return nil, err
	}
	o, refusal := rules.options(s, m, paths)
	if err := cmp.Or(refusal, rules.announce(paths)); err != nil {
		return nil, err
	}
	if err := rules.permit(s, o, paths); err != nil {
		return nil, err
	}
	if err := policy.Check(o, &s.Policy); err != nil {
		return nil, err
	}
	if paths, err = rules.locate(s, o, paths); err != nil {
		return nil, err
	}
	*s.Options = *o
	return s.Serve(paths)
}

// wildcards says how the patterns of one request become paths.
type wildcards struct {
	patterns []string
	space    *resolve.Space // nil where the client must not learn which names exist
	dots     bool           // a wildcard matches a leading dot too
	hidden   func(p string, isDir bool) bool
	literal  func(pattern string) string // gives the path of one that matches nothing; nil for itself
	failure  func(pattern string, err error) error
}

// maxPaths bounds what all the wildcards of one request may match.
const maxPaths = 1 << 20

var errTooMany = errors.New("the wildcards match too many files")

func (w *wildcards) expand() (paths []string, err error) {
	literal, size := w.literal, 0
	if literal == nil {
		literal = func(p string) string { return p }
	}
	for _, pattern := range w.patterns {
		found := []string{literal(pattern)}
		if w.space != nil {
			found, err = w.space.Glob(pattern, w.dots, w.hidden, literal)
		}
		for _, p := range found {
			size += len(p)
		}
		paths = append(paths, found...)
		if len(paths) > maxPaths || size > resolve.MaxGlobBytes {
			err = errTooMany
		}
		if err != nil {
			return nil, w.failure(pattern, err)
		}
	}
	return paths, nil
}

func badPattern(pattern string, err error) error {
	return exit.Errorf(exit.FileSelect, "%s: %w", pattern, err)
}
