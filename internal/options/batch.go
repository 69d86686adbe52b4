package options

import (
	"slices"
	"strings"
)

// BatchScript returns the shell command that replays a batch. Program and words
// are the command line that wrote it, dest is the default destination without
// its host, and rules are the filter rules as they were sent, one to a line.
func BatchScript(program string, words []string, dest string, rules []string, protocol int, from0 bool) string {
	line := []string{shellQuote(program)}
	if len(rules) > 0 && protocol >= 29 {
		line = append(line, "--filter='._-'")
	} else if len(rules) > 0 {
		line = append(line, "--exclude-from='-'")
	}
	line = append(line, replayWords(words)...)
	script := strings.Join(line, " ") + " ${1:-" + shellQuote(dest) + "}"
	if len(rules) == 0 {
		return script + "\n"
	}
	body := strings.Join(rules, "\n") + "\n"
	if from0 {
		body = strings.Join(rules, "\x00") + "\x00;\n"
	}
	// A line of a rule must not end the here-document: the shell would run the rest.
	end := "#E#"
	for strings.Contains(strings.ReplaceAll("\n"+body, "\x00", ""), "\n"+end+"\n") {
		end += "#"
	}
	return script + " <<'" + end + "'\n" + body + end + "\n"
}

// replayWords returns the quoted options of a command line, less those that
// choose files, and with the batch to be read.
func replayWords(words []string) (kept []string) {
	for len(words) > 0 {
		word := words[0]
		if word == "--" {
			return append(kept, shellQuote(word))
		}
		settings, _, _ := Split(words[:1])
		n := 1
		if takesNextWord(word) && len(words) > 1 {
			n = 2
			settings, _, _ = Split(words[:2])
		}
		group := words[:n]
		words = words[n:]
		if len(settings) == 0 {
			continue
		}
		switch last := settings[len(settings)-1]; {
		case len(settings) == 1 && choosesFiles(last.Name):
		case strings.HasSuffix(last.Name, "write-batch") && n == 1:
			kept = append(kept, "--read-batch="+shellQuote(last.Value))
		case strings.HasSuffix(last.Name, "write-batch"):
			kept = append(kept, "--read-batch", shellQuote(last.Value))
		default:
			for _, word := range group {
				kept = append(kept, quoteOption(word))
			}
		}
	}
	return kept
}

func choosesFiles(name string) bool {
	return slices.Contains([]string{"filter", "include", "exclude", "include-from", "exclude-from", "files-from"}, name)
}

// takesNextWord reports whether word ends in an option whose value is still to come.
func takesNextWord(word string) bool {
	if name, ok := strings.CutPrefix(word, "--"); ok {
		opt, _ := Lookup(name)
		return opt.Arg != ""
	}
	for i := 1; i < len(word) && word[0] == '-'; i++ {
		if opt, _ := LookupLetter(word[i], false); opt.Arg != "" {
			return i == len(word)-1
		}
	}
	return false
}

// quoteOption quotes only the value of --name=value, if the name is harmless.
func quoteOption(word string) string {
	const plain = "-_" + digits + "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
	if name, rest := cutRun(word, plain); strings.HasPrefix(name, "-") && strings.HasPrefix(rest, "=") {
		return name + "=" + shellQuote(rest[1:])
	}
	return shellQuote(word)
}

func shellQuote(word string) string { return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'" }
