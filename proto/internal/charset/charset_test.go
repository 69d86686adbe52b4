package charset

import "testing"

func TestConversions(t *testing.T) {
	for _, c := range []struct{ set, local, wire string }{
		{"latin1", "caf\xe9", "café"},
		{"ISO-8859-15", "\xa4", "€"},
		{"CP1251", "\xff", "я"},
		{"KOI8-R", "\xd1", "я"},
		{"IBM850", "\x82", "é"},
		{"TIS-620", "\xa1", "ก"},
		{"MAC-CYRILLIC", "\x80", "А"},
		{"EUC-JP", "\xa4\xa2", "あ"},
		{"utf8", "é", "é"},
	} {
		conv, ok := Open(c.set)
		if !ok {
			t.Fatalf("%s is unknown", c.set)
		}
		wire, _ := conv.ToWire(c.local)
		if local, _ := conv.FromWire(c.wire); wire != c.wire || local != c.local {
			t.Errorf("%s: got %q and %q", c.set, wire, local)
		}
	}
}

func TestFailures(t *testing.T) {
	for set, text := range map[string]string{"latin1": "я", "utf-8": "\xff", "ANSI_X3.4-1968": "é"} {
		conv, _ := Open(set)
		if got, err := conv.FromWire(text); err == nil {
			t.Errorf("%s took %q as %q", set, text, got)
		}
	}
	for _, set := range []string{"no-such-set", "IBM037"} {
		if _, ok := Open(set); ok {
			t.Errorf("%s is known", set)
		}
	}
}
