package dest

import (
	"errors"
	"hash/maphash"
	"math/bits"
	"slices"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/tree"
	"gorsync/internal/entry"
	"gorsync/internal/sys"
)

// Filesystems differ in which names they take for one, and on many their inode numbers do not tell.
// So entry.Fold picks out the names that are alike, which costs no call, and only about those is the
// filesystem asked.

// A sieve finds names that are alike. It keeps its memory from one folder to the next.
type sieve struct {
	folded []byte
	hashes []uint64
}

var sieveSeed = maphash.MakeSeed()

// anyAlike reports whether two of entries may be alike.
func (s *sieve) anyAlike(entries []entry.Entry) bool {
	if len(entries) < 2 {
		return false
	}
	size := 2 << bits.Len(uint(len(entries)))
	s.hashes = slices.Grow(s.hashes[:0], size)[:size]
	clear(s.hashes)
	for i := range entries {
		s.folded = entry.AppendFold(s.folded[:0], entries[i].Name)
		hash := maphash.Bytes(sieveSeed, s.folded) | 1<<63
		slot := int(hash) & (size - 1)
		for ; s.hashes[slot] != 0; slot = (slot + 1) & (size - 1) {
			if s.hashes[slot] == hash {
				return true
			}
		}
		s.hashes[slot] = hash
	}
	return false
}

// A presence says what a name finds in a directory.
type presence uint8

const (
	absent  presence = iota
	spelled          // a file that has this very name
	aliased          // a file that has another name, or whose name cannot be listed
)

// survey returns what each of the names in groups finds in dir.
func survey(dir *tree.Dir, groups [][]string) map[string]presence {
	found := make(map[string]presence)
	for _, name := range slices.Concat(groups...) {
		if dir.Stat(name, new(tree.Stat)) == nil {
			found[name] = aliased
		}
	}
	if len(found) > 0 {
		_ = dir.List(func(name string, _ uint8) { // a write-only key may not list, and then probe decides
			if found[name] == aliased {
				found[name] = spelled
			}
		})
	}
	return found
}

// surelyApart reports whether what the names of a group find shows that no two of them are one.
func surelyApart(group []string, found map[string]presence) bool {
	missing := 0
	for _, name := range group {
		switch found[name] {
		case aliased:
			return false
		case absent:
			missing++
		}
	}
	return missing < 2
}

// probe tries the names of each group in an empty directory that it makes in dir, which is held.
// It maps each name that is one with an earlier name of its group to that name.
func probe(dir *tree.Dir, groups [][]string) (same map[string]string, err error) {
	name := randomName(entry.ShortTemp.Prefix("case", true))
	if err := dir.Mkdir(name, 0o700); err != nil {
		return nil, err
	}
	same = make(map[string]string)
	scratch := dir.Sub(name, false)
	if err = scratch.Hold(); err == nil {
		for i := 0; i < len(groups) && err == nil; i++ {
			err = probeGroup(scratch, groups[i], same)
		}
		scratch.Drop()
	}
	return same, errors.Join(err, dir.RemoveSpare(name, true))
}

// probeGroup gives each file that it makes another size, by which it knows the file under other names.
func probeGroup(scratch *tree.Dir, group []string, same map[string]string) (err error) {
	var made []string
	defer func() {
		for _, name := range made {
			err = errors.Join(err, scratch.RemoveSpare(name, false))
		}
	}()
	for _, name := range group {
		var st tree.Stat
		if scratch.Stat(name, &st) == nil && st.Size < int64(len(made)) {
			same[name] = made[st.Size]
			continue
		}
		f, err := scratch.Open(name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o600)
		if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EILSEQ) || errors.Is(err, unix.ENAMETOOLONG) || errors.Is(err, unix.ENOENT) {
			continue // no file can have this name, as its own turn will show
		} else if err != nil {
			return err
		}
		made = append(made, name)
		if err := errors.Join(sys.Ftruncate(int(f), int64(len(made)-1)), f.Close()); err != nil {
			return err
		}
	}
	return nil
}

// guessSame is probe for where nothing can be made. It knows only of names that find a file.
func guessSame(groups [][]string, found map[string]presence) map[string]string {
	same := make(map[string]string)
	for _, group := range groups {
		first := slices.IndexFunc(group, func(name string) bool { return found[name] == spelled })
		if first < 0 {
			first = slices.IndexFunc(group, func(name string) bool { return found[name] == aliased })
		}
		for i, name := range group {
			if i != first && found[name] == aliased {
				same[name] = group[first]
			}
		}
	}
	return same
}
