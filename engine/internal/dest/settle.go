package dest

import (
	"golang.org/x/sys/unix"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/stream"
)

// settle counts one job or waiting link of f as over.
func (v *voice) settle(f *folder) {
	v.mu.Lock()
	f.pending--
	v.passLocked(f)
}

// passLocked releases and finishes whatever f's progress allows. It unlocks.
func (v *voice) passLocked(f *folder) {
	if !f.walked || f.pending > 0 {
		v.mu.Unlock()
		return
	}
	for ; f != nil; f = f.parent {
		if f.waits--; f.waits > 0 {
			break
		}
		if v.late || f.late {
			v.finishLate = append(v.finishLate, f)
			continue
		}
		v.busy++
		v.mu.Unlock()
		v.finishFolder(f)
		v.mu.Lock()
		v.busy--
	}
	v.releaseLocked()
	v.changed.Signal()
	v.mu.Unlock()
}

// releaseLocked tells the source of each oldest segment that is settled.
func (d *Dest) releaseLocked() {
	for len(d.open) > 1 || len(d.open) == 1 && d.listEnd {
		f := d.open[0]
		if !f.walked || f.pending > 0 {
			return
		}
		d.open[0], d.open = nil, d.open[1:]
		d.listed -= int64(len(f.entries))
		threshold := soonWeight
		if d.listed < shortList {
			threshold = shortWeight
		}
		d.outbox.postSoon(release, len(f.entries)+1, threshold)
	}
}

func release(w *stream.Writer) error { return w.Mark(stream.Release) }

func (v *voice) finishFolder(f *folder) {
	for _, file := range f.misspelled { // such a folder is finished last, and held then
		v.rename(f.dir, file)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	var room [2]control.Op
	ops := room[:0]
	if f.settings && f.stale && f.mtime != meta.Omit {
		ops = append(ops, control.Op{Kind: control.OpTimes, Times: [2]unix.Timespec{meta.Omit, f.mtime}})
	}
	if f.realMode != f.mode {
		ops = append(ops, control.Op{Kind: control.OpChmod, Mode: f.mode})
	}
	if len(ops) == 0 || v.dry {
		return
	}
	if v.Policy.Blind() && v.Policy.NoDelete && v.Policy.NoOverwrite {
		if f.fresh && f.realMode == f.mode {
			v.timeLater(f)
			return
		}
		v.timeFolders(0) // f's last mode may close the way to them
	}
	if err := f.dir.Hold(); err != nil {
		v.complain(err, "failed to set times on %s", f.dir.Quoted(""))
		return
	}
	defer f.dir.Drop()
	var st tree.Stat
	if !f.owned && v.To.UID != 0 && ops[0].Kind == control.OpTimes && f.dir.Stat("", &st) == nil && st.MTime == f.mtime {
		ops = ops[1:] // another's directory that nothing could be written to
	}
	v.changeDir(f, ops...)
}

// timeLater lets several folders share a call to the monitor. An append-only child cannot open one to set its time itself.
func (v *voice) timeLater(f *folder) {
	const perCall = 64
	v.timing.Lock()
	v.untimed = append(v.untimed, f)
	v.timing.Unlock()
	v.timeFolders(perCall)
}

// timeFolders sets the times that wait, if there are at least that many.
func (v *voice) timeFolders(least int) {
	v.timing.Lock()
	defer v.timing.Unlock()
	if len(v.untimed) < least {
		return
	}
	var batch tree.Batch
	for _, f := range v.untimed {
		times := control.Op{Kind: control.OpTimes, Times: [2]unix.Timespec{meta.Omit, f.mtime}}
		if err := f.dir.Hold(); err != nil {
			v.complain(err, "failed to set times on %s", f.dir.Quoted(""))
			continue
		}
		v.change(&tree.Node{Dir: f.dir, File: tree.NoFile}, []control.Op{times}, &batch)
		f.dir.Drop()
	}
	v.untimed = nil
	batch.Run(v.FS)
}
