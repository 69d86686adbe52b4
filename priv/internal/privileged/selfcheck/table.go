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
  admit-ro   the monitor of a read-only key or module, while it judges the request and starts a child
  admit-rw   the same for one that may write; the other columns show a monitor while data moves
  open       a known limit, which SECURITY.md describes
  -          the process holds nothing to try it on`

// print writes the verdict, each escape by its full name, and unless quiet the tables. It returns how many attempts escaped.
func (c *checker) print(out report.Sink, control *mode, children, monitors []*mode, whole, quiet bool) int {
	line := func(text string) { out.Line(report.Info, strings.TrimRight(text, " ")) }
	escapes := c.escapes(children, monitors)
	line("")
	switch {
	case len(escapes) > 0:
		line(fmt.Sprintf("The sandbox does NOT hold: %d attempts escaped.", len(escapes)))
	case whole:
		line("The sandbox holds: no attempt escaped.")
	default:
		line("The sandbox is NOT whole: a layer is missing.")
	}
	for _, text := range escapes {
		line(text)
	}
	if quiet {
		return len(escapes)
	}
	c.table(line, "Attempt", control, children)
	c.table(line, "In the monitor", control, monitors)
	for text := range strings.SplitSeq(legend, "\n") {
		line(text)
	}
	return len(escapes)
}

func (c *checker) table(line func(string), title string, control *mode, modes []*mode) {
	row := func(name, first string, cell func(*mode) string) {
		text := fmt.Sprintf("%-43s%-9s", name, first)
		for _, m := range modes {
			text += fmt.Sprintf("%-9s", cell(m))
		}
		line(text)
	}
	line("")
	row(title, control.name, func(m *mode) string { return m.name })
	for from, to := 0, 0; from < len(c.attempts); from = to {
		what := c.attempts[from].What
		for to < len(c.attempts) && c.attempts[to].What == what {
			to++
		}
		works := "fails"
		if slices.Contains(control.outcomes[from:to], escaped) {
			works = "works"
		}
		row(what, works, func(m *mode) string { return slices.Max(m.outcomes[from:to]).String() })
	}
}

// escapes returns a line for each attempt that got out of some process.
func (c *checker) escapes(children, monitors []*mode) (lines []string) {
	for i, a := range c.attempts {
		var names []string
		for _, m := range slices.Concat(children, monitors) {
			switch {
			case m.outcomes[i] != escaped:
			case m.lock != 0:
				names = append(names, "monitor:"+m.name)
			default:
				names = append(names, m.name)
			}
		}
		if len(names) > 0 {
			lines = append(lines, fmt.Sprintf("escaped: %s (%s should stop it): %s", a.Name(), a.Layer, strings.Join(names, " ")))
		}
	}
	return lines
}
