package tests

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// The three processes share only internal/ and sandbox/, and sandbox/ knows nothing of rsync.
func TestLayoutKeepsTheProcessesApart(t *testing.T) {
	t.Parallel()
	out, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`,
		"gorsync/priv/...", "gorsync/proto/...", "gorsync/engine/...", "gorsync/internal/...", "gorsync/sandbox").Output()
	if err != nil {
		t.Fatal(err)
	}
	seen := map[string]bool{}
	for line := range strings.Lines(string(out)) {
		packages := strings.Fields(line)
		part := strings.Split(packages[0], "/")[1]
		allowed := []string{part, "internal", "sandbox"}
		if seen[part] = true; part == "sandbox" {
			allowed = allowed[:1]
		}
		for _, dep := range packages[1:] {
			if rest, ours := strings.CutPrefix(dep, "gorsync/"); ours && !slices.Contains(allowed, strings.Split(rest, "/")[0]) {
				t.Errorf("%s depends on %s", packages[0], dep)
			}
		}
	}
	if len(seen) != 5 {
		t.Errorf("go list gave only %v", seen)
	}
}
