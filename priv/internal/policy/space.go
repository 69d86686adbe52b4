package policy

import (
	"strings"

	"gorsync/priv/internal/resolve"
)

// Jailed returns the Space in which top is a peer's "/" and working directory.
// A path or symlink that leaves it is refused with rule as the reason; with
// chrooted, ".." and absolute symlinks stop at top instead. The Space shares top's descriptor.
func Jailed(top *resolve.Dir, rule string, chrooted bool) *resolve.Space {
	top = top.Jailed(resolve.Jail{Rule: rule, Virtual: true, Chrooted: chrooted})
	return &resolve.Space{
		Cwd: top, Links: resolve.AnyLinks,
		Start: func(from *resolve.Dir, p string, _ bool) (*resolve.Dir, string, error) {
			if strings.HasPrefix(p, "/") {
				return top, strings.TrimLeft(p, "/"), nil
			}
			return from, p, nil
		},
	}
}
