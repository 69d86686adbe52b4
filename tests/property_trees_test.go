package tests

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

// A plan is one random entry.
type plan struct {
	Path, Kind, Target, Extra string
	Seed                      byte
	Size, Insert              int
	Age                       time.Duration
	Mode                      uint32
}

var (
	randomKinds  = []string{"file", "link", "file", "dir", "link", "symlink", "file", "absent", "fifo", "device", "linked symlink"}
	randomExtras = []string{"", "", "owner", "group", "xattr", "long xattr", "acl"}
	randomSizes  = []int{0, 1, 700, 701, 5000, 70_000}
	randomModes  = []uint32{0o644, 0o600, 0o755, 0o444, 0o2775}
	// Times lie within a second, and on both sides of a --modify-window.
	randomAges = []time.Duration{0, time.Second, -time.Second, 2 * time.Second, time.Millisecond, day, -day}
)

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func randomPlan(r *rand.Rand) plan {
	parts := make([]string, pick(r, 1, 1, 2, 2, 3))
	for i := range parts {
		parts[i] = pick(r, "a", "a", "b", "b", "a.o", "a-", "B", "c d", "\xe9")
	}
	p := plan{
		Path:   strings.Join(parts, "/"),
		Kind:   pick(r, randomKinds...),
		Target: pick(r, "nowhere", "a.o", "../../nowhere", "/nowhere"),
		Extra:  pick(r, randomExtras...),
		Seed:   byte(r.IntN(2)),
		Size:   pick(r, randomSizes...),
		Insert: pick(r, 0, 0, 1, 2, 3),
		Age:    pick(r, randomAges...),
		Mode:   pick(r, randomModes...),
	}
	if p.isLinked() { // the names of one seed are one file
		p = plan{Path: p.Path, Kind: p.Kind, Target: "nowhere", Seed: p.Seed, Size: 700, Mode: 0o644}
	}
	return p
}

func (p plan) isLinked() bool { return strings.HasPrefix(p.Kind, "link") }

// edit returns p changed in one respect, which is what the quick check and the basis directories turn on.
func (p plan) edit(r *rand.Rand) plan {
	switch pick(r, "age", "size", "absent", "content", "unlink", "extra", "mode", "share", "kind", "all", "new") {
	case "age":
		p.Age = pick(r, randomAges...)
	case "size":
		p.Size = pick(r, randomSizes...)
	case "absent":
		p.Kind = "absent"
	case "content":
		p.Seed ^= 1
	case "unlink":
		p.Kind = "file"
	case "extra":
		p.Extra = pick(r, randomExtras...)
	case "mode":
		p.Mode = pick(r, randomModes...)
	case "share":
		p.Kind = "shared"
	case "kind":
		p.Kind = pick(r, randomKinds...)
	case "all":
		other := randomPlan(r)
		other.Path = p.Path
		return other
	case "new":
		return randomPlan(r)
	}
	return p
}

// treeNames are in the order of building.
var treeNames = []string{"src", "prev", "prev2", "dst"}

func randomTrees(r *rand.Rand) map[string][]plan {
	trees, common := map[string][]plan{}, make([]plan, 4+r.IntN(16))
	for i := range common {
		common[i] = randomPlan(r)
	}
	for _, dir := range treeNames {
		related := dir == "src" || r.IntN(4) > 0
		for _, p := range common {
			if r.IntN(3) == 0 {
				trees[dir] = append(trees[dir], p.edit(r))
			} else if related {
				trees[dir] = append(trees[dir], p)
			}
		}
	}
	return trees
}

func (c trial) build(w *tree) {
	w.Files(".", "src/ dst/ prev/ prev2/ tmp/")
	w.File("rsyncd.conf", fmt.Sprintf("[m]\npath = %s\nuse chroot = no\nread only = no\nmunge symlinks = no\nnumeric ids = no\nlog file = /dev/null\n", w.Root)+
		map[bool]string{true: "uid = 0\ngid = 0\n"}[c.asRoot()])
	for _, dir := range treeNames {
		// Of two entries that cannot both be there, the later one counts.
		var entries []plan
		for _, p := range c.Trees[dir] {
			entries = append(slices.DeleteFunc(entries, p.displaces), p)
		}
		for i, p := range entries {
			p.build(w, dir, entries[:i], c)
		}
		for _, p := range entries {
			p.dress(w, dir, c)
		}
	}
}

func (p plan) displaces(old plan) bool {
	return old.Path == p.Path || p.Kind != "dir" && strings.HasPrefix(old.Path, p.Path+"/") || old.Kind != "dir" && strings.HasPrefix(p.Path, old.Path+"/")
}

func (p plan) build(w *tree, dir string, earlier []plan, c trial) {
	name := dir + "/" + p.Path
	w.Dir(name[:strings.LastIndexByte(name, '/')])
	// A daemon never changes in place a file that has other names.
	mayLink := !c.Daemon || c.Pairing.Direction != harness.Push || dir == "src"
	if c.isOld() && dir == "dst" {
		mayLink = false // the order of its list decides which source's metadata a shared file gets
	}
	if i := slices.IndexFunc(earlier, func(q plan) bool { return q.Kind == p.Kind && q.Seed == p.Seed }); i >= 0 && p.isLinked() && mayLink {
		w.Link(name, dir+"/"+earlier[i].Path)
		return
	}
	switch p.Kind {
	case "file", "link":
		data := harness.Text(p.Seed, p.Size)
		at := p.Size * p.Insert / 4
		w.File(name, data[:at]+strings.Repeat("+", p.Insert)+data[at:])
	case "shared": // as an earlier run with --link-dest leaves it
		if info, err := os.Lstat(w.Path("prev/" + p.Path)); err == nil && !info.IsDir() && mayLink {
			w.Link(name, "prev/"+p.Path)
		}
	case "dir":
		w.Dir(name)
	case "symlink", "linked symlink":
		w.Symlink(name, p.Target)
	case "fifo":
		w.Special(name, unix.S_IFIFO, 0, 0)
	case "device":
		if c.asRoot() {
			w.Special(name, unix.S_IFCHR, 60, uint32(p.Seed))
		}
	}
}

// dress gives the entry its metadata, once nothing more is made in it.
func (p plan) dress(w *tree, dir string, c trial) {
	name := dir + "/" + p.Path
	info, err := os.Lstat(w.Path(name))
	if err != nil || p.Kind == "shared" || p.Kind == "absent" {
		return
	}
	// Reading leaves an access time alone if it lies ahead.
	node, mode := w.At(name).Times(harness.Epoch.AddDate(80, 0, p.Insert), harness.Epoch.Add(-p.Age)), p.Mode
	switch {
	case p.Extra == "owner" && c.asRoot():
		node.Owner(1+int(p.Seed), 2)
	case p.Extra == "group" && c.asRoot():
		node.Owner(0, 4242)
	case p.Extra == "group" && harness.IsRoot():
		node.Owner(harness.OrdinaryID, harness.OrdinaryID+1)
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
