package sandbox_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/probe"
	"gorsync/sandbox"
)

// A job is what a re-executed test binary does.
type job struct {
	Confine  *sandbox.Confinement
	Narrow   *sandbox.Narrowing
	Do       string
	Story    string // of narrowing, by its name
	Attempts []int
	Target   probe.Target
	Port     int
	Churn    bool // start and end threads during Enter or Narrow
}

const childFlag = "-sandbox-child"

func TestMain(m *testing.M) {
	if len(os.Args) != 3 || os.Args[1] != childFlag {
		skipExamplesWithoutLandlock()
		os.Exit(m.Run())
	}
	if err := child(os.Args[2]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	syscall.Exit(0) // os.Exit would write coverage data
}

// skipExamplesWithoutLandlock does what an example cannot do for itself.
func skipExamplesWithoutLandlock() {
	flag.Parse()
	if _, err := sandbox.LandlockABI(); err != nil {
		skip := flag.Lookup("test.skip").Value
		_ = skip.Set(strings.TrimPrefix(skip.String()+"|^Example", "|")) // it takes any text
	}
}

func child(arg string) error {
	var j job
	if err := json.Unmarshal([]byte(arg), &j); err != nil {
		return err
	}
	stop := func() {}
	if j.Churn {
		stop = churnThreads()
	}
	if j.Confine != nil {
		if err := sandbox.Enter(*j.Confine); err != nil {
			return err
		}
	}
	if j.Narrow != nil {
		if err := sandbox.Narrow(*j.Narrow); err != nil {
			return err
		}
	}
	stop()
	switch j.Do {
	case "story":
		stories()[j.Story].run()
	case "heir":
		heir()
	case "example":
		ExampleNarrow()
	case "attempts":
		all := probe.Attempts()
		for _, i := range j.Attempts {
			printOutcome(all[i].Run(j.Target))
		}
	case "controls":
		return serveControls()
	case "reconnect":
		printOutcome(reconnect(j.Port))
	case "wait":
		fmt.Println("ready")
		_, err := io.Copy(io.Discard, os.Stdin)
		return err
	case "orphan":
		return leaveOrphan()
	case "pressure":
		return pressure()
	case "work":
		return work(j.Target.Grant, j.Confine.Pledge)
	case "check-nobody":
		return sandbox.CheckUser(nobody)
	}
	return nil
}

func printOutcome(err error) {
	switch {
	case err == nil:
		fmt.Println(escaped)
	case errors.Is(err, probe.ErrNotTried):
		fmt.Println(notTried)
	default:
		fmt.Printf("%q\n", err)
	}
}

var nobody = sandbox.User{UID: 65534, GID: 65534}

// churnThreads keeps threads starting and ending, beside some that stay.
func churnThreads() (stop func()) {
	done := make(chan struct{})
	var wg sync.WaitGroup
	for range 4 {
		locked := make(chan struct{})
		go func() { runtime.LockOSThread(); close(locked); select {} }()
		<-locked
		wg.Go(func() {
			for {
				ended := make(chan struct{})
				go func() { runtime.LockOSThread(); close(ended) }() // takes its thread with it
				select {
				case <-ended:
					runtime.Gosched() // or the two hand over to each other, and starve the rest
				case <-done:
					return
				}
			}
		})
	}
	time.Sleep(time.Millisecond)
	return func() { close(done); wg.Wait() }
}

func (j job) command(ctx context.Context, files ...*os.File) *exec.Cmd {
	arg, _ := json.Marshal(j) // plain data
	cmd := exec.CommandContext(ctx, "/proc/self/exe", childFlag, string(arg))
	cmd.Env, cmd.ExtraFiles, cmd.Dir = []string{}, files, "/"
	return cmd
}

// ranInChild runs the example in a child, in a directory that has two files. In that child it returns false.
func ranInChild() bool {
	if len(os.Args) > 1 && os.Args[1] == childFlag {
		return false
	}
	dir, err := os.MkdirTemp("", "sandbox-example-")
	if err == nil {
		cmd := job{Do: "example"}.command(context.Background())
		cmd.Dir, cmd.Stdout, cmd.Stderr = dir, os.Stdout, os.Stdout
		err = errors.Join(os.Mkdir(dir+"/public", 0o700), os.WriteFile(dir+"/public/page", []byte("hello"), 0o600),
			os.WriteFile(dir+"/secret", nil, 0o600), cmd.Run(), os.RemoveAll(dir))
	}
	if err != nil {
		fmt.Println(err)
	}
	return true
}

func deadline(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), 15*time.Minute) // some children last a whole test, on a busy machine
	t.Cleanup(cancel)
	return ctx
}

func run(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}

// start runs a "wait" job until the test ends, and returns its process id.
func start(t *testing.T, cmd *exec.Cmd) int {
	t.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdin, stdout := must(cmd.StdinPipe())(t), must(cmd.StdoutPipe())(t)
	check(t, cmd.Start())
	t.Cleanup(func() {
		if err := errors.Join(stdin.Close(), cmd.Wait()); err != nil {
			t.Errorf("child: %v\n%s", err, &stderr)
		}
	})
	must(stdout.Read(make([]byte, 16)))(t)
	return cmd.Process.Pid
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		check(t, err)
		return v
	}
}

// own has the test close fd when it ends.
func own(t *testing.T, fd int) *os.File {
	f := os.NewFile(uintptr(fd), "")
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func openPath(t *testing.T, path string) *os.File {
	t.Helper()
	return own(t, must(unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0))(t))
}

const everyRight = sandbox.Reparent<<1 - 1

func kernelABI(t *testing.T) int {
	t.Helper()
	abi, err := sandbox.LandlockABI()
	if err != nil {
		t.Skip(err)
	}
	return abi
}

func ruleset(t *testing.T, abi int, grant *os.File, rights sandbox.Rights) *os.File {
	t.Helper()
	r := must(sandbox.NewRuleset(abi))(t)
	check(t, r.Unveil(int(grant.Fd()), rights))
	f := own(t, must(unix.FcntlInt(uintptr(r.Fd()), unix.F_DUPFD_CLOEXEC, 0))(t))
	check(t, r.Close())
	return f
}

func detach(t *testing.T, dir *os.File, readOnly bool) *os.File {
	t.Helper()
	fd, err := sandbox.Detach(int(dir.Fd()), readOnly)
	if errors.Is(err, unix.EPERM) || errors.Is(err, unix.ENOSYS) {
		t.Skipf("needs the right to mount: %v", err)
	}
	return own(t, must(fd, err)(t))
}

func needRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 || sandbox.CheckUser(nobody) != nil {
		t.Skip("needs root")
	}
}

var pledges = []sandbox.Pledge{sandbox.PledgeStdio, sandbox.PledgeRead, sandbox.PledgeReadRemove, sandbox.PledgeWrite, sandbox.PledgeCreate}
