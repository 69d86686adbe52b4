package resolve

import (
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"gorsync/internal/entry"
	"gorsync/internal/exit"
)

// A Tree is a directory that the operator named.
type Tree struct {
	Path string // absolute, without symlinks
	// Way holds every directory and symlink that its name led through.
	Way []string
}

// Holds reports whether the clean absolute path p is t or lies beneath it.
func (t Tree) Holds(p string) bool {
	_, inside := Below(t.Path, p)
	return inside
}

// Trace is [Dir.Dir] that also tells the way. It returns the way so far with an error too.
func (d *Dir) Trace(p string, links Links) (*Dir, Tree, error) {
	start, err := d.Clone()
	if err != nil {
		return nil, Tree{}, err
	}
	w := walk{at: start, links: links, way: []string{}}
	if _, err := w.run(entry.Join(p, "."), false); err != nil {
		w.at.Close()
		return nil, Tree{Way: w.way}, err
	}
	return w.at, Tree{Path: w.at.Path, Way: w.way}, nil
}

// Passage reports whether d is only on the way to its jail's trees. Such a directory must not be listed or granted.
func (d *Dir) Passage() bool {
	return d.Jail != nil && d.Jail.Trees != nil && !slices.ContainsFunc(d.Jail.Trees, func(t Tree) bool { return t.Holds(d.Path) })
}

// Admit refuses name in d unless the jail holds it, or it is on the way to one
// of the jail's trees. It looks at no file, so a refusal tells nothing of what exists.
func (d *Dir) Admit(name string) error {
	if name == "." || !d.Passage() {
		return nil
	}
	p := path.Join(d.Path, name)
	if slices.ContainsFunc(d.Jail.Trees, func(t Tree) bool { return slices.Contains(t.Way, p) }) {
		return nil
	}
	return d.Outside()
}

// Outside returns the refusal of a path that leaves d's jail.
func (d *Dir) Outside() error {
	if d.Jail.KeyOption != "" {
		return &KeyError{d.Jail.KeyOption}
	}
	return Denied(unix.EACCES, "%s", d.Jail.Rule)
}

// A KeyError refuses a path that leaves what Option gives to a key.
type KeyError struct{ Option string }

// Why is the reason, without the word that marks a refusal.
func (e *KeyError) Why() string {
	return "the path leads out of what the key may use (" + e.Option + ")"
}

func (e *KeyError) Error() string { return exit.RefusedPrefix + e.Why() }
func (e *KeyError) Unwrap() error { return Denied(unix.EACCES, "%s", e.Error()) }
