package tests

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"gorsync/tests/internal/harness"
)

// quickProperties makes the search short and repeatable. For a long one, give
// -rapid.checks=5000 -rapid.seed=0.
func quickProperties() {
	for name, value := range map[string]string{"checks": "60", "seed": "20", "nofailfile": "true", "shrinktime": "20s"} {
		if err := flag.Set("rapid."+name, value); err != nil {
			panic(err)
		}
	}
}

// A plan is one random entry.
type plan struct {
	Path, Kind, Target string
	Seed               byte
	Size, Insert, Age  int
	Mode               uint32
}

var plans = rapid.Custom(func(t *rapid.T) plan {
	name := rapid.SampledFrom([]string{"a", "a.o", "a-", "b", "B", "c d", "\xe9"})
	path := rapid.Map(rapid.SliceOfN(name, 1, 3), func(parts []string) string { return strings.Join(parts, "/") })
	return plan{
		Path:   path.Draw(t, "path"),
		Kind:   rapid.SampledFrom([]string{"file", "file", "file", "dir", "symlink", "link", "fifo", "absent"}).Draw(t, "kind"),
		Target: path.Draw(t, "target"),
		Seed:   rapid.ByteMax(1).Draw(t, "seed"),
		Size:   rapid.SampledFrom([]int{0, 1, 700, 701, 5000, 70_000}).Draw(t, "size"),
		Insert: rapid.IntRange(0, 3).Draw(t, "insert"),
		Age:    rapid.IntRange(0, 2).Draw(t, "age"),
		Mode:   rapid.SampledFrom([]uint32{0o644, 0o600, 0o755, 0o444}).Draw(t, "mode"),
	}
})

func (p plan) build(w *tree, dir string) {
	name := dir + "/" + p.Path
	for i := range name {
		if name[i] == '/' {
			w.Dir(name[:i])
		}
	}
	w.Remove(name)
	switch p.Kind {
	case "file":
		data := harness.Text(p.Seed, p.Size)
		at := p.Size * p.Insert / 4
		w.File(name, data[:at]+strings.Repeat("+", p.Insert)+data[at:]).Mode(p.Mode).Age(time.Duration(p.Age) * day)
	case "dir":
		w.Dir(name).Mode(p.Mode | 0o700)
	case "symlink":
		w.Symlink(name, "nowhere/"+p.Target)
	case "fifo":
		w.Special(name, unix.S_IFIFO, 0, 0).Mode(p.Mode)
	case "link":
		if _, err := os.Lstat(w.Path(dir + "/linked")); err != nil {
			w.File(dir+"/linked", "linked")
		}
		w.Link(name, dir+"/linked")
	}
}

// optionGroups holds alternatives; a command line takes at most one of each group.
var optionGroups = [][]string{
	{"--delete", "--delete-before", "--delete-delay", "--delete-after", "--delete-excluded"},
	{"-c", "-I", "--size-only", "-u", "--existing"},
	{"--no-W", "-W", "--no-W -B 64"},
	{"-z", "--zc=lz4", "--zc=zlibx", "--protocol=29", "--protocol=30"},
	{"--inplace", "--delay-updates", "--partial-dir=.p", "-S"},
	{"--backup-dir=../old", "--link-dest=../prev", "--copy-dest=../prev", "--compare-dest=../prev"},
	{"--exclude=*.o", "--exclude=/a/", "--include=a --exclude=a*", "-f 'P b'", "-f 'H **/B'"},
	{"--max-size=700", "--min-size=1", "-m"},
	{"--no-p", "--no-t", "-O", "-J", "--chmod=go-r", "--no-p -E"},
	{"-H"}, {"--no-i-r"}, {"-n"},
}

// TestRandomTrees wants rsync's result for random trees, edits and options.
func TestRandomTrees(t *testing.T) {
	t.Parallel()
	harness.Stock(t)
	rapid.Check(t, func(rt *rapid.T) {
		common := rapid.SliceOfN(plans, 0, 12).Draw(rt, "common")
		edits := map[string][]plan{}
		for _, dir := range []string{"src", "dst", "prev"} {
			edits[dir] = rapid.SliceOfN(plans, 0, 5).Draw(rt, dir)
		}
		line := "-a --force"
		for i, group := range optionGroups {
			if rapid.IntRange(0, 2).Draw(rt, fmt.Sprint("use", i)) == 2 {
				line += " " + rapid.SampledFrom(group).Draw(rt, fmt.Sprint("option", i))
			}
		}
		// Which name of a group of hard links gets the data is a race in rsync.
		if !strings.Contains(line, " -H") {
			line += " -i"
		}
		p := rapid.SampledFrom(harness.All).Draw(rt, "pairing")

		c := run("random", func(w *tree) {
			for dir, own := range edits {
				w.Dir(dir)
				for _, entry := range append(common[:len(common):len(common)], own...) {
					entry.build(w, dir)
				}
			}
		}, line)
		want := c.play(t, harness.NewTree, p.Reference())[0]
		if want.result.Exit != 0 {
			rt.Skip("rsync itself fails here")
		}
		got := c.play(t, harness.NewTree, p)[0]
		if report := c.last().differences(want, got); report != "" {
			rt.Fatalf("differs from rsync (-)\n$ %s\n%s", got.result.Command, report)
		}
	})
}
