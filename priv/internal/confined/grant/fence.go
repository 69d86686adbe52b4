package grant

import (
	"path"
	"slices"

	"gorsync/internal/filter"
	"gorsync/priv/internal/confined/resolve"
)

// What lies in the destination may be what a peer wrote in an earlier run, whoever owns it on disk.
// So neither its symlinks nor its rule files can lead the monitor out of it.

// peerRules keeps the rule files of a destination that a remote peer writes from naming others outside.
type peerRules struct {
	dest *resolve.Fence // nil if the destination's rule files are trusted
	// inDest are the files that were read for options and lie there, by the names that led to them.
	inDest map[string]bool
}

// FenceDest puts the fences around the destination p, if that is a directory already.
// It must come before the file of any option is opened.
func (j *Job) FenceDest(p string) {
	use := resolve.Source // which follows any symlink: whether the destination may is for Dest to say
	if j.Policy.Restricted {
		use = resolve.Destination
	}
	if dir, err := j.Space.Dir(nil, p, use); err == nil {
		j.fence(dir)
		dir.Close()
	}
}

func (j *Job) fence(dest *resolve.Dir) {
	o := j.Options
	j.Space.Fences, j.peerRules.dest = nil, nil
	if !o.InsecureLinks && dest.Path != "/" { // nothing lies outside that, and /dev/stdin is inside
		j.Space.Fences = []*resolve.Fence{resolve.NewFence(dest, j.linkRefusal())}
	}
	if j.Policy.Restricted || !j.Local && !o.TrustSender {
		j.peerRules.dest = resolve.NewFence(dest, j.peerRuleRefusal())
	}
}

func (j *Job) linkRefusal() string {
	const rule = "a sender may have made what lies in the destination, so no symlink there leads an option's path out of it, and no device there is opened; "
	switch {
	case j.Daemon:
		return rule + `the module's "insecure links" allows that, as --insecure-links does for a client`
	case j.Policy.Restricted:
		return rule + "a key has no --insecure-links"
	case j.Options.Server:
		return rule + "--insecure-links at the receiving end (-M--insecure-links) allows that"
	}
	return rule + "--insecure-links allows that"
}

func (j *Job) peerRuleRefusal() string {
	const rule = "a sender may have written the rule files in the destination, so they and what they name must be regular files of the tree that it writes"
	switch {
	case j.Policy.Restricted:
		return rule
	case j.Options.Server:
		return rule + "; --trust-sender at the receiving end (-M--trust-sender) lifts that"
	}
	return rule + "; --trust-sender lifts that"
}

// ReadOptionRules reads a rule file that an option names, or else the rule file from does. It is a [filter.MergeLoader].
func (j *Job) ReadOptionRules(name, from string) ([]byte, error) {
	rules := &j.peerRules
	var within, trees []*resolve.Fence
	if rules.dest != nil {
		trees = []*resolve.Fence{rules.dest}
	}
	if rules.inDest[from] {
		within = trees
	} else if name == "-" || rules.dest == nil {
		return j.Space.ReadFile(name)
	}
	if name == "-" {
		return nil, rules.dest.Refusal()
	}
	file, err := j.Space.ReadRules(nil, name, 0, within, trees, resolve.MaxList)
	if len(file.Within) > 0 {
		if rules.inDest == nil {
			rules.inDest = make(map[string]bool)
		}
		rules.inDest[name] = true
	}
	return file.Data, err
}

// peerAsksFor reports whether the job looks for the per-directory file name because a file in the destination says so.
func (j *Job) peerAsksFor(name string) bool {
	return len(j.peerRules.inDest) > 0 && slices.ContainsFunc(j.Rules, func(r filter.Rule) bool {
		return r.Kind == filter.DirMerge && path.Base(r.Pattern) == name && j.peerRules.inDest[r.File]
	})
}
