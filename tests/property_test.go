package tests

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"slices"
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
	Path, Kind, Target, Extra string
	Seed                      byte
	Size, Insert, Age         int
	Mode                      uint32
}

var plans = rapid.Custom(func(t *rapid.T) plan {
	name := rapid.SampledFrom([]string{"a", "b", "a.o", "a-", "B", "c d", "\xe9"})
	path := rapid.Map(rapid.SliceOfN(name, 1, 3), func(parts []string) string { return strings.Join(parts, "/") })
	return plan{
		Path:   path.Draw(t, "path"),
		Kind:   rapid.SampledFrom([]string{"file", "file", "dir", "link", "symlink", "file", "absent", "fifo", "device"}).Draw(t, "kind"),
		Target: rapid.SampledFrom([]string{"nowhere", "linked0", "../../nowhere", "/nowhere"}).Draw(t, "target"),
		Extra:  rapid.SampledFrom([]string{"", "", "owner", "xattr", "long xattr", "acl"}).Draw(t, "extra"),
		Seed:   rapid.ByteMax(1).Draw(t, "seed"),
		Size:   rapid.SampledFrom([]int{0, 1, 700, 701, 5000, 70_000}).Draw(t, "size"),
		Insert: rapid.IntRange(0, 3).Draw(t, "insert"),
		Age:    rapid.IntRange(0, 2).Draw(t, "age"),
		Mode:   rapid.SampledFrom([]uint32{0o644, 0o600, 0o755, 0o444, 0o2775}).Draw(t, "mode"),
	}
})

func (p plan) build(w *tree, dir string, c trial) {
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
		w.File(name, data[:at]+strings.Repeat("+", p.Insert)+data[at:])
	case "dir":
		w.Dir(name)
	case "symlink":
		w.Symlink(name, p.Target)
	case "fifo":
		w.Special(name, unix.S_IFIFO, 0, 0)
	case "device":
		if c.asRoot() {
			w.Special(name, unix.S_IFCHR, 60, uint32(p.Seed))
		}
	case "link":
		first := fmt.Sprint(dir, "/linked", p.Seed)
		if _, err := os.Lstat(w.Path(first)); err != nil {
			w.File(first, strings.Repeat("linked", 1+p.Insert/3))
		}
		w.Link(name, first)
	}
}

// dress gives the entry its metadata, once nothing more is made in it.
func (p plan) dress(w *tree, dir string, c trial) {
	name := dir + "/" + p.Path
	info, err := os.Lstat(w.Path(name))
	if err != nil || p.Kind == "link" || p.Kind == "absent" {
		return
	}
	node, mode := w.At(name).Age(time.Duration(p.Age)*day), p.Mode
	if p.Extra == "owner" && c.asRoot() {
		node.Owner(1+int(p.Seed), 2)
	}
	if info.Mode()&fs.ModeSymlink != 0 {
		return
	}
	switch node.Mode(0o700); {
	case p.Extra == "acl" && info.IsDir() && p.Insert > 1:
		node.DefaultACL("u::7,u:1:5,g::5,m::7,o::0")
	case p.Extra == "acl":
		node.ACL(fmt.Sprintf("u::6,u:%d:6,g::4,m::6,o::0", 1+p.Seed))
	case !info.IsDir() && !info.Mode().IsRegular():
	case p.Extra == "xattr":
		node.Xattr("user.k", harness.Text(p.Seed, 9))
	case p.Extra == "long xattr":
		node.Xattr("user.k", harness.Text(p.Seed, 99))
	}
	if info.IsDir() {
		mode |= mode & 0o444 >> 2
	} else {
		mode &^= unix.S_ISGID // rsync's item misses the new owner of such a file
	}
	if !c.asRoot() && c.has("--max-delete", "-b", "--backup-dir") {
		mode |= 0o200 // rsync makes what it means to delete writable, and leaves it so
	}
	node.Mode(mode)
}

// optionGroups holds alternatives; a command line takes at most one of each group.
var optionGroups = [][]string{
	{"--delete", "--delete-before", "--delete-delay", "--delete-after", "--delete-excluded", "--delete --max-delete=2"},
	{"-c", "-I", "--size-only", "-u", "--existing", "--ignore-existing", "-@-1"},
	{"--no-W", "-W", "--no-W -B 64", "--no-W -y"},
	{"-z", "--protocol=29", "--protocol=30", "--zc=lz4", "--zc=zlibx"},
	{"--inplace", "--delay-updates", "--partial-dir=.p", "-S", "--append-verify", "-T $W/tmp", "--preallocate"},
	{"--link-dest=../prev", "--copy-dest=../prev", "--compare-dest=../prev"},
	{"-b", "--backup-dir=$W/old", "--backup-dir=$W/prev --suffix=.o"},
	{"--exclude=*.o", "--exclude=/a/", "--include=a --exclude=a*", "-f 'P b'", "-f 'H **/B'", "-f '-p B'"},
	{"--max-size=700", "--min-size=1", "-m", "--safe-links", "--remove-source-files"},
	{"--no-p", "--no-t", "-O", "-J", "--chmod=go-r", "--no-p -E", "--no-l", "--no-D", "--no-o --no-g", "--no-r -d"},
	{"-X", "-A", "-AX", "D%--fake-super", "-X D%--fake-super", "--chown=2:1"},
	{"-H"}, {"--no-i-r"}, {"-n"}, {"--force"},
}

