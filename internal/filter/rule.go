// Package filter is rsync's rule language: it parses rules, writes them for a
// peer, and decides which names they exclude. It opens no file itself, and
// trusts neither the rules nor the names.
package filter

import (
	"slices"
	"strconv"
	"strings"
)

// Limits on what rules may ask for.
const (
	MaxRules      = 1 << 21 // in the global list, or in one directory's files
	MaxPattern    = 4095    // bytes; a longer rule is discarded with a notice
	MaxMergeDepth = 32      // merge files within merge files
	MaxMergeFiles = 1 << 16 // read for one list
	MaxDirMerges  = 1024    // in force in one directory
)

// A Side is one end of a transfer.
type Side uint8

// The sender hides and shows; the receiver protects and risks.
const (
	Sender Side = iota
	Receiver
)

// A Kind says what a Rule does.
type Kind uint8

// The kinds of rule.
const (
	Pattern   Kind = iota // includes or excludes what it matches
	DirMerge              // names a rule file to look for in each directory
	CVSList               // stands for "-C" on the wire; its patterns follow it
	Discarded             // was too long; kept for Notices
	merge                 // never outlives parsing
	clearList             // never outlives parsing
)

// A Source says what put a Rule in the list, which decides how it is sent.
type Source uint8

// The sources of rules.
const (
	FromUser      Source = iota
	FromOption           // a by-product of an option such as --partial-dir
	FromCVSRule          // one of the patterns of a CVSList
	FromCVSOption        // added by --cvs-exclude
)

// A Rule is one parsed filter rule.
type Rule struct {
	Kind    Kind
	Pattern string // or a file's name; with its trailing slash, if any
	Include bool   // for a merge file with NoPrefixes: its lines are includes

	Absolute   bool // modifier /
	Negate     bool // modifier !
	Xattr      bool // modifier x
	Sender     bool // modifier s
	Receiver   bool // modifier r
	Perishable bool // modifier p

	NoPrefixes bool // modifier - or +
	NoInherit  bool // modifier n
	WordSplit  bool // modifier w
	CVS        bool // modifier C

	Source Source
	File   string // the file that held the rule, if any
	Line   uint32 // its line there, or 0 in a file of words
	List   string // what --debug=filter calls the rule's list; empty for the global one
}

// String returns the rule as --filter and protocols from 29 take it.
func (r Rule) String() string {
	b := make([]byte, 0, len(r.Pattern)+8)
	put := func(on bool, c byte) {
		if on {
			b = append(b, c)
		}
	}
	file := r.Kind == DirMerge
	put(file, ':')
	put(!file && r.Include, '+')
	put(!file && !r.Include, '-')
	put(r.Absolute, '/')
	put(r.Negate, '!')
	put(r.CVS, 'C')
	if !r.CVS {
		put(r.NoInherit, 'n')
		put(r.WordSplit, 'w')
		put(r.NoPrefixes && r.Include, '+')
		put(r.NoPrefixes && !r.Include, '-')
	}
	put(r.Xattr, 'x')
	put(r.Sender, 's')
	put(r.Receiver, 'r')
	put(r.Perishable, 'p')
	return string(append(append(b, ' '), r.Pattern...))
}

func (r *Rule) sided() bool { return r.Sender || r.Receiver }

func (r *Rule) appliesTo(side Side) bool {
	return !r.sided() || r.Sender && side == Sender || r.Receiver && side == Receiver
}

// limitToSender does what --delete-excluded does to a rule with no side. A
// dir-merge whose file can name sides has to be read at both ends.
func (r *Rule) limitToSender() {
	if !r.sided() && (r.Kind != DirMerge || r.NoPrefixes) {
		r.Sender = true
	}
}

// quote returns text, or else where the rule came from. A peer may be able to
// name a file that it cannot read, so no message shows a file's contents.
func (r *Rule) quote(text string) string {
	switch {
	case r.File == "":
		return text
	case r.Line == 0:
		return "<rule from " + r.File + ">"
	}
	return "<rule from " + r.File + " line " + strconv.Itoa(int(r.Line)) + ">"
}

func baseName(path string) string { return path[strings.LastIndexByte(path, '/')+1:] }

// DirMergeNames returns the file names of the dir-merge rules, as written.
func DirMergeNames(rules []Rule) []string {
	var names []string
	for i := range rules {
		if rules[i].Kind == DirMerge {
			names = append(names, rules[i].Pattern)
		}
	}
	return names
}

// ReadsFiles reports whether a Scope of rules for side looks for per-directory files.
func ReadsFiles(rules []Rule, side Side) bool {
	return slices.ContainsFunc(rules, func(r Rule) bool { return r.Kind == DirMerge && r.appliesTo(side) })
}

// Notices returns the lines that a list's author should see on standard error.
func Notices(rules []Rule) []string {
	var lines []string
	for i := range rules {
		if r := &rules[i]; r.Kind == Discarded {
			lines = append(lines, "discarding over-long filter: "+r.quote(r.Pattern))
		}
	}
	return lines
}

// Trace returns the --debug=filter lines about the user's rules: for all, or else
// for those whose patterns end in white space.
func Trace(rules []Rule, all bool) []string {
	var lines []string
	for i := range rules {
		r, caution := &rules[i], ""
		if r.Kind == Pattern && strings.TrimRight(r.Pattern, " \t") != r.Pattern {
			caution = " -- CAUTION: trailing whitespace!"
		}
		switch text := strings.TrimSuffix(r.String(), r.Pattern) + r.quote(r.Pattern); {
		case caution != "":
			lines = append(lines, "[client] add_rule("+text+")"+caution)
		case all && r.Kind <= DirMerge && r.Source <= FromOption:
			lines = append(lines, "[client] add_rule("+r.quote(text)+")")
		}
	}
	return lines
}

// Explain returns the --debug=filter line for a path that why matched.
func Explain(side Side, path string, isDir bool, why *Rule) string {
	var line string
	switch {
	case side == Sender && why.Include:
		line = "[sender] showing "
	case side == Sender:
		line = "[sender] hiding "
	case why.Include:
		line = "[generator] risking "
	default:
		line = "[generator] protecting "
	}
	kind, pattern := "file ", why.Pattern
	if isDir {
		kind = "directory "
	}
	if why.File != "" {
		pattern = "<rule from a file read earlier>"
		if strings.HasSuffix(why.Pattern, "/") {
			pattern += "/"
		}
	}
	line += kind + path + " because of pattern " + pattern
	if why.List != "" {
		line += " [" + why.List + "]"
	}
	return line
}
