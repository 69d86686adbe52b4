package main

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// A result is what came of one system.
type result struct {
	ready       bool // it was set up
	toolMissing bool
	passed      int
	failed      []string
	skipped     map[string]int // by reason
	trouble     string         // what went wrong outside any case
}

var (
	verdictLine = regexp.MustCompile(`^ +--- (PASS|FAIL|SKIP): (TestSystem\S+) `)
	nameLine    = regexp.MustCompile(`^=== \w+ +(\S+)`)
	messageLine = regexp.MustCompile(`^ +\w+\.go:\d+: (.*)`)
)

// parse reads the output of a system's script, which ended with err.
func parse(output string, err error) result {
	r := result{skipped: map[string]int{}}
	var current, last string
	said := map[string]string{}
	for line := range strings.SplitSeq(strings.TrimSpace(output), "\n") {
		last = line
		r.ready = r.ready || line == readyLine
		if m := nameLine.FindStringSubmatch(line); m != nil {
			current = m[1]
		} else if m := messageLine.FindStringSubmatch(line); m != nil {
			said[current] = m[1]
		} else if m := verdictLine.FindStringSubmatch(line); m != nil {
			r.count(m[1], m[2], said[m[2]])
		}
	}
	switch {
	case err != nil && r.failed == nil:
		r.trouble = strings.TrimSpace(fmt.Sprintf("%s (%v)", strings.TrimSpace(last), err))
	case r.passed == 0 && r.failed == nil:
		r.trouble = "no case ran"
	}
	return r
}

func (r *result) count(verdict, test, reason string) {
	switch verdict {
	case "PASS":
		r.passed++
	case "FAIL":
		_, name, _ := strings.Cut(test, "/")
		r.failed = append(r.failed, name)
	default:
		r.skipped[reason]++
	}
}

func (r result) good() bool { return r.ready && r.failed == nil && r.trouble == "" }

// counts gives three columns of the table.
func (r result) counts() string {
	if !r.ready {
		return "-\t-\t-"
	}
	skipped := 0
	for _, n := range r.skipped {
		skipped += n
	}
	return fmt.Sprintf("%d\t%d\t%d", r.passed, len(r.failed), skipped)
}

func (r result) note() string {
	switch {
	case !r.ready:
		return "NOT SET UP: " + r.trouble
	case r.trouble != "":
		return "BROKEN: " + r.trouble
	}
	return ""
}

// details names the cases that failed, and the reasons for which others were skipped.
func (r result) details(s system) string {
	var b strings.Builder
	fmt.Fprintln(&b, strings.TrimSpace(fmt.Sprintf("%s: %d passed %s", s.name, r.passed, r.note())))
	for _, name := range slices.Sorted(slices.Values(r.failed)) {
		fmt.Fprintf(&b, "  FAILED %s\n", name)
	}
	for _, reason := range slices.Sorted(maps.Keys(r.skipped)) {
		fmt.Fprintf(&b, "  skipped %d: %s\n", r.skipped[reason], reason)
	}
	return b.String()
}
