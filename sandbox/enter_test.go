package sandbox_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/testtool"
	"gorsync/sandbox"
)

func wantFailure(t *testing.T, cmd *exec.Cmd, text string) {
	t.Helper()
	if out, err := cmd.CombinedOutput(); err == nil || !strings.Contains(string(out), text) {
		t.Errorf("got %v, %q; want a failure with %q", err, out, text)
	}
}

func wantOnEveryThread(t *testing.T, pid int, want ...string) {
	t.Helper()
	seen := 0
	for _, path := range must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid)))(t) {
		text, err := os.ReadFile(path)
		if err != nil || strings.Contains(string(text), "Threads:\t0\n") {
			continue // it has ended
		}
		seen++
		var lines []string
		for line := range strings.Lines(string(text)) {
			lines = append(lines, strings.Join(strings.Fields(line), " "))
		}
		for _, line := range want {
			if !slices.Contains(lines, line) {
				t.Fatalf("%s lacks %q:\n%s", path, line, text)
			}
		}
	}
	if seen < 4 {
		t.Errorf("saw only %d threads", seen)
	}
}

func capLines(caps sandbox.Caps, sets ...string) []string {
	for i, set := range sets {
		sets[i] = fmt.Sprintf("Cap%s: %016x", set, uint64(caps))
	}
	return sets
}

func TestEveryThreadIsConfined(t *testing.T) {
	for range 10 {
		c := &sandbox.Confinement{Ruleset: -1, Root: -1, Pledge: sandbox.PledgeStdio}
		pid := start(t, job{Confine: c, Do: "wait", Churn: true}.command(deadline(t)))
		wantOnEveryThread(t, pid, append(capLines(0, "Inh", "Prm", "Eff", "Amb"), "NoNewPrivs: 1", "Seccomp: 2")...)
	}
}

func TestRootSwitchesUserAndKeepsOnlyNamedCaps(t *testing.T) {
	needRoot(t)
	user := &sandbox.User{UID: 4321, GID: 4322, Groups: []uint32{7, 4323}}
	for _, keep := range []sandbox.Caps{0, sandbox.CapChown | sandbox.CapFowner} {
		c := &sandbox.Confinement{Ruleset: -1, Root: 3, User: user, Keep: keep, Pledge: sandbox.PledgeStdio}
		cmd := job{Confine: c, Do: "wait", Churn: true}.command(deadline(t), own(t, must(sandbox.EmptyRoot())(t)))
		cmd.SysProcAttr = &syscall.SysProcAttr{AmbientCaps: []uintptr{unix.CAP_CHOWN}}
		wantOnEveryThread(t, start(t, cmd), slices.Concat(capLines(keep, "Prm", "Eff", "Bnd"), capLines(0, "Inh", "Amb"),
			[]string{"Uid: 4321 4321 4321 4321", "Gid: 4322 4322 4322 4322", "Groups: 7 4323"})...)
	}
}

func TestImpossibleSwitchIsForeseenAndFails(t *testing.T) {
	for name, attr := range map[string]*syscall.SysProcAttr{
		"ordinary user": nil,
		"one mapped id": {
			Cloneflags:  unix.CLONE_NEWUSER,
			UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		},
	} {
		t.Run(name, func(t *testing.T) {
			command := func(j job) *exec.Cmd {
				cmd := j.command(deadline(t))
				cmd.SysProcAttr = attr
				return cmd
			}
			if attr == nil && (os.Geteuid() == 0 || os.Geteuid() == int(nobody.UID)) {
				t.Skip("needs an ordinary user")
			}
			if err := command(job{}).Run(); err != nil {
				t.Skipf("needs user namespaces: %v", err)
			}
			wantFailure(t, command(job{Do: "check-nobody"}), "user")
			c := &sandbox.Confinement{Ruleset: -1, Root: -1, User: &nobody, Pledge: sandbox.PledgeStdio}
			wantFailure(t, command(job{Confine: c}), "group")
		})
	}
}

