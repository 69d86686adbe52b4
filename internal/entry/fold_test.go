package entry

import (
	"testing"
	"unicode"
)

func TestFold(t *testing.T) {
	seen := map[string]string{}
	for _, names := range [][]string{
		{"notes.txt", "NOTES.TXT", "Notes.txt.", "notes.txt . ", "no\u200btes.txt"},
		{"notes txt"},
		{".notes.txt"},
		{"caf\u00e9", "cafe\u0301", "CAF\u00c9", "CAFE\u0301."},
		{"cafe"},
		{"straße", "STRASSE", "STRA\u1e9eE"},
		{"ΟΔΟΣ", "οδος", "οδοσ"},
		{"\ufb01le", "FILE", "f\u0131le"},
		{"\ud55c", "\u1112\u1161\u11ab"},
		{"a\xff", "A\xff"},
	} {
		want := Fold(names[0])
		if other, taken := seen[want]; taken {
			t.Errorf("%q folds like %q", names[0], other)
		}
		seen[want] = names[0]
		for _, name := range names {
			if got := string(AppendFold([]byte("x."), name)); got != "x."+want {
				t.Errorf("%q folds to %q, and %q to %q", name, got, names[0], want)
			}
		}
	}
	for r := range rune(0x20000) {
		if other := unicode.SimpleFold(r); other != r && Fold(string(r)) != Fold(string(other)) {
			t.Errorf("%U and %U fold apart", r, other)
		}
	}
}
