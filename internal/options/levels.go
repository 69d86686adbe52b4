package options

import (
	"slices"
	"strconv"
	"strings"
)

const maxLevel = 4

// A flag is one word of --info or --debug.
type flag struct {
	name    string
	verbose []int // how many -v raise it to level 1, 2 and so on
	sent    direction
	help    string
}

// A direction says in which transfers the server is told something.
type direction uint8

const (
	inPush direction = 1 << iota
	inPull
)

// infoFlags is in the order of [Info.levels].
var infoFlags = [...]flag{
	{"BACKUP", []int{2}, inPush, "Files that were backed up"},
	{"COPY", []int{1}, inPush, "Files that the receiver copied from its own side"},
	{"DEL", []int{1}, inPush, "What the receiver deleted"},
	{"FLIST", []int{1}, 0, "The building of the file list (levels 1-2)"},
	{"MISC", []int{1, 2}, inPush | inPull, "Other remarks (levels 1-2)"},
	{"MOUNT", []int{2}, inPush | inPull, "Mount points met or passed over"},
	{"NAME", []int{1, 2}, inPush | inPull, "Names: 1) of changed items, 2) of unchanged ones too"},
	{"NONREG", []int{0}, inPush, "Special files that were passed over (on by default)"},
	{"PROGRESS", nil, 0, "Progress: 1) of each file, 2) of the whole transfer"},
	{"REMOVE", []int{2}, inPull, "What the sender removed"},
	{"SKIP", []int{2}, inPush, "Files that an option held back (levels 1-2)"},
	{"STATS", []int{1}, inPush | inPull, "Figures at the end (levels 1-3)"},
	{"SYMSAFE", []int{1}, inPush | inPull, "Symlinks that leave the tree"},
}

func (i *Info) levels() []*uint8 {
	return []*uint8{
		&i.Backup, &i.Copy, &i.Del, &i.Flist, &i.Misc, &i.Mount, &i.Name,
		&i.Nonreg, &i.Progress, &i.Remove, &i.Skip, &i.Stats, &i.Symsafe,
	}
}

// debugFlags is in the order of [Debug.levels].
var debugFlags = [...]flag{
	{"ACL", []int{3}, 0, "Access control lists"},
	{"BACKUP", []int{3}, 0, "The making of backups (levels 1-2)"},
	{"BIND", []int{2}, 0, "The binding of sockets"},
	{"CHDIR", []int{5}, 0, "Changes of directory"},
	{"CONNECT", []int{2, 3}, 0, "Connections (levels 1-2)"},
	{"CMD", []int{2, 4}, 0, "Commands that are run (levels 1-2)"},
	{"DEL", []int{2, 3, 4}, 0, "Deletions (levels 1-3)"},
	{"DELTASUM", []int{2, 3, 4, 5}, 0, "Block matching (levels 1-4)"},
	{"DUP", []int{2}, 0, "Names that were listed twice"},
	{"EXIT", []int{3, 4}, 0, "The end of the run (levels 1-3)"},
	{"FILTER", []int{2, 3}, 0, "Which rule decided on a name (levels 1-3)"},
	{"FLIST", []int{2, 3, 4, 5}, 0, "The file list (levels 1-4)"},
	{"FUZZY", []int{3, 5}, 0, "The choice of a similar file (levels 1-2)"},
	{"GENR", []int{3}, 0, "The receiver's requests"},
	{"HASH", []int{5}, 0, "Hash tables"},
	{"HLINK", []int{5}, 0, "Hard links (levels 1-3)"},
	{"ICONV", []int{2, 4}, 0, "Conversion of names (levels 1-2)"},
	{"IO", nil, 0, "Reads and writes (levels 1-4)"},
	{"NSTR", nil, 0, "The negotiated checksum and compression"},
	{"OWN", []int{3, 4}, 0, "Owners and groups (levels 1-2)"},
	{"PROTO", []int{4}, 0, "The protocol version"},
	{"RECV", []int{3}, 0, "Receiving"},
	{"SEND", []int{3}, 0, "Sending"},
	{"TIME", []int{3, 4}, 0, "The setting of times (levels 1-2)"},
}

func (d *Debug) levels() []*uint8 {
	return []*uint8{
		&d.ACL, &d.Backup, &d.Bind, &d.Chdir, &d.Connect, &d.Cmd, &d.Del, &d.Deltasum,
		&d.Dup, &d.Exit, &d.Filter, &d.Flist, &d.Fuzzy, &d.Genr, &d.Hash, &d.Hlink,
		&d.Iconv, &d.IO, &d.Nstr, &d.Own, &d.Proto, &d.Recv, &d.Send, &d.Time,
	}
}

// at returns the level that so many -v give to f.
func (f flag) at(verbose int) uint8 {
	level, _ := slices.BinarySearch(f.verbose, verbose+1)
	return uint8(level)
}