// A trial is one random command, and the trees that it meets.
type trial struct {
	Trees   map[string][]plan
	Line    string
	Pairing harness.Pairing
	AsUser  bool
}

var trials = rapid.Custom(func(t *rapid.T) trial {
	c := trial{Trees: map[string][]plan{}, Line: "-a"}
	common := rapid.SliceOfN(plans, 2, 12).Draw(t, "common")
	for _, dir := range []string{"src", "dst", "prev"} {
		if dir == "src" || rapid.IntRange(0, 3).Draw(t, "unrelated "+dir) < 3 {
			c.Trees[dir] = slices.Clone(common)
		}
		// Most edits are to entries that the other trees have too.
		for _, edit := range rapid.SliceOfN(plans, 0, 5).Draw(t, dir) {
			if like := rapid.SampledFrom(common).Draw(t, "like"); edit.Age > 0 {
				edit.Path = like.Path
			}
			c.Trees[dir] = append(c.Trees[dir], edit)
		}
	}
	for i, group := range optionGroups {
		if rapid.IntRange(0, 2).Draw(t, fmt.Sprint("use", i)) == 2 {
			c.Line += " " + rapid.SampledFrom(group).Draw(t, fmt.Sprint("option", i))
		}
	}
	c.Line += " " + rapid.SampledFrom([]string{
		"S:src/ D:dst/", "S:src/ D:dst/", "S:src/ D:dst/", "S:src/ D:new/", "S:src/a S:src/b D:dst", "-R S:src/./a/b S:src/./b D:dst", "S:src/a D:dst/a",
	}).Draw(t, "paths")
	switch {
	case c.has("-H"): // which name of a group gets the data is a race in rsync
	case c.has("S:src/a", "-R"): // so is the place of an error among the lines of -v
		c.Line += " -i"
	default:
		c.Line += " " + rapid.SampledFrom([]string{"-i", "-ii", "-v"}).Draw(t, "output")
	}
	c.Pairing = rapid.SampledFrom(harness.All).Draw(t, "pairing")
	c.AsUser = rapid.Bool().Draw(t, "as user")
	return c
})

// has reports whether the line has a word that starts with one of these.
func (c trial) has(options ...string) bool {
	return slices.ContainsFunc(options, func(option string) bool { return strings.Contains(c.Line, " "+option) })
}

func (c trial) asRoot() bool { return harness.IsRoot() && !c.AsUser }

func (c trial) build(w *tree) {
	w.Files(".", "src/ dst/ prev/ tmp/")
	for dir, entries := range c.Trees {
		for _, entry := range entries {
			entry.build(w, dir, c)
		}
		for _, entry := range entries {
			entry.dress(w, dir, c)
		}
	}
}

// meetsFault reports whether rsync has shown one of the faults that docs/compatibility.md lists.
func (c trial) meetsFault(r harness.Result) bool {
	return c.has("-n") && strings.Contains(r.Stderr, "gen_entry_copy_xattrs") ||
		c.has("--inplace", "--append") && c.has("-b", "--backup-dir") && c.has("--no-t") ||
		c.has("--append") && c.has("--link-dest", "--copy-dest", "--compare-dest") ||
		c.has("-@-1") && c.has("--protocol") ||
		c.has("D%--fake-super") && c.has("--no-o") ||
		c.has("--no-p") && c.changesKind("fifo", "device") ||
		c.has("--ignore-existing") && c.changesKind("dir")
}

// changesKind reports whether the source has one of kinds at a path where the destination has another.
func (c trial) changesKind(kinds ...string) bool {
	return slices.ContainsFunc(c.Trees["src"], func(src plan) bool {
		return slices.ContainsFunc(c.Trees["dst"], func(dst plan) bool {
			if strings.HasPrefix(src.Path, dst.Path+"/") {
				return slices.Contains(kinds, "dir") && dst.Kind != "dir"
			}
			return src.Path == dst.Path && src.Kind != dst.Kind && slices.Contains(kinds, src.Kind)
		})
	})
}

// differences runs both programs. It reports false if rsync's own result is no measure.
func (c trial) differences(t *testing.T) (report string, ok bool) {
	newTree, diff := harness.NewTree, run("random", c.build, c.Line)
	if c.AsUser {
		newTree = harness.NewUserTree
	}
	want := diff.play(t, newTree, c.Pairing.Reference())[0]
	if !slices.Contains([]int{0, 23, 25}, want.result.Exit) || c.meetsFault(want.result) {
		return "", false
	}
	got := diff.play(t, newTree, c.Pairing)[0]
	if report = diff.last().differences(want, got); report != "" {
		report = fmt.Sprintf("differs from rsync (-)\n$ %s\n%s", got.result.Command, report)
	}
	return report, true
}

// TestRandomTrees wants rsync's result for random trees, edits and options.
func TestRandomTrees(t *testing.T) {
	t.Parallel()
	harness.Stock(t)
	rapid.Check(t, func(rt *rapid.T) {
		if report, ok := trials.Draw(rt, "trial").differences(t); !ok {
			rt.Skip("rsync itself fails here")
		} else if report != "" {
			rt.Fatal(report)
		}
	})
}
