package dest

import (
	"cmp"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
)

// withinQuota counts one more file against --max-files, and its cost against --max-bytes. Past
// a limit nothing more is started; what is under way is finished, and then the run fails.
func (g *generator) withinQuota(cost int64) bool {
	if g.overQuota != nil {
		return false
	}
	if g.dry {
		cost = 0
	}
	g.files++
	g.overQuota = cmp.Or(g.Policy.CheckFiles(g.files), g.Policy.CheckBytes(g.written.Load()+cost))
	if g.overQuota == nil && cost > 0 {
		g.overQuota = g.spend(cost)
	}
	return g.overQuota == nil
}

// nameCost is the cost of a new name that brings no content.
func nameCost(t *target) int64 { return int64(len(t.name)) }

// inlineTarget is the length from which a symlink's target takes a block of its own on ext4.
const inlineTarget = 60

// costOf returns what a new file for t counts against --max-bytes. Its content is counted as that is written.
func costOf(t *target) int64 {
	target := t.e.Rare().Target
	switch {
	case t.e.IsRegular() && t.e.Size > 0:
		return 0
	case t.e.Kind() == entry.Symlink && len(target) >= inlineTarget:
		return control.BlockCost
	}
	return nameCost(t) + int64(len(target))
}

// spend counts n more bytes against --max-bytes, holes and copied blocks included.
func (d *Dest) spend(n int64) error {
	if !d.Policy.LimitsBytes() {
		return nil
	}
	return d.Policy.CheckBytes(d.written.Add(n))
}

// overBytes reports whether --max-bytes has ended the run.
func (d *Dest) overBytes() bool { return d.Policy.CheckBytes(d.written.Load()) != nil }

// admitData counts n more bytes of the open answer. The list may have given a smaller size than the
// sender delivers, so a key's --max-size is held against the data too, before any of it is written.
func (r *receiver) admitData(n int64) error {
	r.served.bytes.Add(n)
	size := r.literal + r.matched
	if r.job.appending {
		size += r.job.head.Size()
	}
	if !r.Policy.OverSize(size) {
		return nil
	}
	if err := r.start(); err != nil || r.writer.file < 0 {
		return err
	}
	r.errorf("%s", exit.Lines(r.o.Program, exit.Refusef(exit.Partial, "\"%s\" has grown past %d bytes (--max-size)", r.job.path(), r.Policy.MaxSize))[0])
	r.writer.drop()
	return nil
}
