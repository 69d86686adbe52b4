package dest

import (
	"slices"
	"strings"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/entry"
)

// A fuzzyIndex holds the files that could serve as a basis for a new one in a folder.
type fuzzyIndex struct{ files []candidate }

type candidate struct {
	basis
	st       tree.Stat
	suffix   string
	changing bool
}

func (g *generator) fuzzyIndexOf(f *folder) *fuzzyIndex {
	if f.fuzzy != nil {
		return f.fuzzy
	}
	f.fuzzy = new(fuzzyIndex)
	dirs := []*tree.Dir{f.dir}
	if g.o.Fuzzy > 1 {
		dirs = append(dirs, f.basis...)
	}
	for i, dir := range dirs {
		if dir == nil || dir.Hold() != nil {
			continue
		}
		var names []string
		_ = dir.List(func(name string, _ uint8) { names = append(names, name) }) // a basis only saves time
		slices.Sort(names)
		for _, name := range names {
			c := candidate{basis: basis{entry.BasisFuzzy + entry.Basis(i), dir, name}, suffix: suffixOf(name)}
			if !g.hides(f, name, false) && (i == 0 || !g.Hides(dir, name, false)) && dir.Stat(name, &c.st) == nil && entry.KindOf(c.st.Mode) == entry.Regular && c.st.Size > 0 {
				f.fuzzy.files = append(f.fuzzy.files, c)
			}
		}
		dir.Drop()
	}
	return f.fuzzy
}

// exclude takes out a file that is being replaced.
func (x *fuzzyIndex) exclude(name string) {
	for i := range x.files {
		if c := &x.files[i]; c.kind == entry.BasisFuzzy && c.name == name {
			c.changing = true
		}
	}
}

// An edit costs one unit, plus a little that breaks ties.
const (
	editUnit = 1 << 16
	maxScore = 25 * editUnit
)

// useFuzzy gives j the file that is most like it as a basis, if any is.
func (g *generator) useFuzzy(j *job) {
	if g.Policy.NoDelta {
		return
	}
	files, suffix := g.fuzzyIndexOf(j.folder).files, suffixOf(j.e.Name)
	best := slices.IndexFunc(files, func(c candidate) bool { return !c.changing && c.st.Size == j.e.Size && g.sameTime(j.e, &c.st) })
	for i, exact, lowest := 0, best >= 0, maxScore; !exact && i < len(files); i++ {
		c := &files[i]
		if c.changing || editUnit*max(len(c.name)-len(j.e.Name), len(j.e.Name)-len(c.name)) > lowest {
			continue
		}
		if score := distance(c.name, j.e.Name) + 10*distance(c.suffix, suffix); score <= lowest {
			best, lowest = i, score
		}
	}
	if best < 0 {
		return
	}
	j.basis, j.hasBasis, j.extra = files[best].basis, true, files[best].name
	j.change |= entry.HasExtra
	j.want = g.want(&j.target, &meta.File{Stat: files[best].st})
	if g.o.Debug.Fuzzy > 0 {
		shown := entry.Join(j.folder.path, j.extra)
		if j.basis.kind != entry.BasisFuzzy {
			shown = j.basis.dir.Shown(j.extra)
		}
		g.infof("fuzzy basis selected for %s: %s", j.path(), shown)
	}
}

// distance is the edit distance between two names.
func distance(a, b string) int {
	var room [256]int
	row := room[:0]
	for j := range len(b) {
		row = append(row, (j+1)*editUnit)
	}
	if a == "" || b == "" {
		cost := 0
		for _, c := range []byte(a + b) {
			cost += editUnit + int(c)
		}
		return cost
	}
	for i := range len(a) {
		diagonal, left := i*editUnit, (i+1)*editUnit
		for j := range len(b) {
			if gap := int(a[i]) - int(b[j]); gap != 0 {
				diagonal += editUnit + max(gap, -gap)
			}
			left = min(diagonal, row[j]+editUnit+int(a[i]), left+editUnit+int(b[j]))
			diagonal, row[j] = row[j], left
		}
	}
	return row[len(b)-1]
}

// suffixOf returns the part of a name that tells its type, passing over the marks of a backup.
func suffixOf(name string) string {
	name = strings.TrimLeft(name, ".")
	name, tilde := strings.CutSuffix(name, "~")
	number := ""
	for {
		i := strings.LastIndexByte(name, '.')
		if i < 0 {
			return number
		}
		suffix := name[i:]
		name = name[:i]
		switch digits := strings.Trim(suffix[1:], "0123456789"); {
		case suffix == ".bak" || suffix == ".old" || suffix == ".orig", tilde && digits == "~":
		case digits == "" && suffix != ".":
			number = suffix
		default:
			return suffix
		}
	}
}
