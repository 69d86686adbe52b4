package dest

import (
	"cmp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/tree"
	"gorsync/internal/entry"
)

// Bounds on the index of --detect-renames, which then takes about 100 MB. Files past them are not found.
const (
	maxIndexed      = 1 << 20 // files and directories
	maxIndexedNames = 32 << 20
)

// A renameIndex lists the destination's files, to find the old copy of one that has moved.
type renameIndex struct {
	byPath []oldFile // by size, then by path from its end
	byTime []int32   // positions in byPath, by size, then by time
	count  int
	names  int
	full   bool
}

type oldFile struct {
	size, mtime int64
	name        string
	in          *oldDir
}

type oldDir struct {
	name   string
	parent *oldDir
	dir    *tree.Dir
}

// comparePaths orders files of one size by their paths read from the end, and counts the components that agree.
func comparePaths(a, b *oldFile) (order, common int) {
	if order = cmp.Or(cmp.Compare(a.size, b.size), strings.Compare(a.name, b.name)); order != 0 {
		return order, 0
	}
	for x, y := a.in, b.in; ; x, y = x.parent, y.parent {
		if common++; x == y {
			return 0, common
		}
		if order = strings.Compare(x.name, y.name); order != 0 || x.parent == nil || y.parent == nil {
			return order, common
		}
	}
}

func (g *generator) indexRenames() *renameIndex {
	x, top := new(renameIndex), g.FS.Root(0)
	var st tree.Stat
	if !g.To.Absent && !slices.Contains(g.To.Made, "") && top.Stat("", &st) == nil {
		g.flush()
		g.indexDir(x, &oldDir{dir: top}, st.Dev, 0)
	}
	if x.full {
		g.warnf("%s: --detect-renames looks only among the first %d files of the destination", g.o.Program, x.count)
	}
	slices.SortFunc(x.byPath, func(a, b oldFile) int { order, _ := comparePaths(&a, &b); return order })
	for i := range x.byPath {
		x.byTime = append(x.byTime, int32(i))
	}
	slices.SortFunc(x.byTime, func(a, b int32) int { return x.compareTimes(a, &x.byPath[b]) })
	return x
}

func (x *renameIndex) compareTimes(i int32, to *oldFile) int {
	return cmp.Or(cmp.Compare(x.byPath[i].size, to.size), cmp.Compare(x.byPath[i].mtime, to.mtime))
}

// indexDir adds what lies below d. A basis only saves time, so what cannot be read is passed over.
func (g *generator) indexDir(x *renameIndex, d *oldDir, dev uint64, length int) {
	if length > entry.MaxPath || d.dir.Hold() != nil {
		return
	}
	defer d.dir.Drop()
	var below []string
	_ = d.dir.List(func(name string, typ uint8) {
		var st tree.Stat
		if x.full || typ != unix.DT_REG && typ != unix.DT_DIR && typ != unix.DT_UNKNOWN || d.dir.Stat(name, &st) != nil {
			return
		}
		switch kind := entry.KindOf(st.Mode); {
		case kind == entry.Directory && (g.o.OneFileSystem == 0 || st.Dev == dev):
			below = append(below, strings.Clone(name))
		case kind == entry.Regular && st.Size > 0:
			x.byPath = append(x.byPath, oldFile{st.Size, st.MTime.Sec, strings.Clone(name), d})
		default:
			return
		}
		x.count, x.names = x.count+1, x.names+len(name)
		x.full = x.count == maxIndexed || x.names >= maxIndexedNames
	})
	for _, name := range below {
		g.indexDir(x, &oldDir{name, d, d.dir.Sub(name, false)}, dev, length+1+len(name))
	}
}

// find returns the likeliest old copy of want: one of its name, size and time
// whose path ends most like its own; else one of its size and time; else of its name and size.
func (x *renameIndex) find(want *oldFile) *oldFile {
	const nearby = 8
	at, _ := slices.BinarySearchFunc(x.byPath, want, func(a oldFile, b *oldFile) int { order, _ := comparePaths(&a, b); return order })
	var best *oldFile
	bestScore := 0
	for i := max(at-nearby, 0); i < min(at+nearby, len(x.byPath)); i++ {
		_, score := comparePaths(&x.byPath[i], want)
		if score > 0 && x.byPath[i].mtime == want.mtime {
			score += entry.MaxPath
		}
		if score > bestScore {
			best, bestScore = &x.byPath[i], score
		}
	}
	if i, found := slices.BinarySearchFunc(x.byTime, want, x.compareTimes); found && bestScore < entry.MaxPath {
		return &x.byPath[x.byTime[i]]
	}
	return best
}

// useRenamed gives j its old copy as a basis, if one seems to be there.
func (g *generator) useRenamed(j *job) bool {
	if j.e.Size == 0 || g.Session.WholeFile {
		return false
	}
	if g.renames == nil {
		g.renames = g.indexRenames()
	}
	want := &oldFile{size: j.e.Size, mtime: j.e.MTime, name: j.name, in: new(oldDir)}
	for name := range strings.SplitSeq(j.folder.path, "/") {
		if name != "" {
			want.in = &oldDir{name: name, parent: want.in}
		}
	}
	old := g.renames.find(want)
	if old == nil {
		return false
	}
	// The peer is told of no special basis: it needs only the signature.
	j.basis, j.hasBasis, j.guessed = basis{entry.BasisDest, old.in.dir, old.name}, true, true
	return true
}
