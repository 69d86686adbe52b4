package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/testtool"
	"gorsync/sandbox"
	"gorsync/tests/internal/harness"
)

func procText(t *testing.T, pid int, name string) string {
	t.Helper()
	data, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, name))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func procField(status, name string) string {
	_, rest, _ := strings.Cut(status, "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\n")
	return strings.Join(strings.Fields(value), " ")
}

func terminalOf(t *testing.T, pid int) string {
	stat := procText(t, pid, "stat")
	return strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])[4]
}

// A heldFile is an open descriptor of some process.
type heldFile struct {
	link     string
	info     os.FileInfo
	writable bool
}

func heldBy(t *testing.T, pid int) (held []heldFile) {
	paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	for _, path := range paths {
		link, _ := os.Readlink(path)
		self, err := os.Lstat(path)
		if info, statErr := os.Stat(path); err == nil && statErr == nil { // else it has just been closed
			held = append(held, heldFile{link, info, self.Mode()&0o200 != 0})
		}
	}
	if len(held) == 0 {
		t.Fatalf("process %d shows no descriptors", pid)
	}
	return held
}

func newTerminal(t *testing.T) string {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Skipf("needs a pseudo-terminal: %v", err)
	}
	t.Cleanup(func() { master.Close() })
	n, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	path := fmt.Sprint("/dev/pts/", n)
	if err != nil || unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0) != nil || os.Chmod(path, 0o666) != nil {
		t.Fatalf("cannot prepare %s: %v", path, err)
	}
	return path
}

// TestSandboxOfALiveTransfer looks at each process from outside, in the middle of a file.
func TestSandboxOfALiveTransfer(t *testing.T) {
	t.Parallel()
	asRootAndUser(t, func(t *testing.T, newTree func(testing.TB) *tree, root bool) {
		for name, c := range map[string]struct {
			harness.Pairing
			cgo bool
		}{"push": {harness.Pure[0], false}, "pull-cgo": {harness.Pure[1], true}} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				build := harness.Tested()
				if c.cgo {
					build = harness.Cgo(t)
				}
				w := prepared(newTree(t), files("bait from/sibling to/sibling").with(file("from/src/m", harness.Random(1, 16<<20))))
				cmd := c.CmdWith(t, build, "-a", "--bwlimit=200", "S:from/src", "D:to/")
				// The shell leads its session, so the terminal that it opens becomes its own.
				// The numbers are high, since a child's own descriptors would take the place of low ones.
				cmd.Args = append([]string{testtool.Need(t, "bash"), "-c", `exec "$@" 80<bait 81<>` + newTerminal(t), "bash"}, cmd.Args...)
				proc := w.Start(cmd)
				harness.Await(t, "a temporary file", func() bool {
					temps, _ := filepath.Glob(w.Path("to/src/.m.*"))
					return len(temps) > 0
				})
				if terminalOf(t, proc.Pid) == "0" {
					t.Error("the monitor has no terminal to withhold")
				}
				var names []string
				for _, pid := range proc.Family() {
					if name := strings.TrimSuffix(procText(t, pid, "cmdline"), "\x00"); name == "gorsync-proto" || name == "gorsync-fs" {
						names = append(names, name)
						checkConfined(t, pid, name, root)
						if harness.IsRoot() { // only root may look at a process that cannot be dumped
							checkHoldings(t, w, pid, name)
						}
					}
				}
				if slices.Sort(names); strings.Join(names, " ") != "gorsync-fs gorsync-fs gorsync-proto gorsync-proto" {
					t.Errorf("the children are %v", names)
				}
				if err := syscall.Kill(proc.Pid, syscall.SIGTERM); err != nil {
					t.Fatal(err)
				}
				proc.Wait()
			})
		}
	})
}

