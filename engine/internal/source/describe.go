package source

import (
	"errors"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/env"
	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/sums"
	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/report"
)

// maxLinks is how many symlinks one path may pass, as in the kernel. It ends loops.
const maxLinks = 40

func (w *walker) followsLinks() bool {
	o := &w.Options
	return o.CopyLinks || o.CopyUnsafeLinks || o.CopyDirlinks
}

// stat reads the status of name into w.file. It follows a symlink if the options
// ask for that, or if toDir is set and the link leads to a directory.
func (w *walker) stat(dir *tree.Dir, path, name string, toDir bool, links int) (followed bool, err error) {
	o, st := &w.Options, w.file.Reset()
	if err := dir.Stat(name, st); err != nil || entry.KindOf(st.Mode) != entry.Symlink {
		return false, err
	}
	always := o.CopyLinks
	if !always && (toDir || o.CopyDirlinks) {
		var target tree.Stat
		if err := dir.StatTarget(name, &target); err == nil && entry.KindOf(target.Mode) == entry.Directory {
			always = true
		} else if denied(err) && toDir {
			return true, err
		}
	}
	if !always && o.CopyUnsafeLinks {
		target, err := dir.Readlink(name)
		if always = err == nil && entry.UnsafeTarget(target, path); always && o.Info.Symsafe > 0 {
			w.infof("copying unsafe symlink \"%s\" -> \"%s\"", entry.Join(path, name), target)
		}
	}
	switch {
	case !always:
		return false, nil
	case links >= maxLinks:
		return true, unix.ELOOP
	}
	return true, dir.StatTarget(name, st)
}

func denied(err error) bool {
	_, ok := errors.AsType[*control.DeniedError](err)
	return ok
}

func (w *walker) statFailed(dir *tree.Dir, name string, followed bool, err error) {
	switch {
	case errors.Is(err, unix.ENOENT) && !followed:
		w.vanished("file", dir, name)
		return
	case errors.Is(err, unix.ENOENT):
		w.Line(report.TransferError, "symlink has no referent: "+dir.Quoted(name))
	default:
		w.complain(err, "readlink_stat(%s) failed", dir.Quoted(name))
	}
	w.Child.AddTrouble(entry.TroubleIO)
}

// describe makes it.Entry from w.file, the status of name in it.from. An empty
// name is the directory itself. It reports false if the file is left out.
func (w *walker) describe(it *item, name string) bool {
	listed := w.outline(it, name)
	if listed && w.Options.Checksum {
		w.addSum(w.summer, it)
	}
	return listed
}

// outline is describe without the checksum.
func (w *walker) outline(it *item, name string) bool {
	o, f, dir := &w.Options, &w.file, it.from.dir
	if w.Meta.Extended() && !w.load(it, name) {
		return false
	}
	e := &it.Entry
	*e = entry.Entry{Name: name, Size: f.Size, MTime: f.MTime.Sec, Nsec: int32(f.MTime.Nsec), Mode: f.Mode}
	if o.Owner {
		e.UID = f.UID
	}
	if o.Group {
		e.GID = f.GID
	}
	switch e.Kind() {
	case entry.Symlink:
		if o.Links && !w.readTarget(it) {
			return false
		}
	case entry.Device:
		w.describeDevice(it)
	case entry.Special:
		e.Size = 0
	case entry.Invalid, entry.Missing:
		w.Child.AddTrouble(entry.TroubleIO)
		w.complain(nil, "%s has the unknown type %o", dir.Quoted(name), e.Mode)
		return false
	}
	if e.Kind() != entry.Symlink {
		e.Mode = w.Policy.Chmod.Apply(e.Mode)
		e.Mode = o.Chmod.Apply(e.Mode)
	}
	if o.Atimes && !e.IsDir() {
		e.Grow().ATime = f.ATime.Sec
	}
	if o.HardLinks && !e.IsDir() && f.Nlink > 1 {
		key := [2]uint64{f.Dev, f.Ino}
		if w.inodes[key] == 0 {
			w.inodes[key] = uint32(len(w.inodes) + 1)
		}
		e.Link = w.inodes[key]
	}
	w.Meta.Describe(f, e)
	return true
}

func (w *walker) load(it *item, name string) bool {
	node := it.from.dir.Node(name, w.file.Mode, it.from.follow)
	defer node.Close()
	err := w.Meta.Load(&node, &w.file)
	if _, fatal := errors.AsType[*exit.Error](err); fatal {
		w.fail(err)
	} else if err != nil {
		w.Child.AddTrouble(entry.TroubleIO)
		w.complain(nil, "%v", err)
	}
	return err == nil
}

func (w *walker) readTarget(it *item) bool {
	target, err := meta.Target(it.from.dir, it.Name, &w.file)
	if err != nil {
		w.statFailed(it.from.dir, it.Name, false, err)
		return false
	}
	if rest, munged := strings.CutPrefix(target, env.MungePrefix); munged && w.Options.MungeLinks && rest != "" {
		target = rest
	}
	it.Grow().Target = target
	return true
}

func (w *walker) describeDevice(it *item) {
	it.Size = 0
	if !w.Options.CopyDevices {
		more := it.Grow()
		more.Major, more.Minor = unix.Major(w.file.Rdev), unix.Minor(w.file.Rdev)
		return
	}
	it.from = &origin{dir: it.from.dir, follow: it.from.follow, device: true}
	it.Mode, it.MTime, it.Nsec = it.Mode&0o777|unix.S_IFREG, time.Now().Unix(), 0
	var st tree.Stat
	if f, err := it.from.open(it.Name, &st); err == nil { // a failure is reported when the content is asked for
		it.Size = st.Size
		f.Discard()
	}
}

// sumAll gives checksums, if the list has them, to items whose directory is held.
func (w *walker) sumAll(items []item) {
	if !w.Options.Checksum {
		return
	}
	var size int64
	for i := range items {
		size += items[i].Size
	}
	w.summer.Each(len(items), size, func(with *sums.Summer, i int) { w.addSum(with, &items[i]) })
}

// addSum gives zeros to a file that cannot be read. They match nothing, so
// the file is requested, and the failure is reported then.
func (w *walker) addSum(with *sums.Summer, it *item) {
	if !it.IsRegular() {
		return
	}
	var st tree.Stat
	f, err := it.from.open(it.Name, &st)
	if err == nil {
		defer f.Discard()
		it.Grow().Sum, err = with.Sum(f, st.Size)
	}
	if err != nil {
		it.Grow().Sum = make([]byte, w.Session.Sums.List.Size())
	}
}

type idKey struct {
	group bool
	id    uint32
}
