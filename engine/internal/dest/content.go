package dest

import (
	"bytes"
	"cmp"
	"errors"
	"io"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/tree"
	"gorsync/internal/checksum"
	"gorsync/internal/cores"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/internal/sys"
)

const (
	// bufSize is how much is read and written at a time. It fits the processor's cache.
	bufSize = 256 << 10
	// holeSize is the least run of zeros that --sparse leaves unwritten.
	holeSize = 1024
	// maxFSBlock is the largest block that a filesystem is taken to have.
	maxFSBlock = 128 << 10
)

// room returns space for up to n more bytes in the buffer.
func (w *writer) room(n int64) ([]byte, error) {
	if w.buf == nil {
		w.buf = make([]byte, 0, bufSize)
	}
	if len(w.buf) == cap(w.buf) {
		if err := w.flush(); err != nil {
			return nil, err
		}
	}
	return w.buf[len(w.buf):min(int64(cap(w.buf)), int64(len(w.buf))+n)], nil
}

// grow counts n more bytes of content.
func (w *writer) grow(n int64) error {
	if w.size += n; w.progress != nil {
		w.progress(w.size)
	}
	if w.job.copying && w.who == "generator" && w.temps.ending.Load() {
		return errEnding // nothing has been moved for this copy's sake, so it need not be finished
	}
	return w.spend(n)
}

var errEnding = errors.New("the run is ending")

// beginStep keeps the run from ending until endStep. A copy is all one step, which its caller began.
func (w *writer) beginStep() {
	if !w.job.copying {
		w.temps.alive.RLock()
	}
}

func (w *writer) endStep() {
	if !w.job.copying {
		w.temps.alive.RUnlock()
	}
}

// literal adds new data.
func (w *writer) literal(data []byte) error {
	if w.file < 0 {
		return nil
	}
	if !w.Direct {
		w.hash.Add(data)
	}
	// Only a delta comes in small pieces, which are gathered.
	if len(data) > 0 && len(data) <= cap(w.buf)-len(w.buf) && len(data) < bufSize/8 && w.basis >= 0 {
		w.buf, w.fresh = append(w.buf, data...), true
		return w.grow(int64(len(data)))
	}
	if err := w.flush(); err != nil {
		return err
	}
	if err := w.grow(int64(len(data))); err != nil {
		return err
	}
	return w.write(data, w.size-int64(len(data)), len(data) > 0)
}

// copyBlocks adds n bytes of the basis, from off.
func (w *writer) copyBlocks(off, n int64) error {
	j := w.job
	overBasis := j.partialInPlace || j.inPlace && j.basis.dir == j.folder.dir && j.basis.name == j.name
	if overBasis || w.file < 0 {
		return w.takeBlocks(off, n, overBasis && off == w.size && !w.o.Sparse)
	}
	// Only whole blocks of the filesystem can be shared, and only where they lie alike in both files.
	block := max(w.block, 1)
	head := min(-off&(block-1), n)
	body := (n - head) &^ (block - 1)
	if w.block == 0 || (off-w.size)%block != 0 || body == 0 {
		if n >= longRun && cores.All() > 1 {
			return w.takeLongRun(off, n)
		}
		return w.takeBlocks(off, n, false)
	}
	if err := cmp.Or(w.takeBlocks(off, head, false), w.flush()); err != nil {
		return err
	}
	err := sys.IoctlFileCloneRange(int(w.file), &unix.FileCloneRange{
		Src_fd: int64(w.basis), Src_offset: uint64(off + head), Src_length: uint64(body), Dest_offset: uint64(w.size),
	})
	if err != nil && w.o.Reflink == options.ReflinkAlways {
		return w.shareError(err)
	} else if err != nil {
		w.block = 0
	}
	if err := w.takeBlocks(off+head, body, err == nil); err != nil {
		return err
	}
	return w.takeBlocks(off+head+body, n-head-body, false)
}

func (w *writer) shareError(err error) error {
	return exit.Errorf(exit.FileIO, "[%s] cannot share blocks with %s (--reflink=always): %s", w.who, w.job.folder.dir.Quoted(w.job.name), exit.Reason(err)).
		WithHint("both files must lie on one filesystem that has reflinks, such as Btrfs or XFS")
}

// takeBlocks reads n bytes of the basis from off into the checksum, and into the file unless they are there already.
func (w *writer) takeBlocks(off, n int64, unmoved bool) error {
	if unmoved {
		if err := w.flush(); err != nil {
			return err
		}
	}
	for end := off + n; off < end && w.file >= 0; {
		part, err := w.room(end - off)
		if err != nil {
			return err
		}
		w.readBasis(part, off)
		w.hash.Add(part)
		if off += int64(len(part)); !unmoved {
			w.buf = w.buf[:len(w.buf)+len(part)]
		}
		if err := w.grow(int64(len(part))); err != nil {
			return err
		}
	}
	return nil
}

// readBasis fills p. What cannot be read is zeros, so verification fails and the file is asked for again.
func (w *writer) readBasis(p []byte, off int64) {
	n, _ := w.basis.ReadAt(p, off)
	clear(p[n:])
}

