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
	"time"

	"gorsync/internal/testtool"
	"gorsync/sandbox"
	"gorsync/tests/internal/harness"
)

const nobodyID = 65534

// slowFile outlasts any test at slowly.
var slowFile = file("src/big", harness.Random(1, 16<<20))

const slowly = "--bwlimit=200"

func nameOf(pid int) string {
	words, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid)) // it may have ended
	name, _, _ := strings.Cut(string(words), "\x00")
	return name
}

func runningAs(pids []int, name string) []int {
	return slices.DeleteFunc(pids, func(pid int) bool { return nameOf(pid) != name })
}

// monitorIn returns the parent of the one protocol child among the processes of p.
func monitorIn(t *testing.T, p *harness.Process) int {
	t.Helper()
	children := runningAs(p.Family(), "gorsync-proto")
	if len(children) != 1 {
		t.Fatalf("the protocol children are %v", children)
	}
	return testtool.Inspect(children[0]).Parent
}

func awaitTemp(t *testing.T, w *tree, dir string) {
	t.Helper()
	harness.Await(t, "a temporary file", func() bool {
		temps, _ := filepath.Glob(w.Path(dir + "/.big.*"))
		return len(temps) > 0
	})
}

// rights are what a monitor should have left.
type rights struct {
	uid     int
	caps    sandbox.Caps // at most
	filters int          // of its own
	root    string       // in the tree, where root may change that; empty for the system's
}

// lacking says how a thread of the process pid differs from r, if one does.
func (r rights) lacking(t *testing.T, pid int) string {
	want := map[string]string{"Seccomp": "2", "NoNewPrivs": "1", "Uid": fmt.Sprint(r.uid, r.uid, r.uid, r.uid)}
	if outer, err := strconv.Atoi(procField(procText(t, os.Getpid(), "status"), "Seccomp_filters")); err == nil && !harness.Surrounded() {
		want["Seccomp_filters"] = strconv.Itoa(outer + r.filters)
	}
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
	if len(threads) < 2 {
		return fmt.Sprintf("it shows %d threads", len(threads))
	}
	for _, path := range threads {
		data, err := os.ReadFile(path)
		if err != nil {
			continue // the thread has ended
		}
		for field, value := range want {
			if got := procField(string(data), field); got != value {
				return fmt.Sprintf("%s is %s, not %s", field, got, value)
			}
		}
		if got, err := strconv.ParseUint(procField(string(data), "CapPrm"), 16, 64); err != nil || sandbox.Caps(got)&^r.caps != 0 {
			return fmt.Sprintf("it has the capabilities %v: %v", sandbox.Caps(got), err)
		}
	}
	return ""
}

func (r rights) check(t *testing.T, w *tree, pid int, root bool) {
	t.Helper()
	if lack := r.lacking(t, pid); lack != "" {
		t.Errorf("the monitor: %s", lack)
	}
	if !root || r.root == "" {
		return
	}
	harness.NeedLayers(t, "mounts", "chroot")
	needMounts(t)
	got, err := os.Stat(fmt.Sprintf("/proc/%d/root", pid))
	if want, _ := os.Stat(w.Path(r.root)); err != nil || !os.SameFile(got, want) {
		t.Errorf("the monitor's root is not %s: %v", r.root, err)
	}
}

// forUser returns r for whoever runs the commands: root, or an ordinary user.
func (r rights) forUser(root bool) rights {
	if root {
		return r
	} else if r.caps, r.uid = 0, os.Geteuid(); r.uid == 0 {
		r.uid = harness.OrdinaryID
	}
	return r
}

// What root's monitor keeps to send with -a, and to receive with it.
const (
	senderCaps   = sandbox.CapDACReadSearch | sandbox.CapKill
	receiverCaps = senderCaps | sandbox.CapDACOverride | sandbox.CapChown | sandbox.CapFowner | sandbox.CapFsetid | sandbox.CapSysResource
)

func signalProcess(t *testing.T, pid int, sig syscall.Signal) {
	t.Helper()
	if err := syscall.Kill(pid, sig); err != nil {
		t.Fatal(err)
	}
}

