package options

import (
	"slices"
	"strings"
)

const (
	maxAliasDepth = 10
	maxAliasUses  = 10000
	nextWordMark  = "!#:+" // in an alias, stands for the word after it
)

// ExpandAliases replaces the options in words that a popt file defines with
// "rsync alias OPTION WORDS" or "gorsync alias OPTION WORDS". The command line of
// a server or a daemon is left alone, so that an alias cannot widen it.
func ExpandAliases(words []string, file string) ([]string, error) {
	e := expander{aliases: parseAliases(file)}
	if len(e.aliases) == 0 {
		return words, nil
	}
	settings, _, _ := Split(words)
	if slices.ContainsFunc(settings, func(s Setting) bool {
		opt, _ := Lookup(s.Name)
		return s.Name == "server" || opt.Is(DaemonOnly) || opt.Group == Restricting
	}) {
		return words, nil
	}
	for _, word := range words {
		e.pending = append(e.pending, aliasWord{text: word})
	}
	for len(e.pending) > 0 {
		if err := e.step(); err != nil {
			return nil, err
		}
	}
	return e.done, nil
}

func parseAliases(file string) map[string][]string {
	aliases := map[string][]string{}
	file = strings.ReplaceAll(strings.TrimPrefix(file, "\ufeff"), "\r\n", "\n")
	for line := range strings.Lines(strings.ReplaceAll(file, "\\\n", "")) {
		words := aliasFields(line)
		if len(words) < 4 || words[0] != "rsync" && words[0] != "gorsync" || words[1] != "alias" {
			continue
		}
		aliases[words[2]] = slices.DeleteFunc(words[3:], func(w string) bool { return strings.HasPrefix(w, "--POPT") })
	}
	return aliases
}

// aliasFields splits a line at white space, with quotes and backslashes.
func aliasFields(line string) (fields []string) {
	var (
		word  []byte
		quote byte
	)
	line = strings.TrimSpace(line) + " "
	for i := 0; i < len(line); i++ {
		switch c := line[i]; {
		case quote != 0 && c == quote:
			quote = 0
		case c == '\\' && i+2 < len(line) && (quote == 0 || line[i+1] == quote):
			i++
			word = append(word, line[i])
		case quote == 0 && (c == '\'' || c == '"'):
			quote = c
		case quote != 0 || c != ' ' && c != '\t':
			word = append(word, c)
		case len(word) > 0:
			fields, word = append(fields, string(word)), nil
		}
	}
	return fields
}

type aliasWord struct {
	text   string
	within []string // the aliases that it came from, which it cannot use again
}

type expander struct {
	aliases map[string][]string
	pending []aliasWord
	done    []string
	uses    int
}

func (e *expander) pass(n int) {
	n = min(n, len(e.pending))
	for _, w := range e.pending[:n] {
		e.done = append(e.done, w.text)
	}
	e.pending = e.pending[n:]
}

// step expands the first pending word, or passes it on with its value.
func (e *expander) step() error {
	w := e.pending[0]
	isAlias := func(name string) bool { return e.aliases[name] != nil && !slices.Contains(w.within, name) }
	switch name, value, joined := strings.Cut(w.text, "="); {
	case w.text == "--":
		e.pass(len(e.pending))
		return nil
	case strings.HasPrefix(name, "--"):
		if isAlias(name) {
			return e.replace(name, value, joined)
		}
	case strings.HasPrefix(name, "-"):
		for i := 1; i < len(w.text); i++ {
			if letter := "-" + w.text[i:i+1]; isAlias(letter) {
				if i > 1 {
					e.done = append(e.done, w.text[:i])
				}
				return e.replace(letter, "-"+w.text[i+1:], i+1 < len(w.text))
			}
			if opt, ok := LookupLetter(w.text[i], false); !ok || opt.Arg != "" {
				break
			}
		}
	}
	if takesNextWord(w.text) {
		e.pass(1)
	}
	e.pass(1)
	return nil
}

// replace puts an alias in place of the first pending word, and then what is
// left of that word.
func (e *expander) replace(name, left string, hasLeft bool) error {
	within, rest := e.pending[0].within, e.pending[1:]
	if e.uses++; len(within) == maxAliasDepth || e.uses > maxAliasUses {
		return usagef("%s: aliases nested too deeply", name)
	}
	if hasLeft {
		rest = slices.Concat([]aliasWord{{left, within}}, rest)
	}
	within = append(slices.Clone(within), name)
	var words []aliasWord
	for _, text := range e.aliases[name] {
		if strings.Contains(text, nextWordMark) {
			if len(rest) == 0 {
				return usagef("%s: missing argument", name)
			}
			text, rest = strings.ReplaceAll(text, nextWordMark, rest[0].text), rest[1:]
		}
		words = append(words, aliasWord{text, within})
	}
	e.pending = append(words, rest...)
	return nil
}
