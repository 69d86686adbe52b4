package main

import (
	"fmt"
	"slices"
	"strings"

	"gorsync/internal/options"
)

// listed returns the options that --help and --daemon --help show.
func listed() []options.Option {
	return slices.DeleteFunc(options.All(), func(opt options.Option) bool { return opt.Is(options.Hidden) })
}

// shellSpellings leaves out the letter of a daemon's option, which means another one to a client.
func shellSpellings(opt options.Option) []string {
	if opt.Is(options.DaemonOnly) {
		opt.Letter = 0
	}
	return spellings(opt)
}

// choices returns the values of an option that has a fixed few, separated by spaces.
func choices(opt options.Option) string { return strings.Join(options.Choices(opt.Name), " ") }

func bashCompletion() string {
	var words []string
	var cases strings.Builder
	for _, opt := range listed() {
		names := shellSpellings(opt)
		for _, name := range names {
			if opt.Arg != "" && strings.HasPrefix(name, "--") {
				name += "="
			}
			words = append(words, name)
		}
		action := ":"
		switch {
		case opt.Arg == "":
			continue
		case opt.Arg == "FILE":
			action = "compopt -o default"
		case opt.Arg == "DIR":
			action = "compopt -o dirnames"
		case choices(opt) != "":
			action = fmt.Sprintf(`mapfile -t COMPREPLY < <(compgen -W '%s' -- "$cur")`, choices(opt))
		}
		fmt.Fprintf(&cases, "\t%s) %s; return ;;\n", strings.Join(names, "|"), action)
	}
	return fmt.Sprintf(`# %s

_gorsync() {
	local cur=${COMP_WORDS[COMP_CWORD]} prev=${COMP_WORDS[COMP_CWORD-1]}
	# bash makes a word of the = in --name=value.
	if [[ $cur == = ]]; then
		cur=
	elif [[ $prev == = ]]; then
		prev=${COMP_WORDS[COMP_CWORD-2]}
	fi
	COMPREPLY=()
	case $prev in
%s	esac
	if [[ $cur != -* ]]; then
		compopt -o default
		return
	fi
	mapfile -t COMPREPLY < <(compgen -W '
		%s
	' -- "$cur")
	[[ ${COMPREPLY[0]-} != *= ]] || compopt -o nospace
}

complete -F _gorsync gorsync
`, notice, cases.String(), strings.Join(words, "\n\t\t"))
}

func zshCompletion() string {
	var b strings.Builder
	fmt.Fprintf(&b, "#compdef gorsync\n# %s\n\n_arguments -s -S \\\n", notice)
	quote := strings.NewReplacer("'", `'\''`, "[", `\[`, "]", `\]`, ":", `\:`).Replace
	for _, opt := range listed() {
		value := ":" + quote(opt.Arg) + ":"
		switch {
		case opt.Arg == "":
			value = ""
		case opt.Arg == "FILE":
			value += "_files"
		case opt.Arg == "DIR":
			value += "_files -/"
		case choices(opt) != "":
			value += "(" + choices(opt) + ")"
		default:
			value += " "
		}
		for _, name := range shellSpellings(opt) {
			if opt.Arg != "" && strings.HasPrefix(name, "--") {
				name += "="
			} else if opt.Arg != "" {
				name += "+"
			}
			fmt.Fprintf(&b, "\t'*%s[%s]%s' \\\n", name, quote(opt.Help), value)
		}
	}
	b.WriteString("\t'*:path:_files'\n")
	return b.String()
}

func fishCompletion() string {
	var b strings.Builder
	fmt.Fprintf(&b, "# %s\n\n", notice)
	for _, opt := range listed() {
		b.WriteString("complete -c gorsync")
		for _, name := range shellSpellings(opt) {
			if long, is := strings.CutPrefix(name, "--"); is {
				b.WriteString(" -l " + long)
			} else {
				b.WriteString(" -s " + name[1:])
			}
		}
		switch {
		case opt.Arg == "FILE":
			b.WriteString(" -r")
		case opt.Arg == "DIR":
			b.WriteString(" -x -a '(__fish_complete_directories)'")
		case choices(opt) != "":
			b.WriteString(" -x -a '" + choices(opt) + "'")
		case opt.Arg != "":
			b.WriteString(" -x")
		}
		fmt.Fprintf(&b, " -d '%s'\n", strings.ReplaceAll(opt.Help, "'", `\'`))
	}
	return b.String()
}
