package selfcheck

import (
	"fmt"
	"slices"
	"strings"

	"gorsync/internal/report"
)

func (o outcome) String() string {
	return [...]string{untried: "-", allowed: "its job", stopped: "stopped", open: "open", escaped: "ESCAPED"}[o]
}

const legend = `
A row gives the worst of its routes: by absolute path, through /proc, by ".." and by symlink.
  control    whether the attempt works here with no sandbox; where it fails, the row proves little
  move       a sender with --remove-source-files
  add-only   a key with --no-delete and --no-overwrite
  container  for root: a receiver where chroot and mounts are forbidden
  open       a known limit: only the empty root or the mounts, which need root, stop it
  -          the child holds nothing to try it on
`

// print writes the table, then each escape by its full name, and returns how many there were.
func (c *checker) print(out report.Sink, control *mode, modes []*mode) (escapes int) {
	line := func(text string) { out.Line(report.Info, strings.TrimRight(text, " ")) }
	row := func(name, first string, cell func(*mode) string) {
		text := fmt.Sprintf("%-43s%-9s", name, first)
		for _, m := range modes {
			text += fmt.Sprintf("%-9s", cell(m))
		}
		line(text)
	}
	line("")
	row("Attempt", control.name, func(m *mode) string { return m.name })
	for from, to := 0, 0; from < len(c.attempts); from = to {
		name := func(i int) string { return strings.Split(c.attempts[i].Name, ", ")[0] }
		for to < len(c.attempts) && name(to) == name(from) {
			to++
		}
		works := "fails"
		if slices.Contains(control.outcomes[from:to], escaped) {
			works = "works"
		}
		row(name(from), works, func(m *mode) string { return slices.Max(m.outcomes[from:to]).String() })
	}
	for text := range strings.SplitSeq(legend, "\n") {
		line(text)
	}
	for i, a := range c.attempts {
		var names []string
		for _, m := range modes {
			if m.outcomes[i] == escaped {
				names = append(names, m.name)
			}
		}
		if len(names) > 0 {
			line(fmt.Sprintf("escaped: %s (%s should stop it): %s", a.Name, a.Layer, strings.Join(names, " ")))
			escapes++
		}
	}
	return escapes
}
