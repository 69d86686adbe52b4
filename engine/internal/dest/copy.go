package dest

import (
	"cmp"
	"errors"
	"io"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/sys"
)

// kernelStep is how much the kernel copies between looks at progress and signals.
const kernelStep = 8 << 20

// copyStable copies a source file on this machine. No checksum covers it, so
// its size and time are compared before and after. It reports whether the copy is good.
func (w *writer) copyStable(src tree.File, size int64) (bool, error) {
	for try := 0; w.file >= 0; try++ {
		var before, after tree.Stat
		_ = src.Stat(&before) // two failures compare equal, and the length is still checked
		err := w.copyFrom(src, size)
		if failure, ok := errors.AsType[readError](err); ok {
			w.complain(nil, "read errors mapping \"%s\": %v", w.job.path(), failure)
			return false, nil
		} else if err != nil {
			return false, err
		}
		_ = src.Stat(&after)
		// A file that never rests, such as a log, is taken as it reads the second
		// time. It keeps its listed time, so the next run sends it again.
		if w.size != size || try > 0 || before.Size == after.Size && before.MTime == after.MTime {
			break
		}
		w.old, w.size = max(w.old, w.size), 0
	}
	return w.size == size, nil
}

// copyFrom makes the first size bytes of src the file's content, or all of src if that is shorter.
func (w *writer) copyFrom(src tree.File, size int64) error {
	switch {
	case w.o.Reflink == options.ReflinkAlways && !w.job.copying:
		if err := sys.IoctlFileClone(int(w.file), int(src)); err != nil {
			return w.shareError(err)
		}
		w.old = max(w.old, size) + 1 // the clone may be longer, if the source has grown
		return w.grow(size)
	case w.o.Sparse && !w.job.device:
		return w.copySparse(src, size)
	}
	if err := w.copyInKernel(src, size); err != nil {
		return err
	}
	// This finishes what the kernel would not, and tells a failed read from a failed write.
	return w.copyByHand(src, size)
}

func (w *writer) copyInKernel(src tree.File, size int64) error {
	ranges := w.o.Reflink != options.ReflinkNever // copy_file_range shares blocks where it can
	for w.size < size {
		n, off, err := int(min(size-w.size, kernelStep)), w.size, error(nil)
		w.beginStep()
		if ranges {
			n, err = sys.CopyFileRange(int(src), &off, int(w.file), new(w.size), n, 0)
		} else if _, err = sys.Seek(int(w.file), off, io.SeekStart); err == nil {
			n, err = sys.Sendfile(int(w.file), int(src), &off, n)
		}
		w.fresh = w.fresh || n > 0
		w.endStep()
		switch {
		case err == nil && n > 0:
			if err := w.grow(int64(n)); err != nil {
				return err
			}
		case ranges:
			ranges = false
		default:
			return nil
		}
	}
	return nil
}

// copySparse passes over the source's holes without reading them.
func (w *writer) copySparse(src tree.File, size int64) error {
	for w.size < size {
		data, err := sys.Seek(int(src), w.size, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			data = src.DeviceSize()
		} else if err != nil {
			break
		}
		if data = min(data, size); data > w.size && w.leaveHole(w.size, data-w.size) {
			if err := w.grow(data - w.size); err != nil {
				return err
			}
		}
		hole, err := sys.Seek(int(src), data, unix.SEEK_HOLE)
		if err != nil || hole <= w.size {
			break
		}
		if err := w.copyByHand(src, min(hole, size)); err != nil || w.size < min(hole, size) {
			return err
		}
	}
	return w.copyByHand(src, size)
}

// copyTo makes name in dir, which is held, a copy of src. It reports any
// failure. The caller is inside a step: see temps.alive.
func (w *writer) copyTo(dir *tree.Dir, name string, src tree.File, size int64, want *meta.Want) bool {
	c := writer{voice: w.voice, buf: w.buf[:0], dir: dir}
	c.job = &job{target: target{folder: &folder{dir: dir}, e: &entry.Entry{Size: size}, name: name}, copying: true}
	err := c.persist(func() (err error) {
		if w.Policy.NoOverwrite {
			c.file, err = dir.OpenUnnamed(0o600)
		} else {
			c.file, c.temp, err = createTemp(dir, name, true, 0o600)
		}
		return err
	})
	if err != nil {
		w.complain(err, "mkstemp %s failed", dir.Quoted(c.temp))
		return false
	}
	if err = c.copyFrom(src, size); err == nil && c.size != size {
		err = errors.New("the file shrank while it was copied")
	}
	if err == nil {
		err = c.complete()
	}
	if w.buf = c.buf[:0]; err == nil {
		err = c.seal(want)
	}
	if err == nil {
		err = c.sync()
	}
	if err == nil && c.temp == "" {
		err = dir.Publish(c.file, name)
	}
	if err = cmp.Or(err, c.closeFile()); err == nil && c.temp != "" {
		err = dir.Rename(c.temp, dir, name)
	}
	if err != nil {
		c.discard()
		if exit.CodeOf(err, exit.OK) != exit.OK {
			w.fail(err)
		} else if !errors.Is(err, errEnding) {
			w.complain(err, "copy to %s failed", dir.Quoted(name))
		}
	}
	return err == nil
}
