package dest

import (
	"gorsync/engine/internal/tree"
	"gorsync/internal/entry"
	"gorsync/internal/stream"
)

// awaited reports whether the source is to hear that t is in place, and may then remove
// its own. Have is the file that was there already, or nil.
func (d *Dest) awaited(t *target, have *tree.Stat) bool {
	o := d.o
	if !o.RemoveSourceFiles || d.dry || o.RemoveSentFiles && (have != nil || t.e.Kind() > entry.Symlink) {
		return false
	}
	return !t.folder.clashes.contests(t.name) // with this source gone, the next run would write its rival over the only copy
}

// A confirmation is the arguments of a call of confirm that is still to come.
type confirmation struct {
	target
	have *tree.Stat
}

// confirmSoon is confirm for what the generator has put in place itself. Under --fsync
// that waits until the file has all its metadata, so that there is all of it to flush.
func (g *generator) confirmSoon(t *target, have *tree.Stat) {
	if !g.o.Fsync || !g.awaited(t, have) {
		g.confirm(t, have)
		return
	}
	// Even a file that was there already may not have reached the disk.
	t.folder.dir.Changed(t.name)
	t.folder.dir.Changed("")
	c := confirmation{target: *t}
	if have != nil {
		c.have = new(*have)
	}
	if j := g.valuesJob(t); j != nil {
		j.confirms = &c
	} else {
		g.unconfirmed = append(g.unconfirmed, c)
	}
}

// confirmWaiting follows the batch that has set the metadata.
func (g *generator) confirmWaiting() {
	for i := range g.unconfirmed {
		g.confirm(&g.unconfirmed[i].target, g.unconfirmed[i].have)
	}
	g.unconfirmed = nil
}

// confirm tells the source that t is in place, if it awaits that.
func (d *Dest) confirm(t *target, have *tree.Stat) {
	if !d.awaited(t, have) {
		return
	}
	if err := d.FS.Sync(); err != nil {
		d.fail(err)
		return
	}
	m := stream.Stored{Ref: t.ref()}
	if have == nil && d.Local {
		// If both ends name one directory, the file that was just stored is the source now.
		have = new(tree.Stat)
		err := t.folder.dir.Hold()
		if err == nil {
			err = t.folder.dir.Stat(t.name, have)
			t.folder.dir.Drop()
		}
		if err != nil {
			d.Complain(d.Env, "receiver", "keeping the source: stat "+t.folder.dir.Quoted(t.name)+" failed", err)
			return
		}
	}
	if have != nil && d.Local {
		m.Dev, m.Ino = have.Dev, have.Ino
	}
	d.outbox.postSoon(func(w *stream.Writer) error { return w.StoredAs(m) }, 8, soonWeight)
}
