package main

import "strings"

// A workload copies src/ of its fixture to dst/.
type workload struct {
	name    string
	fixture fixture
	flags   string // after -a
	// reset is a shell command that makes dst what a run starts from.
	reset string
	// unchanged says that a run must transfer nothing, so one reset is enough.
	unchanged bool
	delta     bool // most data must be matched
	renames   bool // a gorsync receiver detects them, and then needs under 2% of the bytes
	local     bool
	onDisk    bool
	slowLink  bool
	// pulls is how many times a run pulls from a daemon, and atOnce how many of those overlap.
	pulls, atOnce int
	forced        bool // see forcedResults
	check         checks
	// tenth names the workload that has a tenth of the files or bytes.
	tenth string
}

func (w workload) options() []string { return strings.Fields("-a " + w.flags) }

// resetScript removes the last result and makes dst anew. In memory the removal comes last: a hypervisor may
// take back pages that lie free for seconds, and a run that had to fault those in would time the hypervisor.
func (w workload) resetScript() string {
	if w.onDisk {
		return "rm -rf dst && " + w.reset
	}
	return "rm -rf last && mkdir -p dst && mv dst last && " + w.reset + " && rm -rf last"
}

const (
	empty    = "mkdir dst"
	absent   = "true" // an append-only key leaves the time of an old dst alone
	fromCopy = "cp -a src dst"
	fromOld  = "cp -a old dst"
	fromLink = "cp -al old dst" // as fromOld, without the space

	fromRenamed = fromCopy + ` && for dir in dst/*/; do mv "$dir" "${dir%/}.old"; done`
)

func standardWorkloads() []workload {
	return []workload{
		{name: "start", fixture: oneByte, reset: empty},
		{name: "forced", fixture: oneByte, reset: absent, forced: true},
		{name: "tree", fixture: goTree, reset: empty},
		{name: "tree-local", fixture: goTree, reset: empty, local: true},
		{name: "tree-z", fixture: goTree, reset: empty, flags: "-z"},
		{name: "tree-forced", fixture: goTree, reset: absent, forced: true},
		{name: "no-op", fixture: manyFiles, reset: fromCopy, unchanged: true},
		{name: "checksum", fixture: goTree, reset: fromCopy, unchanged: true, flags: "-c"},
		{name: "big", fixture: bigFile, reset: empty},
		{name: "big-local", fixture: bigFile, reset: empty, local: true},
		{name: "delta", fixture: editedFile, reset: fromOld, delta: true},
		{name: "delta-miss", fixture: unrelatedFile, reset: fromOld},
		{name: "renames", fixture: goTree, reset: fromRenamed, flags: "--delete", renames: true},
		{name: "daemon-tree", fixture: goTree, reset: empty, pulls: 1, atOnce: 1},
		{name: "daemon-small", fixture: oneByte, reset: empty, pulls: 100, atOnce: 1},
		{name: "daemon-200", fixture: fewFiles, reset: empty, pulls: 200, atOnce: 200},
	}
}

func furtherWorkloads() []workload {
	return []workload{
		{name: "delta-29", fixture: editedFile, reset: fromOld, delta: true, flags: "--protocol=29", check: checks{seconds: true}},
		{name: "tree-disk", fixture: goTree, reset: empty + " && sync -f .", onDisk: true},
		{name: "tree-50ms", fixture: goTree, reset: empty, slowLink: true},
		{name: "link-dest", fixture: manyLinked, reset: empty, flags: "-H --link-dest=../old", check: checks{linkedTo: "old"}},
		{name: "acls-xattrs", fixture: manyAttributed, reset: empty, flags: "-AX", check: checks{xattrs: true}},
		{name: "delete", fixture: manyExtra, reset: fromOld, flags: "--delete"},
		{name: "sparse", fixture: sparseFile, reset: empty, flags: "-S", check: checks{sparse: true}},
		{name: "zeros", fixture: zeroFile, reset: fromOld, delta: true},
	}
}

// scaleWorkloads come in pairs. Those with many files are on the disk, since a tmpfs has too few inodes.
func scaleWorkloads() []workload {
	return []workload{
		{name: "files-200k", fixture: mostlyEmpty(1000), reset: empty + " && sync -f .", onDisk: true},
		{name: "no-op-200k", fixture: mostlyEmpty(1000), reset: fromCopy + " && sync -f .", unchanged: true, onDisk: true},
		{name: "files-2M", fixture: mostlyEmpty(10_000), reset: empty + " && sync -f .", onDisk: true, tenth: "files-200k"},
		{name: "no-op-2M", fixture: mostlyEmpty(10_000), reset: fromCopy + " && sync -f .", unchanged: true, onDisk: true, tenth: "no-op-200k"},
		{name: "big-512M", fixture: edited(1), reset: empty},
		{name: "delta-512M", fixture: edited(1), reset: fromLink, delta: true},
		{name: "big-5G", fixture: edited(10), reset: empty, tenth: "big-512M"},
		{name: "delta-5G", fixture: edited(10), reset: fromLink, delta: true, tenth: "delta-512M"},
	}
}
