package harness

import (
	"fmt"
	"slices"
	"strings"
)

// Diff returns the first lines that only want (-) or only got (+) has, in
// order, or "" if the two are equal.
func Diff(want, got []string) string {
	if slices.Equal(want, got) {
		return ""
	}
	const limit = 14
	var out []string
	for len(want)+len(got) > 0 && len(out) <= limit {
		i, j := nextCommon(want, got)
		for _, line := range want[:i] {
			out = append(out, "  - "+visible(line))
		}
		for _, line := range got[:j] {
			out = append(out, "  + "+visible(line))
		}
		want, got = want[min(i+1, len(want)):], got[min(j+1, len(got)):]
	}
	if len(out) > limit {
		out = append(out[:limit], "  ...")
	}
	return strings.Join(out, "\n") + "\n"
}

// nextCommon finds the nearest pair of equal lines, or else the two ends.
func nextCommon(a, b []string) (int, int) {
	for distance := range len(a) + len(b) {
		for i := max(0, distance-len(b)+1); i <= distance && i < len(a); i++ {
			if a[i] == b[distance-i] {
				return i, distance - i
			}
		}
	}
	return len(a), len(b)
}

func visible(line string) string {
	if line == "" || line != strings.TrimSpace(line) || strings.ContainsFunc(line, func(r rune) bool { return r < ' ' || r > '~' }) {
		line = fmt.Sprintf("%q", line)
	}
	if len(line) > 400 {
		line = line[:200] + "..." + line[len(line)-200:]
	}
	return line
}