// TestMonitorOfALiveTransfer looks at the monitor from outside, in the middle of a file that stock rsync sends or takes.
func TestMonitorOfALiveTransfer(t *testing.T) {
	t.Parallel()
	harness.NeedLayers(t, "seccomp")
	paired := func(p harness.Pairing) func(*testing.T, *tree) harness.Cmd {
		return func(t *testing.T, _ *tree) harness.Cmd { return p.Cmd(t, "-a", slowly, "S:src/", "D:dst/") }
	}
	keyed := func(line, paths string) func(*testing.T, *tree) harness.Cmd {
		return func(t *testing.T, w *tree) harness.Cmd {
			return keyByScript(t, w, harness.Tested().Path, line).cmd("-a " + slowly + " " + paths)
		}
	}
	sender, receiver := rights{caps: senderCaps, filters: 1}, rights{caps: receiverCaps | sandbox.CapMknod, filters: 1, root: "dst"}
	asRootAndUser(t, func(t *testing.T, newTree func(testing.TB) *tree, root bool) {
		for name, c := range map[string]struct {
			cmd func(*testing.T, *tree) harness.Cmd
			rights
		}{
			"client sends":    {paired(harness.Mixed[1]), sender},
			"client receives": {paired(harness.Mixed[2]), receiver},
			"server receives": {paired(harness.Mixed[3]), receiver},
			"server sends":    {paired(harness.Mixed[4]), sender},
			"key sends":       {keyed("--restrict=$W/src --read-only", "host:/ dst/"), rights{caps: senderCaps, filters: 2}},
			"key receives":    {keyed("--restrict=$W/dst", "src/ host:/"), rights{caps: receiverCaps, filters: 2, root: "dst"}},
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				w := prepared(newTree(t), files("dst/").with(slowFile))
				proc := w.Start(c.cmd(t, w))
				awaitTemp(t, w, "dst")
				c.forUser(root).check(t, w, monitorIn(t, proc), root)
			})
		}
	})
}

// startModule starts root's daemon, with src and dst as modules that have no more settings than they need.
func startModule(t *testing.T, wrapper ...string) (*tree, *daemon) {
	harness.NeedGorsync(t)
	harness.NeedRoot(t)
	w := prepared(harness.NewTree(t), slowFile)
	w.Dir("dst").Owner(nobodyID, nobodyID)
	writeDaemonConfig(w, "use chroot = no | [src] | path = $W/src | [dst] | path = $W/dst | read only = no")
	return w, startDaemonUnder(t, w, wrapper, harness.Tested())
}

var moduleTransfers = map[string]string{"download": "$U/src/ dst/", "upload": "src/ $U/dst/"}

func TestMonitorOfAnAnonymousModuleIsNobody(t *testing.T) {
	t.Parallel()
	harness.NeedLayers(t, "seccomp")
	for name, root := range map[string]string{"download": "", "upload": "dst"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w, d := startModule(t)
			w.Start(d.client("-a " + slowly + " " + moduleTransfers[name]))
			awaitTemp(t, w, "dst")
			rights{uid: nobodyID, filters: 2, root: root}.check(t, w, monitorIn(t, d.Process), true)
		})
	}
}

// Without the right to mount, a child's empty root is a directory of root's, which the monitor makes before it becomes nobody.
func TestMonitorThatIsNobodyStartsItsChildInAContainer(t *testing.T) {
	t.Parallel()
	w, d := startModule(t, harness.Split(harness.InContainer)...)
	w.MustRun(d.client("-rt src/ $U/dst/"))
	w.MustRun(d.client("-rt $U/dst/ back/"))
	if w.Read("back/big") != w.Read("src/big") {
		t.Error("the copy differs")
	}
}

func TestMonitorOfAKeyIsLockedBeforeThePeerSpeaks(t *testing.T) {
	t.Parallel()
	harness.NeedLayers(t, "seccomp")
	asRootAndUser(t, func(t *testing.T, newTree func(testing.TB) *tree, root bool) {
		w := prepared(newTree(t), files("src/f"))
		w.Special("silence", syscall.S_IFIFO, 0, 0)
		line := forcedLine(w, harness.Tested().Path, "--restrict=$W/src --read-only")
		proc := w.Start(harness.Cmd{
			Args: []string{"sh", "-c", "exec " + line + " <>silence >greeting"},
			Env:  []string{"SSH_ORIGINAL_COMMAND=rsync --server --sender -r . /", "SSH_CONNECTION=127.0.0.1 1 127.0.0.1 22"},
		})
		// A server gives its version first, and then waits for the client's.
		harness.Await(t, "the greeting", func() bool {
			greeting, _ := os.ReadFile(w.Path("greeting"))
			return len(greeting) > 0
		})
		const toAdmit = senderCaps | sandbox.CapFowner | sandbox.CapSysAdmin | sandbox.CapSysChroot
		rights{caps: toAdmit, filters: 1}.forUser(root).check(t, w, proc.Pid, root)
	})
}

