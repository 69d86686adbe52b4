package sandbox_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/sandbox"
)

// A story is a child that narrows itself, in a directory with the files a/f and b/f. It panics at the first surprise.
type story struct {
	run     func()
	root    bool
	chroots bool
	dies    bool // of its filter, after it has called toDie
}

const aboutToDie = "the next call kills\n"

func toDie() { fmt.Print(aboutToDie) }

func expect(what string, got, want error) {
	if !errors.Is(got, want) {
		panic(fmt.Sprintf("%s: got %v, want %v", what, got, want))
	}
}

func sure[T any](v T, err error) T {
	expect("preparing", err, nil)
	return v
}

func narrow(n sandbox.Narrowing) {
	if n.Root == 0 {
		n.Root = -1
	}
	expect("narrowing", sandbox.Narrow(n), nil)
}

func opens(path string, flags int) error {
	fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

func pathFD(path string) int { return sure(unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)) }

// unveiled returns a ruleset with rights on each of paths, under which the process can narrow again.
func unveiled(rights sandbox.Rights, paths ...string) *sandbox.Ruleset {
	r := sure(sandbox.NewParentRuleset(sure(sandbox.LandlockABI())))
	for _, path := range paths {
		expect("unveiling", r.Unveil(pathFD(path), rights), nil)
	}
	expect("unveiling itself", r.UnveilSelf("/proc/self/exe"), nil)
	return r
}

// runs starts a program with the job j, and waits for it.
func runs(path string, j job) error {
	pid, err := syscall.ForkExec(path, j.command(context.Background()).Args, &syscall.ProcAttr{Files: []uintptr{0, 1, 2}})
	var status unix.WaitStatus
	if err == nil {
		_, err = unix.Wait4(pid, &status, 0, nil)
	}
	if err == nil && status != 0 {
		err = fmt.Errorf("status %#x", status)
	}
	return err
}

// waiter starts a child that lasts as long as this process does.
func waiter() int {
	var input [2]int
	expect("making a pipe", unix.Pipe2(input[:], unix.O_CLOEXEC), nil)
	null := sure(unix.Open(os.DevNull, unix.O_WRONLY|unix.O_CLOEXEC, 0))
	attr := &syscall.ProcAttr{Files: []uintptr{uintptr(input[0]), uintptr(null), uintptr(null)}}
	return sure(syscall.ForkExec("/proc/self/exe", job{Do: "wait"}.command(context.Background()).Args, attr))
}

