package options

import (
	"slices"
	"strings"
)

// An Option describes one option, for help texts, completions and policies.
type Option struct {
	Name    string   // as in Setting.Name
	Aliases []string // other long names
	Letter  byte     // 0 if it has none
	Arg     string   // the name of its value; empty if it takes none
	Help    string
	Group   Group
	Flags   Flags
	Negates string // for a --no- form, the name of the option that it turns off

	noHelp string
}

// Flags are the properties of an Option.
type Flags uint16

// The properties.
const (
	OwnOption  Flags = 1 << iota // rsync does not have it
	DaemonOnly                   // valid only with --daemon
	InDaemon                     // valid with --daemon
	Hidden                       // left out of --help
	integer
	negatable
	noNegatedLetter // --no-LETTER does not exist
	showNegated     // --help lists the --no- form
)

// Is reports whether opt has any of the flags.
func (opt Option) Is(flags Flags) bool { return opt.Flags&flags != 0 }

// Long returns the long name, which is empty if there is only a letter.
func (opt Option) Long() string {
	if len(opt.Name) == 1 {
		return ""
	}
	return opt.Name
}

// String names opt as a refusal does: "--checksum (-c)", "--delete" or "-D".
func (opt Option) String() string {
	switch {
	case opt.Long() == "":
		return "-" + opt.Name
	case opt.Letter != 0:
		return "--" + opt.Name + " (-" + string(opt.Letter) + ")"
	}
	return "--" + opt.Name
}

// A Group is the heading that an option is listed under.
type Group string

// The groups.
const (
	Output      Group = "Output"
	Choosing    Group = "Choosing files"
	Filtering   Group = "Filters and lists"
	Linking     Group = "Links"
	Metadata    Group = "Metadata"
	Deleting    Group = "Deleting and keeping"
	Writing     Group = "Writing"
	Connecting  Group = "The connection"
	Confining   Group = "The sandbox"
	Restricting Group = "Forced commands"
	Serving     Group = "The daemon"
	General     Group = "General"
)

// negation returns the --no- form of opt.
func (opt Option) negation() Option {
	no := Option{
		Name:    "no-" + opt.Name,
		Help:    opt.noHelp,
		Group:   opt.Group,
		Flags:   opt.Flags & (DaemonOnly | InDaemon),
		Negates: opt.Name,
	}
	for _, alias := range opt.Aliases {
		no.Aliases = append(no.Aliases, "no-"+alias)
	}
	if opt.Letter != 0 && opt.Long() != "" && !opt.Is(noNegatedLetter) {
		no.Aliases = append(no.Aliases, "no-"+string(opt.Letter))
	}
	if no.Help == "" {
		no.Help = "turn off " + opt.String()
	}
	if !opt.Is(showNegated) {
		no.Flags |= Hidden
	}
	return no
}

// All returns a copy of every option, each followed by its --no- form if it has one.
func All() []Option {
	var all []Option
	for _, opt := range &table {
		opt.Aliases = slices.Clone(opt.Aliases)
		all = append(all, opt)
		if opt.Is(negatable) {
			all = append(all, opt.negation())
		}
	}
	return all
}

// Lookup finds an option by its Name or one of its aliases.
func Lookup(name string) (Option, bool) {
	for i := range table {
		if opt := &table[i]; opt.Name == name || slices.Contains(opt.Aliases, name) {
			return *opt, true
		}
	}
	positive, ok := strings.CutPrefix(name, "no-")
	if !ok {
		return Option{}, false
	}
	for i := range table {
		opt := &table[i]
		byLetter := opt.Letter != 0 && positive == string(opt.Letter) && !opt.Is(noNegatedLetter)
		if opt.Is(negatable) && (byLetter || opt.Name == positive || slices.Contains(opt.Aliases, positive)) {
			return opt.negation(), true
		}
	}
	return Option{}, false
}

// LookupLetter finds an option by its letter. After --daemon the letters differ.
func LookupLetter(letter byte, daemon bool) (Option, bool) {
	if daemon && letter == 'h' {
		return Lookup("help")
	}
	for i := range table {
		opt := &table[i]
		if letter != 0 && opt.Letter == letter && (daemon && opt.Is(InDaemon) || !daemon && !opt.Is(DaemonOnly)) {
			return *opt, true
		}
	}
	return Option{}, false
}

// Own reports whether name is an option that gorsync has and rsync does not.
func Own(name string) bool {
	opt, ok := Lookup(name)
	return ok && opt.Is(OwnOption)
}

// nearest returns the long name most like a mistyped one, or "" if none is close.
func nearest(typed string, daemon bool) string {
	if len(typed) < 3 || len(typed) > 40 {
		return ""
	}
	best, least := "", min(len(typed)/3, 3)+1
	for _, opt := range All() {
		if opt.Long() == "" || daemon && !opt.Is(InDaemon) {
			continue
		}
		d := editDistance(typed, opt.Name)
		if strings.HasPrefix(opt.Name, typed) {
			d = 1
		}
		if d < least {
			best, least = opt.Name, d
		}
	}
	return best
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
