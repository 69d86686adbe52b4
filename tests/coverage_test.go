package tests

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

// optionsIn returns the options that an argument gives.
func optionsIn(arg string) []string {
	arg = strings.TrimPrefix(strings.TrimPrefix(arg, "S%"), "D%")
	if strings.HasPrefix(arg, "--") {
		name, _, _ := strings.Cut(arg, "=")
		return []string{name}
	}
	var options []string
	if letters, ok := strings.CutPrefix(arg, "-"); ok {
		for _, letter := range letters {
			options = append(options, "-"+string(letter))
			if strings.ContainsRune("BefMT@", letter) { // the rest is its value
				break
			}
		}
	}
	return options
}

// cover adds the options that c shows at work, and reports whether any was new.
func (c *diffCase) cover(covered map[string]bool) bool {
	before := len(covered)
	for _, s := range c.steps {
		// A run that is refused shows nothing of its options, but for those always refused.
		if s.stock || !slices.Contains(s.exits, 0) && !slices.Contains(s.exits, 23) && !strings.HasPrefix(c.name, "crtimes") {
			continue
		}
		for _, arg := range s.args {
			for _, option := range optionsIn(arg) {
				covered[option] = true
			}
		}
	}
	return len(covered) > before
}

func TestEveryOptionHasACase(t *testing.T) {
	t.Parallel()
	help := harness.NewTree(t).MustRun(harness.Cmd{Args: []string{harness.Stock(t).Path, "--help"}}).Stdout
	covered := map[string]bool{"--no-OPTION": true}
	for _, option := range daemonClientOptions() {
		covered[option] = true
	}
	names := map[string]bool{}
	for _, c := range allCases() {
		if names[c.name] {
			t.Errorf("two cases are named %s", c.name)
		}
		names[c.name] = true
		c.cover(covered)
	}
	listed := regexp.MustCompile(`(?m)^(-[^\s=,]+)\S*(?: (-[^\s=,]+))?`).FindAllStringSubmatch(help, -1)
	if len(listed) < 140 {
		t.Fatalf("found only %d options in rsync --help", len(listed))
	}
	for _, match := range listed {
		for _, option := range match[1:] {
			if option != "" && !covered[option] {
				t.Errorf("no differential case uses %s", option)
			}
		}
	}
}