// The monitor's lock knows a single file by its inode, and the file's turn may come long after the grant.
func TestMonitorSendsASingleFileThatWasReplaced(t *testing.T) {
	t.Parallel()
	// Only so many of the far end's bytes pass before the test lets them. The first eight are its handshake.
	const shell = `shift; PATH=$TEST_FAR_DIR:$PATH; sh -c "$*" | { dd bs=1 count=$PASS 2>/dev/null; read -r _ <go; cat; }` + "\n"
	type version struct {
		data string
		time time.Time
	}
	older, newer := version{harness.Random(1, 300_000), harness.Epoch}, version{harness.Random(2, 500_000), harness.Epoch.Add(time.Hour)}
	asRootAndUser(t, func(t *testing.T, newTree func(testing.TB) *tree, _ bool) {
		for name, c := range map[string]struct {
			pass    string
			reached func(*tree, *harness.Process) bool
			want    version
		}{
			"before the list": {"0", func(_ *tree, p *harness.Process) bool { return len(runningAs(p.Family(), "gorsync-fs")) > 0 }, newer},
			"after the list":  {"8", func(w *tree, _ *harness.Process) bool { _, err := os.Stat(w.Path("dst")); return err == nil }, older},
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				harness.NeedLayers(t, "landlock") // without it the name still opens, as it does in rsync
				w := newTree(t)
				w.File("src/f", older.data).Time(older.time)
				w.File("src/next", newer.data).Time(newer.time)
				w.File("shell", shell)
				w.Special("go", syscall.S_IFIFO, 0, 0)
				proc := w.Start(harness.Cmd{
					Args: []string{harness.Tested().Path, "-t", "--protocol=29", "-e", "sh shell", "src/f", "host:dst/"},
					Far:  harness.Stock(t), Env: []string{"PASS=" + c.pass},
				})
				harness.Await(t, "the moment "+name, func() bool { return c.reached(w, proc) })
				if err := os.Rename(w.Path("src/next"), w.Path("src/f")); err != nil {
					t.Fatal(err)
				}
				w.MustRun(harness.Cmd{Args: []string{"sh", "-c", "echo >go"}})
				r := proc.Wait()
				info, err := os.Stat(w.Path("dst/f"))
				if r.Exit != 0 || err != nil {
					t.Fatalf("%v\n%v", err, r)
				}
				if w.Read("dst/f") != c.want.data || info.ModTime().Unix() != c.want.time.Unix() {
					t.Errorf("the copy has %d bytes from %v, and not the %d from %v", info.Size(), info.ModTime(), len(c.want.data), c.want.time)
				}
			})
		}
	})
}

func TestMonitorEndsAShellThatHangs(t *testing.T) {
	t.Parallel()
	harness.NeedLayers(t, "seccomp")
	asRootAndUser(t, func(t *testing.T, newTree func(testing.TB) *tree, root bool) {
		for name, args := range map[string]string{"push": "src/ host:dst/", "pull": "host:src/ dst/", "pull as another": "--copy-as=7:7 host:src/ dst/"} {
			t.Run(name, func(t *testing.T) {
				if t.Parallel(); !root && strings.Contains(args, "--copy-as") {
					t.Skip("needs root")
				}
				w := prepared(newTree(t), files("src/f"))
				w.Dir("dst").Mode(0o777)
				w.File("shell", `shift; PATH=$TEST_FAR_DIR:$PATH; sh -c "$*"; exec sleep 600 <&- >&-`+"\n")
				proc := w.Start(harness.Cmd{Args: append([]string{harness.Tested().Path, "-r", "-e", "sh shell"}, harness.Split(args)...), Far: harness.Stock(t)})
				harness.Await(t, "the shell to hang", func() bool { return len(runningAs(proc.Family(), "sleep")) > 0 })
				if got := procField(procText(t, proc.Pid, "status"), "Seccomp"); got != "2" {
					t.Errorf("the monitor's Seccomp is %s", got)
				}
				signalProcess(t, proc.Pid, syscall.SIGTERM)
				if r := proc.Wait(); r.Exit != 20 { // Wait fails if the shell is left
					t.Error(r)
				}
			})
		}
	})
}

// killWithChildren kills a monitor. Its children are stopped first, so that only the kernel can end them.
func killWithChildren(t *testing.T, monitor int) {
	t.Helper()
	children := slices.Concat(runningAs(harness.Children(monitor), "gorsync-proto"), runningAs(harness.Children(monitor), "gorsync-fs"))
	if len(children) != 2 {
		t.Fatalf("the children are %v", children)
	}
	for _, pid := range children {
		signalProcess(t, pid, syscall.SIGSTOP)
		harness.Await(t, "a child to stop", func() bool { return strings.HasPrefix(procField(procText(t, pid, "status"), "State"), "T") })
	}
	signalProcess(t, monitor, syscall.SIGKILL)
	harness.Await(t, "the children to die", func() bool {
		return !slices.ContainsFunc(children, func(pid int) bool { return testtool.Inspect(pid).Alive })
	})
}

