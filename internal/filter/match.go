package filter

import (
	"bytes"
	"strings"
)

// HasWildcard reports whether s holds a character that makes a pattern of it.
func HasWildcard(s string) bool { return strings.ContainsAny(s, "*?[") }

// Match reports whether pattern matches all of text. "**" matches any bytes;
// "*", "?" and classes match none that is a slash; a backslash quotes the next
// byte. A malformed pattern matches nothing. The time is at worst proportional
// to len(pattern) × len(text).
func Match(pattern, text string) bool { return match(pattern, []byte(text), false) }

// MatchFold is Match without regard to the case of ASCII letters.
func MatchFold(pattern, text string) bool { return match(pattern, []byte(text), true) }

// match needs only two places to go back to. Whatever an earlier "**" could
// swallow, so can the latest; and the same holds for "*" within one component.
func match(pattern string, text []byte, fold bool) bool {
	p, t := 0, 0
	starP, starT := -1, 0
	deepP, deepT := -1, 0
	for {
		if p < len(pattern) && pattern[p] == '*' {
			first := p
			for p < len(pattern) && pattern[p] == '*' {
				p++
			}
			switch {
			case p-first == 1:
				starP, starT = p, t
			case p == len(pattern):
				return true
			default:
				deepP, deepT, starP = p, t, -1
			}
			continue
		}
		if p == len(pattern) && t == len(text) {
			return true
		}
		if p < len(pattern) && t < len(text) {
			if width := matchByte(pattern[p:], text[t], fold); width > 0 {
				p, t = p+width, t+1
				continue
			}
		}
		if starP >= 0 && starT < len(text) && text[starT] != '/' {
			starT++
			p, t = starP, starT
			continue
		}
		if deepP < 0 || deepT == len(text) {
			return false
		}
		if starP >= 0 {
			// No later start in this component can get further than this one did.
			slash := bytes.IndexByte(text[deepT:], '/')
			if slash < 0 {
				return false
			}
			deepT += slash
		}
		deepT++
		p, t, starP = deepP, deepT, -1
	}
}

// matchByte returns the length of pattern's first element if it matches c, else 0.
func matchByte(pattern string, c byte, fold bool) int {
	want, width := pattern[0], 1
	switch want {
	case '?':
		if c == '/' {
			return 0
		}
		return 1
	case '[':
		if c == '/' {
			return 0
		}
		return matchClass(pattern, c, fold)
	case '\\':
		if len(pattern) == 1 {
			return 0
		}
		want, width = pattern[1], 2
	}
	if want == c || fold && want == otherCase(c) {
		return width
	}
	return 0
}

func otherCase(c byte) byte {
	if isLetter(c) {
		return c ^ 0x20
	}
	return c
}

func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' }

// matchClass is matchByte for a pattern that starts with a bracket.
func matchClass(pattern string, c byte, fold bool) int {
	alt := c
	if fold {
		alt = otherCase(c)
	}
	i := 1
	negate := i < len(pattern) && (pattern[i] == '!' || pattern[i] == '^')
	if negate {
		i++
	}
	found := false
	low := -1 // the byte before, if a range may start from it
	for first := i; i < len(pattern); {
		if pattern[i] == ']' && i > first {
			if found == negate {
				return 0
			}
			return i + 1
		}
		if name, ok := className(pattern[i:]); ok {
			in, known := inClass(name, c)
			if !known {
				return 0
			}
			altIn, _ := inClass(name, alt)
			found, low = found || in || altIn, -1
			i += len(name) + len("[::]")
			continue
		}
		isRange := pattern[i] == '-' && low >= 0 && i+1 < len(pattern) && pattern[i+1] != ']'
		if isRange {
			i++
		}
		if pattern[i] == '\\' {
			if i++; i == len(pattern) {
				return 0
			}
		}
		from, to := pattern[i], pattern[i]
		if isRange {
			from, low = byte(low), -1
		} else {
			low = int(to)
		}
		found = found || from <= c && c <= to || from <= alt && alt <= to
		i++
	}
	return 0
}

// className returns NAME if s starts with "[:NAME:]".
func className(s string) (string, bool) {
	const longest = 32 // keeps a class linear in its length
	rest, ok := strings.CutPrefix(s, "[:")
	if !ok {
		return "", false
	}
	name, _, ok := strings.Cut(rest[:min(len(rest), longest)], "]")
	if !ok {
		return "", false
	}
	return strings.CutSuffix(name, ":")
}

func inClass(name string, c byte) (in, known bool) {
	digit, graph := '0' <= c && c <= '9', '!' <= c && c <= '~'
	switch name {
	case "alnum":
		return digit || isLetter(c), true
	case "alpha":
		return isLetter(c), true
	case "blank":
		return c == ' ' || c == '\t', true
	case "cntrl":
		return c < ' ' || c == 0x7f, true
	case "digit":
		return digit, true
	case "graph":
		return graph, true
	case "lower":
		return 'a' <= c && c <= 'z', true
	case "print":
		return graph || c == ' ', true
	case "punct":
		return graph && !digit && !isLetter(c), true
	case "space":
		return strings.IndexByte(spaces, c) >= 0, true
	case "upper":
		return 'A' <= c && c <= 'Z', true
	case "xdigit":
		return digit || 'a' <= c|0x20 && c|0x20 <= 'f', true
	}
	return false, false
}
