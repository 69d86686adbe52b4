package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"

	"gorsync/tests/internal/harness"

	"golang.org/x/sys/unix"
)

// within runs a command in the named surroundings. It returns only with an error.
func within(kind string, args []string) error {
	runtime.LockOSThread()
	program, err := exec.LookPath(args[0])
	if err != nil {
		return err
	}
	switch kind {
	case "no-proc":
		err = hideProc()
	case "landlock":
		err = harness.WriteOnlyIn(tree())
	case "seccomp":
		err = harness.FilterCalls(unix.SECCOMP_RET_KILL_PROCESS, harness.OutsideSystemService)
	case "seccomp-strict":
		err = harness.FilterCalls(unix.SECCOMP_RET_KILL_PROCESS, slices.Concat(harness.OutsideSystemService, harness.SandboxCalls))
	case "own-tasks":
		return runCountedApart(program, args)
	default:
		err = errors.New("no such surroundings")
	}
	if err != nil {
		return fmt.Errorf("%s: %w", kind, err)
	}
	return unix.Exec(program, args, os.Environ())
}

// tree returns the directory of the test's tree, in which the harness puts HOME.
func tree() string { return filepath.Dir(os.Getenv("HOME")) }

func hideProc() error {
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return err
	}
	err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "")
	if err != nil {
		return err
	}
	for err == nil { // one /proc may lie over another
		err = unix.Unmount("/proc", unix.MNT_DETACH)
	}
	if errors.Is(err, unix.EINVAL) {
		return nil
	}
	return err
}

// runCountedApart runs a command in a user namespace in which every id means what it does outside.
// The kernel counts a user's tasks by namespace, so cases that run at once do not share a limit.
func runCountedApart(program string, args []string) error {
	all := []syscall.SysProcIDMap{{Size: 1<<31 - 1}}
	process, err := os.StartProcess(program, args, &os.ProcAttr{
		Files: []*os.File{os.Stdin, os.Stdout, os.Stderr},
		Sys:   &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWUSER, UidMappings: all, GidMappings: all, GidMappingsEnableSetgroups: true},
	})
	if err != nil {
		return err
	}
	state, err := process.Wait()
	if err != nil {
		return err
	}
	if !state.Exited() {
		return errors.New(state.String())
	}
	os.Exit(state.ExitCode())
	return nil
}
