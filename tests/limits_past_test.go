package tests

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"gorsync/tests/internal/harness"
)

// Past each limit comes a refusal that names it, within the cap on memory.

// hole is a file of the given size that takes no room.
func hole(name string, size int64) fixture {
	return func(w *tree) {
		w.File(name, "")
		if err := os.Truncate(w.Path(name), size); err != nil {
			panic(err)
		}
	}
}

func numbered(format string, count int) string {
	var b strings.Builder
	for i := range count {
		fmt.Fprintf(&b, format, i)
	}
	return b.String()
}

func TestLimitsOfFiles(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	var doubling fixture = func(w *tree) {
		for i := range 30 {
			w.File(fmt.Sprint("rules", i), strings.Repeat(fmt.Sprintln(". rules"+fmt.Sprint(i+1)), 2))
		}
		w.File("rules30", "")
	}
	for _, c := range []struct {
		name  string
		files fixture
		args  string
		exit  int
		says  string
	}{
		{"long pattern", file("rules", strings.Repeat("*", 4096)), "--exclude-from=rules", 0, "discarding over-long filter"},
		{"merge loop", file("rules", ". rules\n"), "-f '. rules'", 11, "depth limit (32)"},
		{"merges that double", doubling, "-f '. rules0'", 11, "more than 65536 merge files"},
		{"many dir-merge rules", file("src/.rsync-filter", numbered(": rules%d\n", 1025)), "-F", 11, "more than 1024 dir-merge rules"},
		{"large per-directory file", hole("src/.rsync-filter", 64<<20+1), "-F", 11, "over the limit of 67108864"},
		{"large rule file", hole("rules", 1<<30+1), "--exclude-from=rules", 11, "over the limit of 1073741824"},
		{"large list", hole("list", 1<<30+1), "--files-from=list", 1, "over the limit of 1073741824"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			w := prepared(harness.NewTree(t), files("src/f").with(c.files))
			cmd := harness.All[0].Cmd(t, harness.Split("-r "+c.args+" src/ dst/")...)
			cmd.Args = capped(cmd.Args)
			checkFailed(t, w.Run(cmd), c.says, c.exit)
			if _, err := os.Stat(w.Path("dst/f")); (err == nil) != (c.exit == 0) {
				t.Errorf("the copy: %v", err)
			}
		})
	}
}

func TestLimitsOfRules(t *testing.T) {
	if !*long {
		t.Skip("slow; give -long to run it")
	}
	harness.NeedGorsync(t)
	w := prepared(harness.NewTree(t), files("src/f").with(file("rules", strings.Repeat("x\n", 1<<21+1))))
	cmd := harness.All[0].Cmd(t, "-r", "--exclude-from=rules", "src/", "dst/")
	cmd.Args = harness.Limited("d", 1<<20, cmd.Args)
	checkFailed(t, w.Run(cmd), "more than 2097152 filter rules", 22)
}

func TestLimitsOfAKeysList(t *testing.T) {
	k := newKey(t, inRoot)
	hole("srv/root/list", 64<<20+1)(k.Tree)
	checkFailed(t, k.rsync("-r --files-from=:list host:/ got/"), "over the limit of 67108864", 1, 12)
}

func TestLimitsOfWildcards(t *testing.T) {
	if !*long {
		t.Skip("slow; give -long to run it")
	}
	k := newKey(t, inRoot)
	for i := range 102 {
		k.Symlink(fmt.Sprint("srv/root/empty/", i), ".")
	}
	k.refused(k.rsync("-r host:empty/*/*/* got/"), "matches too many files", "--restrict")
}

func TestLimitsOfSecludedArguments(t *testing.T) {
	t.Parallel()
	for _, c := range []rogueCase{
		{name: "many", script: flooding("", "-v\x00"), cause: "over 8388608 bytes"},
		{name: "long", script: flooding("", "x"), cause: "8190"},
	} {
		c.options, c.noGreeting, c.rogueCalls, c.shellOnly = "-s", true, true, true
		c.run(t, nil)
	}
}

func TestLimitsLeaveRoomForMillionsOfFiles(t *testing.T) {
	if !*long {
		t.Skip("slow; give -long to run it")
	}
	harness.NeedGorsync(t)
	w := harness.NewTree(t)
	const perFile = 50_000 // names; ext4 allows 65,000
	for i := range 1_000_000 {
		if name := fmt.Sprint("wide/", i); i%perFile == 0 {
			w.File(name, "")
		} else if err := os.Link(w.Path(fmt.Sprint("wide/", i-i%perFile)), w.Path(name)); err != nil {
			t.Fatal(err)
		}
	}
	args := []string{"-rRn", "--stats"}
	for i := range 10 {
		w.Symlink(fmt.Sprint(i), "wide")
		args = append(args, fmt.Sprint(i, "/"))
	}
	cmd := harness.Pure[0].Cmd(t, append(args, "D:dst/")...)
	cmd.Args, cmd.Timeout = harness.Limited("d", 2<<20, cmd.Args), 20*time.Minute
	if r := w.MustRun(cmd); !strings.Contains(r.Stdout, "(reg: 10,000,000, dir: 10)") {
		t.Error(r)
	}
}
