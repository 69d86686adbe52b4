package tests

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

// commonTree needs no more than the oldest protocol and the commonest options.
var commonTree fixture = func(w *tree) {
	large := harness.Text(7, 300_000) + harness.Random(7, 300_000)
	w.Files("src", "new same sub/deep/new empty/")
	w.File("src/nothing", "").Mode(0o600)
	w.File("src/large", large[:100_000]+harness.Random(8, 70_000)+large[100_000:])
	w.Symlink("src/link", "same")
	w.Files("dst", "same gone sub/gone/too")
	w.File("dst/large", large).Age(day)
}

// updateTwice wants dst equal to src after each of two runs, of which the second has nothing to do.
func updateTwice(t testing.TB, w *tree, p harness.Pairing, words ...string) {
	t.Helper()
	for range 2 {
		w.MustRun(p.Cmd(t, append([]string{"-a", "--delete"}, words...)...))
		w.Same("src", "dst", harness.Detail{Seconds: true})
	}
}

// servedPairings have the program under test as the server, and another as its client.
var servedPairings = slices.DeleteFunc(slices.Clone(harness.Mixed), func(p harness.Pairing) bool { return p.TestedClient })

func TestInteropPlainShell(t *testing.T) {
	t.Parallel()
	harness.Interop(t, harness.Mixed[1:], func(t testing.TB, p harness.Pairing) {
		updateTwice(t, prepared(harness.NewTree(t), commonTree), p, "S:src/", "D:dst/")
	})
}

func TestInteropPlainSSHD(t *testing.T) {
	t.Parallel()
	harness.Interop(t, harness.Mixed[1:], func(t testing.TB, p harness.Pairing) {
		w := prepared(harness.NewTree(t), commonTree)
		shell := harness.StartSSHD(t, p.Cmd(t).Far).Authorize("")
		updateTwice(t, w, p, "-e", strings.Join(shell, " "), "S:"+w.Path("src")+"/", "D:"+w.Path("dst"))
	})
}

func TestInteropForcedCommand(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	harness.Interop(t, servedPairings, func(t testing.TB, p harness.Pairing) {
		w, far := prepared(harness.NewTree(t), commonTree), p.Cmd(t).Far
		command := forcedLine(w, far.Path, "--restrict=$W")
		if far != harness.Tested() {
			command = "cd " + w.Root + " && $SSH_ORIGINAL_COMMAND"
		}
		shell := harness.StartSSHD(t, far).Authorize(`command="` + command + `",restrict`)
		updateTwice(t, w, p, "-e", strings.Join(shell, " "), "S:src/", "D:dst/")
	})
}

func TestInteropDaemon(t *testing.T) {
	t.Parallel()
	harness.Interop(t, servedPairings, func(tb testing.TB, p harness.Pairing) {
		w, home := prepared(harness.NewTree(tb), commonTree), harness.NewTree(t)
		config := "use chroot = no | munge symlinks = no | [m] | read only = no | path = " + w.Root
		if harness.IsRoot() {
			config = "uid = 0 | gid = 0 | " + config
		}
		writeDaemonConfig(home, config)
		d := startDaemon(t, home, p.Cmd(tb).Far)
		defer d.stop()
		defer d.settle()
		if p.Direction == harness.Push {
			updateTwice(tb, w, p, "src/", d.url()+"/m/dst/")
		} else {
			updateTwice(tb, w, p, d.url()+"/m/src/", "dst/")
		}
	})
}

// TestInteropCases runs the differential cases with the peer. Wherever stock rsync and the peer
// give the exit codes and trees that rsync gives alone, gorsync and the peer must too.
func TestInteropCases(t *testing.T) {
	t.Parallel()
	if !harness.HasPeer() {
		t.Skip("needs " + harness.PeerVariable)
	}
	for _, c := range allCases() {
		if c.clean != nil {
			continue
		}
		c.askLess()
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			newTree := c.who.trees(t)
			harness.Each(t, harness.WithPeer(c.pairings()), func(t *testing.T, p harness.Pairing) {
				want := c.play(t, newTree, p.Reference())
				check := func(t testing.TB, p harness.Pairing) {
					for i, got := range c.play(t, newTree, p) {
						if diff := harness.Diff(want[i].tree, got.tree); diff != "" || !slices.Contains(c.steps[i].exits, got.result.Exit) {
							t.Fatalf("run %d: want an exit code in %v, and rsync's tree (-)\n%v\n%s", i+1, c.steps[i].exits, got.result, diff)
						}
					}
				}
				harness.NeedControl(t, func(t testing.TB) { check(t, p.Control()) })
				check(t, p)
			})
		})
	}
}

var shortOptions = regexp.MustCompile(`^-[a-zA-Z]+$`)

// askLess spares a peer what many lack: fractions of a second, and -i, whose output is not compared.
func (c *diffCase) askLess() {
	c.detail.Seconds = true
	for i, s := range c.steps {
		c.steps[i].args = nil
		for _, arg := range s.args {
			if shortOptions.MatchString(arg) {
				if arg = strings.ReplaceAll(arg, "i", ""); arg == "-" {
					continue
				}
			}
			c.steps[i].args = append(c.steps[i].args, arg)
		}
	}
}
