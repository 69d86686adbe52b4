package policy

import (
	"strings"

	"gorsync/priv/internal/confined/resolve"
)

// Jailed returns the Space in which top is a peer's "/" and working directory.
// The Space shares top's descriptor.
func Jailed(top *resolve.Dir, jail resolve.Jail) *resolve.Space {
	jail.Virtual = true
	top = top.Jailed(jail)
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
