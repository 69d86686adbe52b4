package sandbox_test

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/sandbox"
)

// pressure makes the runtime start and end threads, collect, preempt, poll and take signals.
func pressure() error {
	stop := churnThreads()
	defer stop()
	debug.SetGCPercent(5)
	var wg sync.WaitGroup
	for range 48 {
		wg.Go(func() {
			runtime.LockOSThread()
			var keep [8][]byte
			for i := range 24 {
				keep[i%len(keep)] = make([]byte, 128<<10)
				_, _ = rand.Read(keep[i%len(keep)][:64])
				time.Sleep(time.Microsecond)
			}
		})
	}
	wg.Wait()
	debug.FreeOSMemory()
	runtime.SetDefaultGOMAXPROCS() // reads the cgroup's files again
	_ = time.Now().String()        // looks for the time zone
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, unix.SIGUSR1)
	if err := unix.Kill(os.Getpid(), unix.SIGUSR1); err != nil {
		return err
	}
	<-signals

	if err := unix.SetNonblock(3, true); err != nil {
		return err
	}
	pipe := os.NewFile(3, "pipe")
	if err := pipe.SetReadDeadline(time.Now().Add(time.Millisecond)); err != nil {
		return err
	}
	if _, err := pipe.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		return fmt.Errorf("polling: %w", err)
	}
	return nil
}

func TestRuntimeUnderPressure(t *testing.T) {
	for _, p := range []sandbox.Pledge{sandbox.PledgeStdio, sandbox.PledgeWrite} {
		var pipe [2]int
		check(t, unix.Pipe2(pipe[:], unix.O_CLOEXEC))
		own(t, pipe[1])
		c := &sandbox.Confinement{Ruleset: 4, Root: -1, Pledge: p}
		rules := ruleset(t, kernelABI(t), openPath(t, t.TempDir()), 0)
		run(t, job{Confine: c, Do: "pressure", Churn: true}.command(deadline(t), own(t, pipe[0]), rules))
	}
}

func errOf[T any](_ T, err error) error { return err }

// work makes the calls that pledge p is for, in a directory that holds "old".
func work(dir int, p sandbox.Pledge) error {
	old, err := unix.Openat(dir, "old", unix.O_RDONLY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	list, err := unix.Openat(dir, ".", unix.O_DIRECTORY, 0)
	buf := make([]byte, 4096)
	errs := []error{
		err,
		errOf(unix.Getdents(list, buf)),
		errOf(unix.Pread(old, buf, 0)),
		errOf(unix.Flistxattr(old, buf)),
		unix.Fstatat(dir, "old", new(unix.Stat_t), unix.AT_SYMLINK_NOFOLLOW),
		unix.Fstatfs(old, new(unix.Statfs_t)),
		unix.Faccessat(dir, "old", unix.R_OK, 0),
		unix.Fadvise(old, 0, 0, unix.FADV_SEQUENTIAL),
		unix.Getrlimit(unix.RLIMIT_NOFILE, new(unix.Rlimit)),
	}
	if p == sandbox.PledgeWrite || p == sandbox.PledgeCreate {
		fd, err := unix.Openat(dir, "new", unix.O_RDWR|unix.O_CREAT|unix.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		_, _, timesErr := unix.Syscall6(unix.SYS_UTIMENSAT, uintptr(fd), 0, 0, 0, 0, 0)
		if timesErr != 0 {
			errs = append(errs, timesErr)
		}
		errs = append(errs,
			errOf(unix.Pwrite(fd, buf, 0)),
			errOf(unix.CopyFileRange(old, nil, fd, nil, 1, 0)),
			errOf(unix.Sendfile(fd, old, nil, 1)),
			unix.Ftruncate(fd, 2), unix.Fsync(fd), unix.Fchmod(fd, 0o640), unix.Fchown(fd, unix.Geteuid(), -1),
			unix.Mkdirat(dir, "sub", 0o700),
			unix.Symlinkat("old", dir, "symlink"),
			errOf(unix.Readlinkat(dir, "symlink", buf)),
			unix.Mknodat(dir, "fifo", unix.S_IFIFO|0o600, 0),
			unix.Mknodat(dir, "socket", unix.S_IFSOCK|0o600, 0),
			unix.Linkat(dir, "new", dir, "link", 0),
		)
	}
	if p == sandbox.PledgeWrite {
		errs = append(errs,
			errOf(unix.Openat(dir, "old", unix.O_WRONLY|unix.O_TRUNC, 0)),
			unix.Renameat2(dir, "new", dir, "moved", unix.RENAME_NOREPLACE),
			unix.Unlinkat(dir, "sub", unix.AT_REMOVEDIR),
		)
	}
	if p == sandbox.PledgeWrite || p == sandbox.PledgeReadRemove {
		errs = append(errs, unix.Unlinkat(dir, "old", 0))
	}
	for i, err := range errs {
		if err != nil {
			return fmt.Errorf("call %d: %w", i, err)
		}
	}
	return nil
}

func TestWorkSucceedsInTheGrant(t *testing.T) {
	const read = sandbox.ReadFile | sandbox.ReadDir
	rights := map[sandbox.Pledge]sandbox.Rights{
		sandbox.PledgeRead:       read,
		sandbox.PledgeReadRemove: read | sandbox.Remove,
		sandbox.PledgeWrite:      everyRight,
		sandbox.PledgeCreate:     everyRight &^ (sandbox.Remove | sandbox.Reparent),
	}
	prepare := func(t *testing.T) *os.File {
		dir := t.TempDir()
		check(t, os.WriteFile(dir+"/old", []byte("old"), 0o600))
		return openPath(t, dir)
	}
	for p, r := range rights {
		j := job{Confine: &sandbox.Confinement{Ruleset: 4, Root: -1, Pledge: p}, Do: "work"}
		j.Target.Grant = 3
		for abi := 1; abi <= kernelABI(t); abi++ {
			t.Run(fmt.Sprint(p, " at ABI ", abi), func(t *testing.T) {
				dir := prepare(t)
				run(t, j.command(deadline(t), dir, ruleset(t, abi, dir, r)))
			})
		}
		t.Run(p.String()+" in a detached mount", func(t *testing.T) {
			dir := prepare(t)
			j.Confine.Root = 3
			run(t, j.command(deadline(t), detach(t, dir, r == read), ruleset(t, kernelABI(t), dir, r)))
		})
	}

	// Each right that the work uses is needed, so none is granted along with another.
	for right := sandbox.ReadFile; right < sandbox.Reparent; right <<= 1 {
		if right == sandbox.Truncate && kernelABI(t) < 3 {
			continue
		}
		j := job{Confine: &sandbox.Confinement{Ruleset: 4, Root: -1, Pledge: sandbox.PledgeWrite}, Do: "work"}
		j.Target.Grant = 3
		dir := prepare(t)
		wantFailure(t, j.command(deadline(t), dir, ruleset(t, kernelABI(t), dir, everyRight&^right)), "permission denied")
	}
}
