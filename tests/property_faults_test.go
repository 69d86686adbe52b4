package tests

import (
	"regexp"
	"slices"
	"strings"

	"gorsync/tests/internal/harness"
)

// This file holds the faults of rsync 3.5.0 that random trials meet, and that gorsync does not copy.
//
// About one trial in a thousand still differs, in one of these ways:
//   - With -H, rsync leaves a name out if another name of the file cannot be made, or lies under --compare-dest.
//   - rsync makes directories under --backup-dir for files that it then does not back up.
//   - A directory that gets a long attribute keeps a time that is within the same second; rsync sets it.
//   - Items differ for the second try of --append-verify, for which name of a file gets the data under -yy,
//     and for some dry runs with -H or an old protocol.
//   - With -m, an empty directory that is sent onto a file is an error, where rsync sends nothing.

// knownFault reports whether rsync's result would be wrong.
func (c trial) knownFault() bool {
	return slices.Contains([]bool{
		// Its server takes a map for -o or -g, and gives every file to root.
		c.Pairing.Direction == harness.Push && c.has("--chown=2:1 --no-", "--usermap=1:2 --no-"),
		// It overwrites a file that is newer by up to a second.
		c.has("-u") && c.has("-@-1"),
		// It sends a file again if the copy's time has nanoseconds, which these protocols do not carry.
		c.has("-@-1") && c.has("--protocol"),
		// The backup that --inplace makes loses its time.
		c.has("--inplace", "--append") && c.has("-b", "--backup-dir") && c.has("--no-t"),
		// It fills the start of a new file with zeros if the basis has a shorter copy.
		c.has("--append") && c.hasBasis() && c.hasShorterBasis(),
		// It does the same with the basis that --fuzzy finds, and leaves the file out if a basis is not shorter.
		c.has("--append") && (c.has("-y") || c.has("--copy-dest") && c.has("--append-verify")),
		// It records arbitrary numbers as the owner.
		c.has("D%--fake-super") && c.has("--no-o", "--no-g"),
		// It applies the umask to the recorded mode of a symlink.
		c.has("D%--fake-super") && c.has("--no-p"),
		// It writes its record on the file in the basis directory.
		c.has("D%--fake-super") && c.has("-U") && c.has("--link-dest"),
		// It makes no backup of a symlink that it turns into a file.
		c.has("D%--fake-super") && c.has("-b", "--backup-dir") && c.shares([]string{"dst"}, "symlink", "linked symlink"),
		// It keeps the source of a symlink, device or FIFO that the basis supplied.
		c.has("--remove-source-files") && c.has("--link-dest") && c.shares(basisNames, "symlink", "linked symlink", "fifo", "device"),
		// A device or FIFO gets the mode of the other kind of file that it replaces.
		c.has("--no-p") && c.changesKind("fifo", "device"),
		// So does a file that is copied from a basis.
		c.has("--no-p") && c.hasBasis() && c.changesKind("file", "link"),
		// The file that is kept in a directory's place gets its mode and time.
		c.has("--ignore-existing") && c.changesKind("dir"),
		// It leaves out a name that the basis lacks, if that has a later name of the same file.
		c.has("-H") && c.has("--compare-dest") && c.lacksSomeLinks(),
		// The order of its list decides which name of a file is kept, and which is replaced and backed up.
		c.isOld() && c.has("-H") && c.has("-b", "--backup-dir") && c.shares([]string{"dst"}, "link"),
		// It maps the ids in ACLs only without incremental recursion.
		c.has("-A") && c.has("--usermap=0-1:77 --numeric-ids") && !c.has("--no-i-r"),
	}, true)
}

// failed reports whether rsync's run has gone wrong.
func (c trial) failed(r harness.Result) bool {
	return !slices.Contains([]int{0, 23, 25}, r.Exit) ||
		// -nX with a basis directory fails for a new directory that the basis has.
		c.has("-n") && strings.Contains(r.Stderr, "gen_entry_copy_xattrs") ||
		// It takes for a basis a file that it is about to replace.
		c.has("-y") && strings.Contains(r.Stderr, "failed verification")
}

var (
	aclItem      = regexp.MustCompile(`^(.[fdDS]...).(...a. )`)
	aclColumn    = regexp.MustCompile(`^(.[fdDS]...).(...).(. )`)
	directory    = regexp.MustCompile(`/$`)
	reason       = regexp.MustCompile(`( link_stat .* failed): .*`)
	linkItem     = regexp.MustCompile(`^h([fL]).{9} (.*?)( [=-]> .*)?$`)
	oldDeletion  = regexp.MustCompile(`^\*?deleting .*`)
	toldTwice    = regexp.MustCompile(`^sender file already removed: `)
	missingBasis = regexp.MustCompile(`( arg does not exist): .*`)
	tempDir      = regexp.MustCompile(`^"tmp" dir .*`)
)

