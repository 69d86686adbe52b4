package grant

import (
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/filter"
	"gorsync/internal/textfile"
	"gorsync/priv/internal/confined/resolve"
)

// maxRuleFile bounds a filter file that is read for a child.
const maxRuleFile = 64 << 20

// readRules reads the filter file name in the directory dir for a child, if a
// rule asks for it: one of the job's own, or one in the file from.
func (g *Grant) readRules(dir, name, from string) ([]byte, error) {
	if g.Policy.WriteOnly {
		return nil, denied("a merge rule would read the server's files (--write-only)")
	}
	dir = path.Clean("/" + dir)
	if from == "" && (!g.nearRoot(dir) || !slices.ContainsFunc(filter.DirMergeNames(g.Rules), func(rule string) bool {
		return rule == name || path.Base(rule) == name
	})) {
		return nil, denied("no filter rule names this file")
	}
	if from != "" {
		if err := g.namesRules(path.Clean("/"+from), dir, name); err != nil {
			return nil, err
		}
	}
	if g.Policy.Restricted && !strings.Contains(name, "/") && g.isPassage(dir) {
		return nil, unix.ENOENT // the search for rule files begins where the peer's trees do
	}
	if !path.IsAbs(name) {
		name = dir + "/" + name
	}
	data, err := g.ruleFile(name)
	if name = path.Clean(name); err == nil && !g.ruleFiles[name] {
		if g.ruleFiles == nil {
			g.ruleFiles = make(map[string]bool)
		}
		g.ruleFiles[name] = true
		g.remember(name)
	}
	return data, err
}

func (g *Grant) isPassage(p string) bool {
	dir, err := g.Space.Dir(nil, p, resolve.Source)
	if err != nil {
		return false
	}
	defer dir.Close()
	return dir.Passage()
}

// namesRules refuses name unless the rule file from, which the child may read, really names it.
func (g *Grant) namesRules(from, dir, name string) error {
	if len(filter.DirMergeNames(g.Rules)) == 0 || !g.ruleFiles[from] && !g.inTree(from) || !g.nearRoot(dir) && dir != path.Dir(from) {
		return denied("no filter rule names this file")
	}
	data, err := g.ruleFile(from)
	if err != nil || !filter.NamesMerge(data, name, g.Options.From0) {
		return denied("no filter rule names this file")
	}
	return nil
}

func (g *Grant) ruleFile(p string) ([]byte, error) {
	f, err := g.Space.Open(nil, p, unix.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return textfile.Read(f, maxRuleFile)
}

func (g *Grant) inTree(abs string) bool {
	return slices.ContainsFunc(g.roots, func(r *root) bool {
		rest, below := resolve.Below(r.Abs, abs)
		_, _, err := (&locator{Grant: g}).namedPart(r, rest)
		return below && err == nil && r.rights != 0
	})
}

// nearRoot reports whether abs lies in a root, or on the way to one.
func (g *Grant) nearRoot(abs string) bool {
	return g.inTree(abs) || slices.ContainsFunc(g.roots, func(r *root) bool {
		_, above := resolve.Below(abs, r.Abs)
		return above
	})
}

// HomeIgnore reads ~/.cvsignore, the one file that a client's filter list may name.
func (j *Job) HomeIgnore(name string) ([]byte, error) {
	home := os.Getenv("HOME")
	if j.Policy.Restricted || home == "" || strings.TrimPrefix(name, "~/") != ".cvsignore" {
		if name == "~/.cvsignore" {
			return nil, unix.ENOENT
		}
		return nil, denied("a client's filter list may name no file of the server's")
	}
	return j.Space.ReadFile(home + "/.cvsignore")
}
