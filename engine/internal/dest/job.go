package dest

import (
	"cmp"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/checksum"
	"gorsync/internal/entry"
	"gorsync/internal/report"
	"gorsync/internal/stream"
)

// A job is a request that waits for its answer. The generator owns it until it
// is requested, then whoever stores the file, and the generator again for a redo.
type job struct {
	target
	change  entry.Change
	extra   string
	want    meta.Want
	missing []int32 // attribute values to ask for

	turn     *turn
	leader   *leader       // if other names wait for this file
	confirms *confirmation // if the source is to hear of the file once it has the values

	basis    basis
	hasBasis bool
	guessed  bool   // by --detect-renames
	waitsAs  string // its name in the partial directory, if another file has its own
	head     checksum.Head

	existed        bool // the destination had a file of this name
	device         bool // which is a device, under --write-devices
	inPlace        bool
	partialInPlace bool
	aliased        bool // another job may write to the same file, so they take turns
	appending      bool
	leads          bool // it brings only attribute values, and the file gets no other names before those
	redo           bool
	copying        bool // it is no request, but a copy of a file on this side
}

// A basis is the old copy that a delta is made against.
type basis struct {
	kind entry.Basis
	dir  *tree.Dir
	name string
}

func (j *job) partialName() string { return cmp.Or(j.waitsAs, j.name) }

// writesOver reports whether j's data goes into a file that may be there already.
func (j *job) writesOver() bool { return j.inPlace || j.partialInPlace }

func (j *job) isTransfer() bool { return j.change&entry.IsTransfer != 0 }

// hasSequel reports whether j's answer may lead to further requests.
func (j *job) hasSequel() bool { return j.isTransfer() || j.leads }

// compareJobs gives the order of the list.
func compareJobs(a, b *job) int {
	return cmp.Or(cmp.Compare(a.folder.seq, b.folder.seq), cmp.Compare(a.pos, b.pos))
}

// openBasis returns j's basis and its size, or no file if it cannot be read.
func (j *job) openBasis() (tree.File, int64, error) {
	b := j.basis
	if !j.hasBasis || b.dir == nil {
		return tree.NoFile, 0, nil
	}
	if err := b.dir.Hold(); err != nil {
		return tree.NoFile, 0, err
	}
	defer b.dir.Drop()
	if j.device {
		f, err := b.dir.OpenByMonitor(b.name, unix.O_RDONLY, 0, false)
		return f, min(f.DeviceSize(), j.e.Size), err
	}
	f, err := b.dir.Open(b.name, unix.O_RDONLY, 0)
	var st tree.Stat
	if err != nil || f.Stat(&st) != nil || entry.KindOf(st.Mode) != entry.Regular {
		f.Discard()
		return tree.NoFile, 0, err
	}
	return f, st.Size, nil
}

// request sends j to the source, with the signature of its basis.
func (g *generator) request(j *job) {
	r := stream.Request{Ref: j.ref(), Change: j.change, Basis: j.basis.kind, Extra: j.extra, Want: j.missing, Redo: j.redo, FD: -1}
	basis := tree.NoFile
	if j.isTransfer() && !g.o.DryRun {
		basis = g.plan(j, &r)
		defer basis.Discard()
	}
	if g.dry || !j.isTransfer() {
		g.printer.item(&j.target, j.change, j.extra)
	} else {
		g.printer.expect(j)
	}
	if j.hasSequel() && j.e.Link != 0 && g.o.HardLinks && !j.redo && !g.dry {
		j.leader = new(leader)
		g.leaders = append(g.leaders, j.leader)
	}
	g.mu.Lock()
	if !j.redo {
		j.folder.pending++
		if g.busy++; j.hasSequel() {
			g.firstTries++
		}
	}
	if !g.dry {
		g.jobs[r.Ref] = j
	}
	g.mu.Unlock()

	if !g.dry || !g.Direct {
		g.check(g.Out.Request(&r))
	}
	if r.Head.Count > 0 && !r.Bare {
		if g.signer == nil {
			g.signer = g.Session.Sums.NewSigner()
		}
		g.check(g.signer.Sign(basis, r.Head, g.Out.Sums))
	}
	if g.dry {
		g.over(j, true, true)
	}
}

