package grant

import (
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/filter"
	"gorsync/priv/internal/confined/resolve"
)

// maxRuleFile bounds a filter file that is read for a child.
const maxRuleFile = 64 << 20

// ruleFiles is what a grant knows of per-directory rule files.
type ruleFiles struct {
	side filter.Side
	// served are those that the child has had, and that may name others.
	served map[string]bool
	// tree, if set, is the granted part of a destination that a peer writes. While
	// data moves, no file outside it is opened: above has those that the child will ask for.
	tree  *resolve.Fence
	above map[ruleRequest]filter.File
}

// A ruleRequest asks for the file name in the directory dir. From is the rule file that names it, if one does.
type ruleRequest struct{ dir, name, from string }

func newRuleRequest(dir, name, from string) ruleRequest {
	if from != "" {
		from = path.Clean("/" + from)
	}
	return ruleRequest{path.Clean("/" + dir), name, from}
}

func (r ruleRequest) path() string {
	if path.IsAbs(r.name) {
		return r.name
	}
	return r.dir + "/" + r.name
}

// RulesReachAnywhere reports whether Serve may have to read a rule file outside the roots. That is so
// where the tree's own rule files are trusted, since one that is found later may name any other.
// For a restricted peer such a file still lies in the key's directories or the module.
func (g *Grant) RulesReachAnywhere() bool {
	if !g.readsRules() {
		return false
	}
	return g.ruleFiles.tree == nil || g.roots[0].follow == FollowToDirs
}

// readsRules reports whether the child has per-directory rules to look for, and may.
func (g *Grant) readsRules() bool {
	return !g.Policy.WriteOnly && filter.ReadsFiles(g.Rules, g.ruleFiles.side) &&
		slices.ContainsFunc(g.roots, func(r *root) bool { return r.role == RoleSource || r.role == RoleDest })
}

// readRules reads the filter file name in the directory dir for a child, if a
// rule asks for it: one of the job's own, or one in the file from.
func (g *Grant) readRules(dir, name, from string) ([]byte, error) {
	if g.Policy.WriteOnly {
		return nil, denied("a merge rule would read the server's files (--write-only)")
	}
	r, files := newRuleRequest(dir, name, from), &g.ruleFiles
	if file, read := files.above[r]; read {
		return file.Data, file.Err
	}
	if files.tree != nil {
		return g.ruleFileInTree(r)
	}
	if !g.ruleNames(r) {
		return nil, denied("no filter rule names this file")
	}
	file, err := g.ruleFile(r, nil)
	if name = path.Clean(r.path()); err == nil && !files.served[name] {
		if files.served == nil {
			files.served = make(map[string]bool)
		}
		files.served[name] = true
		g.remember(name)
	}
	return file.Data, err
}

// prepareRules fences in the rule files of a destination that a peer writes, and reads those above it.
func (d *destGrant) prepareRules() {
	dest := d.peerRules.dest
	if dest == nil || !d.readsRules() {
		return
	}
	top, files := d.roots[0], &d.ruleFiles
	files.tree, files.above = dest, make(map[ruleRequest]filter.File)
	switch {
	case top.names != nil:
		names := slices.Collect(maps.Keys(top.names))
		files.tree = dest.Only(slices.DeleteFunc(names, func(p string) bool { return top.names[p].implied }))
	case top.follow == FollowToDirs:
		// The peer writes wherever a symlink leads, so all that is left to ask is that the file be regular.
		files.tree = resolve.NewFence(&resolve.Dir{FD: -1, Path: "/"}, d.peerRuleRefusal())
	}
	if !d.Options.Delete || d.Preview {
		return // only a sweep looks above the tree
	}
	first := top.Abs
	if !d.top.Dot {
		first = path.Join(first, "any") // each top-level directory has the same files above it
	}
	o := d.Options
	config := filter.Config{From0: o.From0, DeleteExcluded: o.DeleteExcluded, Notice: func(string) {}}
	scope := filter.NewScope(d.Rules, filter.Receiver, config).At(top.Abs)
	_, _ = scope.Parents(first, d.readAhead()) // the child meets the same fault, and reports it
}

