package options

import "strings"

// The bounds on a command that SplitCommand accepts.
const (
	maxCommandBytes = 1 << 20
	maxBraceWords   = 4096     // that braces may add
	maxBraceWork    = 16 << 20 // bytes scanned and copied to expand them
)

// SplitCommand splits an ssh command as a shell would, and runs nothing. It
// refuses what would make a shell do more than start one program.
//
// Each word is a glob pattern: a wildcard or backslash that was quoted has a
// backslash in front. Use [Unescape] on the words that are not paths. Unlike a
// shell, it keeps a newline that follows a backslash, since that is how rsync
// sends one in a name.
func SplitCommand(command string) ([]string, error) {
	if len(command) > maxCommandBytes {
		return nil, usagef("the command is longer than %d bytes", maxCommandBytes)
	}
	if strings.Contains(command, "\x00") {
		return nil, usagef("the command holds a NUL byte")
	}
	b := braces{work: maxBraceWork}
	for {
		command = strings.TrimLeft(command, " \t")
		if command == "" || command[0] == '#' && !strings.Contains(command, "\n") {
			return b.words, nil
		}
		word, rest, err := cutWord(command)
		if err != nil {
			return nil, err
		}
		if !b.expand(word) {
			return nil, usagef("the braces in the command expand to too many words")
		}
		command = rest
	}
}

// cutWord reads one word. Quoted wildcards, braces, commas and backslashes come
// back with a backslash in front.
func cutWord(command string) (word, rest string, err error) {
	var (
		b     []byte
		quote byte
	)
	literal := func(c byte) {
		if strings.IndexByte(wildcards+`\{},`, c) >= 0 {
			b = append(b, '\\')
		}
		b = append(b, c)
	}
	for i := 0; i < len(command); i++ {
		switch c := command[i]; {
		case c == quote:
			quote = 0
		case quote == '\'':
			literal(c)
		case c == '\\':
			if i+1 < len(command) && (quote == 0 || strings.IndexByte("$`\"\\\n", command[i+1]) >= 0) {
				i++
			}
			literal(command[i])
		case c == '$' || c == '`' || quote == 0 && strings.IndexByte(";&|<>()\n", c) >= 0:
			return "", "", usagef("the command holds shell syntax (%q), and no shell is run", c)
		case quote != 0:
			literal(c)
		case c == '\'' || c == '"':
			quote = c
		case c == ' ' || c == '\t':
			return string(b), command[i:], nil
		default:
			b = append(b, c)
		}
	}
	if quote != 0 {
		return "", "", usagef("the command lacks a closing %c", quote)
	}
	return string(b), "", nil
}

// braces expands {a,b} within a budget for the whole command.
type braces struct {
	words       []string
	added, work int
}

func (b *braces) expand(word string) bool {
	if b.work -= len(word); b.work < 0 {
		return false
	}
	marks := firstBraces(word)
	if marks == nil {
		b.words = append(b.words, unescapeOnly(word, "{},"))
		return true
	}
	if b.added += len(marks) - 2; b.added > maxBraceWords {
		return false
	}
	prefix, suffix := word[:marks[0]], word[marks[len(marks)-1]+1:]
	for i := range len(marks) - 1 {
		// As in a shell, a choice that leaves nothing is no word.
		if choice := prefix + word[marks[i]+1:marks[i+1]] + suffix; choice != "" && !b.expand(choice) {
			return false
		}
	}
	return true
}

// firstBraces returns the offsets of the leftmost pair of braces that has
// commas of its own, with the offsets of those commas between them.
func firstBraces(word string) (first []int) {
	var unclosed [][]int
	for i := 0; i < len(word); i++ {
		switch c, top := word[i], len(unclosed)-1; {
		case c == '\\':
			i++
		case c == '{':
			unclosed = append(unclosed, []int{i})
		case c == ',' && top >= 0:
			unclosed[top] = append(unclosed[top], i)
		case c == '}' && top >= 0:
			if marks := unclosed[top]; len(marks) > 1 && (first == nil || marks[0] < first[0]) {
				first = append(marks, i)
			}
			unclosed = unclosed[:top]
		}
	}
	return first
}

// unescapeOnly drops the backslashes that quote one of the bytes in set.
func unescapeOnly(word, set string) string {
	b := make([]byte, 0, len(word))
	for i := 0; i < len(word); i++ {
		if word[i] == '\\' && i+1 < len(word) {
			if i++; strings.IndexByte(set, word[i]) < 0 {
				b = append(b, '\\')
			}
		}
		b = append(b, word[i])
	}
	return string(b)
}

// Unescape turns each \X into X: in a word from [SplitCommand], or in an option
// that a client sent to a daemon.
func Unescape(word string) string {
	b := make([]byte, 0, len(word))
	for i := 0; i < len(word); i++ {
		if word[i] == '\\' && i+1 < len(word) {
			i++
		}
		b = append(b, word[i])
	}
	return string(b)
}
