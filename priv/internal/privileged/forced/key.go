package forced

import (
	"maps"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/admit"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/confined/policy"
	"gorsync/priv/internal/confined/resolve"
)

// A key is a forced command line, and what has been opened for it.
type key struct {
	admit.Key
	dirs map[string]*resolve.Dir // of its trees, by their paths
}

// imposable are the rsync options that a forced command line may hold: those that one end can use without the other.
const imposable = `sandbox-without log-file log-file-format copy-as fake-super munge-links safe-links drop-D chmod
	ignore-existing max-delete max-size fsync open-noatime bwlimit timeout stop-after max-alloc`

// A privateError is the admin's mistake. The client is not told its path.
type privateError struct {
	error
	path string
}

func (e *privateError) Unwrap() error { return e.error }

func misconfigured(path, format string, args ...any) error {
	return &privateError{exit.Errorf(exit.Usage, format, args...), path}
}

// open checks the line and finds its directories.
func (k *key) open() (err error) {
	if k.Root, err = resolve.Root(); err == nil {
		k.Cwd, err = resolve.Cwd()
	}
	if err != nil {
		return exit.Errorf(exit.FileSelect, "cannot open the working directory: %s", exit.Reason(err))
	}
	if err := k.openTrees(); err != nil {
		return err
	}
	for _, s := range k.Line.Settings {
		switch opt, _ := options.Lookup(s.Name); {
		case policy.Listed(imposable, s.Name):
			k.Imposed = append(k.Imposed, s)
		case opt.Group != options.Restricting && s.Name != "sandbox-explain":
			return exit.Errorf(exit.Usage, "%s cannot be part of a forced command", opt).
				WithHint("the client's options come in %s", commandVariable)
		}
	}
	switch {
	case k.ReadOnly && len(k.AllowWrite) > 0:
		return exit.Errorf(exit.Usage, "--read-only cannot be used with --allow-write")
	case k.WriteOnly && len(k.Writes) == 0:
		return exit.Errorf(exit.Usage, "--write-only needs --restrict or --allow-write")
	}
	k.ReadOnly, k.WriteOnly = len(k.Writes) == 0, k.WriteOnly || len(k.Reads) == 0
	return nil
}

func (k *key) openTrees() (err error) {
	k.dirs = make(map[string]*resolve.Dir)
	if k.Dir != "" {
		var tree resolve.Tree
		if k.Top, tree, err = k.openTree("--restrict", k.Dir); err != nil {
			return err
		}
		if k.Reads = []resolve.Tree{tree}; !k.ReadOnly {
			k.Writes = k.Reads
		}
		return nil
	}
	for _, list := range [...]struct {
		option string
		paths  []string
		trees  *[]resolve.Tree
	}{{"--allow-read", k.AllowRead, &k.Reads}, {"--allow-write", k.AllowWrite, &k.Writes}} {
		for _, p := range list.paths {
			_, tree, err := k.openTree(list.option, p)
			if err != nil {
				return err
			}
			*list.trees = append(*list.trees, tree)
		}
	}
	for _, tree := range slices.Concat(k.Reads, k.Writes) {
		if k.clientsWay(tree) {
			return misconfigured(tree.Path, "a directory of the key lies inside one of --allow-write, where the client could put a symlink in its place")
		}
	}
	return nil
}

func (k *key) openTree(option, p string) (*resolve.Dir, resolve.Tree, error) {
	dir, tree, err := k.Cwd.Trace(admit.FromHome(p, os.Getenv("HOME")), resolve.AnyLinks)
	if err != nil {
		return nil, tree, misconfigured(p, "cannot open the directory of %s: %s", option, exit.Reason(err))
	}
	k.dirs[tree.Path] = dir
	return dir, tree, nil
}

// bounds returns what the monitor locks itself to.
func (k *key) bounds() *grant.Bounds {
	b := &grant.Bounds{Policy: k.Limits(false), Names: true}
	// Landlock lets no link or move give a file a right that it lacked. So if one tree
	// that is written inherits the right to read from a tree above it, all must have it.
	inherited := k.WriteOnly && slices.ContainsFunc(k.Writes, func(w resolve.Tree) bool {
		return slices.ContainsFunc(k.Reads, func(r resolve.Tree) bool { return r.Path != w.Path && r.Holds(w.Path) })
	})
	for _, p := range slices.Sorted(maps.Keys(k.dirs)) {
		holds := func(t resolve.Tree) bool { return t.Holds(p) }
		tree := grant.Tree{Dir: k.dirs[p], Write: slices.ContainsFunc(k.Writes, holds)}
		// A write-only key may still use a directory of --allow-read as a basis.
		tree.Read = k.AllowDelta || inherited || slices.ContainsFunc(k.Reads, holds) && (!k.WriteOnly || !tree.Write)
		b.Trees = append(b.Trees, tree)
	}
	return b
}

// clientsWay reports whether the way to tree has a name on it that the client may replace.
func (k *key) clientsWay(tree resolve.Tree) bool {
	return slices.ContainsFunc(k.Writes, func(w resolve.Tree) bool {
		return slices.ContainsFunc(tree.Way, func(p string) bool { return p != w.Path && w.Holds(p) })
	})
}

// openLog opens a file of the admin's to append to. Where the client may write on the way, no symlink is followed.
func (k *key) openLog(option, p string) (*os.File, error) {
	p = admit.FromHome(p, os.Getenv("HOME"))
	space := resolve.Space{Cwd: k.Cwd, Links: resolve.TrustedLinks}
	if k.exposed(p) {
		space.Links = resolve.NoLinks
	}
	f, err := space.Open(nil, p, unix.O_WRONLY|unix.O_APPEND|unix.O_CREAT|unix.O_NONBLOCK, 0o600)
	if err != nil {
		return nil, misconfigured(p, "cannot open the file of %s: %s", option, exit.Reason(err))
	}
	return f, nil
}

// exposed reports whether the client could replace the file p.
func (k *key) exposed(p string) bool {
	dir, tree, _ := k.Cwd.Trace(p, resolve.AnyLinks) // it fails at the file, and the way is all that counts
	dir.Close()
	return k.clientsWay(tree)
}