func stories() map[string]story {
	all := map[string]story{
		"files are not given back": {run: func() {
			first := unveiled(sandbox.ReadFile, "a")
			second := unveiled(sandbox.ReadFile|sandbox.WriteFile, "a", "b")
			third := unveiled(sandbox.ReadFile, "b")
			for _, rules := range []*sandbox.Ruleset{first, second, nil} {
				narrow(sandbox.Narrowing{Ruleset: rules, Pledge: sandbox.NoPledge})
				expect("reading a", opens("a/f", unix.O_RDONLY), nil)
				expect("writing a", opens("a/f", unix.O_WRONLY), unix.EACCES)
				expect("reading b", opens("b/f", unix.O_RDONLY), unix.EACCES)
			}
			narrow(sandbox.Narrowing{Ruleset: third, Pledge: sandbox.NoPledge})
			expect("reading a at last", opens("a/f", unix.O_RDONLY), unix.EACCES)
			expect("reading b at last", opens("b/f", unix.O_RDONLY), unix.EACCES)
		}},
		"calls are not given back": {run: func() {
			narrow(sandbox.Narrowing{Pledge: sandbox.PledgeRead, Extras: sandbox.Spawn | sandbox.SetModes})
			narrow(sandbox.Narrowing{Pledge: sandbox.PledgeWrite, Extras: sandbox.Spawn | sandbox.SetModes | sandbox.SetUserID | sandbox.SetOwners})
			expect("chmod", unix.Chmod("a/f", 0o700), nil)
			expect("chmod u+s", unix.Chmod("a/f", 0o4700), unix.EPERM)
			expect("chown", unix.Chown("a/f", -1, -1), unix.EPERM)
			expect("writing", opens("a/f", unix.O_WRONLY), unix.EACCES)
			narrow(sandbox.Narrowing{Pledge: sandbox.PledgeRead})
			expect("chmod at last", unix.Chmod("a/f", 0o700), unix.EPERM)
			expect("reading", opens("a/f", unix.O_RDONLY), nil)
			expect("narrowing without Spawn", sandbox.Narrow(sandbox.Narrowing{Root: -1, Pledge: sandbox.PledgeWrite}), unix.ENOSYS)
		}},
		"capabilities are not given back": {root: true, run: func() {
			narrow(sandbox.Narrowing{Keep: sandbox.CapChown, Pledge: sandbox.NoPledge})
			narrow(sandbox.Narrowing{Keep: sandbox.CapChown | sandbox.CapFowner, Pledge: sandbox.NoPledge})
			expect("chown", unix.Chown("a/f", 7, 7), nil)
			expect("chmod of another's file", unix.Chmod("a/f", 0o700), unix.EPERM)
			narrow(sandbox.Narrowing{Pledge: sandbox.NoPledge})
			expect("chown at last", unix.Chown("a/f", 8, 8), unix.EPERM)
		}},
		"the user is not given back": {root: true, run: func() {
			narrow(sandbox.Narrowing{User: &nobody, Pledge: sandbox.NoPledge})
			expect("reading root's file", opens("a/f", unix.O_RDONLY), unix.EACCES)
			expect("becoming root", sandbox.Narrow(sandbox.Narrowing{Root: -1, User: new(sandbox.User), Pledge: sandbox.NoPledge}), unix.EPERM)
		}},
		"a new root": {chroots: true, run: func() {
			narrow(sandbox.Narrowing{Root: pathFD("a"), Pledge: sandbox.PledgeWrite, Extras: sandbox.SetModes})
			expect("chmod inside", unix.Chmod("/f", 0o700), nil)
			expect("chmod outside", unix.Chmod("../b/f", 0o700), unix.ENOENT)
		}},
		"only itself is run": {run: func() {
			expect("making a program", os.WriteFile("a/program", []byte("no program"), 0o700), nil)
			narrow(sandbox.Narrowing{Ruleset: unveiled(everyRight, "."), Pledge: sandbox.PledgeRead, Extras: sandbox.Spawn})
			confined := job{Confine: &sandbox.Confinement{Ruleset: -1, Root: -1, Pledge: sandbox.PledgeStdio}}
			expect("running itself", runs("/proc/self/exe", confined), nil)
			expect("running another", runs("a/program", job{}), unix.EACCES)
			expect("reading in /proc", opens("/proc/self/status", unix.O_RDONLY), unix.EACCES)
		}},
		"not even itself is run unless unveiled": {run: func() {
			rules := sure(sandbox.NewParentRuleset(sure(sandbox.LandlockABI())))
			expect("unveiling what is not there", rules.UnveilSelf("missing"), unix.ENOENT)
			expect("unveiling", rules.Unveil(pathFD("/"), everyRight), nil)
			narrow(sandbox.Narrowing{Ruleset: rules, Pledge: sandbox.PledgeRead, Extras: sandbox.Spawn})
			expect("running itself", runs("/proc/self/exe", job{}), unix.EACCES)
		}},
		"a program inherits the limits": {run: func() {
			narrow(sandbox.Narrowing{Ruleset: unveiled(everyRight, "a"), Pledge: sandbox.PledgeRead, Extras: sandbox.Spawn})
			expect("running itself", runs("/proc/self/exe", job{Do: "heir"}), nil)
		}},
		"no program is run without Spawn": {dies: true, run: func() {
			narrow(sandbox.Narrowing{Pledge: sandbox.PledgeWrite, Extras: sandbox.Supervise})
			toDie()
			_ = syscall.Exec("missing", nil, nil)
		}},
		"a parent signals only its named children": {dies: true, run: func() {
			named, other := waiter(), waiter()
			narrow(sandbox.Narrowing{Ruleset: unveiled(0), Pledge: sandbox.PledgeStdio, Extras: sandbox.Supervise, Children: []int{named}})
			expect("killing", unix.Kill(named, unix.SIGKILL), nil)
			expect("waiting", errOf(unix.Wait4(named, nil, 0, nil)), nil)
			toDie()
			_ = unix.Kill(other, 0)
		}},
		"Landlock leaves a parent's signals alone": {run: func() {
			child, abi := waiter(), sure(sandbox.LandlockABI())
			plain := sure(sandbox.NewRuleset(abi))
			narrow(sandbox.Narrowing{Ruleset: unveiled(0), Pledge: sandbox.NoPledge})
			expect("under a parent's ruleset", unix.Kill(child, 0), nil)
			narrow(sandbox.Narrowing{Ruleset: plain, Pledge: sandbox.NoPledge})
			if abi >= 7 { // every such kernel has the scope, and its fix for threads
				expect("under a plain ruleset", unix.Kill(child, 0), unix.EPERM)
			}
		}},
		"a log only grows": {run: func() {
			log := sure(unix.Open("a/f", unix.O_WRONLY|unix.O_APPEND, 0))
			narrow(sandbox.Narrowing{Pledge: sandbox.PledgeWrite, Extras: sandbox.KeepLogs})
			expect("appending", errOf(unix.Write(log, []byte("more"))), nil)
			expect("cutting", unix.Ftruncate(log, 0), unix.EPERM)
			expect("punching", unix.Fallocate(log, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, 1), unix.EPERM)
			expect("ceasing to append", errOf(unix.FcntlInt(uintptr(log), unix.F_SETFL, 0)), unix.EPERM)
		}},
	}
	for _, extra := range []sandbox.Extras{0, sandbox.Supervise, sandbox.SetModes, sandbox.SetUserID, sandbox.SetOwners, sandbox.SetAttributes, sandbox.MakeDevices} {
		all["by path with "+extra.String()] = story{run: func() { callsByPath(extra) }}
	}
	return all
}

