package source

import (
	"cmp"
	"errors"
	"io"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/internal/stream"
)

// A server answers the destination's messages.
type server struct {
	*Source
	cursor tree.Cursor
}

func (s *Source) serve() error {
	sv := server{Source: s}
	s.In.Idle = func() { _ = s.Out.Flush() } // the next write meets the same error
	for {
		m, err := s.In.Next()
		if err != nil {
			return err
		}
		switch m := m.(type) {
		case *stream.Request:
			err = sv.send(m)
		case *stream.Stored:
			err = sv.remove(m)
		case *stream.Finished:
			s.ReportSpared(s, 0)
			return errors.Join(s.Out.Troubled(s.trouble()), s.Out.Mark(stream.Done), s.Out.Flush())
		default:
			if m == stream.Release {
				err = s.release()
			} else if m != stream.Walked && m != stream.Asked {
				err = stream.Violation("a source was sent %T", m)
			}
		}
		if err != nil {
			return err
		}
	}
}

// errNotRegular means that another kind of file took a listed file's place.
var errNotRegular = errors.New("it is no longer a regular file")

var errTooLarge error = &control.DeniedError{Errno: unix.EFBIG, Rule: "the file is too large for this key (--max-size)"}

// open opens a listed file, whose directory is held, and fills in st.
func (o *origin) open(name string, st *tree.Stat) (f tree.File, err error) {
	if o.follow || o.device {
		f, err = o.dir.OpenByMonitor(name, unix.O_RDONLY, 0, o.follow)
	} else {
		f, err = o.dir.Open(name, unix.O_RDONLY, 0)
	}
	if err != nil {
		return tree.NoFile, err
	}
	err = f.Stat(st)
	switch kind := entry.KindOf(st.Mode); {
	case err == nil && o.device && kind == entry.Device:
		st.Size = f.DeviceSize()
	case err == nil && kind != entry.Regular:
		err = errNotRegular
	}
	if err != nil {
		f.Discard()
		return tree.NoFile, err
	}
	return f, nil
}

func (s *server) send(r *stream.Request) error {
	seg, err := s.lookup(r.Ref)
	if err != nil {
		return err
	}
	e, from := &seg.entries[r.Pos], seg.origins[r.Pos]
	if !e.IsRegular() || r.Change&entry.IsTransfer == 0 || r.FD >= 0 || s.Options.DryRun || s.Options.ListOnly {
		return stream.Violation("a request for the content of %q", e.Name)
	}
	var st tree.Stat
	f := tree.NoFile
	if err = s.cursor.Move(from.dir); err == nil {
		f, err = from.open(e.Name, &st)
	}
	if err == nil && s.Policy.OverSize(st.Size) {
		f.Discard()
		err = errTooLarge
	}
	if err == nil && s.Policy.Restricted {
		if err := s.spend(st.Size); err != nil {
			f.Discard()
			_ = s.Out.Flush() // the refusal is the error to report
			return err
		}
	}
	switch {
	case errors.Is(err, unix.ENOENT):
		s.vanished("file", from.dir, e.Name)
	case err != nil:
		s.Child.AddTrouble(entry.TroubleIO)
		s.complain(err, "send_files failed to open %s", from.dir.Quoted(e.Name))
	case s.Options.Append && st.Size < e.Size:
		f.Discard()
		s.Line(report.Warning, "skipped diminished file: "+from.dir.Quoted(e.Name))
	case st.Size > s.inlineLimit():
		return s.Out.ContentFD(r.Ref, st.Size, int(f))
	default:
		return s.sendInline(r.Ref, f, int(st.Size), from.dir, e.Name)
	}
	return s.Out.NotSent(r.Ref)
}

// spend counts one more file for a restricted peer, if its quotas have room.
func (s *server) spend(size int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := &s.Policy
	// A sparse file can be large enough to make the sum wrap round, so its size is checked alone too.
	if err := cmp.Or(p.CheckFiles(s.stats.Served+1), p.CheckBytes(size), p.CheckBytes(p.Spent.Bytes+s.stats.ServedSize+size)); err != nil {
		return err
	}
	s.stats.Served, s.stats.ServedSize = s.stats.Served+1, s.stats.ServedSize+size
	return nil
}

// inlineLimit is the size up to which copying the bytes beats passing a descriptor.
func (s *server) inlineLimit() int64 {
	switch {
	case !s.Direct:
		return stream.MaxInline
	case s.Options.Reflink == options.ReflinkAlways:
		return 0
	}
	return 32 << 10
}

func (s *server) sendInline(r stream.Ref, f tree.File, size int, dir *tree.Dir, name string) error {
	defer f.Discard()
	var failure error
	err := s.Out.ContentInline(r, size, func(p []byte) int {
		// A file that has just shrunk, or that overstates its size as those in /sys do, is sent as it reads.
		n, err := f.ReadAt(p, 0)
		if err != nil && !errors.Is(err, io.EOF) {
			failure = err
			return -1
		}
		return n
	})
	if err != nil || failure == nil {
		return err
	}
	s.Child.AddTrouble(entry.TroubleIO)
	s.complain(failure, "read errors mapping %s", dir.Quoted(name))
	return s.Out.NotSent(r)
}

// remove carries out --remove-source-files for an entry that has arrived.
func (s *server) remove(m *stream.Stored) error {
	seg, err := s.lookup(m.Ref)
	if err != nil {
		return err
	}
	e, from := &seg.entries[m.Pos], seg.origins[m.Pos]
	if !s.Options.RemoveSourceFiles || s.Options.DryRun || e.IsDir() {
		return stream.Violation("word that %q is stored", e.Name)
	}
	path := entry.Join(seg.path, e.Name)
	var st tree.Stat
	if err = s.cursor.Move(from.dir); err == nil && from.follow {
		err = from.dir.StatTarget(e.Name, &st)
	} else if err == nil {
		err = from.dir.Stat(e.Name, &st)
	}
	sized := entry.KindOf(st.Mode) == entry.Regular && e.IsRegular()
	switch {
	case errors.Is(err, unix.ENOENT):
		s.infof("sender file already removed: %s", path)
	case err != nil:
		s.complain(err, "sender failed to re-lstat %s", path)
	case s.Local && st.Dev == m.Dev && st.Ino == m.Ino:
		s.Line(report.TransferError, "ERROR: Skipping sender remove of destination file: "+path)
	case sized && st.Size != e.Size, st.MTime.Sec != e.MTime, st.MTime.Nsec != int64(e.Nsec):
		s.Line(report.TransferError, "ERROR: Skipping sender remove for changed file: "+path)
	default:
		switch err := from.dir.Remove(e.Name, false); {
		case errors.Is(err, tree.ErrMaxDelete): // which is reported at the end
		case err != nil:
			s.complain(err, "sender failed to remove %s", path)
		case s.Options.Info.Remove > 0:
			s.infof("sender removed %s", path)
		}
	}
	return nil
}
