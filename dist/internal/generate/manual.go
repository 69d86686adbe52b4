package main

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"gorsync/internal/options"
)

const (
	beginMark = `.\" BEGIN OPTIONS: generated from internal/options/table.go and options.txt` + "\n"
	endMark   = `.\" END OPTIONS` + "\n"
	lineWidth = 78
)

// parseDetails reads options.txt: the lines after "@NAME" describe that option.
func parseDetails(text string) (map[string][]string, error) {
	details, name := map[string][]string{}, ""
	for line := range strings.Lines(text) {
		line = strings.TrimRight(line, "\n")
		if next, starts := strings.CutPrefix(line, "@"); starts {
			if opt, _ := options.Lookup(next); opt.Name != next || !inManual(opt) || details[next] != nil {
				return nil, fmt.Errorf("%q is not an option of the manual, or comes twice", next)
			}
			name = next
		} else if name != "" && line != "" {
			details[name] = append(details[name], line)
		}
	}
	return details, nil
}

// inManual leaves out the --no- forms that need no more than a mention beside their option.
func inManual(opt options.Option) bool { return opt.Negates == "" || !opt.Is(options.Hidden) }

// withOptions replaces the marked part of page.
func withOptions(page string, details map[string][]string) (string, error) {
	head, rest, begins := strings.Cut(page, beginMark)
	_, tail, ends := strings.Cut(rest, endMark)
	if !begins || !ends {
		return "", errors.New("the marks around the option list are missing")
	}
	var b strings.Builder
	var group options.Group
	for _, opt := range options.All() {
		if !inManual(opt) {
			continue
		}
		if opt.Group != group {
			group = opt.Group
			fmt.Fprintf(&b, ".SS %s\n", group)
		}
		fmt.Fprintf(&b, ".TP\n%s\n", tag(opt))
		writeText(&b, strings.ToUpper(opt.Help[:1])+opt.Help[1:]+".")
		for _, line := range details[opt.Name] {
			if example, is := strings.CutPrefix(line, "\t"); is {
				fmt.Fprintf(&b, ".br\n\\h'4n'\\fB%s\\fR\n.br\n", escape(example))
			} else {
				writeText(&b, line)
			}
		}
		if no, ok := options.Lookup("no-" + opt.Name); ok && no.Negates == opt.Name && !inManual(no) {
			writeText(&b, "Undone by "+strings.Join(spellings(no), " or ")+".")
		}
		if opt.Is(options.OwnOption) {
			b.WriteString("(Not in rsync.)\n")
		}
	}
	// A break before another macro is redundant.
	list := strings.ReplaceAll(b.String(), ".br\n.", ".")
	return head + beginMark + list + endMark + tail, nil
}

// spellings returns every way to write opt, the letter first.
func spellings(opt options.Option) (words []string) {
	if opt.Letter != 0 {
		words = append(words, "-"+string(opt.Letter))
	}
	if opt.Long() != "" {
		words = append(words, "--"+opt.Name)
	}
	for _, alias := range opt.Aliases {
		words = append(words, "--"+alias)
	}
	return words
}

func tag(opt options.Option) string {
	words := spellings(opt)
	for i, word := range words {
		if words[i] = `\fB` + escape(word) + `\fR`; opt.Arg != "" && strings.HasPrefix(word, "--") {
			words[i] += `=\fI` + escape(opt.Arg) + `\fR`
		}
	}
	return strings.Join(words, ", ")
}

var escape = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "~", `\(ti`, "^", `\(ha`).Replace

// literal matches what is set in bold: text in backquotes, and options.
var literal = regexp.MustCompile("`[^`]+`|(?:^|[ (])--?[[:alnum:]@][[:alnum:]-]*")

// writeText writes plain text as filled lines of roff.
func writeText(b *strings.Builder, text string) {
	text = literal.ReplaceAllStringFunc(text, func(match string) string {
		word := strings.TrimLeft(match, " (")
		return match[:len(match)-len(word)] + `\fB` + escape(strings.Trim(word, "`")) + `\fR`
	})
	line := ""
	flush := func() {
		if line[0] == '.' || line[0] == '\'' {
			b.WriteString(`\&`)
		}
		b.WriteString(line + "\n")
		line = ""
	}
	for word := range strings.FieldsSeq(text) {
		if line != "" && len(line)+len(word) >= lineWidth {
			flush()
		}
		if line = strings.TrimPrefix(line+" "+word, " "); strings.HasSuffix(word, ".") {
			flush() // roff spaces sentences by their line ends
		}
	}
	if line != "" {
		flush()
	}
}
