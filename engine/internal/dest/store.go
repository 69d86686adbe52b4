package dest

import (
	"cmp"
	"errors"
	"path"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/checksum"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/sys"
)

// A writer stores one file at a time: it opens a temporary file, fills it,
// gives it its metadata, and moves it into place once it is verified. If the
// file cannot be opened, the data is still taken, and dropped.
type writer struct {
	*voice
	cursor   tree.Cursor
	hash     *checksum.Hasher
	buf      []byte // data not yet written, which ends at size
	ahead    []byte // for takeLongRun
	progress func(offset int64)
	givesWay bool // it is a worker's, and a lack of room is for its caller to deal with

	job                *job
	file               tree.File
	dir                *tree.Dir // held; where the file is
	temp               string    // its name there, unless it is the destination itself or has none
	basis              tree.File
	size               int64 // so far
	old                int64 // length of what lies in the file already
	holeStart, holeEnd int64 // of the latest run of zeros over old data
	block              int64 // the unit in which blocks of the basis are shared, or 0 if they are not
	fresh              bool  // some of the data is new, so a partial file is worth keeping
}

// begin opens the file for j.
func (w *writer) begin(j *job) error {
	w.job, w.basis, w.size, w.old, w.fresh, w.buf = j, tree.NoFile, 0, 0, false, w.buf[:0]
	w.holeStart, w.holeEnd = 0, 0
	if w.block = 0; !w.Direct {
		if w.hash == nil {
			w.hash = w.Session.Sums.NewFile()
		}
		w.hash.Reset()
	}
	if j.head.Count > 0 {
		w.basis, _, _ = j.openBasis() // without it, verification fails and says so
	}
	if err := w.open(); err != nil || w.file < 0 {
		return err
	}
	if w.shareBasis && w.basis >= 0 {
		var st tree.Stat
		_ = w.file.Stat(&st) // seal reports a failure
		w.block = w.disks.of(w.file, st.Dev).block
	}
	if j.appending {
		if err := w.skipPrefix(j.head.Size()); err != nil {
			return err
		}
	}
	return w.preallocate(j.e.Size)
}

// open reports its failure, but for one that calls for giving way.
func (w *writer) open() error {
	j := w.job
	w.temps.alive.RLock()
	defer w.temps.alive.RUnlock()
	w.file, w.dir, w.temp = tree.NoFile, j.folder.dir, ""
	switch place := w.To.Temp; {
	case j.partialInPlace:
		w.dir = j.basis.dir
	case place != nil && !j.inPlace && !w.Policy.NoOverwrite:
		w.dir = w.FS.Root(place.Root).Walk(place.Path)
	}
	err := w.cursor.Move(j.folder.dir)
	if err == nil {
		err = w.dir.Hold()
	}
	if err != nil {
		w.complain(err, "open %s failed", w.dir.Quoted(j.name))
		return nil
	}
	if err = w.persist(w.create); err == nil {
		w.temps.track(w, true)
		return nil
	}
	w.dir.Drop()
	w.file = tree.NoFile
	switch {
	case w.givesWay && outOfRoom(err):
		return err
	case w.temp != "" && !j.partialInPlace:
		w.complain(err, "mkstemp %s failed", w.dir.Quoted(w.temp))
	default:
		w.complain(err, "open %s failed", w.dir.Quoted(j.name))
	}
	return nil
}

func (w *writer) create() (err error) {
	switch j := w.job; {
	case j.device:
		w.file, err = w.dir.OpenByMonitor(j.name, unix.O_WRONLY, 0, false)
	case j.writesOver():
		if err = w.openInPlace(); j.partialInPlace {
			w.temp = j.name
		}
	case w.Policy.NoOverwrite:
		w.file, err = w.dir.OpenUnnamed(0o600)
	default:
		w.file, w.temp, err = createTemp(w.dir, j.name, w.dir == j.folder.dir, w.firstMode(j))
	}
	return err
}

// firstMode returns the mode to create j's file with: its own, which spares a
// call, unless that could let in someone whom the finished file keeps out.
func (w *writer) firstMode(j *job) uint32 {
	if w.Meta.Extended() || w.To.Temp != nil || !w.ownsByDefault(j.e) || j.folder.realMode&unix.S_ISGID != 0 {
		return 0o600
	}
	return j.want.Mode & 0o755
}

func (w *writer) openInPlace() (err error) {
	name := w.job.name
	w.file, err = w.dir.OpenInPlace(name, unix.O_CREAT)
	var st tree.Stat
	if errors.Is(err, unix.EACCES) && w.dir.Stat(name, &st) == nil {
		if st.UID == w.To.UID && st.Mode&0o200 == 0 {
			// Its owner may write a read-only file, which gets its mode back at the end.
			node := w.dir.Node(name, st.Mode, false)
			w.change(&node, []control.Op{{Kind: control.OpChmod, Mode: st.Mode&0o7777 | 0o200}}, nil)
			node.Close()
		}
		// With fs.protected_regular, O_CREAT itself is refused for another user's file in a sticky directory.
		w.file, err = w.dir.OpenInPlace(name, 0)
	}
	if err != nil {
		return err
	}
	if err = w.file.Stat(&st); err == nil && entry.KindOf(st.Mode) != entry.Regular {
		err = errors.New("another file has taken its place")
	}
	if w.old = st.Size; err != nil {
		w.file.Discard()
	}
	return err
}

