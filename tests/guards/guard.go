package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// A guarantee is a row of SECURITY.md, known by its opening words, with the code that holds it.
type guarantee struct {
	opening string
	guards  []guard
}

// A guard is a piece of the product, and the test that must fail without it.
//
// The test then runs as root, and what it attempts succeeds. So it must aim only at files and processes of its own.
// The replacement must take away the protection and nothing else: any test fails in a program that no longer works.
type guard struct {
	name        string
	file        string
	text        string // which occurs once in the file
	replacement string
	test        test
}

// A test is a test function, or some of its subtests.
type test struct {
	dir, name string
	subtests  []string // a regular expression for the whole name at each level; none for all
}

func in(dir, name string) test { return test{dir: dir, name: name} }

// only narrows t to subtests, whose names have underscores for spaces.
func (t test) only(subtests ...string) test {
	t.subtests = subtests
	return t
}

func (t test) levels() []string { return append([]string{t.name}, t.subtests...) }

func (t test) String() string { return strings.Join(t.levels(), "/") }

// pattern returns the argument of go test's -run.
func (t test) pattern() string { return "^(" + strings.Join(t.levels(), ")$/^(") + ")$" }

func guarantees() []guarantee {
	return slices.Concat(sandboxGuarantees(), lockGuarantees(), peerGuarantees(), keyGuarantees())
}

func allGuards() (all []guard) {
	for _, g := range guarantees() {
		all = append(all, g.guards...)
	}
	return all
}

// mutant returns g's file, in the project at top, without the guard.
func (g guard) mutant(top string) (string, error) {
	source, err := os.ReadFile(filepath.Join(top, g.file))
	if err != nil {
		return "", err
	}
	if n := strings.Count(string(source), g.text); n != 1 {
		return "", fmt.Errorf("%s has %q %d times, and must have it once", g.file, g.text, n)
	}
	return strings.Replace(string(source), g.text, g.replacement, 1), nil
}

// The directories that the lists name.
const (
	accessDir  = "priv/internal/privileged/access/"
	childDir   = "priv/internal/privileged/child/"
	daemonDir  = "priv/internal/privileged/daemon/"
	forcedDir  = "priv/internal/privileged/forced/"
	admitDir   = "priv/internal/confined/admit/"
	grantDir   = "priv/internal/confined/grant/"
	lockDir    = "priv/internal/confined/lock/"
	policyDir  = "priv/internal/confined/policy/"
	resolveDir = "priv/internal/confined/resolve/"
	sessionDir = "priv/internal/confined/session/"
	destDir    = "engine/internal/dest/"
	sourceDir  = "engine/internal/source/"
	treeDir    = "engine/internal/tree/"
	sandboxDir = "sandbox/"
	testsDir   = "tests/"
	standinDir = "tests/standin/"
)
