package policy

import (
	"slices"
	"strings"

	"gorsync/internal/filter"
	"gorsync/internal/options"
)

// Refusals is the list of "refuse options" or --refuse. Each word is a name, a
// letter or a wildcard, and "!" in front accepts what an earlier word refused.
// Even an empty list refuses --copy-devices and --write-devices.
type Refusals []string

// vital options are matched only by their exact names.
const vital = "server sender rsh out-format dry-run secluded-args from0 iconv no-iconv checksum-seed copy-devices write-devices"

// archived are the letters of the options that go with "archive".
const archived = "rdlptgoD"

func matches(word string, opt options.Option) bool {
	names := append([]string{opt.Name}, opt.Aliases...)
	if opt.Letter != 0 {
		names = append(names, string(opt.Letter))
	}
	switch {
	case filter.HasWildcard(word):
		return !Listed(vital, opt.Name) && slices.ContainsFunc(names, func(name string) bool { return filter.Match(word, name) })
	case word == "a" || word == "archive":
		return opt.Letter == 'a' || opt.Letter != 0 && strings.IndexByte(archived, opt.Letter) >= 0
	}
	return slices.Contains(names, word)
}

// Has reports whether the list refuses the option with this name. The last word that matches decides.
func (r Refusals) Has(name string) bool {
	opt, _ := options.Lookup(name)
	refused := name == "copy-devices" || name == "write-devices"
	for _, word := range r {
		if word, accepts := strings.CutPrefix(word, "!"); matches(word, opt) {
			refused = !accepts
		}
	}
	return refused
}

// Unknown returns the words that match no option.
func (r Refusals) Unknown() (words []string) {
	all := options.All()
	for _, word := range r {
		if !slices.ContainsFunc(all, func(opt options.Option) bool { return matches(strings.TrimPrefix(word, "!"), opt) }) {
			words = append(words, word)
		}
	}
	return words
}

// Refused returns the first refused option that a peer sent in settings, or that those imply.
func (r Refusals) Refused(settings []options.Setting) (options.Option, bool) {
	sender := slices.Contains(settings, options.Setting{Name: "sender"})
	for _, s := range settings {
		for _, name := range append([]string{s.Name}, implied(s, sender)...) {
			if r.Has(name) {
				return options.Lookup(name)
			}
		}
	}
	for _, name := range [...]string{"devices", "specials"} {
		if turnsOn(settings, name) && r.besidesD().Has(name) {
			return options.Lookup(name)
		}
	}
	// With no time named for it, a deletion could only be done at one of these two.
	if slices.ContainsFunc(settings, func(s options.Setting) bool { return s.Name == "delete" || s.Name == "delete-excluded" }) &&
		!slices.ContainsFunc(settings, func(s options.Setting) bool { return s.Name == "delete-delay" || s.Name == "delete-after" }) &&
		r.Has("delete-before") && r.Has("delete-during") {
		return options.Lookup("delete-before")
	}
	return options.Option{}, false
}

// turnsOn reports whether settings leave on the half of -D that has this name. A client has no other
// way to ask for devices: it sends -D, and --no-specials after it if it wants only those.
func turnsOn(settings []options.Setting, name string) (on bool) {
	for _, s := range settings {
		switch s.Name {
		case "archive", "D", name:
			on = true
		case "no-D", "no-" + name:
			on = false
		}
	}
	return on
}

// besidesD leaves out the words that refuse -D itself, such as "*", so that "!a" after them accepts all of -a.
func (r Refusals) besidesD() Refusals {
	d, _ := options.Lookup("D")
	return slices.DeleteFunc(slices.Clone(r), func(word string) bool { return !strings.HasPrefix(word, "!") && matches(word, d) })
}

// implied returns the options that s does the work of.
func implied(s options.Setting, sender bool) []string {
	switch s.Name {
	case "archive":
		return []string{"recursive", "links", "perms", "times", "group", "owner", "D"}
	case "P":
		return []string{"partial", "progress"}
	case "delete-before", "delete-during", "delete-delay", "delete-after", "delete-excluded", "delete-missing-args":
		return []string{"delete"}
	case "remove-source-files", "remove-sent-files":
		if sender {
			return []string{"delete", "remove-source-files"}
		}
	case "compress-choice", "compress-level", "old-compress", "new-compress":
		if s.Value != "none" {
			return []string{"compress"}
		}
	case "append", "append-verify":
		return []string{"append", "inplace", "partial"}
	case "inplace":
		return []string{"partial"}
	case "backup-dir":
		return []string{"backup"}
	case "chown":
		return []string{"usermap", "groupmap"}
	}
	return nil
}
