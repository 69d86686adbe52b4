package harness

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

// tests/systems sets these, to run the tests on another filesystem or in other surroundings.
var (
	scratch    = flag.String("scratch", "", "make the trees in this directory, and skip the tests that its filesystem cannot hold")
	noSymlinks = flag.Bool("no-symlinks", false, "take the filesystem of -scratch for one without symlinks")
	within     = flag.String("within", "", "a command line that leads every command of a tree, such as 'prlimit --nofile=64'")
)

// Surrounded reports whether commands run within other surroundings than the tests do.
func Surrounded() bool { return *within != "" }

// Outside takes the tree's commands out of those surroundings.
func (w *Tree) Outside() *Tree {
	w.outside = true
	return w
}

// command prepares args to run within the surroundings of -within, as the tree's owner.
func (w *Tree) command(args []string) *exec.Cmd {
	var attr syscall.SysProcAttr
	var lead []string
	if !w.outside {
		lead = Split(*within)
	}
	switch {
	case w.dropRoot && lead == nil:
		attr.Credential = &syscall.Credential{Uid: OrdinaryID, Gid: OrdinaryID, Groups: []uint32{OrdinaryID + 1}}
	case w.dropRoot: // the surroundings may need root to set up
		args = slices.Concat(Split(fmt.Sprintf("setpriv --reuid=%d --regid=%[1]d --groups=%d", OrdinaryID, OrdinaryID+1)), args)
	}
	args = slices.Concat(lead, args)
	cmd := exec.Command(args[0], args[1:]...)
	cmd.SysProcAttr = &attr
	return cmd
}

// lacks reports whether err is how the filesystem of -scratch refuses what it cannot hold.
func lacks(err error) bool {
	// exfat-fuse gives EIO for a special file, and ENOENT for a character that it forbids. 9p gives ENODATA for some attributes.
	refusals := []unix.Errno{unix.EPERM, unix.ENOSYS, unix.EOPNOTSUPP, unix.EINVAL, unix.EILSEQ, unix.ENAMETOOLONG, unix.EIO, unix.ENOENT, unix.ENODATA}
	var errno unix.Errno
	return *scratch != "" && errors.As(err, &errno) && slices.Contains(refusals, errno)
}

// need is check for a step of a fixture that only a filesystem with the feature can take.
func (w *Tree) need(feature string, err error) {
	w.t.Helper()
	if lacks(err) {
		w.t.Skip("the filesystem cannot hold " + feature)
	}
	w.check(err)
}

func makeSymlink(target, path string) error {
	if *noSymlinks {
		return unix.EOPNOTSUPP
	}
	return os.Symlink(target, path)
}