// checkInPlace comes before each change to the content of an old file, which may
// have been linked into a snapshot since it was opened.
func (w *writer) checkInPlace() error {
	if !w.job.writesOver() {
		return nil
	}
	if err := w.dir.CheckInPlace(w.file, w.job.name); err != nil {
		return exit.Refusef(exit.FileIO, "writing to %s: %v", w.dir.Quoted(w.job.name), err)
	}
	return nil
}

// closeFile closes the file, and returns any failure to store its data that shows only now.
func (w *writer) closeFile() error {
	if w.Policy.NoOverwrite {
		return w.file.CloseUnnamed()
	}
	return w.file.Close()
}

func (w *writer) closeError(err error) error {
	if err == nil {
		return nil
	}
	return w.writeError("close", err)
}

// writeError returns the error that ends the run when a write fails.
func (w *writer) writeError(verb string, err error) error {
	if w.givesWay && outOfRoom(err) {
		return err
	}
	return exit.Errorf(exit.FileIO, "[%s] %s failed on %s: %s", w.who, verb, w.job.folder.dir.Quoted(w.job.name), exit.Reason(err))
}

// finish ends the job. Intact says whether the content passed verification.
func (w *writer) finish(intact bool) error {
	j := w.job
	w.basis.Discard()
	if w.basis = tree.NoFile; w.file < 0 {
		w.over(j, false, true)
		return nil
	}
	if err := w.complete(); err != nil {
		return err
	}
	w.temps.alive.RLock()
	stored, err := false, error(nil)
	if intact {
		stored, err = w.commit()
	} else {
		w.fresh = true
		w.dispose()
		err = w.closeError(w.closeFile())
	}
	w.release()
	w.temps.alive.RUnlock()
	switch {
	case err != nil:
		return err
	case !intact:
		w.failedVerification(j)
	case stored && w.o.DelayUpdates:
		w.mu.Lock()
		w.staged = append(w.staged, j)
		w.mu.Unlock()
		w.leave(j)
	default:
		w.over(j, stored, true)
	}
	return nil
}

func (w *writer) release() {
	w.temps.track(w, false)
	w.dir.Drop()
	w.file = tree.NoFile
}

// complete writes what is buffered and gives the file its length.
func (w *writer) complete() error {
	if err := cmp.Or(w.flush(), w.checkInPlace()); err != nil {
		return err
	}
	if !w.job.device && (w.old > w.size || w.o.Sparse) {
		if err := w.persist(func() error { return sys.Ftruncate(int(w.file), w.size) }); err != nil {
			return w.writeError("ftruncate", err)
		}
	}
	return nil
}

// sync puts the file's content and metadata on disk, under --fsync. It comes before the file gets its name.
func (w *writer) sync() error {
	if !w.o.Fsync {
		return nil
	}
	if err := sys.Fsync(int(w.file)); err != nil {
		return w.writeError("fsync", err)
	}
	return nil
}

// seal gives the file its metadata. It first gets the data out, where closing would
// otherwise do that and move the file's time. Only that step's failure is returned.
func (w *writer) seal(want *meta.Want) error {
	node := tree.Node{Dir: w.dir, Name: cmp.Or(w.temp, w.job.name), File: w.file, New: !w.job.writesOver()}
	var have meta.File
	if err := w.file.Stat(&have.Stat); err != nil {
		w.complain(err, "fstat %s failed", w.dir.Quoted(node.Name))
		return w.file.Flush()
	}
	if w.disks.of(w.file, have.Dev).lazy {
		if err := w.file.Flush(); err != nil {
			return err
		}
	}
	if !w.Meta.Extended() || w.loadNode(&node, &have) {
		var room [3]control.Op
		w.change(&node, w.Meta.Plan(room[:0], want, &have), nil)
	}
	return nil
}

// commit closes the verified file and moves it to where it belongs.
func (w *writer) commit() (stored bool, fatal error) {
	j := w.job
	var err, linkErr error
	if !j.device {
		err = w.closeError(w.seal(&j.want))
	}
	if err == nil {
		err = w.sync()
	}
	if err == nil && w.Policy.NoOverwrite {
		linkErr = w.dir.Publish(w.file, j.name)
	}
	if err = cmp.Or(err, w.closeError(w.closeFile())); err != nil {
		w.discard()
		return false, err
	}
	switch {
	case linkErr != nil:
		w.complain(linkErr, "link %s failed", w.dir.Quoted(j.name))
		return false, nil
	case w.temp == "":
		return true, nil
	case w.o.DelayUpdates:
		stored = j.partialInPlace || w.moveToPartialDir()
	default:
		if stored = w.install(w.dir, w.temp, j); stored && j.basis.kind == entry.BasisPartial {
			w.dropPartial(&j.target)
		}
	}
	if !stored && !j.partialInPlace {
		w.discard()
	}
	return stored, nil
}

