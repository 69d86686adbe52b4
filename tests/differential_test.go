package tests

import (
	"flag"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"gorsync/tests/internal/harness"
)

var pure = flag.Bool("pure", false, "also run the differential suite with gorsync at both ends")

func differentialPairings() []harness.Pairing {
	if *pure {
		return harness.All
	}
	return harness.Mixed
}

func allCases() []*diffCase {
	return slices.Concat(basicCases(), pathCases(), filterCases(), selectCases(), deleteCases(), backupCases(),
		writeCases(), basisCases(), metadataCases(), linkCases(), connectionCases(), batchCases(), outputCases(),
		usageCases(), scenarioCases(), mixCases())
}

// TestDifferential runs each case with stock rsync at both ends, then in each
// pairing, and compares trees, output and exit codes. The first case that uses an
// option runs in every pairing. Without -long, the others run locally and in one more.
func TestDifferential(t *testing.T) {
	t.Parallel()
	harness.Stock(t)
	covered := map[string]bool{}
	for i, c := range allCases() {
		pairings := c.pairings()
		if first := c.cover(covered); !first && !*long && len(pairings) > 2 {
			pairings = []harness.Pairing{pairings[0], pairings[1+i%(len(pairings)-1)]}
		}
		if c.who != userOnly {
			t.Run(c.name, func(t *testing.T) { c.compare(t, harness.NewTree, pairings) })
		}
		if c.who == userOnly || c.who == rootAndUser && harness.IsRoot() {
			t.Run(c.name+"-as-user", func(t *testing.T) { c.compare(t, harness.NewUserTree, pairings) })
		}
	}
}

func (c *diffCase) pairings() []harness.Pairing {
	return slices.DeleteFunc(slices.Clone(differentialPairings()), func(p harness.Pairing) bool { return !c.suits(p) })
}

func (c *diffCase) suits(p harness.Pairing) bool {
	// A stock client reads its lists as rsync does.
	return (c.directions == nil || slices.Contains(c.directions, p.Direction)) && (c.clean == nil || p.TestedClient)
}

type treeMaker func(testing.TB) *tree

// trees returns the maker of trees for a test that runs a case under one account. It skips one that needs root, without.
func (a account) trees(t *testing.T) treeMaker {
	t.Helper()
	switch a {
	case rootOnly:
		harness.NeedRoot(t)
	case userOnly:
		return harness.NewUserTree
	}
	return harness.NewTree
}

func (c *diffCase) compare(t *testing.T, newTree treeMaker, pairings []harness.Pairing) {
	t.Parallel()
	if c.who == rootOnly {
		harness.NeedRoot(t)
	}
	if c.clean != nil {
		harness.NeedGorsync(t)
	}
	var references [3]struct {
		sync.Mutex
		outcomes []outcome
	}
	reference := func(t *testing.T, p harness.Pairing) []outcome {
		ref := &references[p.Direction]
		ref.Lock()
		defer ref.Unlock()
		if ref.outcomes == nil {
			ref.outcomes = c.play(t, newTree, p.Reference())
		}
		return ref.outcomes
	}
	harness.Each(t, pairings, func(t *testing.T, p harness.Pairing) {
		want := reference(t, p)
		for i, s := range c.steps {
			if !s.admits(want[i].result) {
				t.Fatalf("the case is wrong: rsync should exit %v and say %q\n%v", s.exits, s.says, want[i].result)
			}
		}
		for i, got := range c.play(t, newTree, p) {
			if report := c.steps[i].differences(want[i], got); report != "" {
				t.Fatalf("run %d differs from rsync's (-)\n$ %s\n%s", i+1, got.result.Command, report)
			}
		}
	})
}

// An outcome is what one step left, ready to compare.
type outcome struct {
	result               harness.Result
	stdout, stderr, logs []string
	tree                 []string
}

