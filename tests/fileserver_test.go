package tests

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

// lease takes a write lease on a file, as Samba does, and gives it up once another program asks for the file.
func lease(t *testing.T, path string) (awaitBreak func()) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = f.Close() })
	harness.Await(t, "a lease", func() bool { // a program that another test is starting may hold the file for a moment
		_, err = unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_WRLCK)
		return err != unix.EAGAIN
	})
	if err != nil {
		t.Skipf("needs leases: %v", err)
	}
	return func() {
		harness.Await(t, "the lease to be asked for", func() bool {
			kind, err := unix.FcntlInt(f.Fd(), unix.F_GETLEASE, 0)
			return err != nil || kind != unix.F_WRLCK
		})
		if _, err := unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_UNLCK); err != nil {
			t.Error(err)
		}
	}
}

func TestFileUnderALease(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ leased, line string }{
		{"src/f", "-a S:src/ D:dst/"}, {"src/f", "-a S:src/f D:dst/f"}, {"src/f", "-ac S:src/ D:dst/"},
		{"dst/f", "-a --no-W S:src/ D:dst/"}, {"dst/f", "-a --inplace S:src/ D:dst/"},
	} {
		t.Run(c.leased+" "+c.line, func(t *testing.T) {
			t.Parallel()
			harness.Each(t, ownEnds, func(t *testing.T, p harness.Pairing) {
				w := prepared(harness.NewTree(t), file("src/f", "the new text").with(file("dst/f", "old")))
				awaitBreak := lease(t, w.Path(c.leased))
				run := w.Start(p.Cmd(t, harness.Split(c.line)...))
				awaitBreak()
				if r := run.Wait(); r.Exit != 0 || r.Stderr != "" || w.Read("dst/f") != "the new text" {
					t.Error(r)
				}
			})
		})
	}
}

func TestProgressOnRequest(t *testing.T) {
	t.Parallel()
	harness.Each(t, harness.Pure, func(t *testing.T, p harness.Pairing) {
		w := prepared(harness.NewTree(t), file("src/slow", harness.Random(1, 1<<20)).with(files("dst/")))
		run := w.Start(p.Cmd(t, "-r", "--bwlimit=500", "S:src/", "D:dst/"))
		// Once a file has begun, the signal is caught. It is sent until the file is whole.
		harness.Await(t, "the file to arrive", func() bool {
			begun, err := os.ReadDir(w.Path("dst"))
			if err != nil || len(begun) == 0 {
				return false
			}
			return begun[0].Name() == "slow" || unix.Kill(run.Pid, unix.SIGVTALRM) != nil
		})
		if r := run.Wait(); r.Exit != 0 || !strings.Contains(r.Stdout, "slow\n") || !strings.Contains(r.Stdout, "xfr#") {
			t.Errorf("want the file's name and a line of progress:\n%v", r)
		}
	})
}
