package options

import (
	"strconv"
	"strings"
)

// A request builds the option words that a client sends to its server. Their
// order is rsync's, since restricted shells on the far side match on it.
type request struct {
	*Options
	plan     Plan
	push     bool
	protocol int
	secluded bool
	escape   func(string) string // applied to option values
	words    []string
}

func (o *Options) newRequest(p Plan, protocol int, secluded bool) *request {
	r := &request{Options: o, plan: p, push: p.Mode != Pull, protocol: protocol, secluded: secluded, escape: escapeValue}
	if secluded || p.Mode == Local || o.OldArgs > 1 {
		r.escape = func(s string) string { return s }
	}
	return r
}

func (r *request) add(when bool, words ...string) {
	if when {
		r.words = append(r.words, words...)
	}
}

func (r *request) joined(when bool, prefix, value string) { r.add(when, prefix+r.escape(value)) }

func (r *request) apart(when bool, option, value string) { r.add(when, option, r.escape(value)) }

func (r *request) number(when bool, prefix string, n int64) {
	r.add(when, prefix+strconv.FormatInt(n, 10))
}

// head returns the words that stay on the command line even with -s.
func (r *request) head() []string {
	r.words = []string{"--server"}
	r.add(!r.push, "--sender")
	bundle := r.bundle()
	r.add(bundle != "", "-"+bundle)
	charset := r.Iconv
	if _, remote, ok := strings.Cut(charset, ","); ok {
		charset = remote
	}
	r.joined(r.Iconv != "", "--iconv=", charset)
	return r.words
}

func (r *request) bundle() string {
	var b []byte
	repeat := func(n int, letter string) { b = append(b, strings.Repeat(letter, n)...) }
	add := func(when bool, letter string) {
		if when {
			repeat(1, letter)
		}
	}
	g, push := &r.Given, r.push
	add(r.secluded, "s")
	repeat(min(r.Verbose, 9), "v")
	add(r.Quiet && r.Stderr != StderrClient, "q")
	add(r.Backup, "b")
	add(r.Update, "u")
	add(r.DryRun, "n")
	add(r.Links, "l")
	add(r.Dirs && !r.Recursive && (g.Dirs == On || r.ListOnly || push && r.Delete), "d")
	if push {
		add(r.KeepDirlinks, "K")
		add(r.PruneEmptyDirs, "m")
		add(r.OmitDirTimes && !r.backsUpBeside(), "O")
		add(r.OmitLinkTimes, "J")
		repeat(r.Fuzzy, "y")
	} else {
		add(r.CopyLinks, "L")
		add(r.CopyDirlinks, "k")
	}
	add(r.WholeFile.Or(r.plan.Mode == Local && r.WriteBatch == ""), "W")
	repeat(min(g.HardLinks, 2), "H")
	add(r.Owner, "o")
	add(r.Group, "g")
	add(r.Devices, "D")
	add(r.Times, "t")
	repeat(min(g.Atimes, 2), "U")
	add(r.Perms, "p")
	add(push && r.Executability, "E")
	add(r.ACLs, "A")
	repeat(r.Xattrs, "X")
	add(r.Recursive, "r")
	add(r.Checksum, "c")
	add(r.CVSExclude, "C")
	add(r.IgnoreTimes, "I")
	add(r.Relative, "R")
	repeat(r.OneFileSystem, "x")
	add(r.Sparse, "S")
	add(r.CompressChoice == "zlib" || r.CompressChoice == "" && g.Compress > 0, "z")
	if r.protocol >= 30 {
		b = append(b, "e."...)
		add(r.AllowsIncRecursion(!push), "i")
		b = append(b, "LsfxCIvu"...)
	}
	return string(b)
}

// tail returns the remaining options, and the "." that ends them.
func (r *request) tail() []string {
	r.words = nil
	r.addGeneral()
	if r.push {
		r.addLimits()
	} else {
		r.joined(r.Given.SkipCompress, "--skip-compress=", r.SkipCompress)
	}
	r.addTransfer()
	if r.push {
		r.addReceiver()
	}
	r.addLast()
	return append(r.words, ".")
}