// parseFlagWord splits a word such as "name2". NONE comes back as ALL at level 0.
func parseFlagWord(word string) (name string, level uint8) {
	name, level = strings.ToUpper(strings.TrimRight(word, digits)), 1
	if number := word[len(strings.TrimRight(word, digits)):]; number != "" {
		n, _ := strconv.ParseUint(number, 10, 8) // too large gives the largest
		level = uint8(min(n, maxLevel))
	}
	if name == "NONE" {
		return "ALL", 0
	}
	return name, level
}

// addFlagWords applies --info or --debug. A server passes over words that it
// does not know, since a newer client may send them.
func (o *Options) addFlagWords(option, list string) error {
	flags, words, help := infoFlags[:], &o.Given.Info, ShowInfoHelp
	if option == "debug" {
		flags, words, help = debugFlags[:], &o.Given.Debug, ShowDebugHelp
	}
	for word := range strings.SplitSeq(list, ",") {
		name, _ := parseFlagWord(word)
		switch {
		case name == "ALL" || slices.ContainsFunc(flags, func(f flag) bool { return f.name == name }):
			*words = append(*words, word)
		case word == "" || o.Server:
		case name == "HELP":
			o.show(help)
		default:
			if name != "" {
				word = strings.TrimRight(word, digits)
			}
			return bareUsagef(`Unknown --%s item: "%s"`, option, word).WithHint("--%s=help lists the items", option)
		}
	}
	return nil
}

// chosen returns the level that words give to f, if they give it one.
func (f flag) chosen(words []string) (level uint8, ok bool) {
	for _, word := range slices.Backward(words) {
		if name, level := parseFlagWord(word); name == f.name || name == "ALL" {
			return level, true
		}
	}
	return 0, false
}

// finishLevels sets Info and Debug. What the user chose by name overrides what
// other options imply.
func (o *Options) finishLevels() {
	info, debug := o.Info.levels(), o.Debug.levels()
	for i, f := range &infoFlags {
		*info[i] = f.at(o.Verbose)
	}
	if o.Stats {
		if o.Info.Stats = 2; o.Verbose > 1 {
			o.Info.Stats = 3
		}
	}
	if o.Progress && !o.Server {
		o.Info.Flist, o.Info.Progress = 2, 1
		// The name must come before its progress, unless the format prints it there.
		if !o.Given.OutFormat && o.Given.Itemize == 0 || formatHas(o.OutFormat, "bcC") {
			o.Info.Name = max(o.Info.Name, 1)
		}
	}
	for i, f := range &infoFlags {
		if level, ok := f.chosen(o.Given.Info); ok {
			*info[i] = level
		}
	}
	for i, f := range &debugFlags {
		level, ok := f.chosen(o.Given.Debug)
		if !ok {
			level = f.at(o.Verbose)
		}
		*debug[i] = level
	}
}

// LimitVerbosity lowers finished options to what so many -v would give, for a
// daemon's "max verbosity".
func (o *Options) LimitVerbosity(verbose int) {
	o.Verbose = max(min(o.Verbose, verbose), 0)
	for i, level := range o.Info.levels() {
		*level = min(*level, infoFlags[i].at(max(verbose, 0)))
	}
	for i, level := range o.Debug.levels() {
		*level = min(*level, debugFlags[i].at(max(verbose, 0)))
	}
}

func levelWord(name string, level uint8) string {
	switch {
	case level == 1:
		return name
	case level == 0 && name == "ALL":
		return "NONE"
	}
	return name + strconv.Itoa(int(level))
}

// serverInfo returns the value of --info for the server: the user's choices
// that concern it. If they cover every flag, the commonest level becomes ALL.
func (o *Options) serverInfo(dir direction) string {
	var (
		names    []string
		levels   []uint8
		counts   [maxLevel + 1]int
		common   uint8
		complete = true
	)
	for _, f := range &infoFlags {
		if f.sent&dir == 0 {
			continue
		}
		level, ok := f.chosen(o.Given.Info)
		if complete = complete && ok; ok {
			names, levels = append(names, f.name), append(levels, level)
			if counts[level]++; counts[level] > counts[common] {
				common = level
			}
		}
	}
	var words []string
	if complete {
		words = append(words, levelWord("ALL", common))
	}
	for i, name := range names {
		if !complete || levels[i] != common {
			words = append(words, levelWord(name, levels[i]))
		}
	}
	return strings.Join(words, ",")
}

// formatHas reports whether a log format has an escape with one of the letters.
func formatHas(format, letters string) bool {
	for {
		_, rest, _ := strings.Cut(format, "%")
		if rest = strings.TrimLeft(rest, "'-"+digits); rest == "" {
			return false
		}
		if strings.Contains(letters, rest[:1]) {
			return true
		}
		format = rest[1:]
	}
}
