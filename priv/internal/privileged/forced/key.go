package forced

import (
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/policy"
	"gorsync/priv/internal/confined/resolve"
)

// A key is what one forced command line allows.
type key struct {
	options.Restrict
	line *options.Options
	// absolute lets the client name Dir by its real path too.
	absolute bool
	// clientLog lets the client keep a --log-file inside Dir.
	clientLog bool

	imposed       []options.Setting // the line's rsync options, which override the client's
	root, cwd     *resolve.Dir
	top           *resolve.Dir // of --restrict
	reads, writes []resolve.Tree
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
	if k.root, err = resolve.Root(); err == nil {
		k.cwd, err = resolve.Cwd()
	}
	if err != nil {
		return exit.Errorf(exit.FileSelect, "cannot open the working directory: %s", exit.Reason(err))
	}
	if err := k.openTrees(); err != nil {
		return err
	}
	for _, s := range k.line.Settings {
		switch opt, _ := options.Lookup(s.Name); {
		case policy.Listed(imposable, s.Name):
			k.imposed = append(k.imposed, s)
		case opt.Group != options.Restricting && s.Name != "sandbox-explain":
			return exit.Errorf(exit.Usage, "%s cannot be part of a forced command", opt).
				WithHint("the client's options come in %s", commandVariable)
		}
	}
	switch {
	case k.ReadOnly && len(k.AllowWrite) > 0:
		return exit.Errorf(exit.Usage, "--read-only cannot be used with --allow-write")
	case k.WriteOnly && len(k.writes) == 0:
		return exit.Errorf(exit.Usage, "--write-only needs --restrict or --allow-write")
	}
	k.ReadOnly, k.WriteOnly = len(k.writes) == 0, k.WriteOnly || len(k.reads) == 0
	return nil
}

func (k *key) openTrees() (err error) {
	if k.Dir != "" {
		var tree resolve.Tree
		if k.top, tree, err = k.openTree("--restrict", k.Dir); err != nil {
			return err
		}
		if k.reads = []resolve.Tree{tree}; !k.ReadOnly {
			k.writes = k.reads
		}
		return nil
	}
	for _, list := range [...]struct {
		option string
		paths  []string
		trees  *[]resolve.Tree
	}{{"--allow-read", k.AllowRead, &k.reads}, {"--allow-write", k.AllowWrite, &k.writes}} {
		for _, p := range list.paths {
			dir, tree, err := k.openTree(list.option, p)
			if err != nil {
				return err
			}
			dir.Close()
			*list.trees = append(*list.trees, tree)
		}
	}
	for _, tree := range slices.Concat(k.reads, k.writes) {
		if k.clientsWay(tree) {
			return misconfigured(tree.Path, "a directory of the key lies inside one of --allow-write, where the client could put a symlink in its place")
		}
	}
	return nil
}

func (k *key) openTree(option, p string) (*resolve.Dir, resolve.Tree, error) {
	dir, tree, err := k.cwd.Trace(fromHome(p, os.Getenv("HOME")), resolve.AnyLinks)
	if err != nil {
		return nil, tree, misconfigured(p, "cannot open the directory of %s: %s", option, exit.Reason(err))
	}
	return dir, tree, nil
}

// fromHome expands a leading tilde, which no shell has done.
func fromHome(p, home string) string {
	if home != "" && (p == "~" || strings.HasPrefix(p, "~/")) {
		return home + p[1:]
	}
	return p
}

// clientsWay reports whether the way to tree has a name on it that the client may replace.
func (k *key) clientsWay(tree resolve.Tree) bool {
	return slices.ContainsFunc(k.writes, func(w resolve.Tree) bool {
		return slices.ContainsFunc(tree.Way, func(p string) bool { return p != w.Path && w.Holds(p) })
	})
}

// openLog opens a file of the admin's to append to. Where the client may write on the way, no symlink is followed.
func (k *key) openLog(option, p string) (*os.File, error) {
	p = fromHome(p, os.Getenv("HOME"))
	space := resolve.Space{Cwd: k.cwd, Links: resolve.TrustedLinks}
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
	dir, tree, _ := k.cwd.Trace(p, resolve.AnyLinks) // it fails at the file, and the way is all that counts
	dir.Close()
	return k.clientsWay(tree)
}

// limits returns the policy of a connection. Blind says that the client may not read where it writes.
func (k *key) limits(blind bool) control.Policy {
	return control.Policy{
		Restricted: true, WriteOnly: blind, NoDelta: blind && !k.AllowDelta,
		NoDelete: k.NoDelete, NoOverwrite: k.NoOverwrite, NoDevices: !k.AllowDevices, NoSetID: !k.AllowSetid,
		MaxBytes: k.MaxBytes, MaxFiles: k.MaxFiles,
		Key: true, MaxDelete: int64(k.line.MaxDelete), MaxSize: k.line.MaxSize,
	}
}

// rule returns the option that makes this a forced command.
func (k *key) rule() string {
	switch {
	case k.Dir != "":
		return "--restrict"
	case len(k.AllowWrite) == 0:
		return "--allow-read"
	case len(k.AllowRead) == 0:
		return "--allow-write"
	}
	return "--allow-read, --allow-write"
}

func (k *key) readOnlyRule() string {
	if k.line.Restrict.ReadOnly {
		return "--read-only"
	}
	return "no --allow-write"
}

func (k *key) writeOnlyRule() string {
	if k.line.Restrict.WriteOnly {
		return "--write-only"
	}
	return "no --allow-read"
}