// readAhead returns an Opener that keeps for the child all that lies outside the granted tree.
// It reports no failure, since a file of the tree may yet arrive, and the rules after it then count.
func (d *destGrant) readAhead() filter.Opener {
	files, heldBy := &d.ruleFiles, make(map[string][]*resolve.Fence)
	return func(dir, name, from string) ([]byte, error) {
		if d.remembered > maxRemembered {
			return nil, unix.ENOMEM // and Serve refuses all
		}
		r := newRuleRequest(dir, name, from)
		within := heldBy[r.from]
		if from == "" && d.peerAsksFor(name) {
			within = []*resolve.Fence{d.peerRules.dest}
		}
		file, err := d.ruleFile(r, within)
		p := path.Clean(r.path())
		heldBy[p] = file.Within
		d.remember(p + r.from)
		d.remembered += len(file.Data)
		if !d.inTree(p) && !slices.Contains(file.Within, files.tree) {
			files.above[r] = filter.File{Data: file.Data, Err: err}
		}
		return file.Data, nil
	}
}

func (g *Grant) isPassage(p string) bool {
	dir, err := g.Space.Dir(nil, p, resolve.Source)
	if err != nil {
		return false
	}
	defer dir.Close()
	return dir.Passage()
}

// ruleNames reports whether a rule really asks for r: one of the job's own, or one in a file that the child may read.
func (g *Grant) ruleNames(r ruleRequest) bool {
	if !g.readsRules() {
		return false
	}
	if r.from == "" {
		return g.nearRoot(r.dir) && slices.ContainsFunc(filter.DirMergeNames(g.Rules), func(rule string) bool {
			return rule == r.name || path.Base(rule) == r.name
		})
	}
	if !g.ruleFiles.served[r.from] && !g.inTree(r.from) || !g.nearRoot(r.dir) && r.dir != path.Dir(r.from) {
		return false
	}
	file, err := g.ruleFile(ruleRequest{name: r.from}, nil)
	return err == nil && filter.NamesMerge(file.Data, r.name, g.Options.From0)
}

// ruleFile reads the file of r, which must lie inside each of within.
func (g *Grant) ruleFile(r ruleRequest, within []*resolve.Fence) (resolve.RuleFile, error) {
	if g.Policy.Restricted && !strings.Contains(r.name, "/") && g.isPassage(r.dir) {
		return resolve.RuleFile{}, unix.ENOENT // the search for rule files begins where the peer's trees do
	}
	space, p := *g.Space, r.path()
	space.Fences = nil // these are no option's paths
	var from *resolve.Dir
	if tree := g.ruleFiles.tree; tree != nil {
		if space.Fences = []*resolve.Fence{tree}; g.roots[0].names != nil {
			space.Fences = append(space.Fences, g.peerRules.dest)
		}
		// The user may have no way to the destination from "/".
		if rest, inside := resolve.Below(g.roots[0].Abs, p); inside {
			from, p = g.roots[0].dir, "./"+rest
		}
	}
	return space.ReadRules(from, p, unix.O_NONBLOCK, within, space.Fences, maxRuleFile)
}

// ruleFileInTree reads the file of r from the tree that a peer writes. The walk begins at the
// destination's descriptor and never goes above it, so it needs no right outside the roots.
func (g *Grant) ruleFileInTree(r ruleRequest) ([]byte, error) {
	top, within := g.roots[0], []*resolve.Fence{g.ruleFiles.tree}
	if top.follow == FollowToDirs {
		file, err := g.ruleFile(r, within)
		return file.Data, err
	}
	rest, inside := resolve.Below(top.Abs, r.path())
	if !inside {
		return nil, g.ruleFiles.tree.Refusal()
	}
	jail := resolve.Jail{Rule: g.peerRuleRefusal()}
	if outer := top.dir.Jail; outer != nil && outer.Top.Path == top.dir.Path {
		jail.Chrooted = outer.Chrooted
	}
	space := resolve.Space{Cwd: top.dir.Jailed(jail), Links: g.Space.Links, Confine: g.Space.Confine, Fences: within}
	file, err := space.ReadRules(nil, "./"+rest, unix.O_NONBLOCK, within, within, maxRuleFile)
	return file.Data, err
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

// HomeIgnore reads ~/.cvsignore, the one file that a client's filter list may name. That comes before any grant.
func (j *Job) HomeIgnore(name string) ([]byte, error) {
	home := os.Getenv("HOME")
	if j.Policy.Restricted || home == "" || strings.TrimPrefix(name, "~/") != ".cvsignore" {
		if name == "~/.cvsignore" {
			return nil, unix.ENOENT
		}
		return nil, denied("a client's filter list may name no file of the server's")
	}
	return j.ReadOptionRules(home+"/.cvsignore", "")
}
