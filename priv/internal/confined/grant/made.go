package grant

import (
	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/priv/internal/confined/resolve"
)

// A fileID identifies a file, whatever its names.
type fileID struct{ dev, ino uint64 }

func idOf(st *unix.Stat_t) fileID { return fileID{st.Dev, st.Ino} }

// A fileSet has a bit for each file. Files that are made together get numbers that lie close, and so share a word.
type fileSet map[fileID]uint64

func (id fileID) inSet() (word fileID, bit uint64) {
	return fileID{id.dev, id.ino / 64}, 1 << (id.ino % 64)
}

func (s fileSet) has(id fileID) bool {
	word, bit := id.inSet()
	return s[word]&bit != 0
}

// own records that this connection has made the file st. Under --no-overwrite the monitor changes no other.
func (g *Grant) own(st *unix.Stat_t) {
	if g.made == nil {
		g.made = make(fileSet)
	}
	word, bit := idOf(st).inSet()
	if g.made[word] == 0 {
		g.remember("")
	}
	g.made[word] |= bit
}

// make follows the call that was to make the request's file, and gave err.
func (r *request) make(err error) error {
	if err != nil {
		return err
	}
	r.created()
	if !r.Policy.NoOverwrite {
		return nil
	}
	st, err := r.at.stat()
	if err == nil {
		r.own(st)
	}
	return err
}

// spendOnPath counts against a key's quotas the directories that are missing on the way to p.
// The last is free, as it is where no option has to make a path.
func (d *destGrant) spendOnPath(from *resolve.Dir, p string, use resolve.Use) error {
	if !d.Policy.Key || d.dry || d.Preview {
		return nil
	}
	dir, missing, _ := d.Space.MkdirAll(from, p, use, true) // making them meets the same error
	dir.Close()
	above := int64(max(missing-1, 0))
	return d.Policy.Spend(control.Usage{Files: above, Bytes: above * control.BlockCost})
}

// mkdirAll is the Space's MkdirAll, with what it makes flushed under --fsync.
func (d *destGrant) mkdirAll(from *resolve.Dir, p string, use resolve.Use, dry bool) (*resolve.Dir, int, error) {
	dir, made, err := d.Space.MkdirAll(from, p, use, dry)
	if err == nil {
		err = d.flushMade(dir, made)
	}
	if err != nil {
		dir.Close()
		return nil, made, err
	}
	return dir, made, nil
}