// skipPrefix starts an append behind the n bytes that are there.
func (w *writer) skipPrefix(n int64) error {
	for off := int64(0); off < n && (w.o.AppendVerify || w.Session.AppendVerify); {
		part, err := w.room(n - off)
		if err != nil {
			return err
		}
		w.readBasis(part, off)
		w.hash.Add(part)
		off += int64(len(part))
	}
	w.size = n
	return nil
}

func (w *writer) verify(sum []byte) bool {
	var room [checksum.MaxSize]byte
	return w.Session.Sums.Transfer == checksum.None || bytes.Equal(w.hash.Sum(room[:0]), sum)
}

func (w *writer) flush() error {
	data := w.buf
	if w.buf = w.buf[:0]; len(data) == 0 {
		return nil
	}
	return w.write(data, w.size-int64(len(data)), false)
}

var zeros [holeSize]byte

// write puts data at off. Fresh says that the source sent it.
func (w *writer) write(data []byte, off int64, fresh bool) error {
	w.beginStep()
	defer w.endStep()
	if err := w.checkInPlace(); err != nil {
		return err
	}
	w.fresh = w.fresh || fresh
	for len(data) > 0 {
		n, hole := len(data), false
		if w.o.Sparse && !w.job.device {
			n, hole = nextRun(data, off)
		}
		if !hole || !w.leaveHole(off, int64(n)) {
			err := w.persist(func() error { _, err := w.file.WriteAt(data[:n], off); return err })
			if err != nil {
				return w.writeError("write", err)
			}
		}
		data, off = data[n:], off+int64(n)
	}
	return nil
}

// nextRun returns the length of the run that data, which lies at off, starts with, and whether it is all zeros.
func nextRun(data []byte, off int64) (n int, hole bool) {
	for n < len(data) {
		block := data[n:min(len(data), n+holeSize-int((off+int64(n))%holeSize))]
		zero := bytes.Equal(block, zeros[:len(block)])
		if n > 0 && zero != hole {
			break
		}
		n, hole = n+len(block), zero
	}
	return n, hole
}

// leaveHole makes a range read as zeros without writing them, if it can.
func (w *writer) leaveHole(off, n int64) bool {
	if off >= w.old {
		return true
	}
	// Some filesystems punch no hole past the end of a file, where its reserved space lies.
	var st tree.Stat
	if w.o.Preallocate && (w.file.Stat(&st) != nil || st.Size < off+n && sys.Ftruncate(int(w.file), off+n) != nil) {
		return false
	}
	// A block of the filesystem is freed only if one call covers it, so this goes back over the last hole.
	if off != w.holeEnd {
		w.holeStart = off
	}
	from := max(w.holeStart, off&^(maxFSBlock-1))
	w.holeEnd = off + n
	if sys.Fallocate(int(w.file), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, from, off+n-from) == nil {
		return true
	}
	// Where no hole can be punched, old content that is no basis can be cut off.
	if w.job.head.Count > 0 || w.o.Preallocate || w.job.device || sys.Ftruncate(int(w.file), off) != nil {
		return false
	}
	w.old = off
	return true
}

// preallocate reserves space and leaves the length alone: --append and --size-only
// would take a file that was cut short for a whole one, if it had its full length.
func (w *writer) preallocate(size int64) error {
	if !w.o.Preallocate || size <= w.old || w.job.device {
		return nil
	}
	if w.Policy.LimitsBytes() && size-w.old > w.Policy.MaxBytes-w.written.Load() {
		return w.spend(size - w.old)
	}
	err := w.persist(func() error { return sys.Fallocate(int(w.file), unix.FALLOC_FL_KEEP_SIZE, 0, size) })
	// NFS reserves space only by making the file longer. That does no harm to one that is not kept unless it is whole.
	if errors.Is(err, unix.EOPNOTSUPP) && w.o.Sparse && w.temp != "" && !w.o.Partial && w.o.PartialDir == "" {
		err = w.persist(func() error { return sys.Fallocate(int(w.file), 0, 0, size) })
	}
	if w.givesWay && outOfRoom(err) {
		return err
	} else if err != nil {
		for _, line := range w.Complaint(w.who, "do_fallocate "+w.job.folder.dir.Quoted(w.job.name), err) {
			w.sink.Line(report.Warning, line)
		}
		return nil
	}
	w.old = size
	return nil
}

// readError wraps the failure to read a file that is being copied, which spoils only that file.
type readError struct{ error }

// copyByHand copies from src up to the offset end through this process.
func (w *writer) copyByHand(src io.ReaderAt, end int64) error {
	for w.size < end {
		part, err := w.room(end - w.size)
		if err != nil {
			return err
		}
		n, err := src.ReadAt(part, w.size)
		w.buf, w.fresh = w.buf[:len(w.buf)+n], true
		if err := w.grow(int64(n)); err != nil {
			return err
		}
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return readError{errors.New(exit.Reason(err))}
		}
	}
	return w.flush()
}
