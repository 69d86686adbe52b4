package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const top = "../.."

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestEveryGuardIsInTheCode(t *testing.T) {
	seen := map[string]bool{}
	for _, g := range allGuards() {
		if _, err := g.mutant(top); err != nil {
			t.Errorf("%s: %v", g.name, err)
		}
		if g.text == g.replacement || strings.HasSuffix(g.file, "_test.go") {
			t.Errorf("%s takes nothing from the product", g.name)
		}
		if seen[g.name] {
			t.Errorf("two guards are named %s", g.name)
		}
		seen[g.name] = true
	}
}

func TestEveryGuardsTestExists(t *testing.T) {
	sources := map[string]string{}
	for _, g := range allGuards() {
		dir := g.test.dir
		if sources[dir] == "" {
			files, _ := filepath.Glob(filepath.Join(top, dir, "*_test.go")) // the pattern is well formed
			for _, file := range files {
				sources[dir] += read(t, file)
			}
		}
		if !strings.Contains(sources[dir], "\nfunc "+g.test.name+"(t *testing.T)") {
			t.Errorf("%s: %s has no %s", g.name, dir, g.test.name)
		}
	}
}

// statedGuarantees returns the tests that SECURITY.md names, by the text of their guarantee.
func statedGuarantees(t *testing.T) map[string][]string {
	_, section, _ := strings.Cut(read(t, top+"/SECURITY.md"), "\n## Guarantees\n")
	section, _, _ = strings.Cut(section, "\n## ")
	rows := map[string][]string{}
	for _, cells := range regexp.MustCompile(`(?m)^\| (.*) \|(.*)\|$`).FindAllStringSubmatch(section, -1) {
		if cells[1] != "Guarantee" {
			rows[cells[1]] = regexp.MustCompile(`Test\w+`).FindAllString(cells[2], -1)
		}
	}
	return rows
}

// A row names exactly the tests of its own guards.
func TestEveryGuaranteeHasItsGuards(t *testing.T) {
	rows := statedGuarantees(t)
	for _, g := range guarantees() {
		var matches, tests []string
		for text := range rows {
			if strings.HasPrefix(text, g.opening) {
				matches = append(matches, text)
			}
		}
		if len(matches) != 1 || len(g.guards) == 0 {
			t.Errorf("%q has %d guards, and opens %d rows of SECURITY.md", g.opening, len(g.guards), len(matches))
			continue
		}
		for _, guard := range g.guards {
			tests = append(tests, guard.test.name)
		}
		slices.Sort(tests)
		if named, tests := slices.Sorted(slices.Values(rows[matches[0]])), slices.Compact(tests); !slices.Equal(named, tests) {
			t.Errorf("%q names %v, and its guards have %v", g.opening, named, tests)
		}
		delete(rows, matches[0])
	}
	for text := range rows {
		t.Errorf("no guard holds %q", text)
	}
}
