package tests

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/probe"
	"gorsync/tests/internal/harness"
)

// asRootAndUser runs f in a tree of root's, and in one of an ordinary user's.
func asRootAndUser(t *testing.T, f func(t *testing.T, newTree func(testing.TB) *tree, root bool)) {
	harness.NeedGorsync(t)
	t.Run("root", func(t *testing.T) {
		t.Parallel()
		harness.NeedRoot(t)
		f(t, harness.NewTree, true)
	})
	t.Run("user", func(t *testing.T) {
		t.Parallel()
		f(t, harness.NewUserTree, false)
	})
}

// A checkTable holds the cells of --sandbox-check, by row and column.
type checkTable map[string]map[string]string

func sandboxCheck(t *testing.T, w *tree, args ...string) (harness.Result, checkTable) {
	t.Helper()
	harness.NeedLayers(t, "landlock", "seccomp")
	w.Dir("tmp")
	r := w.Run(harness.Cmd{Args: append(args, "--sandbox-check"), Env: []string{"TMPDIR=" + w.Path("tmp")}, Timeout: 5 * time.Minute})
	if left, err := os.ReadDir(w.Path("tmp")); err != nil || len(left) > 0 {
		t.Errorf("the check left %v behind: %v", left, err)
	}
	return r, tableOf(t, r, "Attempt")
}

func tableOf(t *testing.T, r harness.Result, title string) checkTable {
	t.Helper()
	_, text, _ := strings.Cut(r.Stdout, "\n"+title)
	text, _, _ = strings.Cut(text, "\n\n")
	head, text, _ := strings.Cut(text, "\n")
	columns, table := strings.Fields(head), checkTable{}
	for line := range strings.Lines(text) {
		words := strings.Fields(strings.ReplaceAll(line, "its job", "job"))
		name := strings.Join(words[:len(words)-len(columns)], " ")
		table[name] = map[string]string{}
		for i, cell := range words[len(words)-len(columns):] {
			table[name][columns[i]] = cell
		}
	}
	if len(table) == 0 {
		t.Fatalf("no table:\n%v", r)
	}
	return table
}

func (c checkTable) row(a probe.Attempt) map[string]string { return c[a.What] }

var checkedModes = []string{"protocol", "send", "move", "receive", "dry-run", "add-only"}

func TestSandboxStopsEveryAttempt(t *testing.T) {
	t.Parallel()
	asRootAndUser(t, func(t *testing.T, newTree func(testing.TB) *tree, root bool) {
		for name, build := range map[string]func(testing.TB) harness.Program{
			"static": func(testing.TB) harness.Program { return harness.Tested() }, "cgo": harness.Cgo,
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				r, table := sandboxCheck(t, newTree(t), build(t).Path)
				if r.Exit != 0 {
					t.Fatal(r)
				}
				whole := strings.Contains(r.Stdout, "empty root    on") && strings.Contains(r.Stdout, "mounts        on")
				if !root && !strings.Contains(r.Stdout, "needs root") {
					t.Errorf("it does not say what a user lacks:\n%v", r)
				}
				for _, a := range probe.Attempts() {
					row := table.row(a)
					if !a.Unreliable && row["control"] != "works" {
						t.Errorf("%s does not work even without a sandbox", a.Name())
					}
					for _, mode := range checkedModes {
						switch cell := row[mode]; {
						case cell == "stopped":
						case cell == "-" && (a.Unreliable || mode == "protocol" && row["send"] != "-"):
						case cell == "job" && mode != "protocol" && mode != "send" && mode != "dry-run" && !strings.Contains(a.Name(), "outside"):
						case cell == "open" && !whole && (a.Layer == probe.Chroot || a.Layer == probe.Mounts):
						default:
							t.Errorf("%s, in the %s child: %q", a.Name(), mode, cell)
						}
					}
				}
				checkMonitors(t, tableOf(t, r, "In the monitor"), whole, strings.Contains(r.Stdout, "ABI 1;"))
			})
		}
	})
}

