package filter

import (
	"strings"

	"gorsync/internal/exit"
)

const (
	spaces    = " \t\n\v\f\r"
	cvsIgnore = ".cvsignore"
)

// A syntax says how to read the rules of one option, file or config value.
type syntax struct {
	Rule       // the merge rule that named the file; File and Line are those of the text at hand
	old   bool // as --exclude: "- " and "+ " are the only prefixes, and optional
	words bool // white space ends a pattern, and more rules may follow
}

// next parses the first rule of text, which is not empty. It returns the text
// after the rule, and whether the rule had the modifier e.
func (s *syntax) next(text string) (r Rule, rest string, hideFile bool, err error) {
	r = Rule{
		Absolute: s.Absolute, Negate: s.Negate, Perishable: s.Perishable,
		Source: s.Source, File: s.File, Line: s.Line, List: s.List,
	}
	rest = text
	switch {
	case s.NoPrefixes:
		r.Include = s.Include
	case s.old:
		r.Include = s.Include
		if strings.HasPrefix(text, "- ") || strings.HasPrefix(text, "+ ") {
			r.Include, rest = text[0] == '+', text[2:]
		}
	default:
		if rest, hideFile, err = s.prefix(&r, text); err != nil {
			return r, "", false, err
		}
	}
	if s.sided() {
		if r.sided() {
			return r, "", false, s.errorf("specified-side merge file contains specified-side filter", text)
		}
		r.Sender, r.Receiver = s.Sender, s.Receiver
	}
	bare := len(rest) == len(text)
	end := len(rest)
	if i := strings.IndexAny(rest, spaces); s.words && i >= 0 {
		end = i
	}
	r.Pattern, rest = rest[:end], rest[end:]

	switch {
	case r.Kind == clearList:
		if r.Pattern != "" {
			err = s.errorf("'!' rule has trailing characters", text)
		}
	case bare && r.Pattern == "!" && (s.old || s.CVS):
		r.Kind = clearList
	case r.CVS && r.Kind == Pattern:
		r.Kind, r.Pattern = CVSList, ""
	case r.CVS && r.Pattern == "":
		r.Pattern = cvsIgnore
	case r.Pattern == "":
		e := s.errorf("unexpected end of filter rule", text)
		if s.WordSplit {
			e.Hint = "in a file of words, join a rule to its pattern with an underscore: -_PATTERN"
		}
		err = e
	case len(r.Pattern) > MaxPattern:
		r.Kind, r.Pattern, hideFile = Discarded, r.Pattern[:MaxPattern], false
	}
	return r, rest, hideFile, err
}

func (s *syntax) errorf(problem, text string) *exit.Error {
	return exit.Baref(exit.Usage, "%s: %s", problem, s.quote(text))
}

// ruleName returns the one-byte name of the rule that starts text, and the
// length of the name as written, with its comma.
func ruleName(text string) (short byte, length int) {
	word := text
	if i := strings.IndexAny(text, spaces+"_,"); i >= 0 {
		word = text[:i]
	}
	short, length = text[0], len(word)
	switch word {
	case "exclude":
		short = '-'
	case "include":
		short = '+'
	case "merge":
		short = '.'
	case "dir-merge":
		short = ':'
	case "hide":
		short = 'H'
	case "show":
		short = 'S'
	case "protect":
		short = 'P'
	case "risk":
		short = 'R'
	case "clear":
		short = '!'
	default:
		length = 1
	}
	if strings.HasPrefix(text[length:], ",") {
		length++
	}
	return short, length
}

// prefix reads a rule's name and modifiers into r, and returns what follows them.
func (s *syntax) prefix(r *Rule, text string) (rest string, hideFile bool, err error) {
	name, i := ruleName(text)
	switch name {
	case '-', '+':
		r.Include = name == '+'
	case 'H', 'S':
		r.Sender, r.Include = true, name == 'S'
	case 'P', 'R':
		r.Receiver, r.Include = true, name == 'R'
	case '.':
		r.Kind = merge
	case ':':
		r.Kind = DirMerge
	case '!':
		r.Kind = clearList
		return text[i:], false, nil
	default:
		return "", false, s.errorf("Unknown filter rule", text)
	}
	namesSide := r.sided()
	for ; i < len(text); i++ {
		c := text[i]
		switch {
		case c == ' ' || c == '_':
			return text[i+1:], hideFile, nil
		case s.words && strings.IndexByte(spaces, c) >= 0:
			return text[i:], hideFile, nil
		case c == 'e' && r.Kind != Pattern:
			hideFile = true
		case r.modify(c, namesSide):
		case s.File != "":
			return "", false, s.errorf("invalid modifier in filter rule", text)
		default:
			return "", false, exit.Baref(exit.Usage, "invalid modifier '%s' at position %d in filter rule: %s", text[i:i+1], i, text)
		}
	}
	return "", hideFile, nil
}

// modify applies a modifier, and reports whether r can take it.
func (r *Rule) modify(c byte, namesSide bool) bool {
	file := r.Kind != Pattern
	switch {
	case c == '/':
		r.Absolute = true
	case c == 'p':
		r.Perishable = true
	case c == 'x':
		r.Xattr = true
	case c == '!' && !file:
		r.Negate = true
	case c == 's' && !namesSide:
		r.Sender = true
	case c == 'r' && !namesSide:
		r.Receiver = true
	case c == 'n' && file:
		r.NoInherit = true
	case c == 'w' && file:
		r.WordSplit = true
	case (c == '-' || c == '+') && file && !r.NoPrefixes:
		r.NoPrefixes, r.Include = true, c == '+'
	case c == 'C' && !namesSide && !r.NoPrefixes:
		r.CVS, r.NoPrefixes, r.WordSplit, r.NoInherit = true, true, true, true
	default:
		return false
	}
	return true
}
