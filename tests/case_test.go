package tests

import (
	"regexp"
	"slices"
	"strings"

	"gorsync/tests/internal/harness"
)

type tree = harness.Tree

// A fixture builds or edits a tree. What it leaves with the current time gets a fixed one.
type fixture func(w *tree)

// with returns a fixture that goes on with more.
func (f fixture) with(more fixture) fixture {
	return func(w *tree) { f(w); more(w) }
}

// A step is one run of the program.
type step struct {
	prepare fixture
	args    []string
	stdin   string
	exits   []int // what rsync gives, so that a mistyped case cannot pass
	says    string
	stock   bool
}

type account int

const (
	anyone account = iota
	rootOnly
	userOnly
	rootAndUser
)

// A diffCase is a row of the differential suite.
type diffCase struct {
	name       string
	steps      []step
	env        []string
	dir        string
	under      []string // a command that runs the client
	who        account
	directions []harness.Direction
	detail     harness.Detail
	exact      bool
	clean      fixture
	unlike     *regexp.Regexp
}

// run starts a case. Its line marks paths and options as [harness.Pairing.Cmd]
// describes, and "S:src/ D:dst/" is added if it marks no path and has no word
// "NOPATHS". $W is the absolute path of the tree.
func run(name string, f fixture, line string) *diffCase {
	return (&diffCase{name: name}).then(f, line)
}

// then adds a further run, after an edit that may be nil.
func (c *diffCase) then(edit fixture, line string) *diffCase {
	args := harness.Split(line)
	if i := slices.Index(args, "NOPATHS"); i >= 0 {
		args = slices.Delete(args, i, i+1)
	} else if !slices.ContainsFunc(args, func(a string) bool { return strings.HasPrefix(a, "S:") || strings.HasPrefix(a, "D:") }) {
		args = append(args, "S:src/", "D:dst/")
	}
	c.steps = append(c.steps, step{prepare: edit, args: args, exits: []int{0}})
	return c
}

// twice repeats the last run.
func (c *diffCase) twice() *diffCase {
	again := *c.last()
	again.prepare = nil
	c.steps = append(c.steps, again)
	return c
}

func (c *diffCase) last() *step { return &c.steps[len(c.steps)-1] }

// exit gives the codes that rsync may give for the last run.
func (c *diffCase) exit(codes ...int) *diffCase { c.last().exits = codes; return c }

// input gives the last run's standard input.
func (c *diffCase) input(s string) *diffCase { c.last().stdin = s; return c }

// says is for a run whose output rsync itself does not repeat, as when both
// ends die at once, or whose prose is each program's own. The output need only
// hold the text, and the exit code be one of those listed.
func (c *diffCase) says(text string) *diffCase { c.last().says = text; return c }

// byStock has stock rsync make the last run, whatever the pairing.
func (c *diffCase) byStock() *diffCase { c.last().stock = true; return c }

// like marks a case where gorsync goes beyond rsync: with its fixture, it must
// give what rsync gives with this one. Only the files under lists/ may differ.
func (c *diffCase) like(clean fixture) *diffCase { c.clean = clean; return c }

// except leaves out the lines of output and tree that match pattern. It is for
// the differences that docs/compatibility.md lists.
func (c *diffCase) except(pattern string) *diffCase { c.unlike = regexp.MustCompile(pattern); return c }

func (c *diffCase) withEnv(env ...string) *diffCase { c.env = env; return c }
func (c *diffCase) in(dir string) *diffCase         { c.dir = dir; return c }
func (c *diffCase) root() *diffCase                 { c.who = rootOnly; return c }
func (c *diffCase) user() *diffCase                 { c.who = userOnly; return c }
func (c *diffCase) both() *diffCase                 { c.who = rootAndUser; return c }
func (c *diffCase) atimes() *diffCase               { c.detail.Atimes = true; return c }
func (c *diffCase) holes() *diffCase                { c.detail.Holes = true; return c }

// ordered compares standard output in its exact order, messages included.
func (c *diffCase) ordered() *diffCase { c.exact = true; return c }

func (c *diffCase) only(d ...harness.Direction) *diffCase { c.directions = d; return c }
func (c *diffCase) local() *diffCase                      { return c.only(harness.Local) }
func (c *diffCase) push() *diffCase                       { return c.only(harness.Push) }
func (c *diffCase) pull() *diffCase                       { return c.only(harness.Pull) }
func (c *diffCase) remote() *diffCase                     { return c.only(harness.Push, harness.Pull) }