// checkMonitors holds the monitor's table to what SECURITY.md says. Whole means that root's layers are on.
func checkMonitors(t *testing.T, table checkTable, whole, firstABI bool) {
	const serving, admitting = "send move receive dry-run add-only", "admit-ro admit-rw"
	unchanging := "admit-ro send move dry-run"
	if whole {
		unchanging += " receive add-only"
	}
	landlocked := serving + " " + admitting
	if firstABI {
		landlocked = "admit-ro send move dry-run" // a monitor that writes cannot use that version
	}
	for rows, modes := range map[string]string{
		"read a file outside|list a folder outside|write a file outside|create a file outside|link a file outside": landlocked,
		"remove a file outside|execute a file":                                   landlocked,
		"truncate outside|make a socket: Unix|make a socket pair":                serving + " " + admitting,
		"fork|execute a file|make a socket: TCP|signal another process":          serving,
		"chmod outside|chown outside|set times outside|set an attribute outside": unchanging,
	} {
		for row := range strings.SplitSeq(rows, "|") {
			for mode := range strings.FieldsSeq(modes) {
				if cell := table[row][mode]; cell != "stopped" {
					t.Errorf("%s, in the %s monitor: %q", row, mode, cell)
				}
			}
		}
	}
}

func TestSandboxCheckOpensWithItsVerdict(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	harness.NeedLayers(t, "landlock", "seccomp")
	r := harness.NewUserTree(t).Run(harness.Cmd{Args: []string{harness.Tested().Path, "-q", "--sandbox-check"}, Timeout: 5 * time.Minute})
	if r.Exit != 0 || !strings.HasPrefix(r.Stdout, "Layers\n") || !strings.HasSuffix(r.Stdout, "\n\nThe sandbox holds: no attempt escaped.\n") {
		t.Error(r)
	}
}

// With one layer off, the others stay, and what only that layer stops gets through.
func TestSandboxCheckFailsWithALayerOff(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	for layer, c := range map[string]struct{ escape, stay []string }{
		"landlock": {[]string{"read a file outside", "write a file outside", "remove a file outside"}, []string{"make a socket: TCP", "chmod outside"}},
		"seccomp":  {[]string{"make a socket: TCP", "fork", "chmod outside", "set times outside"}, []string{"read a file outside", "write a file outside"}},
	} {
		t.Run(layer, func(t *testing.T) {
			if t.Parallel(); layer == "seccomp" && harness.Racing() {
				t.Skip("each escape takes a new child, and the race detector sleeps a second as each ends")
			}
			r, table := sandboxCheck(t, harness.NewUserTree(t), harness.Tested().Path, "--sandbox-without="+layer)
			checkFailed(t, r, "attempts escaped", 4)
			monitor := tableOf(t, r, "In the monitor")
			for want, names := range map[string][]string{"ESCAPED": c.escape, "stopped": c.stay} {
				for _, name := range names {
					if got := monitor[name]["move"]; got != want && (layer != "landlock" || name != "write a file outside") {
						t.Errorf("%s, in the monitor: %s, want %s", name, got, want)
					}
					if got := table[name]["receive"]; got != want {
						t.Errorf("%s: %s, want %s", name, got, want)
					}
				}
			}
		})
	}
}

func TestSandboxCheckAtTheFirstABI(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	r, _ := sandboxCheck(t, harness.NewUserTree(t), "env", "GORSYNC_LANDLOCK_ABI=1", harness.Tested().Path)
	if r.Exit != 0 || !strings.Contains(r.Stdout, "ABI 1") {
		t.Error(r)
	}
}

func TestSandboxIsNotForAPeerToCheck(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	w := prepared(harness.NewTree(t), fresh)
	for _, option := range []string{"--sandbox-check", "--sandbox-explain"} {
		for _, args := range []string{"-a -M", "-as -M"} {
			r := w.Run(harness.Pure[0].Cmd(t, harness.Split(args+option+" S:src/ D:dst/")...))
			if r.Exit == 0 || !strings.Contains(r.Stderr, option) || strings.Contains(r.Stdout+r.Stderr, "Layers") {
				t.Error(r)
			}
		}
	}
}

