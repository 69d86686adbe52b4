package policy

import (
	"fmt"
	"slices"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/options"
)

// Refuse returns the error that ends a session because of rule.
func Refuse(rule, format string, args ...any) error {
	return exit.Refusef(exit.Unsupported, "%s (%s)", fmt.Sprintf(format, args...), rule)
}

// Check refuses the finished options o if they ask for what p forbids.
func Check(o *options.Options, p *control.Policy) error {
	// A push carries --remove-source-files too, but those files are the client's.
	removes, receives := o.Sender && o.RemoveSourceFiles, !o.Sender
	for _, rule := range [...]struct {
		broken     bool
		what, name string
	}{
		{p.WriteOnly && o.Sender, "downloading or listing", "--write-only"},
		{p.WriteOnly && o.FilesFrom != "" && o.FilesFrom != "-", "--files-from with a list on the server", "--write-only"},
		{p.WriteOnly && !p.NoDelta && o.Fuzzy > 0, "--fuzzy, which names the server's files", "--write-only"},
		{p.NoDelta && o.Inplace && o.Backup && !p.NoOverwrite, "--inplace with --backup, which reads the old files", "no --allow-delta"},

		{p.NoDelete && receives && o.Delete, "--delete", "--no-delete"},
		{p.NoDelete && receives && o.DeleteMissingArgs, "--delete-missing-args", "--no-delete"},
		{p.NoDelete && removes, "--remove-source-files", "--no-delete"},
		{p.NoDelete && !p.NoOverwrite && receives && !control.OnlyForPartials(o.PartialDir),
			"--partial-dir, unless it is one hidden name with \"partial\" in it", "--no-delete"},

		{p.NoOverwrite && receives && o.Append, "--append", "--no-overwrite"},
		{p.NoOverwrite && receives && o.Inplace, "--inplace", "--no-overwrite"},
		{p.NoOverwrite && receives && o.DelayUpdates, "--delay-updates", "--no-overwrite"},
		{p.NoOverwrite && receives && o.PartialDir != "", "--partial-dir", "--no-overwrite"},
		{p.NoOverwrite && receives && o.Backup, "--backup", "--no-overwrite"},
	} {
		if rule.broken {
			return Refuse(rule.name, "%s", rule.what)
		}
	}
	return nil
}

// Agree holds what a protocol child says of the handshake to p, and changes it where it can.
func Agree(o *options.Options, p *control.Policy, ready *control.Ready) error {
	if !p.Restricted {
		return nil
	}
	if ready.Session.Replay {
		return exit.Errorf(exit.IPC, "a child process broke the rules: a batch, from a peer")
	}
	if !p.WriteOnly {
		return nil
	}
	// No descriptor to read a file by may reach the protocol child.
	if ready.Session.NeedsBasis {
		ready.Session.NeedsBasis, ready.Session.WholeFile = false, true
	}
	merges := func(r filter.Rule) bool { return len(filter.DirMergeNames([]filter.Rule{r})) > 0 }
	if o.CVSExclude && !o.Delete && !o.DeleteMissingArgs {
		ready.Rules = slices.DeleteFunc(ready.Rules, merges) // they could only protect from deletion
	}
	if slices.ContainsFunc(ready.Rules, merges) {
		return Refuse("--write-only", "a merge rule, which would read the server's files")
	}
	return nil
}
