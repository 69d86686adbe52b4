package admit

import (
	"errors"
	"path"
	"slices"
	"strings"

	"gorsync/internal/control"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/priv/internal/confined/policy"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/confined/session"
)

// SpaceOf returns the Space in which paths to read end in reads, and paths to write in writes.
func (k *Key) SpaceOf(reads, writes []resolve.Tree) *resolve.Space {
	jail := func(trees []resolve.Tree, option string) *resolve.Dir {
		return k.Root.Jailed(resolve.Jail{KeyOption: option, Trees: append([]resolve.Tree{}, trees...)})
	}
	reading, writing := jail(reads, "--allow-read"), jail(writes, "--allow-write")
	return &resolve.Space{
		Cwd: &resolve.Dir{FD: k.Cwd.FD, Path: k.Cwd.Path, Jail: reading.Jail}, Links: resolve.AnyLinks,
		Start: func(from *resolve.Dir, p string, write bool) (*resolve.Dir, string, error) {
			if !path.IsAbs(p) {
				p = from.Path + "/" + p
			}
			if p = strings.TrimLeft(p, "/"); write {
				return writing, p, nil
			}
			return reading, p, nil
		},
	}
}

// Readable returns the trees of --allow-write that the client may read too, or those that it may not.
func (k *Key) Readable(may bool) []resolve.Tree {
	return slices.DeleteFunc(slices.Clone(k.Writes), func(w resolve.Tree) bool {
		return may != (!k.WriteOnly && slices.ContainsFunc(k.Reads, func(r resolve.Tree) bool { return r.Holds(w.Path) }))
	})
}

// SpaceFor returns the Space of a request, and whether it writes where the client
// may not read. Such a tree never shares a Space's writing with one that the client may
// read, or a backup or a hard link could carry its files there.
func (k *Key) SpaceFor(o *options.Options, dest string) (_ *resolve.Space, blind bool) {
	switch {
	case k.Top != nil:
		return policy.Jailed(k.Top, resolve.Jail{KeyOption: "--restrict"}), k.WriteOnly
	case o.Sender && o.RemoveSourceFiles:
		space := k.SpaceOf(k.Readable(true), nil)
		space.Cwd.Jail.KeyOption = "--allow-write"
		return space, false
	case o.Sender:
		return k.SpaceOf(k.Reads, nil), false
	}
	hidden := k.Readable(false)
	space := k.SpaceOf(slices.Concat(k.Reads, hidden), hidden)
	if leaves(space, nil, "", dest, resolve.Destination) == nil || k.WriteOnly {
		return space, true
	}
	return k.SpaceOf(k.Reads, k.Readable(true)), false
}

// wildcards does to the client's paths what a shell would. They match only what the client may list.
func (k *Key) wildcards(_ *session.Session, m *control.Arguments) (*wildcards, error) {
	w := &wildcards{space: k.SpaceOf(k.Reads, nil), literal: options.Unescape}
	w.failure = func(pattern string, _ error) error {
		return policy.Refuse(k.rule(), "%q, which matches too many files", report.Clipped(pattern, 200))
	}
	home := k.Cwd.Path
	if k.Top != nil {
		w.space, home = policy.Jailed(k.Top, resolve.Jail{KeyOption: "--restrict"}), "."
	}
	if k.WriteOnly {
		w.space = nil
	}
	if secluded(m.Settings) {
		w.literal, w.dots, home = nil, true, ""
	}
	for _, pattern := range m.Paths[min(1, len(m.Paths)):] {
		w.patterns = append(w.patterns, k.alias(FromHome(pattern, home)))
	}
	return w, nil
}

func secluded(settings []options.Setting) (on bool) {
	for _, s := range settings {
		if opt, _ := options.Lookup(s.Name); opt.Name == "secluded-args" || opt.Negates == "secluded-args" {
			on = opt.Negates == ""
		}
	}
	return on
}

// alias applies rrsync's -absolute.
func (k *Key) alias(p string) string {
	if !k.Absolute {
		return p
	}
	for _, top := range [...]string{k.Top.Path, path.Clean(k.Dir)} {
		if rest, inside := resolve.Below(top, p); inside && path.IsAbs(top) {
			return "/" + rest
		}
	}
	return p
}

// The checks below only make a refusal early and short. The grant walks each
// path again inside the same jail, and that is what holds the client.

func refusal(err error, what, p string) error {
	if outside, ok := errors.AsType[*resolve.KeyError](err); ok {
		return policy.Refuse(outside.Option, "%s %q, which leads out of what the key may use", what, report.Clipped(p, 200))
	}
	return nil
}

// leaves returns the refusal of p, if it leads out of the jail. Any other failure is for the transfer to report.
func leaves(space *resolve.Space, from *resolve.Dir, what, p string, use resolve.Use) error {
	dir, err := space.Dir(from, p, use)
	dir.Close()
	return refusal(err, what, p)
}

func checkSources(space *resolve.Space, paths []string) error {
	for _, p := range paths {
		// A symlink at the end is sent as it is.
		dir, name, err := space.Parent(nil, p, resolve.Source)
		if err == nil && dir.Passage() {
			if inner, innerErr := dir.Dir(name, resolve.AnyLinks); innerErr == nil {
				if inner.Passage() {
					err = inner.Outside()
				}
				inner.Close()
			}
		}
		dir.Close()
		if err := refusal(err, "the source", p); err != nil {
			return err
		}
	}
	return nil
}

func (k *Key) checkDest(space *resolve.Space, o *options.Options, dest string) error {
	if err := leaves(space, nil, "the destination", dest, resolve.Destination); err != nil {
		return err
	}
	if o.Mkpath {
		// Such a path can make directories beside the destination, which the transfer never uses or counts.
		if slices.Contains(strings.Split(dest, "/"), "..") {
			return policy.Refuse(k.rule(), `--mkpath with ".." in the destination`)
		}
		dir, missing, _ := space.MkdirAll(nil, dest, resolve.Destination, true) // the transfer reports a failure
		if dir.Close(); k.MaxFiles >= 0 && int64(missing) > k.MaxFiles {
			return policy.Refuse("--max-files", "more than %d files in one connection", k.MaxFiles)
		}
	}
	check := func(option, p string, use resolve.Use) error {
		if p == "" {
			return nil
		}
		dir, err := space.Dir(nil, fromDest(space, dest, p), use)
		dir.Close()
		return refusal(err, option, p)
	}
	failures := []error{
		check("--backup-dir", o.BackupDir, resolve.WriteOption),
		check("--temp-dir", o.TempDir, resolve.WriteOption),
		check("--partial-dir", o.PartialDir, resolve.WriteOption),
	}
	for _, p := range o.BasisDirs {
		failures = append(failures, check(o.Basis.Option(), p, resolve.ReadOption))
	}
	if i := slices.IndexFunc(failures, func(err error) bool { return err != nil }); i >= 0 {
		return failures[i]
	}
	return nil
}

// fromDest returns an option's path p as a path of the Space. The destination may be still to make.
func fromDest(space *resolve.Space, dest, p string) string {
	if path.IsAbs(p) {
		return p
	}
	if dir, err := space.Dir(nil, dest, resolve.Destination); err == nil {
		dir.Close()
		return dest + "/" + p
	}
	if path.IsAbs(dest) {
		return "/" + path.Join(strings.TrimLeft(dest, "/"), p) // so that ".." does not stop at the top
	}
	return path.Join(dest, p)
}

// FromHome expands a leading tilde, which no shell has done.
func FromHome(p, home string) string {
	if home != "" && (p == "~" || strings.HasPrefix(p, "~/")) {
		return home + p[1:]
	}
	return p
}