func TestMonitorTakesItsChildrenAlong(t *testing.T) {
	t.Parallel()
	asRootAndUser(t, func(t *testing.T, newTree func(testing.TB) *tree, root bool) {
		for _, option := range []string{"-a", "--copy-as=7:7"} {
			for _, p := range harness.Mixed[1:3] {
				t.Run(p.Name+option, func(t *testing.T) {
					if t.Parallel(); !root && option != "-a" {
						t.Skip("needs root")
					}
					w := prepared(newTree(t), slowFile)
					w.Dir("dst").Mode(0o777)
					proc := w.Start(p.Cmd(t, "-r", option, slowly, "S:src/", "D:dst/"))
					awaitTemp(t, w, "dst")
					killWithChildren(t, proc.Pid)
				})
			}
		}
	})
	for name, paths := range moduleTransfers {
		t.Run("module "+name, func(t *testing.T) {
			t.Parallel()
			w, d := startModule(t)
			w.Start(d.client("-a " + slowly + " " + paths))
			awaitTemp(t, w, "dst")
			killWithChildren(t, monitorIn(t, d.Process))
		})
	}
}

// tellingGetent knows one user and group that the files lack, as LDAP would, and notes who has started it.
const tellingGetent = `#!/bin/sh
echo "$PPID $(tr -d '\0' </proc/$PPID/cmdline)" >>"${HOME%/home}/askers"
case " $* " in *" 100007 "* | *" remote "*) echo remote:x:100007:100007::/:/bin/false ;; *) exit 2 ;; esac
`

func TestMonitorMapsNamesThroughItsHelper(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	testtool.Need(t, "getent")
	// Stock rsync reads the same nsswitch.conf, and finds no such user. So only gorsync can give the name, or its number.
	receives := []string{"-a", "--usermap=*:remote"}
	for name, c := range map[string]struct {
		cmd   func(*testing.T, *tree) harness.Cmd
		owner string
	}{
		"client sends": {func(t *testing.T, _ *tree) harness.Cmd {
			return harness.Mixed[1].Cmd(t, "-a", "--usermap=remote:5", "S:src/", "D:dst/")
		}, "5"},
		"server receives": {func(t *testing.T, _ *tree) harness.Cmd {
			return harness.Mixed[3].Cmd(t, append(receives, "S:src/", "D:dst/")...)
		}, "100007"},
		"key sends": {func(t *testing.T, w *tree) harness.Cmd {
			return keyByScript(t, w, harness.Tested().Path, "--restrict=$W/src --read-only").cmd("-a --usermap=remote:5 host:/ dst/")
		}, "5"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			lead := withOwnMounts(t, "mount --bind getent /usr/bin/getent; mount --bind nsswitch.conf /etc/nsswitch.conf")
			w := harness.NewTree(t)
			w.File("src/f", "").Owner(100007, 100007)
			w.File("src/g", "").Owner(100008, 100008)
			w.File("getent", tellingGetent).Mode(0o755)
			w.File("nsswitch.conf", "passwd: files directory\ngroup: files directory\n")
			w.MustRun(led(lead, c.cmd(t, w)))
			if info, err := os.Stat(w.Path("dst/f")); err != nil {
				t.Fatal(err)
			} else if got := fmt.Sprint(info.Sys().(*syscall.Stat_t).Uid); got != c.owner {
				t.Errorf("the owner is %s, not %s", got, c.owner)
			}
			askers := w.Read("askers")
			if !strings.Contains(askers, " gorsync-names\n") {
				t.Errorf("getent was started by:\n%s", askers)
			}
			for line := range strings.Lines(askers) {
				if pid, err := strconv.Atoi(strings.TrimSuffix(line, " gorsync-names\n")); err == nil && nameOf(pid) == "gorsync-names" {
					t.Errorf("the helper %d is left", pid)
				}
			}
		})
	}
}

func TestMonitorThatIsKilledLeavesNoHelper(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	lead := withOwnMounts(t, "mount --bind nsswitch.conf /etc/nsswitch.conf")
	w := prepared(harness.NewTree(t), slowFile.with(file("nsswitch.conf", "passwd: files directory\ngroup: files directory\n")))
	proc := w.Start(led(lead, harness.Mixed[2].Cmd(t, "-a", slowly, "S:src/", "D:dst/")))
	awaitTemp(t, w, "dst")
	if helpers := runningAs(proc.Family(), "gorsync-names"); len(helpers) != 1 {
		t.Fatalf("the helpers are %v", helpers)
	}
	signalProcess(t, proc.Pid, syscall.SIGKILL)
	harness.Await(t, "the helper to end", func() bool { return len(runningAs(proc.Family(), "gorsync-names")) == 0 })
}