func (w *writer) discard() {
	if w.temp != "" {
		if err := w.dir.RemoveSpare(w.temp, false); err != nil && !errors.Is(err, unix.ENOENT) {
			w.complain(err, "unlink %s failed", w.dir.Quoted(w.temp))
		}
	}
}

// install makes the finished file name in dir the destination of j, after any backup.
func (v *voice) install(dir *tree.Dir, name string, j *job) bool {
	f := j.folder
	if v.o.Backup && j.existed {
		if j.existed = false; !v.backUp(f.dir, f.path, j.name, true) {
			v.fail(&exit.Error{Code: exit.FileIO}) // as in rsync, which takes it that the next would fail too
			return false
		}
	}
	return v.move(dir, name, f.dir, j.name, j.path())
}

// move renames a file, or copies it to another filesystem. It reports any failure, with shown for the new name.
func (v *voice) move(dir *tree.Dir, name string, to *tree.Dir, newName, shown string) bool {
	err := dir.Rename(name, to, newName)
	if errors.Is(err, unix.EXDEV) {
		v.room.moving.Lock()
		defer v.room.moving.Unlock()
		if !v.copyAny(dir, name, to, newName) {
			return false
		}
		err = dir.RemoveSpare(name, false)
	}
	if err != nil {
		v.complain(err, "rename %s -> \"%s\"", dir.Quoted(name), shown)
	}
	return err == nil
}

func (w *writer) moveToPartialDir() bool {
	w.partials.RLock()
	defer w.partials.RUnlock()
	j := w.job
	dir, err := w.openPartialDir(j.folder, j.name)
	if err != nil {
		w.complain(err, "unable to create partial-dir for %s", j.folder.dir.Quoted(j.name))
		return false
	}
	defer dir.Drop()
	shown := entry.Join(w.o.PartialDir, j.partialName())
	if !path.IsAbs(shown) {
		shown = entry.Join(j.folder.path, shown)
	}
	if w.o.DelayUpdates && w.partialsMayBeFiles() {
		// The file only passes through, so one that has its name there is not replaced but lost.
		if err := dir.Remove(j.partialName(), false); err != nil && !errors.Is(err, unix.ENOENT) {
			w.complain(err, "unlink %s failed", dir.Quoted(j.partialName()))
			return false
		}
	}
	return w.move(w.dir, w.temp, dir, j.partialName(), shown)
}

// keepsPartial reports whether a file that is not whole is kept for the next try.
func (d *Dest) keepsPartial() bool { return d.o.Partial && !d.Policy.NoOverwrite && !d.overBytes() }

// dispose removes a file that is not whole, unless --partial keeps it.
func (w *writer) dispose() {
	j := w.job
	keep := w.keepsPartial() && w.fresh && w.temp != "" && !j.partialInPlace && j.waitsAs == ""
	if keep && w.o.PartialDir == "" {
		// The oldest time keeps --update from taking it for the newer file.
		want := j.want
		want.Mode, want.MTime, want.Xattrs = want.Mode&^(unix.S_ISUID|unix.S_ISGID), unix.Timespec{}, nil
		keep = w.seal(&want) == nil && w.sync() == nil && w.install(w.dir, w.temp, j)
	} else if keep {
		w.change(&tree.Node{Dir: w.dir, Name: w.temp, File: w.file}, []control.Op{{Kind: control.OpChmod, Mode: 0o600}}, nil)
		keep = w.moveToPartialDir()
	}
	if !keep && !j.partialInPlace {
		w.discard()
	}
}

// cut writes out what has arrived of a file whose stream broke.
func (w *writer) cut() {
	if w.job != nil && w.file >= 0 {
		_ = w.flush() // the broken stream is the cause to report
	}
}

func (w *writer) failedVerification(j *job) {
	what := "discarded"
	switch {
	case j.inPlace || w.keepsPartial() && w.o.PartialDir == "":
		what = "retained"
	case w.keepsPartial():
		what = "put into partial-dir"
	}
	if j.redo {
		w.errorf("ERROR: %s failed verification -- update %s.", j.path(), what)
		w.over(j, false, true)
		return
	}
	again := "will"
	if w.Session.Replay {
		again = "may"
	}
	if w.o.Info.Name > 0 || w.o.Itemize > 0 {
		w.warnf("WARNING: %s failed verification -- update %s (%s try again).", j.path(), what, again)
	}
	w.post(func(g *generator) { g.retry(j) })
}
