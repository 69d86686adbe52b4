package entry

import (
	"path"
	"strings"
	"testing"
	"unicode/utf8"
)

// FuzzNames holds the checks on names against path.Clean.
func FuzzNames(f *testing.F) {
	for _, seed := range []string{"", "a", "a/b", "...", "..", "a/..", "../../x", "../../../x", "/a", "a/", "a//b", "./a", "a\x00"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		plain := s == "" || path.Clean("/"+s) == "/"+s && !strings.Contains(s, "\x00")
		if ValidPath(s) != plain || ValidName(s) != (plain && s != "" && !strings.Contains(s, "/")) {
			t.Errorf("%q: ValidPath %v, ValidName %v", s, ValidPath(s), ValidName(s))
		}
		if to := path.Join("a/b", s) + "/"; !UnsafeTarget(s, "a/b") && (path.IsAbs(s) || strings.HasPrefix(to, "../")) {
			t.Errorf("the target %q counts as safe", s)
		}
	})
}

func TestUnsafeTarget(t *testing.T) {
	for target, want := range map[string]bool{"x": false, "../x": false, "../../x": true, "x/../y": true, "/x": true, "": true} {
		if got := UnsafeTarget(target, "d"); got != want {
			t.Errorf("%q: got %v", target, got)
		}
	}
}

func TestTempPrefixLeavesRoom(t *testing.T) {
	if got := LongTemp.Prefix(strings.Repeat("é", 127), true); len(got)+TempSuffix > 255 || !utf8.ValidString(got) {
		t.Errorf("got %d bytes: %q", len(got), got)
	}
}