func TestSandboxWithoutSeccomp(t *testing.T) {
	harness.NeedLayers(t, "landlock")
	t.Parallel()
	harness.NeedGorsync(t)
	w := prepared(harness.NewTree(t), mixedTree)
	before := w.Snapshot(".", harness.Detail{})
	cmd := harness.Mixed[0].Cmd(t, mirrorArgs("")...)
	cmd.Args = harness.Forbidding(t, unix.ENOSYS, []int{unix.SYS_SECCOMP}, cmd.Args)
	checkFailed(t, w.Run(cmd), "--sandbox-without=seccomp", 4)
	if diff := harness.Diff(before, w.Snapshot(".", harness.Detail{})); diff != "" {
		t.Errorf("the refused run changed the tree:\n%s", diff)
	}
	cmd.Args = append(cmd.Args, "--sandbox-without=seccomp")
	mirror(t, w, cmd)
}

func TestSandboxExplain(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	harness.NeedLayers(t, "landlock", "seccomp")
	for _, c := range []struct{ args, paths, says, omits string }{
		{"-a src dst/", "src dst/src", "once the monitor has made it", "protocol child"},
		{"-a src/ dst/", "src dst", "folders, symlinks", "once the monitor"},
		{"-rn --delete src/ dst/", "src dst", "list and read, but change nothing", "create files"},
		{"-a src/a.txt host:x", "src/a.txt", "this name alone", "create files"},
		{"-r --remove-source-files src/ host:x", "src", "read files, list folders and remove", "create files"},
		{"-aL src/ host:x", "src", "wherever they lead", "make device"},
		{"-t host:f home/f", "home/f", "temporary names", "symlinks"},
		{"-ty host:f home/f", "home", "the whole tree", "look up"},
		{"-a host:s* dst/", "dst", "remote shell for host", "wherever they lead"},
		{"-a --mkpath --log-file=log host:x/ new/er/", "new/er", "appends to the log", "nothing:"},
		{"-ab --backup-dir=../old --link-dest=../src host:x/ dst/", "dst src old", "link files from", "nothing:"},
		{"-az --write-batch=batch src/ dst/", "src dst", "second monitor", "remote shell"},
		{"-a src/a.txt host:x", "src/a.txt", "/src/a.txt, to read files\n  can change    no mode", "/src, to"},
		{"-aL src/ host:x", "src", "can open      /, to read files", "create files"},
		{"-rt host:src dst/", "dst/src", "modes and times of any file that its user owns\n", "/dst, to"},
		{"host:x/", "", "paths         none", "create files"},
	} {
		t.Run(c.args, func(t *testing.T) {
			t.Parallel()
			w := prepared(harness.NewUserTree(t), fresh.with(files("dst/other home/f home/other shell.log")))
			before := w.Snapshot(".", harness.Detail{})
			cmd := harness.Mixed[0].Cmd(t, harness.Split("--sandbox-explain "+c.args)...)
			cmd.Env = []string{"TEST_SHELL_LOG=" + w.Path("shell.log")}
			r := w.MustRun(cmd)
			var paths []string
			for line := range strings.Lines(r.Stdout) {
				if words := strings.Fields(line); len(words) == 2 && words[0] == "path" {
					paths = append(paths, strings.TrimPrefix(words[1], w.Root+"/"))
				}
			}
			if !slices.Equal(paths, strings.Fields(c.paths)) || !strings.Contains(r.Stdout, c.says) || strings.Contains(r.Stdout, c.omits) {
				t.Errorf("want the paths %q and %q, and no %q:\n%s", c.paths, c.says, c.omits, r.Stdout)
			}
			if diff := harness.Diff(before, w.Snapshot(".", harness.Detail{})); diff != "" {
				t.Errorf("it changed the tree:\n%s", diff)
			}
		})
	}
}
