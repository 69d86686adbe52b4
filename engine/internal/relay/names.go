package relay

import (
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/stream"
)

// names holds the source's list to what the operator asked for. The destination
// cannot: to it, this machine is the sender.
type names struct {
	o         *options.Options
	requested *filter.Requested // nil if any name may come
	withheld  *filter.Scope     // what the source was told to leave out
}

func newNames(setup *control.RelaySetup) *names {
	o := &setup.Options
	n := &names{o: o}
	if setup.CheckNames {
		n.requested = filter.NewRequested(setup.Requested, filter.RequestedConfig{Relative: o.Relative, Recursive: o.Recursive, Dirs: o.Dirs})
	}
	if setup.CheckRules {
		n.withheld = filter.NewScope(setup.SourceRules, filter.Sender, filter.Config{})
	}
	return n
}

// admit checks seg, and makes the changes that are a pushing client's to make.
func (n *names) admit(seg *stream.Segment) error {
	if dot := seg.Dir; seg.Seq == 0 && dot != nil {
		if !n.requested.Root() && !n.o.Relative {
			return unrequested(".")
		}
		n.adjust(dot, n.requested.Check("", ".", true))
	}
	for i := range seg.Entries {
		e := &seg.Entries[i]
		missing := e.Kind() == entry.Missing
		if missing && !n.o.DeleteMissingArgs {
			return exit.Baref(exit.Protocol, "invalid file mode 00 for %s [receiver]", entry.Join(seg.Path, e.Name))
		}
		verdict := n.requested.Check(seg.Path, e.Name, e.IsDir())
		if verdict == filter.Unrequested {
			return unrequested(entry.Join(seg.Path, e.Name))
		}
		if excluded, _ := n.withheld.Check(seg.Path, e.Name, e.IsDir(), false); excluded && verdict == filter.Allowed {
			return exit.Baref(exit.Unsupported, "ERROR: rejecting excluded file-list name: %s", entry.Join(seg.Path, e.Name))
		}
		n.adjust(e, verdict)
	}
	return nil
}

func unrequested(path string) error {
	return exit.Baref(exit.Unsupported, "ERROR: rejecting unrequested file-list name: %s", path)
}

// adjust applies --chmod. A directory that was asked for only as the way to
// something else loses the right to have its contents deleted.
func (n *names) adjust(e *entry.Entry, verdict filter.Verdict) {
	if verdict == filter.ParentOnly {
		e.Flags |= entry.Implied | entry.NoContent
	}
	if kind := e.Kind(); kind != entry.Symlink && kind != entry.Missing {
		e.Mode = n.o.Chmod.Apply(e.Mode)
	}
}
