package filter

import (
	"strings"
	"testing"
)

func TestMatch(t *testing.T) {
	for _, c := range []struct{ pattern, yes, no string }{
		{"*.o", "a.o", "d/a.o"}, {"**.o", "d/a.o", "a.c"}, {"a?c", "abc", "a/c"},
		{"[a-c]", "b", "-"}, {"[!a-c]", "d", "/"}, {"[]a]", "]", "b"}, {"[a-]", "-", "b"},
		{"[a-c-e]", "-", "d"}, {"[[:digit:]x]", "7", "a"}, {`[\]]`, "]", `\`}, {`\*`, "*", "a"},
		{"**/a*b/c", "x/ab/aab/c", "x/a/b/c"}, {"[[:a]", ":", "b"},
	} {
		if !Match(c.pattern, c.yes) || Match(c.pattern, c.no) {
			t.Errorf("%q should match %q and not %q", c.pattern, c.yes, c.no)
		}
	}
	if !MatchFold("*.[a-c]Z", "x.Bz") || Match("*.[a-c]Z", "x.Bz") {
		t.Error("only MatchFold should ignore case")
	}
}

// A matcher that backtracks freely would never finish these.
func TestMatchSurvivesCraftedPatterns(t *testing.T) {
	for _, unit := range []string{"*a", "**a", "**a*a", "*a/"} {
		for _, text := range []string{strings.Repeat("a", 4000), strings.Repeat("aaa/", 1000)} {
			if Match("**"+strings.Repeat(unit, 500)+"b", text) {
				t.Errorf("%q matched a text without a b", unit)
			}
		}
	}
}

// plainMatch tries every way to match.
func plainMatch(pattern, text string) bool {
	if pattern == "" {
		return text == ""
	}
	if rest := strings.TrimLeft(pattern, "*"); rest != pattern {
		deep := len(pattern)-len(rest) > 1
		return plainMatch(rest, text) || text != "" && (deep || text[0] != '/') && plainMatch(pattern, text[1:])
	}
	if text == "" {
		return false
	}
	width := matchByte(pattern, text[0], false)
	return width > 0 && plainMatch(pattern[width:], text[1:])
}

func words(alphabet string, length int) []string {
	all := []string{""}
	for i := 0; len(all[i]) < length; i++ {
		for _, c := range alphabet {
			all = append(all, all[i]+string(c))
		}
	}
	return all
}

func TestMatchOnEveryShortInput(t *testing.T) {
	texts := words("ab/", 5)
	for _, pattern := range words("ab/*", 6) {
		for _, text := range texts {
			if got := Match(pattern, text); got != plainMatch(pattern, text) {
				t.Fatalf("Match(%q, %q) = %v", pattern, text, got)
			}
		}
	}
}

func FuzzMatch(f *testing.F) {
	f.Add("**/a*b/?", "x/ab/c")
	f.Add(`[![:alpha:]\]-a]*`, "1/")
	f.Fuzz(func(t *testing.T, pattern, text string) {
		got := Match(pattern, text)
		if len(pattern) < 16 && len(text) < 20 && got != plainMatch(pattern, text) {
			t.Errorf("Match(%q, %q) = %v", pattern, text, got)
		}
	})
}
