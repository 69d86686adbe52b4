// Package harness runs gorsync and stock rsync side by side, on scratch trees
// and through shells and servers that reach only this machine.
//
// GORSYNC_TEST_BINARY names a program to test in place of a fresh build.
// Naming stock rsync there checks the suites themselves.
package harness

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/testtool"
)

// A Program is an executable that any uid can run.
type Program struct {
	Path string
	// Dir holds the program under the name "rsync", for the far end's PATH.
	Dir string
}

var (
	binDir        string // the programs and the fake shell
	tested, stock Program
)

var race = flag.Bool("race-build", false, "test a build of gorsync with the race detector")

// Racing reports whether the program under test has the race detector.
func Racing() bool { return *race }

// Main is the body of a TestMain.
func Main(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == relayFlag {
		os.Exit(relay(os.Args[2:]))
	}
	for name, wrap := range map[string]func([]string) error{forbidFlag: forbid, landlockFlag: underLandlock} {
		if len(os.Args) > 1 && os.Args[1] == name {
			fmt.Fprintln(os.Stderr, "harness:", wrap(os.Args[2:]))
			os.Exit(126)
		}
	}
	// rsync spends most of a short run asleep, so run more tests than cores.
	if err := flag.Set("test.parallel", strconv.Itoa(8*runtime.GOMAXPROCS(0))); err != nil {
		panic(err)
	}
	flag.Parse()
	if flag.Lookup("test.list").Value.String() != "" {
		os.Exit(m.Run())
	}
	code := 1
	if err := setUp(); err != nil {
		fmt.Fprintln(os.Stderr, "harness:", err)
	} else {
		code = m.Run()
	}
	// Orphans are adopted, so this finds even those that left their session.
	if left := awaitNone(func() []int { return Children(os.Getpid()) }); left != "" {
		fmt.Fprintln(os.Stderr, "harness: processes outlived their tests:", left)
		code = 1
	}
	removeAll(scratchDir)
	removeAll(binDir)
	os.Exit(code)
}

func setUp() (err error) {
	unix.Umask(0o022)
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return fmt.Errorf("adopting orphans: %w", err)
	}
	if binDir, err = publicDir(os.TempDir()); err != nil {
		return err
	}
	if scratchDir, err = chooseScratch(); err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(binDir, "ssh"), []byte(fakeShell), 0o755); err != nil {
		return err
	}
	if path, missing := exec.LookPath("rsync"); missing == nil {
		if stock, err = install("stock", "rsync", copyOf(path)); err != nil {
			return err
		}
	}
	if err := installPeer(); err != nil {
		return err
	}
	write := build("CGO_ENABLED=0")
	if *race {
		write = build("CGO_ENABLED=1", "-race")
	}
	if path := os.Getenv("GORSYNC_TEST_BINARY"); path != "" {
		write = copyOf(path)
	}
	if tested, err = install("tested", "gorsync", write); err != nil {
		return err
	}
	return lessenKernel()
}

// publicDir makes a temporary directory that every uid can enter.
func publicDir(parent string) (string, error) {
	parent, err := filepath.EvalSymlinks(parent)
	if err != nil {
		return "", err
	}
	dir, err := os.MkdirTemp(parent, "gorsync-test-")
	if err != nil {
		return "", err
	}
	return dir, os.Chmod(dir, 0o755)
}

func install(label, name string, write func(path string) error) (Program, error) {
	p := Program{Dir: filepath.Join(binDir, label), Path: filepath.Join(binDir, label, name)}
	if err := os.Mkdir(p.Dir, 0o755); err != nil {
		return p, err
	}
	if err := write(p.Path); err != nil || name == "rsync" {
		return p, err
	}
	return p, os.Symlink(name, filepath.Join(p.Dir, "rsync"))
}

func copyOf(from string) func(string) error {
	return func(to string) error {
		data, err := os.ReadFile(from)
		if err != nil {
			return err
		}
		return os.WriteFile(to, data, 0o755)
	}
}

func build(env string, flags ...string) func(string) error {
	return func(to string) error {
		cmd := exec.Command("go", slices.Concat([]string{"build", "-buildvcs=false", "-o", to}, flags, []string{"gorsync/cmd/gorsync"})...)
		cmd.Env = append(os.Environ(), strings.Fields(env)...)
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("building gorsync: %w\n%s", err, out)
		}
		return nil
	}
}

// Tested returns the program under test: the static build, unless overridden.
func Tested() Program { return tested }

// Stock returns the real rsync, or ends the test for want of it.
func Stock(t testing.TB) Program {
	t.Helper()
	testtool.Need(t, "rsync")
	return stock
}

var standIn = sync.OnceValue(func() bool {
	a, errA := os.ReadFile(tested.Path)
	b, errB := os.ReadFile(stock.Path)
	return errA == nil && errB == nil && bytes.Equal(a, b)
})

// StandIn reports whether stock rsync is the program under test.
func StandIn() bool { return standIn() }

// NeedGorsync skips a test of gorsync's own behaviour when rsync stands in.
func NeedGorsync(t testing.TB) {
	t.Helper()
	if standIn() {
		t.Skip("rsync stands in for gorsync")
	}
}

func laterBuild(label, env string) func() (Program, error) {
	return sync.OnceValues(func() (Program, error) { return install(label, "gorsync", build(env)) })
}

var (
	cgoBuild  = laterBuild("cgo", "CGO_ENABLED=1")
	muslBuild = laterBuild("musl", "CGO_ENABLED=1 CC=musl-gcc")
)

// Cgo returns gorsync as `go install` builds it, with cgo.
func Cgo(t testing.TB) Program { return builtWith(t, "gcc", cgoBuild) }

// Musl returns gorsync as `go install` builds it where the C library is musl.
func Musl(t testing.TB) Program { return builtWith(t, "musl-gcc", muslBuild) }

func builtWith(t testing.TB, compiler string, built func() (Program, error)) Program {
	t.Helper()
	NeedGorsync(t)
	testtool.Need(t, compiler)
	p, err := built()
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// OrdinaryID is the uid and gid to which root drops. No account has it.
const OrdinaryID = 54321

// IsRoot reports whether the tests run as root.
func IsRoot() bool { return os.Geteuid() == 0 }

// NeedRoot skips the test unless it runs as root.
func NeedRoot(t testing.TB) {
	t.Helper()
	if !IsRoot() {
		t.Skip("needs root")
	}
}