func (r *request) addGeneral() {
	g := &r.Given
	r.add(g.ListOnly || r.ListOnly && r.push, "--list-only") // a receiver that is not told would write
	r.add(r.push && r.Delete && !r.Recursive, "--no-r")
	r.number(r.CompressLevelSet, "--compress-level=", int64(r.CompressLevel))
	r.add(r.Devices && !r.Specials, "--no-specials")
	r.add(r.Specials && !r.Devices, "--specials")
	switch {
	case !r.push || r.OutFormat == "" && !g.OutFormat:
	case r.plan.Mode == Local && r.protocol < 29 && formatHas(r.OutFormat, "oi"):
		r.add(true, "--log-format="+r.OutFormat) // the server words its own deletions
	case r.Itemize > 1:
		r.add(true, "--log-format=%i%I")
	case r.Itemize == 1:
		r.add(true, "--log-format=%i")
	case formatHas(r.OutFormat, "o"):
		r.add(true, "--log-format=%o")
	default:
		r.add(r.Verbose == 0, "--log-format=X")
	}
	r.add(r.Stderr == StderrAll, "--msgs2stderr")
	r.add(r.Stderr == StderrClient, "--no-msgs2stderr")
	r.number(r.BlockSize > 0, "-B", int64(r.BlockSize))
	r.number(r.Timeout > 0, "--timeout=", int64(r.Timeout))
	r.number(r.BwLimit > 0, "--bwlimit=", int64(r.BwLimit))
	r.apart(r.BackupDir != "", "--backup-dir", r.BackupDir)
	usualSuffix := r.BackupDir == "" && r.Suffix == "~" || r.BackupDir != "" && r.Suffix == ""
	r.joined(!usualSuffix, "--suffix=", r.Suffix)
	r.joined(g.ChecksumChoice != "", "--checksum-choice=", g.ChecksumChoice)
	switch r.CompressChoice {
	case "zlibx":
		r.add(true, "--new-compress")
	case "zlib":
		r.add(true, "--old-compress")
	default:
		r.joined(r.CompressChoice != "", "--compress-choice=", g.CompressChoice)
	}
}

func (r *request) addLimits() {
	r.number(r.MaxDelete > 0, "--max-delete=", int64(r.MaxDelete))
	r.add(r.MaxDelete == 0, "--max-delete=-1") // an old server takes 0 for no limit
	r.number(r.MinSize != NoLimit, "--min-size=", r.MinSize)
	r.number(r.MaxSize != NoLimit, "--max-size=", r.MaxSize)
	r.add(r.DeleteWhen == DeleteBefore, "--delete-before")
	r.add(r.DeleteWhen == DeleteDelay, "--delete-delay")
	r.add(r.DeleteWhen == DeleteDuring, "--delete-during")
	r.add(r.DeleteWhen == DeleteAfter, "--delete-after")
	r.add(r.Delete && r.DeleteWhen == DeleteDefault && !r.DeleteExcluded, "--delete")
	r.add(r.DeleteExcluded, "--delete-excluded")
	r.add(r.Force, "--force")
	r.add(r.OnlyWriteBatch, "--only-write-batch=X")
	r.add(r.Super == On, "--super")
	r.add(r.SizeOnly, "--size-only")
	r.add(r.Stats, "--stats")
}