func TestSwitchToOneselfNeedsNoPrivilege(t *testing.T) {
	self := sandbox.User{UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
	for _, g := range must(os.Getgroups())(t) {
		self.Groups = append(self.Groups, uint32(g))
	}
	check(t, sandbox.CheckUser(self))
	// An ordinary user may not chroot either, and goes on.
	c := &sandbox.Confinement{Ruleset: -1, Root: 3, User: &self, Pledge: sandbox.PledgeStdio}
	run(t, job{Confine: c}.command(deadline(t), own(t, must(sandbox.EmptyRoot())(t))))
}

func TestBadConfinementIsRefused(t *testing.T) {
	const p = sandbox.PledgeStdio
	for want, c := range map[string]sandbox.Confinement{
		"Ruleset must":     {Root: -1, Pledge: p},
		"Root must":        {Ruleset: -1, Pledge: p},
		"Pledge must":      {Ruleset: -1, Root: -1},
		"cannot be kept":   {Ruleset: -1, Root: -1, Pledge: p, Keep: 1 << unix.CAP_SYS_PTRACE},
		"not a valid user": {Ruleset: -1, Root: -1, Pledge: p, User: &sandbox.User{UID: ^uint32(0)}},
		"Landlock ruleset": {Ruleset: 1, Root: -1, Pledge: p},
		"new root":         {Ruleset: -1, Root: 1, Pledge: p},
	} {
		wantFailure(t, job{Confine: &c}.command(deadline(t)), want)
	}
}

func TestTerminalIsDropped(t *testing.T) {
	for _, c := range []*sandbox.Confinement{nil, {Ruleset: -1, Root: -1, Pledge: sandbox.PledgeStdio}} {
		terminal := newScratch(t).Terminal
		if terminal == nil {
			t.Skip("needs a pseudo-terminal")
		}
		// A shell leads the session, as a leader that leaves its terminal hangs it up.
		child := job{Confine: c, Do: "wait"}.command(deadline(t), terminal)
		cmd := exec.CommandContext(deadline(t), "/bin/sh", append([]string{"-c", `"$@"; exit`, "sh", must(os.Executable())(t)}, child.Args[1:]...)...)
		cmd.ExtraFiles, cmd.SysProcAttr = child.ExtraFiles, &syscall.SysProcAttr{Setsid: true, Setctty: true, Ctty: 3}
		shell, found := fmt.Sprint(start(t, cmd)), false
		for _, path := range must(filepath.Glob("/proc/[0-9]*/stat"))(t) {
			text, _ := os.ReadFile(path)
			f := strings.Fields(string(text[strings.LastIndexByte(string(text), ')')+1:]))
			if len(f) < 5 || f[1] != shell {
				continue
			}
			found = true
			if group, tty := f[2], f[4]; group != shell || (tty == "0") != (c != nil) {
				t.Errorf("confined: %v; process group %s of shell %s, terminal %s", c != nil, group, shell, tty)
			}
		}
		if !found {
			t.Error("the shell has no child")
		}
	}
}

// leaveOrphan starts a confined child that reads descriptor 3 and holds 4, and exits.
func leaveOrphan() error {
	c := &sandbox.Confinement{Ruleset: -1, Root: -1, Pledge: sandbox.PledgeStdio}
	if sandbox.CheckUser(nobody) == nil {
		c.User = &nobody
	}
	cmd := job{Confine: c, Do: "wait"}.command(context.Background(), os.NewFile(4, ""))
	cmd.Stdin = os.NewFile(3, "")
	out, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	return errOf(out.Read(make([]byte, 16)))
}

func TestChildDiesWithItsParent(t *testing.T) {
	input, feed, err := os.Pipe()
	check(t, err)
	defer func() { _, _ = input.Close(), feed.Close() }()
	alive, held, err := os.Pipe()
	check(t, err)
	defer func() { _ = alive.Close() }()
	check(t, job{Do: "orphan"}.command(deadline(t), input, held).Run())
	check(t, errors.Join(held.Close(), alive.SetReadDeadline(time.Now().Add(20*time.Second))))
	if _, err := alive.Read(make([]byte, 1)); err != io.EOF {
		t.Errorf("the child lives on: %v", err)
	}
}

// TestOtherBuildAndUser repeats this package's tests in the other of the static
// and cgo builds, and as an ordinary user when run by root.
func TestOtherBuildAndUser(t *testing.T) {
	dir := must(os.MkdirTemp("", "sandbox-test-"))(t)
	t.Cleanup(func() { check(t, os.RemoveAll(dir)) })
	check(t, os.Chmod(dir, 0o755))
	rerun := func(t *testing.T, binary string, user *syscall.Credential) {
		t.Parallel()
		cmd := exec.CommandContext(t.Context(), binary, "-test.timeout=20m", "-test.skip=^Test(OtherBuildAndUser|Filters)")
		cmd.Dir, cmd.SysProcAttr = dir, &syscall.SysProcAttr{Credential: user}
		if user != nil {
			cmd.Env = append(os.Environ(), "TMPDIR=/tmp", "GOTMPDIR=")
		}
		run(t, cmd)
	}
	asUser := func(t *testing.T, binary string) {
		needRoot(t)
		cmd := exec.Command(binary, "-test.run=^$")
		cmd.Dir, cmd.SysProcAttr = dir, &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 54321, Gid: 54321}}
		if err := cmd.Run(); errors.Is(err, os.ErrPermission) {
			t.Skipf("the temporary directory is closed to other users: %v", err)
		}
		rerun(t, binary, cmd.SysProcAttr.Credential)
	}
	t.Run("this build as a user", func(t *testing.T) {
		check(t, os.WriteFile(dir+"/this", must(os.ReadFile("/proc/self/exe"))(t), 0o755))
		asUser(t, dir+"/this")
	})
	t.Run("other build", func(t *testing.T) {
		other := "1"
		if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "CGO_ENABLED", Value: "1"}) {
			other = "0"
		} else {
			testtool.Need(t, "gcc")
		}
		build := exec.CommandContext(t.Context(), testtool.Need(t, "go"), "test", "-c", "-race=false", "-vet=off", "-o", dir+"/other")
		build.Env = append(os.Environ(), "CGO_ENABLED="+other)
		run(t, build)
		t.Run("as is", func(t *testing.T) { rerun(t, dir+"/other", nil) })
		t.Run("as a user", func(t *testing.T) { asUser(t, dir+"/other") })
	})
}
