package dest

import (
	"slices"

	"gorsync/internal/entry"
)

// prune marks the directories that hold nothing but other such directories, for --prune-empty-dirs.
func (g *generator) prune(all []*folder) {
	kept := make(map[*folder]bool)
	for _, f := range slices.Backward(all) {
		if f.parent == nil {
			continue
		}
		protected, _ := g.Scope.Check(f.parent.path, f.entry.Name, true, false)
		if kept[f] || protected || slices.ContainsFunc(f.entries, func(e entry.Entry) bool { return !e.IsDir() }) {
			kept[f.parent] = true
			continue
		}
		if f.parent.pruned == nil {
			f.parent.pruned = make(map[string]bool)
		}
		f.parent.pruned[f.entry.Name] = true
	}
}
