package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"gorsync/tests/internal/harness"
)

// replacing has three files to replace, the middle one of the given size.
func replacing(size int) fixture {
	return func(w *tree) {
		w.Files("src", "a z")
		w.File("src/m", harness.Random(1, size))
		for _, name := range []string{"a", "m", "z"} {
			w.File("dst/"+name, "old").Age(day)
			w.Link("kept/"+name, "src/"+name)
		}
	}
}

// checkIntact wants each file of [replacing] old or new, its source gone only
// if it is new, and no other file unless strays are allowed.
func checkIntact(t *testing.T, w *tree, r harness.Result, strays bool) {
	t.Helper()
	names := []string{"a", "m", "z"}
	for _, name := range names {
		got := w.Read("dst/" + name)
		if got == w.Read("kept/"+name) {
			continue
		}
		if got != "old" {
			t.Errorf("%s is neither the old file nor the new one\n%v", name, r)
		}
		if _, err := os.Stat(w.Path("src/" + name)); err != nil {
			t.Errorf("%s did not arrive, yet: %v\n%v", name, err, r)
		}
	}
	entries, err := os.ReadDir(w.Path("dst"))
	if err != nil {
		t.Fatal(err)
	}
	for _, e := range entries {
		if !strays && !slices.Contains(names, e.Name()) {
			t.Errorf("%s was left behind\n%v", e.Name(), r)
		}
	}
}

func checkFailed(t *testing.T, r harness.Result, cause string, codes ...int) {
	t.Helper()
	if !slices.Contains(codes, r.Exit) || !strings.Contains(r.Stderr, cause) {
		t.Errorf("want an exit code among %v and the cause %q:\n%v", codes, cause, r)
	}
}

func checkConverges(t *testing.T, w *tree, p harness.Pairing) {
	t.Helper()
	w.MustRun(p.Cmd(t, "-a", "-@-1", "--delete", "S:kept/", "D:dst/"))
	w.Same("kept", "dst", harness.Detail{})
}

func TestFaultCutConnection(t *testing.T) {
	t.Parallel()
	for _, offset := range []int{0, 2, 30, 90, 200, 40_000, 299_000} {
		t.Run(fmt.Sprint("at-", offset), func(t *testing.T) {
			t.Parallel()
			harness.Each(t, harness.Remote, func(t *testing.T, p harness.Pairing) {
				w := prepared(harness.NewTree(t), replacing(300_000))
				r := w.Run(p.Cmd(t, "-a", "--remove-source-files", harness.FaultyShell(t, p.Direction, harness.Cut, offset), "S:src/", "D:dst/"))
				checkFailed(t, r, "error", 10, 12, 255)
				checkIntact(t, w, r, false)
				checkConverges(t, w, p)
			})
		})
	}
}

func TestFaultCutKeepsPartial(t *testing.T) {
	t.Parallel()
	for option, partial := range map[string]string{"--partial": "dst/m", "--partial-dir=.p": "dst/.p/m"} {
		t.Run(option[2:], func(t *testing.T) {
			t.Parallel()
			harness.Each(t, harness.Remote, func(t *testing.T, p harness.Pairing) {
				w := prepared(harness.NewTree(t), replacing(3<<20))
				r := w.Run(p.Cmd(t, "-a", option, harness.FaultyShell(t, p.Direction, harness.Cut, 2<<20), "S:src/", "D:dst/"))
				checkFailed(t, r, "error", 10, 12, 255)
				if got := w.Read(partial); len(got) < 1<<20 || !strings.HasPrefix(w.Read("src/m"), got) {
					t.Fatalf("%s holds %d bytes; want the start of the new file\n%v", partial, len(got), r)
				}
				mirror(t, w, p.Cmd(t, "-a", "-@-1", "--stats", option, "S:src/", "D:dst/"))
			})
		})
	}
}

func TestFaultFullDisk(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t)
	harness.Each(t, harness.All, func(t *testing.T, p harness.Pairing) {
		w := harness.NewTree(t)
		w.Mount("dst", 256<<10)
		prepared(w, replacing(2<<20))
		r := w.Run(p.Cmd(t, "-a", "--remove-source-files", "S:src/", "D:dst/"))
		checkFailed(t, r, "No space left on device", writeFailureCodes(p)...)
		checkIntact(t, w, r, false)
	})
}

