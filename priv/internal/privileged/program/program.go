// Package program starts other programs the way that the C library's execvp does, which is how rsync starts them.
package program

import (
	"cmp"
	"errors"
	"os"
	"os/exec"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/sys"
)

// defaultPath is searched where PATH is not set.
const defaultPath = "/bin:/usr/bin"

// Start starts a command with like's arguments, environment and standard files. The program is like.Path,
// or else the first argument. One without a slash is sought in PATH, past any file that cannot be run.
func Start(like *exec.Cmd) (*exec.Cmd, error) {
	name := cmp.Or(like.Path, like.Args[0])
	if strings.Contains(name, "/") {
		return startFile(like, name)
	} else if name == "" {
		return nil, unix.ENOENT
	}
	list, set := os.LookupEnv("PATH")
	if !set {
		list = defaultPath
	}
	failure := unix.ENOENT
	for dir := range strings.SplitSeq(list, ":") {
		path := cmp.Or(dir, ".") + "/" + name
		err := sys.Fstatat(unix.AT_FDCWD, path, new(unix.Stat_t), 0) // which is far cheaper than a start that fails
		if err == nil {
			var cmd *exec.Cmd
			if cmd, err = startFile(like, path); err == nil {
				return cmd, nil
			}
		}
		switch errno, _ := errors.AsType[unix.Errno](err); errno {
		case unix.EACCES:
			failure = errno
		case unix.ENOENT, unix.ENOTDIR, unix.ENAMETOOLONG, unix.ESTALE, unix.ENODEV, unix.ETIMEDOUT:
		default:
			return nil, err
		}
	}
	return nil, failure
}

// startFile takes a file that the kernel cannot run for a shell script.
func startFile(like *exec.Cmd, path string) (*exec.Cmd, error) {
	start := func(path string, args []string) (*exec.Cmd, error) {
		cmd := &exec.Cmd{Path: path, Args: args, Env: like.Env, Stdin: like.Stdin, Stdout: like.Stdout, Stderr: like.Stderr}
		return cmd, cmd.Start()
	}
	cmd, err := start(path, like.Args)
	if errors.Is(err, unix.ENOEXEC) {
		const shell = "/bin/sh"
		return start(shell, slices.Concat([]string{shell, path}, like.Args[1:]))
	}
	return cmd, err
}
