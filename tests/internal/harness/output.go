package harness

import (
	"regexp"
	"slices"
	"strings"
	"sync"
)

type rewrite struct {
	when    string // spares most lines the regexp
	pattern *regexp.Regexp
	with    string
}

// rewrites blank what must differ between two programs or two runs.
var rewrites = sync.OnceValue(func() []rewrite {
	const number = `[0-9][0-9,.]*[KMGT]?`
	var all []rewrite
	for _, r := range [][3]string{
		{"[", `^\d{4}/\d\d/\d\d \d\d:\d\d:\d\d \[\d+\] `, "TIME [PID] "},
		{"gorsync", `^(TIME \[PID\] )?gorsync\b`, "${1}rsync"},
		{"(code ", `(\(code \d+\))( at \S+\(\d+\))?( \[\w+(=[^\]]*)?\])?$`, "$1"},
		{"rsync: [", `rsync: \[(?i:sender|receiver|generator|client|server)\] `, "rsync: "},
		{"so far)", `\(\d+ bytes received so far\)( \[\w+\])?`, "(N bytes received so far)"},
		{"sent ", `sent ` + number + ` bytes  received ` + number + ` bytes`, "sent N bytes  received N bytes"},
		{"bytes/sec", number + ` bytes/sec`, "N bytes/sec"},
		{"speedup", `speedup is [0-9,]+\.\d\d`, "speedup is N"},
		{": ", `(File list size|Total bytes sent|Total bytes received): ` + number + `$`, "$1: N"},
		{"File list", `(File list \w+ time): \d+\.\d{3} seconds`, "$1: N seconds"},
		{"hash_hits", `hash_hits=\d+  false_alarms=\d+`, "hash_hits=N  false_alarms=N"},
		{"B/s", ` +\d+\.\d\d[kMG]B/s +\d+:\d\d:\d\d`, " RATE ETA"},
		{"\"", `(["/]\.[^"/]+)\.[0-9A-Za-z]{6}"`, `$1.XXXXXX"`},
		{"pid=", `pid=\d+`, "pid=PID"},
	} {
		all = append(all, rewrite{r[0], regexp.MustCompile(r[1]), r[2]})
	}
	return all
})

// Lines cuts output into lines, and blanks what must differ: the program's
// name and position in its source, hints, counts of wire bytes, rates, clock
// times, pids, and scratch and temporary names.
func (w *Tree) Lines(output string) []string {
	output = strings.NewReplacer(w.Root, "$W", w.Root[1:], "$w", tested.Path, "rsync", stockPath(), "rsync").Replace(output)
	var lines []string
	for line := range strings.Lines(output) {
		line, whole := strings.CutSuffix(line, "\n")
		// How often a progress line is redrawn depends on timing.
		if i := strings.LastIndexByte(strings.TrimRight(line, "\r"), '\r'); i > 0 {
			line = line[i:]
		}
		for _, r := range rewrites() {
			if strings.Contains(line, r.when) {
				line = r.pattern.ReplaceAllString(line, r.with)
			}
		}
		if strings.HasPrefix(strings.TrimPrefix(line, "TIME [PID] "), "rsync: hint: ") {
			continue
		}
		if !whole {
			line += " (no newline)"
		}
		lines = append(lines, line)
	}
	return lines
}

func stockPath() string {
	if stock.Path == "" {
		return tested.Path
	}
	return stock.Path
}

// rsync's processes print these lines while another prints the items.
var (
	deletion = sync.OnceValue(func() *regexp.Regexp {
		return regexp.MustCompile(`^(TIME \[PID\] )?(\S*deleting |del\. |cannot delete non-empty)`)
	})
	message = sync.OnceValue(func() *regexp.Regexp {
		return regexp.MustCompile(`^(TIME \[PID\] )?(skipping |created (\d+ )?director|backed up |ignoring unsafe |not creating new |` +
			`sender removed |delta-transmission |IO error encountered|rsync( error| warning)?: |WARNING: |copying unsafe |` +
			`\[(?i:sender|receiver|generator|client|server)\] |(Client|Server) (negotiated |checksum|compress)|` +
			`.* (is uptodate|is newer|exists|exists \(.*\)|is over max-size|is under min-size)$|.* is a hard link$)`)
	})
)

// Untangle undoes the races between rsync's own processes. It returns the
// items in order, then the deletions in order, then other messages sorted.
func Untangle(lines []string) []string {
	var items, deletions, messages []string
	for _, line := range lines {
		switch {
		case deletion().MatchString(line):
			deletions = append(deletions, line)
		case message().MatchString(line):
			messages = append(messages, line)
		default:
			items = append(items, line)
		}
	}
	slices.Sort(messages)
	return slices.Concat(items, deletions, messages)
}