// writeFailureCodes allows for a stock client that sees the stream end first.
func writeFailureCodes(p harness.Pairing) []int {
	if p.TestedClient && p.Direction != harness.Push && !harness.StandIn() {
		return []int{11}
	}
	return []int{10, 11, 12}
}

func TestFaultFileSizeLimit(t *testing.T) {
	t.Parallel()
	harness.Each(t, harness.All, func(t *testing.T, p harness.Pairing) {
		w := prepared(harness.NewTree(t), replacing(2<<20))
		cmd := p.Cmd(t, "-a", "--remove-source-files", "S:src/", "D:dst/")
		cmd.Args = harness.Limited("f", 200, cmd.Args)
		r := w.Run(cmd)
		checkFailed(t, r, "File too large", writeFailureCodes(p)...)
		checkIntact(t, w, r, false)
		checkConverges(t, w, p)
	})
}

// A second core reads ahead in such a run, and must stop when the write fails.
func TestFaultInALongRunOfMatches(t *testing.T) {
	t.Parallel()
	harness.Each(t, harness.All, func(t *testing.T, p harness.Pairing) {
		w, old := harness.NewTree(t), harness.Random(1, 9<<20+77)
		w.File("src/m", "new"+old)
		w.File("dst/m", old).Age(day)
		cmd := p.Cmd(t, "-a", "--no-W", "--stats", "S:src/", "D:dst/")
		limited := cmd
		limited.Args = harness.Limited("f", 3000, cmd.Args)
		r := w.Run(limited)
		checkFailed(t, r, "File too large", 10, 11, 12)
		if left, _ := filepath.Glob(w.Path("dst/.m.*")); w.Read("dst/m") != old || len(left) > 0 {
			t.Errorf("the old file has changed, or %q is left\n%v", left, r)
		}
		if r = w.MustRun(cmd); w.Read("dst/m") != "new"+old || !strings.Contains(r.Stdout, "Literal data: 3 bytes") {
			t.Errorf("want the new file, from one pass over the old\n%v", r)
		}
	})
}

// startSlowly returns once a long transfer is in the middle of a file.
func startSlowly(t *testing.T, p harness.Pairing) (*tree, *harness.Process) {
	w := prepared(harness.NewTree(t), replacing(16<<20))
	proc := w.Start(p.Cmd(t, "-aW", "--bwlimit=1m", "--remove-source-files", "S:src/", "D:dst/"))
	harness.Await(t, "a temporary file with data", func() bool {
		temps, _ := filepath.Glob(w.Path("dst/.m.*"))
		return slices.ContainsFunc(temps, func(name string) bool {
			info, err := os.Stat(name)
			return err == nil && info.Size() > 0
		})
	})
	return w, proc
}

func TestFaultSignal(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name   string
		signal syscall.Signal
		target int // 1 for the client, -1 for its group as a terminal does
	}{{"interrupt-group", syscall.SIGINT, -1}, {"interrupt", syscall.SIGINT, 1}, {"terminate", syscall.SIGTERM, 1}} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			harness.Each(t, harness.All, func(t *testing.T, p harness.Pairing) {
				w, proc := startSlowly(t, p)
				if err := syscall.Kill(c.target*proc.Pid, c.signal); err != nil {
					t.Fatal(err)
				}
				r := proc.Wait()
				checkFailed(t, r, "received SIG", 20)
				checkIntact(t, w, r, false)
				checkConverges(t, w, p)
			})
		})
	}
}

// SIGKILL gives a process no chance to remove its temporary file, so one may stay.
func TestFaultKill(t *testing.T) {
	t.Parallel()
	harness.Each(t, ownEnds, func(t *testing.T, p harness.Pairing) {
		for victim, count := 0, 1; victim < count; victim++ {
			w, proc := startSlowly(t, p)
			family := proc.Family()
			count = len(family)
			// The last may be a helper that has just ended.
			if victim >= count || syscall.Kill(family[victim], syscall.SIGKILL) != nil {
				break
			}
			r := proc.Wait()
			if r.Exit == 0 || r.Exit != 128+9 && r.Stderr == "" {
				t.Errorf("process %d of %d was killed, and no failure was reported:\n%v", victim+1, count, r)
			}
			checkIntact(t, w, r, true)
			checkConverges(t, w, p)
			w.Discard()
		}
	})
}

