package source

import (
	"errors"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/filter"
)

// A parent is a directory on the way to an argument. It is remembered, since
// the names of a list share most of theirs.
type parent struct {
	scan
	up   *parent
	path string // its transfer name
	item *item  // nil if it lies before the part of the argument that is sent
}

type parentKey struct {
	up     *parent
	name   string
	listed bool
}

// addArguments hangs what the arguments or the listed names lead to under top.
func (w *walker) addArguments(top *item, names []string) {
	for _, arg := range w.From.Args {
		if arg.Failure != nil {
			w.changeDirFailed(arg.Shown, arg.Failure.Err())
			continue
		}
		root := w.root(w.FS.Root(arg.Root), arg.Module)
		if !w.From.FilesFrom {
			w.addArgument(top, root, arg)
			continue
		}
		for _, name := range names {
			w.addListed(top, root, name)
		}
	}
	reported := ""
	for _, o := range w.orphans {
		dirs, _ := entry.Split(o.arg.Name)
		report := !strings.HasPrefix(reported+"/", dirs+"/")
		if w.addOrphan(top, o, report); report {
			reported = dirs
		}
	}
	w.parents, w.orphans = nil, nil
}

func (w *walker) root(dir *tree.Dir, module string) *parent {
	return &parent{scan: scan{dir: dir, scope: w.Scope.At(dir.Abs()), hidden: w.Hidden, module: module, recurse: w.Options.Recursive}}
}

// changeDirFailed is for the directory that a name starts in. As in rsync, --ignore-missing-args does not cover that.
func (w *walker) changeDirFailed(quoted string, err error) {
	w.Child.AddTrouble(entry.TroubleIO)
	w.complain(err, "change_dir %s failed", quoted)
}

// addListed adds one line of a --files-from list. It cannot climb out of root.
func (w *walker) addListed(top *item, root *parent, line string) {
	clean := func(s string) string { return path.Clean("/" + s)[1:] }
	_, last := entry.Split(line)
	arg := control.SourceArg{Contents: last == "" || last == "." || last == "..", Name: clean(line)}
	base := ""
	if before, after, cut := strings.Cut(line, "/./"); cut && w.Options.Relative {
		base, arg.Name = clean(before), clean(after)
	} else if w.Options.Relative {
		arg.DotDir = strings.HasPrefix(line, "./")
	} else if arg.Contents {
		base, arg.Name = arg.Name, ""
	} else {
		base, arg.Name = entry.Split(arg.Name)
	}
	at, err := w.reach(root, base, false)
	if err != nil {
		w.changeDirFailed(root.dir.Quoted(base), err)
		return
	}
	w.addArgument(top, at, arg)
}

// reach walks from p along dirs, following symlinks. If listed is set, the
// directories on the way are implied parts of the transfer.
func (w *walker) reach(p *parent, dirs string, listed bool) (*parent, error) {
	for name := range strings.SplitSeq(dirs, "/") {
		if name == "" {
			break
		}
		key := parentKey{p, name, listed}
		if w.parents[key] == nil {
			next, err := w.step(p, name, listed)
			if err != nil {
				return nil, err
			}
			w.parents[key] = next
		}
		p = w.parents[key]
	}
	return p, nil
}

func (w *walker) step(p *parent, name string, listed bool) (*parent, error) {
	if err := w.cursor.Move(p.dir); err != nil {
		return nil, err
	}
	if hidden, _ := p.hidden.Check(p.module, name, true, false); hidden {
		return nil, unix.ENOENT
	}
	st := w.file.Reset()
	err := p.dir.Stat(name, st)
	follow := err == nil && entry.KindOf(st.Mode) == entry.Symlink
	if follow {
		err = p.dir.StatTarget(name, st)
	}
	if err == nil && entry.KindOf(st.Mode) != entry.Directory {
		err = unix.ENOTDIR
	}
	if err != nil {
		return nil, err
	}
	below := p.below(name, follow)
	if !listed {
		return w.root(below.dir, below.module), nil
	}
	next := &parent{scan: below, up: p, path: entry.Join(p.path, name), item: &item{from: &origin{dir: p.dir, follow: follow}}}
	if !w.describe(next.item, name) {
		return nil, unix.EIO
	}
	next.item.Flags = entry.Implied | entry.NoContent
	if w.Session.Incremental && next.scope.PerDirectory() {
		// As in rsync, only an incremental walk reads the filter files of implied directories.
		if err = w.cursor.Move(next.dir); err == nil {
			next.scope, err = w.enter(w.withParents(p, next.dir), next.dir, next.path)
		}
	}
	return next, err
}