func (r *request) addTransfer() {
	g := &r.Given
	r.joined(r.MaxAlloc != defaultMaxAlloc, "--max-alloc=", g.MaxAlloc)
	r.add(r.DeleteMissingArgs, "--delete-missing-args")
	r.add(!r.push && r.IgnoreMissingArgs && !r.DeleteMissingArgs, "--ignore-missing-args")
	r.number(r.push && g.ModifyWindow && r.ModifyWindow >= 0, "--modify-window=", int64(r.ModifyWindow))
	r.number(r.push && r.ModifyWindow < 0, "-@", int64(r.ModifyWindow))
	r.number(r.ChecksumSeed != 0, "--checksum-seed=", int64(r.ChecksumSeed))
	if r.push {
		r.apart(r.PartialDir != "" && (g.PartialDir || !r.DelayUpdates), "--partial-dir", r.PartialDir)
		r.add(r.DelayUpdates, "--delay-updates")
		r.add(r.Partial && r.PartialDir == "", "--partial")
	}
	r.add(r.IgnoreErrors, "--ignore-errors")
	r.add(r.CopyUnsafeLinks, "--copy-unsafe-links")
	r.add(r.SafeLinks, "--safe-links")
	r.add(r.NumericIDs, "--numeric-ids")
	// rsync sends --qsort as --use-qsort, which no server accepts. Leaving out
	// the capability "i" tells the server all that it needs to know.
}

func (r *request) addReceiver() {
	g := &r.Given
	r.addMap(g.UserMapBy != "", r.Owner, "--usermap=", g.UserMap, "--no-o")
	r.addMap(g.GroupMapBy != "", r.Group, "--groupmap=", g.GroupMap, "--no-g")
	r.add(r.plan.Mode == Local && r.ACLs && !r.Perms, "--no-p") // -A would bring it back
	r.add(r.IgnoreExisting, "--ignore-existing")
	r.add(r.Existing, "--existing")
	r.apart(r.TempDir != "", "--temp-dir", r.TempDir)
	r.add(r.Fsync, "--fsync")
	for _, dir := range r.BasisDirs {
		r.apart(true, r.Basis.Option(), dir)
	}
}

// addMap sends a map of users or groups. rsync's server takes one for -o or -g, and
// if the list has no such ids, it gives every file to root or waits for ever. So a map
// whose option was taken back goes only where ACLs need it, and with its negation.
func (r *request) addMap(given, preserved bool, prefix, value, negation string) {
	if given && (preserved || r.ACLs) {
		r.joined(true, prefix, value)
		r.add(!preserved, negation)
	}
}

func (r *request) addLast() {
	dir := inPull
	if r.push {
		dir = inPush
	}
	info := r.serverInfo(dir)
	r.add(info != "", "--info="+info)
	r.add(r.Append, "--append")
	r.add(r.AppendVerify, "--append")
	if r.Inplace && !r.Append {
		r.add(true, "--inplace")
		r.add(r.push && r.Sparse && r.WholeFile == Off, "--no-W")
	}
	list := r.plan.FilesFrom
	if remote := list.Kind != LocalEndpoint; remote || !r.push && list.Path != "" {
		r.apart(remote, "--files-from", list.Path)
		r.add(!remote, "--files-from=-")
		r.add(!remote || r.From0, "--from0")
		r.add(!r.Relative, "--no-relative")
	}
	r.add(r.Relative && !r.ImpliedDirs && (!r.push || r.protocol >= 30), "--no-implied-dirs")
	r.add(r.push && r.WriteDevices, "--write-devices")
	r.add(r.RemoveSourceFiles && !r.RemoveSentFiles, "--remove-source-files")
	r.add(r.RemoveSentFiles, "--remove-sent-files")
	r.add(!r.push && r.CopyDevices, "--copy-devices")
	r.add(r.push && r.Preallocate, "--preallocate")
	r.add(r.OpenNoatime && r.Given.Atimes < 2, "--open-noatime")
	r.add(r.push && r.Mkpath, "--mkpath")
	for _, word := range r.RemoteOptions {
		if r.OldArgs == 0 {
			word = r.escape(word)
		}
		r.add(true, word)
	}
}

// paths returns the server's paths, none of which can be taken for an option.
func (r *request) paths() []string {
	ends := r.plan.Sources
	if r.push {
		ends = []Endpoint{r.plan.Dest}
	}
	paths := make([]string, len(ends))
	for i, e := range ends {
		switch paths[i] = e.Path; {
		case e.Path == "":
			paths[i] = "."
		case e.Path[0] == '-':
			paths[i] = "./" + e.Path
		}
	}
	return paths
}
