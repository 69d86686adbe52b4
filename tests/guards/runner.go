package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// A verdict is what came of removing a guard.
type verdict uint8

const (
	broken verdict = iota // nothing can be told
	noticed
	unnoticed
)

func (v verdict) String() string { return [...]string{"ERROR", "noticed", "UNNOTICED"}[v] }

// A runner runs tests in one project, with and without their guards.
type runner struct {
	top      string
	limit    time.Duration
	goFlags  string           // the user's own
	controls map[string]error // why each test that has been run does not pass with every guard in place
}

func newRunner(top string, limit time.Duration) (*runner, error) {
	top, err := filepath.Abs(top)
	if err != nil {
		return nil, err
	}
	flags, err := exec.Command("go", "env", "GOFLAGS").Output()
	if err != nil {
		return nil, fmt.Errorf("go env: %w", err)
	}
	return &runner{top: top, limit: limit, goFlags: strings.TrimSpace(string(flags)), controls: map[string]error{}}, nil
}

// judge says what g's test makes of its removal, and gives the test's output or the reason that it proves nothing.
func (r *runner) judge(ctx context.Context, g guard) (verdict, string) {
	if err := r.control(ctx, g.test); err != nil {
		return broken, "with the guard in place, " + err.Error()
	}
	switch res, err := r.without(ctx, g); {
	case err != nil:
		return broken, "without the guard, " + err.Error()
	case res.failed:
		return noticed, res.output
	}
	return unnoticed, fmt.Sprintf("the test passes though %s has %q for %q", g.file, g.replacement, g.text)
}

func (r *runner) control(ctx context.Context, t test) error {
	key := t.dir + t.pattern()
	err, known := r.controls[key]
	if !known {
		var res result
		if res, err = r.test(ctx, t, ""); err == nil && res.failed {
			err = fmt.Errorf("the test fails:\n%s", res.output)
		}
		r.controls[key] = err
	}
	return err
}

// without runs g's test on its mutant.
func (r *runner) without(ctx context.Context, g guard) (result, error) {
	source, err := g.mutant(r.top)
	if err != nil {
		return result{}, err
	}
	dir, err := os.MkdirTemp("", "gorsync-guards-")
	if err != nil {
		return result{}, err
	}
	defer os.RemoveAll(dir) //nolint:errcheck // it holds two small files
	mutant, overlay := filepath.Join(dir, "mutant.go"), filepath.Join(dir, "overlay.json")
	spec, err := json.Marshal(map[string]map[string]string{"Replace": {filepath.Join(r.top, g.file): mutant}})
	if err := errors.Join(err, os.WriteFile(mutant, []byte(source), 0o600), os.WriteFile(overlay, spec, 0o600)); err != nil {
		return result{}, err
	}
	flag := "'-overlay=" + overlay + "'"
	// A test that builds the program for itself would take a mutant that does not compile for a failure.
	if out, err := r.goCommand(ctx, flag, "build", "-o", os.DevNull, "./"+filepath.Dir(g.file)); err != nil {
		return result{}, fmt.Errorf("the code does not compile: %w\n%s", err, out)
	}
	return r.test(ctx, g.test, flag)
}

func (r *runner) test(ctx context.Context, t test, goFlag string) (result, error) {
	out, err := r.goCommand(ctx, goFlag, "test", "-json", "-count=1", "-vet=off", "-failfast", "-timeout=0", "-run", t.pattern(), "./"+t.dir)
	if _, ended := errors.AsType[*exec.ExitError](err); err != nil && !ended {
		return result{}, err
	}
	return readResult(t, out, err == nil)
}

// goCommand passes goFlag in the environment, so that it reaches the builds that a test starts too.
func (r *runner) goCommand(ctx context.Context, goFlag string, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, r.limit)
	defer cancel()
	cmd := exec.CommandContext(ctx, "go", args...)
	cmd.Dir = r.top
	// Without cgo, a test and the gorsync that it builds share their compiled packages.
	cmd.Env = append(cmd.Environ(), "GOFLAGS="+r.goFlags+" "+goFlag, "CGO_ENABLED=0", "GORSYNC_TEST_BINARY=")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = time.Second
	out, err := cmd.CombinedOutput()
	if ctx.Err() != nil {
		return out, fmt.Errorf("go %s did not end in %s", args[0], r.limit)
	}
	return out, err
}

// A result is that of a test that has run to its end.
type result struct {
	failed bool
	output string
}

// readResult reads what go test -json has printed of t. Ok says that the command succeeded.
func readResult(t test, events []byte, ok bool) (result, error) {
	var output strings.Builder
	var ran, skipped, failed bool
	for line := range bytes.Lines(events) {
		var e struct{ Action, Test, Output string }
		if json.Unmarshal(line, &e) != nil {
			e.Output = string(line) // the go command's own complaint
		}
		if !strings.HasPrefix(e.Output, "=== ") && !strings.Contains(e.Output, "--- PASS: ") {
			output.WriteString(e.Output)
		}
		if e.Test == "" {
			continue
		}
		ran = ran || e.Action == "run" && strings.Count(e.Test, "/") >= len(t.subtests)
		skipped = skipped || e.Action == "skip"
		failed = failed || e.Action == "fail"
	}
	res, fault := result{failed, output.String()}, ""
	switch {
	case skipped:
		fault = "is skipped"
	case !ran:
		fault = "was not found, or did not start"
	case strings.Contains("\n"+res.output, "\npanic: "):
		fault = "panics"
	case !failed && !ok:
		fault = "does not fail, but its package does"
	default:
		return res, nil
	}
	return res, fmt.Errorf("the test %s:\n%s", fault, res.output)
}