// withoutQuirks blanks the parts of an outcome that rsync gets wrong, or does not repeat.
func (c trial) withoutQuirks(o outcome) outcome {
	replace := func(when bool, lines []string, pattern *regexp.Regexp, with string) {
		for i := 0; when && i < len(lines); i++ {
			lines[i] = pattern.ReplaceAllString(lines[i], with)
		}
	}
	// It misses a change of mode that came with the ACL.
	replace(c.has("-A"), o.stdout, aclItem, "$1?$2")
	// Its dry run misses what --chmod does to an ACL.
	replace(c.has("-A") && c.has("--chmod") && c.has("-n"), o.stdout, aclColumn, "$1?$2?$3")
	// A dry run shows some links as new, and some as leading into the basis directory.
	replace(c.has("-H") && c.has("-n") && c.hasBasis(), o.stdout, linkItem, "h$1 $2")
	// Its server prints "*deleting" without the name.
	replace(c.isOld() && c.Pairing.Direction == harness.Push && c.has("-i"), o.stdout, oldDeletion, "deleting")
	// Its daemon shows the module's own path.
	replace(c.Daemon, o.stderr, missingBasis, "$1")
	// Each daemon has its own reason for not following a symlink out of the module.
	replace(c.Daemon, o.stderr, reason, "$1")
	// gorsync makes the copy of a basis file beside its destination.
	replace(c.hasBasis(), o.tree, tempDir, "tmp")
	if c.hasBasis() { // it speaks of another user's symlink in a basis directory, though it needs nothing there
		o.stderr = slices.DeleteFunc(o.stderr, func(line string) bool { return strings.HasPrefix(line, "refusing to follow a symlink") })
	}
	if c.isOld() && c.has("-H") { // the order of its list decides which name gets the data
		o.stdout = nil
	}
	if c.isOld() && c.has("-O", "--no-t", "-b") { // it names a new directory only as it sets its metadata
		o.stdout = slices.DeleteFunc(o.stdout, directory.MatchString)
	}
	if c.has("-H") { // it comes to some names twice
		o.stdout = slices.DeleteFunc(o.stdout, toldTwice.MatchString)
		o.stderr = slices.Compact(o.stderr)
	}
	if c.has("-H") || c.isOld() { // items come from two of its processes
		o.stdout = slices.Compact(slices.Sorted(slices.Values(o.stdout)))
	}
	return o
}

var basisNames = []string{"prev", "prev2"}

// anyPair reports whether match holds for an entry of the source and one at the same path in one of dirs.
func (c trial) anyPair(dirs []string, match func(src, old plan) bool) bool {
	for _, dir := range dirs {
		for _, old := range c.Trees[dir] {
			if slices.ContainsFunc(c.Trees["src"], func(src plan) bool { return src.Path == old.Path && match(src, old) }) {
				return true
			}
		}
	}
	return false
}

func (c trial) shares(dirs []string, kinds ...string) bool {
	return c.anyPair(dirs, func(src, old plan) bool { return slices.Contains(kinds, src.Kind) && slices.Contains(kinds, old.Kind) })
}

// lacksSomeLinks reports whether the basis has some names of the source's hard-linked file, but not all.
func (c trial) lacksSomeLinks() bool {
	return c.shares(basisNames, "link") && slices.ContainsFunc(c.Trees["src"], func(p plan) bool {
		return p.Kind == "link" && !c.anyPair(basisNames, func(src, old plan) bool { return src.Path == p.Path && old.Kind == "link" })
	})
}

func (c trial) hasShorterBasis() bool {
	return c.anyPair(basisNames, func(src, old plan) bool { return old.Size+old.Insert < src.Size+src.Insert })
}

// changesKind reports whether the source has one of kinds at a path where the destination has another.
func (c trial) changesKind(kinds ...string) bool {
	return slices.ContainsFunc(c.Trees["src"], func(src plan) bool {
		return slices.ContainsFunc(c.Trees["dst"], func(dst plan) bool {
			if strings.HasPrefix(src.Path, dst.Path+"/") {
				return slices.Contains(kinds, "dir") && dst.Kind != "dir"
			}
			return src.Path == dst.Path && src.Kind != dst.Kind && slices.Contains(kinds, src.Kind)
		})
	})
}
