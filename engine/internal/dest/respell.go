package dest

import (
	"errors"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/tree"
	"gorsync/internal/entry"
	"gorsync/internal/options"
)

// A look is what tells one file from another where inode numbers do not.
type look struct {
	mode  uint32
	size  int64
	mtime unix.Timespec
}

func lookOf(dir *tree.Dir, name string) (look, bool) {
	var st tree.Stat
	err := dir.Stat(name, &st)
	return look{st.Mode, st.Size, st.MTime}, err == nil
}

// spareAliases takes out of victims the files that the list has under another spelling, as after
// PHOTO.JPG has become photo.jpg, or marks them to be given that spelling. Unseen holds the names
// of the list that the directory does not show, and seen the others.
func (g *generator) spareAliases(dir *tree.Dir, victims []victim, seen []string, unseen map[string]bool) []victim {
	alike := make(map[string][]int)
	for i, v := range victims {
		key := entry.Fold(v.name)
		alike[key] = append(alike[key], i)
	}
	// What an early sweep deletes is sent again, but a late one must allow for rules that entry.Fold does not know.
	late := g.deleteWhen == options.DeleteDelay || g.deleteWhen == options.DeleteAfter || g.asked
	aliases := make(map[string]look)
	for name := range unseen {
		if g.sieve.folded = entry.AppendFold(g.sieve.folded[:0], name); late || alike[string(g.sieve.folded)] != nil {
			if l, ok := lookOf(dir, name); ok {
				aliases[name] = l
			}
		}
	}
	if len(aliases) == 0 {
		return victims
	}
	shown := make(map[string]bool)
	for _, name := range seen {
		shown[entry.Fold(name)] = true
	}
	spared, looks := make(map[string]bool), make(map[look]bool)
	for _, name := range slices.Sorted(maps.Keys(aliases)) {
		key := entry.Fold(name)
		if len(alike[key]) != 1 || shown[key] {
			looks[aliases[name]] = looks[aliases[name]] || len(alike[key]) > 0 || !shown[key]
		} else if v := &victims[alike[key][0]]; v.listedAs == "" {
			if l, _ := lookOf(dir, v.name); l == aliases[name] && (dir.Granted() || !v.isDir()) {
				v.listedAs = name
			} else {
				spared[v.name] = true
			}
		}
	}
	return slices.DeleteFunc(victims, func(v victim) bool {
		if len(looks) == 0 || v.listedAs != "" || spared[v.name] {
			return spared[v.name] && v.listedAs == ""
		}
		l, ok := lookOf(dir, v.name)
		return ok && looks[l]
	})
}

// respell gives v the spelling that the list has. Once the walk has been here, that waits
// until the folder is finished, since a directory that is renamed may not stay open.
func (g *generator) respell(at *site, v victim) {
	if g.dry {
		return
	}
	f := at.folder
	if f != nil {
		g.touch(f)
	}
	if f != nil && f.walked {
		f.misspelled = append(f.misspelled, v)
	} else {
		g.rename(at.dir, v)
	}
}

// rename goes by way of a third name, since a rename between two spellings of one name does nothing.
func (v *voice) rename(dir *tree.Dir, file victim) {
	v.temps.alive.RLock()
	defer v.temps.alive.RUnlock()
	temp := tempName(dir, file.name)
	err := dir.Rename(file.name, dir, temp)
	if errors.Is(err, unix.ENOENT) {
		return // it has been replaced since
	} else if err == nil {
		if err = dir.Rename(temp, dir, file.listedAs); err != nil {
			err = errors.Join(err, dir.Rename(temp, dir, file.name))
		}
	}
	if err != nil {
		v.complain(err, "rename %s -> \"%s\" failed", v.unlessWriteOnly(dir.Quoted(file.name)), file.listedAs)
	}
}
