package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"gorsync/tests/internal/harness"
)

const (
	timeLimit = 30 * time.Minute // for one system
	readyLine = "systems: ready"
	// quickEvery is the slice of the quick part.
	quickEvery = 12
)

// script sets the system up in the working directory, proves it, and runs the tests.
func (s system) script() string {
	args := []string{"tests", "-test.v", "-test.run=^TestSystem/" + *only, "-within=" + s.within,
		fmt.Sprint("-slice=", s.slice()), fmt.Sprint("-slice-from=", slices.IndexFunc(systems, func(o system) bool { return o.name == s.name }))}
	setUp := "mkdir fs"
	if s.mount != "" {
		setUp = "mount-system " + s.mount + " fs"
		args = append(args, "-scratch=fs")
	}
	if s.guest {
		args = append(args, "-test.parallel=4") // with more, an emulated machine would pass the commands' time-outs
	}
	args = append(args, s.flags...)
	for i, arg := range args {
		args[i] = harness.Quote(arg)
	}
	return fmt.Sprintf(`set -e
%s
(cd fs && HOME=$PWD/home %s sh -c %s) || { echo "the system is not what it should be"; exit 1; }
echo %s
GORSYNC_TEST_BINARY=$(command -v gorsync) %s
`, setUp, s.within, harness.Quote(s.proof), readyLine, strings.Join(args, " "))
}

func (s system) slice() int {
	if *quick {
		return cmp.Or(*every, quickEvery)
	}
	return cmp.Or(*every, s.every)
}

// command runs the script where all that it mounts and starts ends with it.
func (s system) command(ctx context.Context, programs, work string) *exec.Cmd {
	if s.guest {
		args := []string{"-t", fmt.Sprint(int(timeLimit.Seconds()) - 60), "-f", programs + "/tests", "-f", programs + "/gorsync"}
		return exec.CommandContext(ctx, "scripts/guest", append(args, "sh", "-c", s.script())...)
	}
	cmd := exec.CommandContext(ctx, "unshare", "--mount", "--pid", "--kill-child", "--mount-proc", "sh", "-c", s.script())
	cmd.Dir, cmd.Env = work, append(os.Environ(), "PATH="+programs+":"+os.Getenv("PATH"))
	return cmd
}

func (s system) test(programs string) result {
	for _, tool := range append([]string{"rsync"}, s.tools...) {
		if _, err := exec.LookPath(tool); err != nil {
			return result{toolMissing: true, trouble: tool + " is missing"}
		}
	}
	work := filepath.Join(programs, s.name+".work")
	if err := os.Mkdir(work, 0o755); err != nil {
		return result{trouble: err.Error()}
	}
	defer func() { _ = os.RemoveAll(work) }()
	ctx, cancel := context.WithTimeout(context.Background(), timeLimit)
	defer cancel()
	cmd := s.command(ctx, programs, work)
	cmd.WaitDelay = 10 * time.Second
	out, err := cmd.CombinedOutput()
	r := parse(string(out), err)
	if err := os.WriteFile(filepath.Join(*logs, s.name+".log"), out, 0o644); err != nil {
		r.trouble = err.Error()
	}
	return r
}
