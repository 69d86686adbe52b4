package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// A small project, whose tests see its guard only in a program that they build, as the end-to-end tests do.
var sample = map[string]string{
	"go.mod":       "module sample\n",
	"door/main.go": "package main\n\nfunc main() { println(\"shut\") }\n",
	"tests/door_test.go": `package tests

import ("os"; "os/exec"; "testing"; "time")

func state() string {
	out, _ := exec.Command("go", "run", "sample/door").CombinedOutput()
	return string(out)
}

func TestShut(t *testing.T) {
	t.Run("door", func(t *testing.T) {
		switch state() {
		case "shut\n":
		case "skip\n":
			t.Skip()
		case "panic\n":
			panic("door")
		case "exit\n":
			os.Exit(1)
		default:
			t.Error("it is open")
		}
	})
}

func TestBlind(t *testing.T) {}
func TestFails(t *testing.T) { t.Fail() }
func TestHangs(t *testing.T) { time.Sleep(time.Hour) }
`,
}

func sampleRunner(t *testing.T, limit time.Duration) *runner {
	dir := t.TempDir()
	for name, text := range sample {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	r, err := newRunner(dir, limit)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestOnlyAFailureCountsAsNoticed(t *testing.T) {
	t.Parallel()
	r, shut := sampleRunner(t, 5*time.Minute), in("tests/", "TestShut").only("door")
	for _, c := range []struct {
		replacement string
		test        test
		want        verdict
		says        string
	}{
		{`"open"`, shut, noticed, "it is open"},
		{`"open"`, in("tests/", "TestBlind"), unnoticed, "the test passes"},
		{`open`, shut, broken, "does not compile"},
		{`"skip"`, shut, broken, "is skipped"},
		{`"panic"`, shut, broken, "panics"},
		{`"exit"`, shut, broken, "without the guard"},
		{`"open"`, in("tests/", "TestFails"), broken, "with the guard in place, the test fails"},
		{`"open"`, in("tests/", "TestShu"), broken, "not found"},
		{`"open"`, shut.only("window"), broken, "not found"},
	} {
		got, detail := r.judge(t.Context(), guard{"door", "door/main.go", `"shut"`, c.replacement, c.test})
		if got != c.want || !strings.Contains(detail, c.says) {
			t.Errorf("%s with %s is %s, and should be %s with %q:\n%s", c.test, c.replacement, got, c.want, c.says, detail)
		}
	}
	if read(t, r.top+"/door/main.go") != sample["door/main.go"] {
		t.Error("the project has changed")
	}
}

func TestARunThatHangsIsEnded(t *testing.T) {
	t.Parallel()
	got, detail := sampleRunner(t, time.Second).judge(t.Context(), guard{"door", "door/main.go", "shut", "open", in("tests/", "TestHangs")})
	if got != broken || !strings.Contains(detail, "did not end") {
		t.Errorf("%s: %s", got, detail)
	}
}
