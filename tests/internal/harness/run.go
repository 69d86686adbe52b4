package harness

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

// fakeShell is the "ssh" on every command's PATH. It drops ssh's options and
// the host, and hands the rest to a shell in the same directory.
const fakeShell = `#!/bin/sh
[ -z "$TEST_SHELL_LOG" ] || printf '%s\n' "$@" >>"$TEST_SHELL_LOG"
while :; do
	case $1 in
	-[lopSiF]) shift 2 ;;
	--) shift; break ;;
	-*) shift ;;
	*) break ;;
	esac
done
shift
PATH=$TEST_FAR_DIR:$PATH
exec sh -c "$*"
`

// A Cmd is a command to run in a [Tree], as the tree's owner.
type Cmd struct {
	Args    []string // the program first
	Far     Program  // what "rsync" means beyond the fake shell
	Dir     string   // relative to the tree
	Env     []string // added to a small fixed environment
	Stdin   string
	Stdout  *os.File      // captured when nil
	Timeout time.Duration // a minute when zero
}

// String gives the command as a shell would take it.
func (c Cmd) String() string {
	var words []string
	for _, w := range append(append([]string{}, c.Env...), c.Args...) {
		w = strings.TrimPrefix(w, binDir+"/")
		if w == "" || strings.ContainsAny(w, " \t\n'\"\\*?[]<>|&;$()#") {
			w = Quote(w)
		}
		words = append(words, w)
	}
	return strings.Join(words, " ")
}

// Quote makes s one word for a shell.
func Quote(s string) string { return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'" }

// A Result is what a finished command left.
type Result struct {
	Command        string
	Exit           int // 128+N after signal N
	Stdout, Stderr string
}

func (r Result) String() string {
	return fmt.Sprintf("$ %s\nexit %d\n%s%s", r.Command, r.Exit, clip(r.Stdout), clip(r.Stderr))
}

func clip(s string) string {
	if len(s) > 1500 {
		return s[:700] + "\n[...]\n" + s[len(s)-700:]
	}
	return s
}

// A Process is a started command, in a session of its own.
type Process struct {
	Pid            int
	t              testing.TB
	spec           Cmd
	cmd            *exec.Cmd
	stdout, stderr bytes.Buffer
	timer          *time.Timer
	waited         bool
}

// Run runs a command to its end; see [Process.Wait].
func (w *Tree) Run(c Cmd) Result {
	w.t.Helper()
	return w.Start(c).Wait()
}

// MustRun is Run for a command that must exit 0.
func (w *Tree) MustRun(c Cmd) Result {
	w.t.Helper()
	r := w.Run(c)
	if r.Exit != 0 {
		w.t.Fatalf("command failed:\n%v", r)
	}
	return r
}

// Start starts a command. It is killed at its time-out or the end of the test.
func (w *Tree) Start(c Cmd) *Process {
	w.t.Helper()
	cmd := w.command(c.Args)
	p := &Process{t: w.t, spec: c, cmd: cmd}
	cmd.Dir = w.Path(c.Dir)
	cmd.Env = slices.Concat([]string{
		"PATH=" + binDir + ":/usr/bin:/bin", "HOME=" + w.Path("home"), "LC_ALL=C.UTF-8", "TZ=UTC",
		"TEST_FAR_DIR=" + c.Far.Dir,
	}, KernelEnv, c.Env)
	cmd.Stdout, cmd.Stderr = &p.stdout, &p.stderr
	if c.Stdout != nil {
		cmd.Stdout = c.Stdout
	}
	if c.Stdin != "" {
		cmd.Stdin = strings.NewReader(c.Stdin)
	}
	cmd.WaitDelay = grace
	cmd.SysProcAttr.Setsid = true
	w.check(cmd.Start())
	p.Pid = cmd.Process.Pid
	if c.Timeout == 0 {
		c.Timeout = time.Minute
	}
	p.timer = time.AfterFunc(c.Timeout, p.kill)
	w.t.Cleanup(func() {
		if !p.waited {
			p.timer.Stop()
			p.kill()
			_ = cmd.Wait() // the test has already failed or finished
		}
	})
	return p
}

func (p *Process) kill() {
	for _, pid := range p.Family() {
		_ = syscall.Kill(pid, syscall.SIGKILL) // it may have just ended
	}
}

// Wait waits for the command. It fails the test if the command timed out,
// crashed in the Go runtime, or left a process behind.
func (p *Process) Wait() Result {
	p.t.Helper()
	err := p.cmd.Wait()
	p.waited = true
	inTime := p.timer.Stop()
	var exitErr *exec.ExitError
	if err != nil && !errors.As(err, &exitErr) && !errors.Is(err, exec.ErrWaitDelay) {
		p.t.Fatalf("%v: %v", p.spec, err)
	}
	r := Result{Command: p.spec.String(), Exit: p.cmd.ProcessState.ExitCode(), Stdout: p.stdout.String(), Stderr: p.stderr.String()}
	if status := p.cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signaled() {
		r.Exit = 128 + int(status.Signal())
	}
	left := awaitNone(p.Family)
	switch {
	case !inTime:
		p.t.Fatalf("timed out:\n%v", r)
	case left != "":
		p.t.Fatalf("left processes behind: %s\n%v", left, r)
	case errors.Is(err, exec.ErrWaitDelay):
		p.t.Fatalf("left a process that holds its output open:\n%v", r)
	case strings.Contains(r.Stderr, "DATA RACE"):
		p.t.Fatalf("raced:\n$ %s\n%s", r.Command, r.Stderr)
	case strings.Contains(r.Stderr, "\ngoroutine "):
		p.t.Fatalf("crashed:\n%v", r)
	}
	return r
}

// Await polls until cond holds, and fails the test if it does not soon.
func Await(t testing.TB, what string, cond func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !cond(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// Limited wraps a command line in a shell that first runs `ulimit -FLAG N`.
func Limited(flag string, n int, args []string) []string {
	return append([]string{"sh", "-c", "ulimit -" + flag + " " + strconv.Itoa(n) + ` && exec "$@"`, "sh"}, args...)
}
