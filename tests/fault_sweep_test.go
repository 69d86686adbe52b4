package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"gorsync/tests/internal/harness"
)

// sweep runs f for each step'th number from first to last, or with -long for all of them.
func sweep(t *testing.T, first, last, step int, pairings []harness.Pairing, f func(*testing.T, harness.Pairing, int)) {
	t.Parallel()
	harness.NeedGorsync(t)
	if *long {
		step = 1
	}
	for n := first; n <= last; n += step {
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			t.Parallel()
			harness.Each(t, pairings, func(t *testing.T, p harness.Pairing) { f(t, p, n) })
		})
	}
}

// checkOrderly wants success, or a message and one of rsync's codes that does not tell of a crash.
func checkOrderly(t *testing.T, r harness.Result) {
	t.Helper()
	if r.Exit != 0 && (r.Stderr == "" || r.Exit == 15 || r.Exit == 16 || r.Exit > 30 && r.Exit != 255) {
		t.Errorf("a disorderly end:\n%v", r)
	}
}

// The whole session of replacing(40) takes about this many bytes from the sender.
const shortSession = 330

func TestFaultCutAnywhere(t *testing.T) {
	sweep(t, 1, shortSession, 23, harness.Pure, func(t *testing.T, p harness.Pairing, offset int) {
		w := prepared(harness.NewTree(t), replacing(40))
		r := w.Run(p.Cmd(t, "-a", "--remove-source-files", harness.FaultyShell(t, p.Direction, harness.Cut, offset), "S:src/", "D:dst/"))
		if checkOrderly(t, r); r.Exit == 0 {
			w.Same("kept/m", "dst/m", harness.Detail{})
		}
		checkIntact(t, w, r, false)
		checkConverges(t, w, p)
	})
}

// Only file data has a checksum. A damaged name cannot be noticed, and a damaged length leaves both ends
// waiting until the link goes, as in rsync.
func TestFaultDamageAnywhere(t *testing.T) {
	sweep(t, 0, shortSession, 17, harness.Pure, func(t *testing.T, p harness.Pairing, offset int) {
		w := prepared(harness.NewTree(t), replacing(40))
		r := w.Run(p.Cmd(t, "-a", harness.FaultyShell(t, p.Direction, harness.Wreck, offset), "S:src/", "D:dst/"))
		if checkOrderly(t, r); r.Exit == 14 {
			t.Errorf("the peer's fault was taken for a child's:\n%v", r)
		}
		checkIntact(t, w, r, true)
		if temps, _ := filepath.Glob(w.Path("dst/.?.*")); len(temps) > 0 {
			t.Errorf("%v stayed behind\n%v", temps, r)
		}
		checkConverges(t, w, p)
	})
}

// Every limit is tried, since what runs out first depends on how many descriptors the test itself inherited.
func TestFaultFewDescriptors(t *testing.T) {
	sweep(t, 4, 40, 1, ownEnds, func(t *testing.T, p harness.Pairing, limit int) {
		w := prepared(harness.NewTree(t), replacing(300_000))
		cmd := p.Cmd(t, "-a", "--remove-source-files", "S:src/", "D:dst/")
		cmd.Args = harness.Limited("n", limit, cmd.Args)
		r := w.Run(cmd)
		if checkOrderly(t, r); r.Exit == 0 {
			w.Same("kept/m", "dst/m", harness.Detail{})
		} else if !strings.Contains(strings.ToLower(r.Stderr), "too many") {
			t.Errorf("it does not name the cause:\n%v", r)
		}
		checkIntact(t, w, r, false)
		checkConverges(t, w, p)
	})
}

func TestFaultSourceChangesInMidFile(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	const size = 12 << 20
	data := harness.Random(1, size+1<<20)
	for name, final := range map[string]int{"grows": len(data), "shrinks": size - 1<<20, "empties": 0} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Each(t, harness.Pure, func(t *testing.T, p harness.Pairing) {
				w := prepared(harness.NewTree(t), file("src/m", data[:size]).with(file("dst/m", "old")))
				// The shell passes on the first bytes of the file, and the rest once it has changed.
				change := fmt.Sprintf("truncate -s %d src/m", final)
				if w.File("tail", data[size:]); final > size {
					change = "cat tail >>src/m"
				}
				link := "{ dd bs=1 count=2000 status=none; " + change + "; exec cat; }"
				if p.Direction == harness.Push {
					w.File("shell", "shift; "+link+` | PATH=$TEST_FAR_DIR:$PATH "$@"`)
				} else {
					w.File("shell", `shift; { PATH=$TEST_FAR_DIR:$PATH "$@"; echo $? >status; } | `+link+"; exit $(cat status)")
				}
				r := w.Run(p.Cmd(t, "-aW", "--remove-source-files", "-e", "sh shell", "S:src/", "D:dst/"))
				checkFailed(t, r, "(code 23)", 23)
				if got := w.Read("dst/m"); !slices.Contains([]string{"old", data[:size], data[:final]}, got) {
					t.Errorf("the source never held the %d bytes of its copy\n%v", len(got), r)
				}
				if w.Read("src/m") != data[:final] {
					t.Errorf("the source was lost\n%v", r)
				}
				w.MustRun(p.Cmd(t, "-a", "S:src/", "D:dst/"))
				w.Same("src", "dst", harness.Detail{})
			})
		})
	}
}

// The file always holds the start of one text, so any copy of it must too.
func TestFaultSourceKeepsChanging(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	data := harness.Random(1, 2<<20)
	for _, args := range []string{"-aI", "-aI --no-W", "-aIz"} {
		t.Run(args, func(t *testing.T) {
			t.Parallel()
			w := prepared(harness.NewTree(t), file("src/m", data).with(file("dst/m", data[:5000])))
			f, err := os.OpenFile(w.Path("src/m"), os.O_WRONLY|os.O_APPEND, 0)
			if err != nil {
				t.Fatal(err)
			}
			defer f.Close()
			for range 5 {
				var changer sync.WaitGroup
				proc := w.Start(harness.All[0].Cmd(t, harness.Split(args+" src/ dst/")...))
				changer.Go(func() {
					for i := range 60 {
						if keep := i * 30_011; f.Truncate(int64(keep)) == nil {
							_, _ = f.WriteString(data[keep:]) // a short write leaves a start of the text too
						}
					}
				})
				r := proc.Wait()
				changer.Wait()
				if got := w.Read("dst/m"); !strings.HasPrefix(data, got) || r.Exit != 0 && r.Exit != 23 {
					t.Fatalf("the source never held the %d bytes of its copy\n%v", len(got), r)
				}
			}
			w.MustRun(harness.All[0].Cmd(t, "-a", "src/", "dst/"))
			w.Same("src", "dst", harness.Detail{})
		})
	}
}