// withParents returns p's scope, with the filter files above dir if no directory has been entered yet.
func (w *walker) withParents(p *parent, dir *tree.Dir) *filter.Scope {
	if !p.scope.PerDirectory() || p.item != nil && w.Session.Incremental {
		return p.scope
	}
	scope, err := p.scope.Parents(dir.Abs(), w.RuleOpener(nil))
	w.fail(err)
	return scope
}

// listingOf returns where p's entries go, and adds the implied directories that lead there.
func (w *walker) listingOf(top *item, p *parent, rooted bool) *listing {
	if p.item == nil {
		return top.sub
	}
	if p.item.sub == nil {
		p.item.sub = new(listing)
		if rooted && p.up.item == nil {
			p.item.Flags |= entry.Rooted
		}
		above := w.listingOf(top, p.up, rooted)
		if twin := above.dirs[p.item.Name]; twin != nil {
			p.item.sub = twin.sub
		} else {
			if above.dirs == nil {
				above.dirs = make(map[string]*item)
			}
			above.dirs[p.item.Name], above.named = p.item, append(above.named, p.item)
		}
	}
	return p.item.sub
}

func (w *walker) addArgument(top *item, root *parent, arg control.SourceArg) {
	if arg.Name == "" {
		w.addDot(top, root, true)
		return
	}
	if len(arg.Name) > entry.MaxPath {
		w.changeDirFailed(root.dir.Quoted(arg.Name), unix.ENAMETOOLONG)
		return
	}
	dirs, name := entry.Split(arg.Name)
	p, err := w.reach(root, dirs, true)
	if err == nil {
		err = w.cursor.Move(p.dir)
	}
	follow := false
	if err == nil {
		follow, err = w.stat(p.dir, dirs, name, arg.Contents, 0)
	}
	isDir := w.file.Kind() == entry.Directory
	if err == nil && arg.Contents && !isDir && !w.Options.Relative { // which drops a final slash
		err = unix.ENOTDIR
	}
	if err == nil {
		if hidden, _ := p.hidden.Check(p.module, name, isDir, false); hidden {
			err = unix.ENOENT
		}
	}
	if arg.DotDir && err != nil {
		w.addDot(top, root, false)
	}
	it := new(item)
	switch {
	case errors.Is(err, unix.ENOENT) && follow && !w.Options.CopyLinks: // an unsafe symlink, which does exist
		if !w.ruledOut(root, dirs, name, false) {
			w.statFailed(p.dir, name, true, err)
		}
		return
	case errors.Is(err, unix.ENOENT) && w.Options.DeleteMissingArgs && p == nil:
		w.orphans = append(w.orphans, orphan{root, arg})
		return
	case errors.Is(err, unix.ENOENT) && w.Options.DeleteMissingArgs:
		it.Name, it.from = name, &origin{dir: p.dir}
	case errors.Is(err, unix.ENOENT) && w.Options.IgnoreMissingArgs:
		return
	case err != nil:
		if !errors.Is(err, unix.ENOENT) {
			w.Child.AddTrouble(entry.TroubleIO)
		}
		w.complain(err, "link_stat %s failed", root.dir.Quoted(arg.Name))
		return
	case w.ruledOut(root, dirs, name, isDir):
		if arg.DotDir {
			w.addDot(top, root, false)
		}
		return
	case isDir && !w.Options.Dirs:
		w.infof("skipping directory %s", arg.Name)
		return
	default:
		it = w.named(p, name, follow, arg.Contents)
	}
	if arg.DotDir {
		w.addDot(top, root, false)
	}
	l := w.listingOf(top, p, arg.Rooted)
	if it != nil {
		if arg.Rooted && dirs == "" {
			it.Flags |= entry.Rooted
		}
		l.named = append(l.named, it)
	}
}

