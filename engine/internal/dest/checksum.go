package dest

import (
	"bytes"
	"slices"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/sums"
	"gorsync/engine/internal/tree"
	"gorsync/internal/entry"
	"gorsync/internal/options"
)

// largeSum is the size from which hashing a file ahead repays a second stat.
const largeSum = 64 << 10

// An earlySum is the checksum of what lay in an entry's place before its turn came.
type earlySum struct {
	e    *entry.Entry
	file tree.Stat
	sum  []byte
}

// sumAhead hashes on all cores the large files of f that --checksum is about to compare with entries.
func (g *generator) sumAhead(f *folder, entries []entry.Entry) {
	o := g.o
	g.summed = g.summed[:0]
	skips := o.IgnoreExisting || g.Policy.NoOverwrite || g.Hidden != nil
	// Reading moves a file's access time, and writing in place changes it under its other names.
	if !o.Checksum || f.dir == nil || f.fresh || skips || o.Atimes || o.Inplace {
		return
	}
	var size int64
	var st tree.Stat
	for i := range entries {
		e := &entries[i]
		if !e.IsRegular() || e.Size < max(largeSum, o.MinSize) || o.MaxSize != options.NoLimit && e.Size > o.MaxSize {
			continue
		}
		if f.dir.Stat(g.diskName(f, e), &st) != nil || entry.KindOf(st.Mode) != entry.Regular {
			continue
		}
		if st.Size == e.Size && !g.keptAsNewer(e, &st) {
			g.summed, size = append(g.summed, earlySum{e: e, file: st}), size+e.Size
		}
	}
	g.beforeSlowWork(size)
	g.summer.Each(len(g.summed), size, func(with *sums.Summer, i int) {
		s := &g.summed[i]
		s.sum = sumOf(with, f.dir, g.diskName(f, s.e), s.e.Size)
	})
}

// sameSum reports whether have, which is name in dir and of e's size, has its checksum too.
func (g *generator) sameSum(e *entry.Entry, dir *tree.Dir, name string, have *tree.Stat) bool {
	var sum []byte
	if i := slices.IndexFunc(g.summed, func(s earlySum) bool { return s.e == e }); i >= 0 {
		if was := &g.summed[i].file; was.Dev == have.Dev && was.Ino == have.Ino && was.MTime == have.MTime {
			sum = g.summed[i].sum
		}
	}
	if sum == nil {
		g.beforeSlowWork(e.Size)
		sum = sumOf(g.summer, dir, name, e.Size)
	}
	return sum != nil && bytes.Equal(sum, e.Rare().Sum)
}

// sumOf returns nil for a file that cannot be read.
func sumOf(with *sums.Summer, dir *tree.Dir, name string, size int64) []byte {
	f, err := dir.Open(name, unix.O_RDONLY, 0)
	if err != nil {
		return nil
	}
	defer f.Discard()
	sum, _ := with.Sum(f, size)
	return sum
}
