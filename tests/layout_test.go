package tests

import (
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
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

// Any call that reaches a filesystem can be interrupted, and internal/sys repeats it.
func TestLayoutRepeatsInterruptedCalls(t *testing.T) {
	t.Parallel()
	wrappers, err := os.ReadFile("../internal/sys/sys.go")
	if err != nil {
		t.Fatal(err)
	}
	var names []string
	for _, m := range regexp.MustCompile(`(?m)^func ([A-Z]\w+)`).FindAllSubmatch(wrappers, -1) {
		names = append(names, string(m[1]))
	}
	if !slices.Contains(names, "Openat") {
		t.Fatalf("found only %v", names)
	}
	direct := regexp.MustCompile(`\b(unix|syscall)\.(` + strings.Join(names, "|") + `)\(`)
	for _, part := range []string{"../engine", "../priv", "../proto"} {
		err := filepath.WalkDir(part, func(path string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
				return err
			}
			text, err := os.ReadFile(path)
			if call := direct.Find(text); call != nil {
				t.Errorf("%s calls %s) itself", path, call)
			}
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
}

// What runs inside the monitor's locks, or needs no privilege, starts no program and makes no connection.
// Only package sandbox speaks to Landlock.
func TestLayoutSortsTheMonitorByItsRights(t *testing.T) {
	t.Parallel()
	out, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "gorsync/priv/...", "gorsync/proto/...", "gorsync/engine/...", "gorsync/internal/...").Output()
	if err != nil {
		t.Fatal(err)
	}
	const inside = "gorsync/priv/internal/"
	outside := []string{"os/exec", "net", inside + "privileged/dial", inside + "privileged/program", inside + "privileged/helper"}
	seen := map[string]bool{}
	for line := range strings.Lines(string(out)) {
		packages := strings.Fields(line)
		rest, inMonitor := strings.CutPrefix(packages[0], inside)
		rights, _, _ := strings.Cut(rest, "/")
		if inMonitor {
			seen[rights] = true
		}
		for _, imported := range packages[1:] {
			if strings.Contains(imported, "go-landlock") || inMonitor && rights != "privileged" && slices.Contains(outside, imported) {
				t.Errorf("%s imports %s", packages[0], imported)
			}
		}
	}
	if got := slices.Sorted(maps.Keys(seen)); !slices.Equal(got, []string{"confined", "privileged", "unprivileged"}) {
		t.Errorf("the monitor's folders are %v", got)
	}
}