// plan opens j's basis, if one is used, and describes it in r and j.
func (g *generator) plan(j *job, r *stream.Request) tree.File {
	j.head = checksum.Head{}
	if r.Bare = g.Session.Replay; g.wholeFile && !g.Session.Replay && !j.guessed {
		g.noteWhole(j)
		j.appending = false
		return tree.NoFile
	}
	if g.o.Append && !j.appending && !j.redo && !g.Session.Replay {
		// The source would take the length of any basis for data that is in place already.
		j.hasBasis = false
	}
	basis, size, err := j.openBasis()
	if err != nil && !j.guessed {
		for _, line := range g.Complaint(g.who, "failed to open "+j.basis.dir.Quoted(j.basis.name)+", continuing", err) {
			g.Line(report.Error, line)
		}
		j.change, j.extra, j.hasBasis = g.changeFrom(&j.target, &j.want, nil, entry.IsTransfer), "", false
		r.Change, r.Extra = j.change, ""
	}
	if size == 0 {
		j.appending = false
		return basis
	}
	g.beforeSlowWork(size)
	if j.head, err = g.Session.Sums.Plan(size, int32(g.o.BlockSize), g.Session.MaxBlock, j.redo); err != nil {
		g.warnf("WARNING: %s is sent whole: %v", j.path(), err)
		j.head, j.appending = checksum.Head{}, false
		return basis
	}
	if j.folder.fuzzy != nil {
		j.folder.fuzzy.exclude(j.name)
	}
	r.Head, r.Bare = j.head, r.Bare || j.appending
	if g.Session.NeedsBasis && !j.appending {
		if r.FD, err = unix.FcntlInt(uintptr(basis), unix.F_DUPFD_CLOEXEC, 0); err != nil {
			j.head, r.Head, r.FD = checksum.Head{}, checksum.Head{}, -1
		}
	}
	return basis
}

// retry is the task that asks once more for a file that failed verification.
func (g *generator) retry(j *job) {
	j.redo, j.appending, j.missing = true, false, nil
	j.change &^= entry.ChangeXattr
	switch kept := g.o.Partial && !g.Policy.NoOverwrite; {
	case kept && j.waitsAs != "":
	case kept && g.o.PartialDir != "":
		g.usePartial(j)
	case kept, j.inPlace && j.basis.kind != entry.BasisBackup:
		j.basis, j.hasBasis, j.extra = basis{entry.BasisDest, j.folder.dir, j.name}, true, ""
		// The item now describes the failed copy, which has the right size and the wrong time.
		j.change = j.change&^(entry.HasBasis|entry.HasExtra|entry.IsNew|entry.ChangeSize) | entry.ChangeTime
	}
	if j.basis.kind != entry.BasisDest {
		j.change |= entry.HasBasis
	}
	g.request(j)
	g.mu.Lock()
	g.firstTries--
	g.mu.Unlock()
}

// over ends a job that will not be tried again. Stored says that its file is in
// place, and sent that the source answered with data.
func (v *voice) over(j *job, stored, sent bool) {
	v.conclude(j, stored, sent)
	v.leave(j)
}

// conclude passes on the result of j, and lets its segment go.
func (v *voice) conclude(j *job, stored, sent bool) {
	if j.isTransfer() && stored {
		v.confirm(&j.target, nil)
	} else if j.confirms != nil && stored {
		v.confirm(&j.target, j.confirms.have)
	}
	if j.leader != nil {
		v.post(func(g *generator) { g.linkJobOver(j, stored, sent) })
	}
	v.settle(j.folder)
}

// leave stops counting j as under way.
func (d *Dest) leave(j *job) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.busy--; j.hasSequel() && !j.redo {
		d.firstTries--
	}
	if d.busy == 0 || d.firstTries == 0 {
		d.changed.Signal()
	}
}
