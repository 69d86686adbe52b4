package admit

import (
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/filter"
	"gorsync/priv/internal/confined/resolve"
)

// A ModuleTree is the module's directory, and how the client's names map onto it.
type ModuleTree struct {
	Path        string
	Root, Inner string // the parts of Path before and after "/./"
	Chroot      bool
	// Bounded is set if there is something above the module for a symlink to reach.
	Bounded bool
	Munge   bool

	Hidden []filter.Rule
	Scope  *filter.Scope
	// open is the module's own "temp dir", which it may well hide.
	open string
}

// Start begins the walk of every path that the client names, in an argument, an
// option or a rule. A ".." stops at top, and what the module's filter hides does not exist.
func (t *ModuleTree) Start(top, from *resolve.Dir, p string) (*resolve.Dir, string, error) {
	_, last := path.Split(p)
	isDir := last == "" || last == "." || last == ".."
	if !path.IsAbs(p) {
		if _, inside := resolve.Below(top.Path, from.Path); !inside {
			return from, p, nil // "insecure links" has led there
		}
		// The filter goes by the name that was asked for, but ".." is the parent of where that led.
		if slices.Contains(strings.Split(p, "/"), "..") {
			p = from.Abs() + "/" + p
		} else {
			p = from.Name() + "/" + p
		}
	}
	if p = path.Clean(p)[1:]; t.hides(p, isDir) && (p != t.open || !isDir) {
		return nil, "", unix.ENOENT
	}
	if isDir {
		p = path.Join(p, ".") + "/."
	}
	return top, p, nil
}

// hides reports whether the module's filter covers p, or a directory on the way to it. P is clean, and starts at the top.
func (t *ModuleTree) hides(p string, isDir bool) bool {
	dir := ""
	for rest, more := p, p != "" && t.Scope != nil; more; {
		var name string
		name, rest, more = strings.Cut(rest, "/")
		if hidden, _ := t.Scope.Check(dir, name, more || isDir, false); hidden {
			return true
		}
		dir = path.Join(dir, name)
	}
	return false
}

// Shown returns p as rsync words it: where the module is the root, from there.
func (t *ModuleTree) Shown(p string) string {
	if t.Bounded {
		return p
	}
	if p == "." {
		return "/"
	}
	return "/" + p
}