// A receiver starts its filesystem child ahead of the grant. A peer that stalls must not keep that one waiting.
func TestSandboxLeavesNoChildUnconfined(t *testing.T) {
	t.Parallel()
	harness.NeedLayers(t, "seccomp")
	w := harness.NewTree(t)
	proc := w.Start(harness.Cmd{Args: []string{harness.Tested().Path, "-a", "-e", `sh -c "while read -r line; do :; done"`, "host:src", "dst"}})
	harness.Await(t, "only a confined protocol child", func() bool {
		var children []string
		for _, pid := range harness.Children(proc.Pid) {
			name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
			status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
			if !strings.HasPrefix(string(name), "sh") {
				children = append(children, string(name)+procField(string(status), "Seccomp"))
			}
		}
		return slices.Equal(children, []string{"gorsync-proto\x002"})
	})
	if err := syscall.Kill(proc.Pid, syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	if r := proc.Wait(); r.Exit != 20 {
		t.Error(r)
	}
}

func checkConfined(t *testing.T, pid int, name string, root bool) {
	uid, caps := os.Geteuid(), sandbox.Caps(0)
	switch {
	case !root && uid == 0:
		uid = harness.OrdinaryID
	case root && name == "gorsync-fs":
		caps = sandbox.CapChown | sandbox.CapDACOverride | sandbox.CapDACReadSearch | sandbox.CapFowner | sandbox.CapFsetid
	case root && sandbox.CheckUser(sandbox.User{UID: 65534, GID: 65534}) == nil:
		uid = 65534
	}
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
	if len(threads) < 2 {
		t.Errorf("%s shows %d threads", name, len(threads))
	}
	cpus := procField(procText(t, os.Getpid(), "status"), "Cpus_allowed") // a child starts on one, and must get all back
	for _, path := range threads {
		data, err := os.ReadFile(path)
		if err != nil {
			continue // the thread has ended
		}
		for field, want := range map[string]string{"Seccomp": "2", "NoNewPrivs": "1", "Uid": fmt.Sprint(uid, uid, uid, uid), "Cpus_allowed": cpus} {
			if got := procField(string(data), field); got != want {
				t.Errorf("%s: %s is %s, want %s", name, field, got, want)
			}
		}
		if got, err := strconv.ParseUint(procField(string(data), "CapPrm"), 16, 64); err != nil || sandbox.Caps(got)&^caps != 0 {
			t.Errorf("%s has the capabilities %v: %v", name, sandbox.Caps(got), err)
		}
	}
	if tty := terminalOf(t, pid); tty != "0" {
		t.Errorf("%s has the terminal %s", name, tty)
	}
	if root && syscall.Chroot("/") == nil { // which changes nothing
		if entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/root", pid)); len(entries) > 0 {
			t.Errorf("the root of %s holds %v: %v", name, entries, err)
		}
	}
}

func checkHoldings(t *testing.T, w *tree, pid int, name string) {
	if env := procText(t, pid, "environ"); env != "" {
		t.Errorf("%s has the environment %q", name, env)
	}
	monitor, _ := strconv.Atoi(procField(procText(t, pid, "status"), "PPid"))
	monitors := heldBy(t, monitor)
	for _, f := range heldBy(t, pid) {
		for _, outside := range []string{".", "bait", "from", "to"} {
			if info, err := os.Stat(w.Path(outside)); err != nil || os.SameFile(info, f.info) {
				t.Errorf("%s holds %s: %v", name, outside, err)
			}
		}
		switch mode := f.info.Mode(); {
		case mode&os.ModeDevice != 0:
			t.Errorf("%s holds the device %s", name, f.link)
		case mode&os.ModeSocket != 0 && slices.ContainsFunc(monitors, func(m heldFile) bool { return m.link == f.link }):
			t.Errorf("the monitor has kept a copy of %s's %s", name, f.link)
		case name == "gorsync-proto" && mode.IsRegular() && f.writable && !strings.HasPrefix(f.link, "anon_inode:"):
			t.Errorf("%s can write %s", name, f.link)
		}
	}
}
