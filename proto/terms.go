package proto

import (
	"cmp"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/proto/internal/flist"
	"gorsync/proto/internal/token"
)

// The compatibility flags, which a server sends from protocol 30.
const (
	flagIncremental = 1 << iota
	flagSymlinkTimes
	flagSymlinkIconv
	flagEndTrouble
	flagLinkXattrs
	flagSeedFirst
	flagPartialInPlace
	flagVarints
	flagRootNames
)

// flagLetters holds the letter that a client asks for each flag with, from the lowest up.
const flagLetters = "iLsfxCIvu"

// terms is all that was agreed. No other file compares the version with a number.
type terms struct {
	control.Session
	flags  int32
	tokens token.Config

	compact       bool // varints, a framed client, and messages beyond text
	modernRules   bool
	fixedTimes    bool // the statistics include the list's times
	oldKeepAlive  bool // an item just past the list's end keeps the connection alive
	exitMessage   bool
	framedNames   bool // --files-from names travel in frames
	longGoodbye   bool // with deletion statistics and one more marker
	linkShortcut  bool // a hard link's item has no attribute block
	negotiates    bool
	phases        int // markers up to and including the one that the statistics follow
	longestText   int
	convertTarget bool
}

func newTerms(version int, flags int32, o *options.Options) terms {
	t := terms{
		Session: control.Session{
			Protocol: version, MaxBlock: 1 << 29,
			Incremental: flags&flagIncremental != 0, PartialInPlace: flags&flagPartialInPlace != 0,
			Items: version >= 29, Nanos: version >= 31, NoLinkTimes: flags&flagSymlinkTimes == 0,
			AppendVerify: version < 30, DeleteBefore: version < 30, LateNotSent: version < 30,
			FramedErrors: o.Server && (o.Stderr == options.StderrClient || version < 29 && o.Stderr != options.StderrAll),
		},
		flags:   flags,
		tokens:  token.Config{OldHistory: version < 31, Threads: o.CompressThreads},
		compact: version >= 30, modernRules: version >= 29, fixedTimes: version >= 29, oldKeepAlive: version == 29,
		exitMessage: version >= 31, framedNames: version >= 31, longGoodbye: version >= 31,
		linkShortcut: version >= 31 && flags&flagLinkXattrs == 0, negotiates: flags&flagVarints != 0,
		phases: 2, longestText: 1000, convertTarget: flags&flagSymlinkIconv != 0,
	}
	t.Sums.SeedFirst = flags&flagSeedFirst != 0
	if t.Items {
		t.phases, t.longestText = 3, 5000
	}
	if t.compact {
		t.MaxBlock = 1 << 17
	}
	return t
}

// hasFlags reports whether a version has compatibility flags.
func hasFlags(version int) bool { return version >= 30 }

// batchBits returns how many of a batch's option bits count.
func (t *terms) batchBits() int {
	switch {
	case t.compact:
		return 15
	case t.Items:
		return 9
	}
	return 7
}

// checkVersion refuses options that the version cannot carry.
func checkVersion(version int, o *options.Options) error {
	for _, need := range []struct {
		used    bool
		what    string
		version int
	}{
		{o.ACLs, "--acls", 30},
		{o.Xattrs > 0, "--xattrs", 30},
		{o.Fuzzy > 0, "--fuzzy", 29},
		{len(o.BasisDirs) > 0 && o.Inplace, o.Basis.Option() + " with --inplace", 29},
		{len(o.BasisDirs) > 1, "Using more than one " + o.Basis.Option() + " option", 29},
		{o.PruneEmptyDirs, "--prune-empty-dirs", 29},
		{o.Atimes, "--atimes", 28},
	} {
		if need.used && version < need.version {
			return exit.Baref(exit.Protocol, "%s requires protocol %d or higher (negotiated %d).", need.what, need.version, version)
		}
	}
	return nil
}

// listFormat returns the layout of the file list.
func (s *session) listFormat() *flist.Format {
	t, o := &s.terms, s.o
	f := &flist.Format{
		WideFlags: t.Protocol >= 28, TreeOrder: t.Protocol >= 29, Compact: t.compact, Nanos: t.Nanos,
		VarintFlags: t.flags&flagVarints != 0, RootNames: t.flags&flagRootNames != 0, Incremental: t.Incremental,
		SpecialNumbers: t.Protocol < 31, EndTrouble: t.Protocol >= 31 || t.flags&flagEndTrouble != 0,

		Owner: o.Owner, Group: o.Group, Names: !o.NumericIDs, Links: o.Links, Devices: o.Devices, Specials: o.Specials,
		HardLinks: o.HardLinks, Atimes: o.Atimes, ACLs: o.ACLs, Xattrs: o.Xattrs > 0,
		Relative: o.Relative, Recursive: o.Recursive, MissingArgs: o.DeleteMissingArgs,
		OmitImplied: o.Relative && !o.ImpliedDirs && !t.compact, ConvertTargets: t.convertTarget,
	}
	if o.Checksum {
		f.SumLen = t.Sums.List.Size()
	}
	if s.charset != nil {
		if f.Convert = s.charset.FromWire; s.Sending {
			f.Convert = s.charset.ToWire
		}
	}
	return f
}

// hasXattrBlock reports whether an item, and its echo, carry a block of attribute values.
func (s *session) hasXattrBlock(change entry.Change) bool {
	const link = entry.IsLocal | entry.HasExtra
	return s.o.Xattrs > 0 && change&entry.ChangeXattr != 0 && (!s.o.DryRun || s.terms.Replay) &&
		(!s.terms.linkShortcut || change&link != link)
}

// readErr prefers the connection's error to one that followed from it.
func (s *session) readErr(err error) error { return cmp.Or(s.r.Err(), err) }