func (c *diffCase) play(t testing.TB, newTree treeMaker, p harness.Pairing) []outcome {
	w := newTree(t)
	defer w.Discard()
	var outcomes []outcome
	for i, s := range c.steps {
		if i == 0 && c.clean != nil && !p.TestedClient {
			s.prepare = c.clean
		}
		if s.prepare != nil {
			s.prepare(w)
		}
		w.Settle(harness.Epoch.Add(time.Duration(i) * time.Hour))
		ends := p
		if s.stock {
			ends = p.Reference()
		}
		cmd := ends.Cmd(t, expand(w, s.args)...)
		cmd.Args = slices.Concat(c.under, cmd.Args)
		cmd.Env, cmd.Dir, cmd.Stdin = expand(w, c.env), c.dir, s.stdin
		outcomes = append(outcomes, c.observe(w, withoutStockRaces(w.Run(cmd), ends)))
	}
	return outcomes
}

func expand(w *tree, words []string) []string {
	var out []string
	for _, word := range words {
		out = append(out, strings.NewReplacer("$W", w.Root, "$w", w.Root[1:]).Replace(word))
	}
	return out
}

var brokenPipe = regexp.MustCompile(`(?m)^rsync: \[(\w+)\] write error: Broken pipe \(32\)\n`)

// withoutStockRaces drops what a stock process of a failed run prints only if its peer ends first.
func withoutStockRaces(r harness.Result, p harness.Pairing) harness.Result {
	if r.Exit == 0 {
		return r
	}
	r.Stderr = brokenPipe.ReplaceAllStringFunc(r.Stderr, func(line string) string {
		// Both servers are called rsync, so the role tells whose line it is.
		fromServer := strings.Contains(line, "[sender]") == (p.Direction == harness.Pull)
		if fromServer && p.TestedServer || !fromServer && p.TestedClient {
			return line
		}
		return ""
	})
	return r
}

// Listings show the time of whatever a run has changed.
var clockTime = regexp.MustCompile(`20(2[2-9]|3[0-7])/\d\d/\d\d[ -]\d\d:\d\d:\d\d`)

func (c *diffCase) observe(w *tree, r harness.Result) outcome {
	o := outcome{result: r, stdout: w.Lines(r.Stdout), stderr: w.Lines(r.Stderr)}
	for i, line := range o.stdout {
		o.stdout[i] = clockTime.ReplaceAllString(line, "NOW")
	}
	if !c.exact {
		o.stdout = harness.Untangle(o.stdout)
	}
	slices.Sort(o.stderr) // every process writes there directly
	detail := c.detail
	detail.Content = func(name string) (string, bool) {
		switch {
		case strings.HasSuffix(name, ".batch"), c.clean != nil && strings.HasPrefix(name, "lists/"):
			return "file", true
		case strings.HasSuffix(name, ".log"), strings.HasSuffix(name, ".batch.sh"):
			for _, line := range harness.Untangle(w.Lines(w.Read(name))) {
				o.logs = append(o.logs, name+": "+line)
			}
			return "text file", true
		}
		return "", false
	}
	o.tree = w.Snapshot(".", detail)
	for _, lines := range []*[]string{&o.stdout, &o.stderr, &o.tree} {
		if c.unlike != nil {
			*lines = slices.DeleteFunc(*lines, c.unlike.MatchString)
		}
	}
	return o
}

func (s step) admits(r harness.Result) bool {
	return slices.Contains(s.exits, r.Exit) && strings.Contains(r.Stdout+r.Stderr, s.says)
}

func (s step) differences(want, got outcome) string {
	var report strings.Builder
	section := func(title string, want, got []string) {
		if diff := harness.Diff(want, got); diff != "" {
			report.WriteString(title + ":\n" + diff)
		}
	}
	if s.says == "" {
		if want.result.Exit != got.result.Exit {
			fmt.Fprintf(&report, "exit code: %d, want %d\n", got.result.Exit, want.result.Exit)
		}
		section("stderr", want.stderr, got.stderr)
		section("stdout", want.stdout, got.stdout)
	} else if !s.admits(got.result) {
		fmt.Fprintf(&report, "exit code: %d, want one of %v, with the text %q\n", got.result.Exit, s.exits, s.says)
		section("stderr", want.stderr, got.stderr)
	}
	section("logs", want.logs, got.logs)
	section("tree", want.tree, got.tree)
	return report.String()
}