func TestFaultClosedStdout(t *testing.T) {
	t.Parallel()
	harness.Each(t, harness.All, func(t *testing.T, p harness.Pairing) {
		w := prepared(harness.NewTree(t), replacing(300_000))
		reader, writer, err := os.Pipe()
		if err != nil {
			t.Fatal(err)
		}
		defer writer.Close()
		// Another test's fork may hold the reading end for a moment.
		reader.Close()
		harness.Await(t, "the pipe to break", func() bool { _, err := writer.WriteString("x"); return err != nil })
		cmd := p.Cmd(t, "-av", "S:src/", "D:dst/")
		cmd.Stdout = writer
		r := w.Run(cmd)
		// rsync overlooks a short output that is lost, and finishes the copy.
		if r.Exit == 0 {
			w.Same("src", "dst", harness.Detail{Seconds: true})
		} else {
			checkFailed(t, r, "(code 13)", 13)
		}
		checkIntact(t, w, r, false)
		checkConverges(t, w, p)
	})
}

func TestFaultUnreadable(t *testing.T) {
	t.Parallel()
	harness.Each(t, harness.All, func(t *testing.T, p harness.Pairing) {
		w := prepared(harness.NewUserTree(t), replacing(1000))
		w.At("src/m").Mode(0)
		r := w.Run(p.Cmd(t, "-a", "--remove-source-files", "S:src/", "D:dst/"))
		w.At("src/m").Mode(0o644)
		checkFailed(t, r, "Permission denied", 23)
		checkIntact(t, w, r, false)
		if w.Read("dst/z") != w.Read("kept/z") {
			t.Errorf("the file after the unreadable one did not arrive:\n%v", r)
		}

		w.Files(".", "src/dir/precious dst/dir/precious")
		w.At("src/dir").Mode(0o300)
		r = w.Run(p.Cmd(t, "-r", "--delete", "S:src/", "D:dst/"))
		checkFailed(t, r, "Permission denied", 23)
		if _, err := os.Stat(w.Path("dst/dir/precious")); err != nil {
			t.Errorf("an unreadable directory did not stop deletion: %v\n%v", err, r)
		}
	})
}

func TestFaultSilentPeer(t *testing.T) {
	t.Parallel()
	harness.Each(t, harness.Pure, func(t *testing.T, p harness.Pairing) {
		w := prepared(harness.NewTree(t), replacing(1000))
		cmd := p.Cmd(t, "-a", "--timeout=1", "--rsync-path=cat 3>&1 >/dev/null #", "S:src/", "D:dst/")
		cmd.Timeout = 30 * time.Second
		r := w.Run(cmd)
		checkFailed(t, r, "timeout", 30)
		checkIntact(t, w, r, false)
	})
}

func TestFaultVanishedFile(t *testing.T) {
	t.Parallel()
	harness.Each(t, harness.All, func(t *testing.T, p harness.Pairing) {
		// More files wait behind the slow one than any sender opens ahead.
		w := prepared(harness.NewTree(t), replacing(3<<20).with(func(w *tree) {
			for i := range 300 {
				w.File(fmt.Sprint("src/n", i), "")
			}
		}))
		proc := w.Start(p.Cmd(t, "-aW", "--bwlimit=1m", "S:src/", "D:dst/"))
		harness.Await(t, "a temporary file", func() bool {
			temps, _ := filepath.Glob(w.Path("dst/.m.*"))
			return len(temps) > 0
		})
		w.Remove("src/z")
		r := proc.Wait()
		// A sender that had already read the file may deliver it.
		if w.Read("dst/z") == "old" {
			checkFailed(t, r, "file has vanished", 24)
		} else if r.Exit != 0 || w.Read("dst/z") != w.Read("kept/z") {
			t.Errorf("z is neither the old file nor the new one:\n%v", r)
		}
	})
}

// A client that has heard the exit code ends ssh, so the reason must be on its way by then.
func TestFaultReasonComesBeforeExitCode(t *testing.T) {
	t.Parallel()
	w := prepared(harness.NewTree(t), files("src/f"))
	shell := `sh -c 'shift; "$@" 2>>said | tee -a said' sh`
	r := w.Run(harness.Cmd{Args: []string{harness.Stock(t).Path, "-a", "-e", shell, "--rsync-path=" + harness.Tested().Path, "src/", "host:no/such/dst/"}})
	const exitFrame = "\x04\x00\x00\x5d\x0b\x00\x00\x00"
	if before, _, found := strings.Cut(w.Read("said"), exitFrame); !found || !strings.Contains(before, "no/such/dst") || r.Exit != 11 {
		t.Errorf("the server said %q\n%v", w.Read("said"), r)
	}
}