// heir is the program that a narrowed process starts.
func heir() {
	expect("reading a", opens("a/f", unix.O_RDONLY), nil)
	expect("reading b", opens("b/f", unix.O_RDONLY), unix.EACCES)
	expect("chmod", unix.Chmod("a/f", 0o700), unix.EPERM)
}

// callsByPath aims at a missing file, so that the kernel's own answer is the same for every user and filesystem.
func callsByPath(extra sandbox.Extras) {
	narrow(sandbox.Narrowing{Pledge: sandbox.PledgeWrite, Extras: extra})
	const path = "missing/f"
	for name, c := range map[string]struct {
		by  sandbox.Extras
		err error
	}{
		"reading an attribute": {sandbox.Supervise, errOf(unix.Lgetxattr(path, "user.x", nil))},
		"chmod":                {sandbox.SetModes | sandbox.SetUserID, unix.Chmod(path, 0o700)},
		"chmod u+s":            {sandbox.SetUserID, unix.Chmod(path, 0o4700)},
		"setting times":        {sandbox.SetModes, unix.UtimesNanoAt(unix.AT_FDCWD, path, nil, 0)},
		"chown":                {sandbox.SetOwners, unix.Chown(path, -1, -1)},
		"setting an attribute": {sandbox.SetAttributes, unix.Lsetxattr(path, "user.x", nil, 0)},
		"making a device":      {sandbox.MakeDevices, unix.Mknod(path, unix.S_IFCHR, 0)},
	} {
		if c.by&extra != 0 {
			expect(name, c.err, unix.ENOENT)
		} else {
			expect(name, c.err, unix.EPERM)
		}
	}
}

func TestNarrow(t *testing.T) {
	kernelABI(t)
	for name, s := range stories() {
		t.Run(name, func(t *testing.T) {
			if s.root {
				needRoot(t)
			}
			if s.chroots && unix.Chroot("/") != nil { // which changes nothing
				t.Skip("needs the right to chroot")
			}
			cmd := job{Do: "story", Story: name}.command(deadline(t))
			cmd.Dir = t.TempDir()
			for _, dir := range []string{"/a", "/b"} {
				check(t, errors.Join(os.Mkdir(cmd.Dir+dir, 0o755), os.WriteFile(cmd.Dir+dir+"/f", []byte("text"), 0o600)))
			}
			out, err := cmd.CombinedOutput()
			ended, _ := errors.AsType[*exec.ExitError](err)
			died := ended != nil && ended.Sys().(syscall.WaitStatus).Signal() == unix.SIGSYS && string(out) == aboutToDie
			if s.dies && !died || !s.dies && err != nil {
				t.Errorf("%v\n%s", err, out)
			}
		})
	}
}

func TestNarrowConfinesEveryThread(t *testing.T) {
	for range 5 {
		n := &sandbox.Narrowing{Root: -1, Pledge: sandbox.PledgeRead, Extras: sandbox.Supervise}
		pid := start(t, job{Narrow: n, Do: "wait", Churn: true}.command(deadline(t)))
		wantOnEveryThread(t, pid, append(capLines(0, "Inh", "Prm", "Eff", "Amb"), "NoNewPrivs: 1", "Seccomp: 2")...)
	}
}

func TestNarrowPassesCapabilitiesOnOnlyUnderSpawn(t *testing.T) {
	needRoot(t)
	const keep = sandbox.CapChown | sandbox.CapKill
	for extras, inherited := range map[sandbox.Extras]sandbox.Caps{sandbox.Spawn: keep, sandbox.Supervise: 0} {
		n := &sandbox.Narrowing{Root: -1, User: &sandbox.User{UID: 4321, GID: 4322}, Keep: keep, Pledge: sandbox.PledgeRead, Extras: extras}
		wantOnEveryThread(t, start(t, job{Narrow: n, Do: "wait", Churn: true}.command(deadline(t))),
			slices.Concat(capLines(keep, "Prm", "Eff"), capLines(inherited, "Inh", "Amb"), []string{"Uid: 4321 4321 4321 4321"})...)
	}
}

func TestBadNarrowingIsRefused(t *testing.T) {
	const p = sandbox.PledgeStdio
	for want, n := range map[string]sandbox.Narrowing{
		"Root must":                     {Pledge: p},
		"Pledge must":                   {Root: -1},
		"cannot be kept":                {Root: -1, Pledge: p, Keep: 1 << unix.CAP_SYS_PTRACE},
		"are unknown":                   {Root: -1, Pledge: p, Extras: 1 << 15},
		"over the limit":                {Root: -1, Pledge: p, Children: slices.Repeat([]int{1}, sandbox.MaxChildren+1)},
		"0 is not the id of a process":  {Root: -1, Pledge: p, Children: []int{0}},
		"-1 is not the id of a process": {Root: -1, Pledge: p, Children: []int{-1}},
	} {
		wantFailure(t, job{Narrow: &n}.command(deadline(t)), want)
	}
	// What a parent may keep, a child may not.
	c := &sandbox.Confinement{Ruleset: -1, Root: -1, Pledge: p, Keep: sandbox.CapSetuid}
	wantFailure(t, job{Confine: c}.command(deadline(t)), "cannot be kept")
}
