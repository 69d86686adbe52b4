package confcheck

import (
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"gorsync/priv/internal/privileged/daemonconf"
)

// An inode names a directory whatever symlinks or bind mounts lead to it.
type inode struct{ dev, ino uint64 }

func inodeOf(path string) (inode, bool) {
	info, err := os.Stat(path)
	if err != nil {
		return inode{}, false
	}
	st := info.Sys().(*syscall.Stat_t)
	return inode{st.Dev, st.Ino}, true
}

// An export is a module, as far as it matters to a file inside it.
type export struct {
	name     string
	writable bool
}

// exports holds the modules by their top directories.
type exports map[inode][]export

// exposures warns of the daemon's own files that lie inside a module, where clients may reach them.
func (k *checker) exposures() {
	all := make(exports)
	for _, k.m = range k.config.Modules {
		for _, dir := range k.paths(k.text("path"), true) {
			if top, ok := inodeOf(dir); ok {
				all[top] = append(all[top], export{k.m.Name, k.writable()})
			}
		}
	}
	for _, source := range k.config.Sources {
		k.replaceable(all, daemonconf.Place{File: source}, "the configuration", []string{source})
	}
	for _, k.m = range append([]*daemonconf.Module{&k.config.Defaults}, k.config.Modules...) {
		k.ownFiles(all)
	}
}

func (k *checker) ownFiles(all exports) {
	for _, path := range k.paths(k.text("secrets file"), true) {
		for _, e := range all.around(path) {
			if !e.writable {
				k.report(daemonconf.Warning, "secrets file", "the secrets file %q lies inside [%s], where only its mode or a filter keeps it from clients", path, e.name)
			}
		}
	}
	for _, kind := range []daemonconf.Kind{daemonconf.File, daemonconf.OutsideFile} {
		for _, param := range daemonconf.Names(kind) {
			// What a module sets for itself is opened late, and so always inside.
			chrooted := kind == daemonconf.File || k.config.Text(k.m, param) != k.config.Text(&k.config.Defaults, param)
			// The lock file has a default, but is used only for a limit.
			if param != "lock file" || k.m.MaxConnections > 0 {
				k.replaceable(all, k.m.Where(param), fmt.Sprintf("the %q", param), k.paths(k.text(param), chrooted))
			}
		}
	}
	for _, param := range daemonconf.Names(daemonconf.Command) {
		// The program is the first word, or the second after an interpreter.
		for i, word := range strings.Fields(k.text(param)) {
			word = strings.Trim(word, `"'`)
			if i > 1 || !filepath.IsAbs(word) {
				continue
			}
			for _, path := range k.paths(word, true) {
				if info, err := os.Stat(path); i == 0 || err == nil && info.Mode().IsRegular() {
					k.replaceable(all, k.m.Where(param), fmt.Sprintf("the program of %q", param), []string{path})
				}
			}
		}
	}
}

func (k *checker) replaceable(all exports, at daemonconf.Place, what string, paths []string) {
	for _, path := range paths {
		for _, e := range all.around(path) {
			if e.writable {
				k.add(daemonconf.Problem{At: at, Severity: daemonconf.Warning,
					Text: fmt.Sprintf("%s, %q, lies inside the writable module [%s], where a client may replace it", what, path, e.name)})
			}
		}
	}
}

// paths returns what value names on this machine. A variable of the connection stands for every name that exists.
func (k *checker) paths(value string, chrooted bool) []string {
	if value == "" {
		return nil
	}
	if chrooted {
		value = filepath.Join(k.text("daemon chroot"), value)
	}
	if !varies(value) {
		return []string{value}
	}
	found, _ := filepath.Glob(daemonconf.Text(value).Expand(func(string) (string, bool) { return "*", true })) // a bad pattern finds none
	return found
}

// around returns the modules that hold path, or a symlink on the way to it.
func (all exports) around(path string) (found []export) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil
	}
	for step := range upFrom(path) {
		target, err := filepath.EvalSymlinks(step)
		if err != nil {
			continue
		}
		for dir := range upFrom(target) {
			if id, ok := inodeOf(dir); ok {
				found = append(found, all[id]...)
			}
		}
	}
	return found
}

// upFrom yields an absolute path and each directory above it.
func upFrom(path string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for yield(path) && path != "/" {
			path = filepath.Dir(path)
		}
	}
}