// ruledOut reports whether the global rules exclude an argument. It then implies no directories.
func (w *walker) ruledOut(root *parent, dirs, name string, isDir bool) bool {
	excluded, _ := root.scope.Check(dirs, name, isDir, false)
	return excluded && w.excluded(&scan{scope: root.scope}, dirs, name, isDir) // which says why, if asked to
}

// An orphan is a missing argument whose directory is missing too. It is added
// last, so that a directory which another argument supplies is not taken for absent.
type orphan struct {
	root *parent
	arg  control.SourceArg
}

// addOrphan lists o for deletion, and may report its directories. As in rsync, an incremental list cannot hold it.
func (w *walker) addOrphan(top *item, o orphan, report bool) {
	dirs, last := entry.Split(o.arg.Name)
	p := o.root
	for name := range strings.SplitSeq(dirs, "/") {
		next, err := w.reach(p, name, true)
		if err != nil {
			next = &parent{scan: p.below(name, false), up: p, path: entry.Join(p.path, name), item: &item{from: &origin{dir: p.dir}}}
			next.item.Entry = entry.Entry{Name: name, Mode: unix.S_IFDIR | 0o755, Flags: entry.Implied | entry.NoContent | entry.Unlisted}
			if report {
				w.vanished("file", o.root.dir, next.path)
			}
			if w.Session.Incremental {
				return
			}
		}
		p = next
	}
	l := w.listingOf(top, p, o.arg.Rooted)
	l.named = append(l.named, &item{Entry: entry.Entry{Name: last}, from: &origin{dir: p.dir}})
}

// named returns the item for an argument whose status is in w.file, or nil if it is left out.
func (w *walker) named(p *parent, name string, follow, contents bool) *item {
	it := &item{from: &origin{dir: p.dir, follow: follow}}
	if w.excluded(&p.scan, p.path, name, w.file.Kind() == entry.Directory) || !w.describe(it, name) {
		return nil
	}
	if !it.IsDir() {
		return it
	}
	if it.sub = new(listing); !contents && !w.Options.Recursive {
		it.Flags |= entry.NoContent
		return it
	}
	sc := p.below(name, follow)
	sc.dev, sc.scope = w.file.Dev, w.withParents(p, sc.dir)
	it.Flags, it.sub.scans = entry.Top, []scan{sc}
	return it
}

// addDot makes root the transfer's ".", with its contents or as an implied directory.
func (w *walker) addDot(top *item, root *parent, contents bool) {
	if !contents && top.Name != "" {
		return
	}
	if !w.Options.Dirs {
		w.infof("skipping directory .")
		return
	}
	err := w.cursor.Move(root.dir)
	if err == nil {
		err = root.dir.Stat("", w.file.Reset())
	}
	if err != nil {
		w.changeDirFailed(root.dir.Quoted(""), err)
		return
	}
	dot := item{from: &origin{dir: root.dir}, sub: new(listing)}
	if !w.describe(&dot, "") {
		return
	}
	dot.Name, dot.Flags = ".", entry.Implied|entry.NoContent
	if contents {
		sc := root.scan
		sc.dev, sc.scope = w.file.Dev, w.withParents(root, root.dir)
		dot.Flags, dot.sub.scans = entry.Top, []scan{sc}
	}
	if top.Name == "" {
		top.Entry = dot.Entry
	} else {
		w.countDuplicate(&dot.Entry)
	}
	top.absorb(&dot)
}
