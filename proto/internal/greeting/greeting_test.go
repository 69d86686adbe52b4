package greeting

import (
	"errors"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"gorsync/internal/control"
	"gorsync/internal/options"
)

func TestLine(t *testing.T) {
	for input, want := range map[string]error{
		"a\rbc\n": nil, "abc\r\n": nil, "abcde\n": ErrMalformed, "a\x00\n": ErrMalformed, "\r\r\r\r\r\n": ErrMalformed, "abc": io.EOF,
	} {
		if got, err := Line(strings.NewReader(input), 4); !errors.Is(err, want) || err == nil && got != "abc" {
			t.Errorf("%q: got %q, %v", input, got, err)
		}
	}
}

var hellos = map[string]struct {
	agreed int
	err    error
}{
	"@RSYNCD: 27": {27, nil}, "@RSYNCD: 31.0": {31, nil}, "@RSYNCD: 31.5": {30, nil}, "@RSYNCD: 33.5 md5": {32, nil},
	strings.TrimSpace(Greet(32)): {32, nil},
	"@RSYNCD: 30":                {0, ErrNoSub}, "@RSYNCD: 32.0": {0, ErrNoDigests},
	"@RSYNCD: ": {0, ErrNotHello}, "@RSYNCD: -1": {0, ErrNotHello}, "@RSYNCD: 99999999999.0": {0, ErrNotHello}, "31.0": {0, ErrNotHello},
}

func TestHello(t *testing.T) {
	for line, want := range hellos {
		if h, err := ParseHello(line); err != want.err || err == nil && h.Agree(32) != want.agreed {
			t.Errorf("%q: got %+v, %v", line, h, err)
		}
	}
}

const bad = "bad"

var headers = map[string]string{
	"PROXY TCP4 192.0.2.1 192.0.2.2 1 873\r\n":                             "192.0.2.1",
	"PROXY TCP6 2001:db8::1 ::1 1 873\r\n":                                 "2001:db8::1",
	"PROXY TCP6 ::ffff:192.0.2.1 ::1 1 873\r\n":                            "192.0.2.1",
	"PROXY UNKNOWN anything\r\n":                                           "",
	"PROXY TCP4 ::1 ::1 1 873\r\n":                                         bad,
	"PROXY TCP4 192.0.2.1 192.0.2.2 0 873\r\n":                             bad,
	"PROXY TCP4 192.0.2.1 192.0.2.2 1 65536\r\n":                           bad,
	"PROXY TCP4 192.0.2.1\r\n":                                             bad,
	"PROXY UNKNOWN" + strings.Repeat(" ", 92) + "\r\n":                     "",
	"PROXY UNKNOWN" + strings.Repeat(" ", 93) + "\r\n":                     bad,
	"@RSYNCD: 31.0\n":                                                      bad,
	binaryHeader + "\x21\x11\x00\x0c\xc0\x00\x02\x01destport":              "192.0.2.1",
	binaryHeader + "\x21\x21\x00\x24\x20\x01" + strings.Repeat("\x00", 34): "2001::",
	binaryHeader + "\x20\x00\x00\x02xx":                                    "",
	binaryHeader + "\x21\x31\x00\x00":                                      "",
	binaryHeader + "\x22\x11\x00\x00":                                      bad,
	binaryHeader + "\x21\x11\x00\x01x":                                     bad,
	binaryHeader + "\x21\x11\xff\xff":                                      bad,
}

func TestSource(t *testing.T) {
	for header, want := range headers {
		r := strings.NewReader(header + "next")
		got, err := Source(r)
		if want == bad && !errors.Is(err, ErrMalformed) || want != bad && (err != nil || got != want || r.Len() != len("next")) {
			t.Errorf("%q: got %q, %v, with %d bytes left", header, got, err, r.Len())
		}
	}
}

var replies = map[string]bool{
	"HTTP/1.0 200 OK\r\n\r\n": true, "HTTP/1.1 204\nA: b\n\n": true, "HTTP/1.0 407 Who\r\n\r\n": false, "HTTP/\r\n\r\n": false,
	"HTTP/1.0 200 OK\r\n" + strings.Repeat("A: b\r\n", maxTunnelFields) + "\r\n": false,
}

func TestTunnel(t *testing.T) {
	for reply, want := range replies {
		r := strings.NewReader(reply + "next")
		if _, granted, err := Tunnel(r); granted != want || granted && r.Len() != len("next") {
			t.Errorf("%.40q: got %v, %v", reply, granted, err)
		}
	}
}

func TestWords(t *testing.T) {
	for input, nul := range map[string]bool{"a\x00b c\x00\x00next": true, "a\rb c\n\nnext": false} {
		r := strings.NewReader(input)
		if got, err := Words(r, nul); !slices.Equal(got, []string{"a", "b c"}) || err != nil || r.Len() != len("next") {
			t.Errorf("%q: got %q, %v", input, got, err)
		}
	}
	for _, input := range []string{
		"a\x00\n\n", strings.Repeat("a", control.MaxDaemonWord+1) + "\n\n", strings.Repeat("a\n", control.MaxDaemonWords+1) + "\n",
		strings.Repeat(strings.Repeat("a", 1023)+"\n", control.MaxDaemonBytes>>10) + "\n",
	} {
		if _, err := Words(strings.NewReader(input), false); !errors.Is(err, ErrMalformed) {
			t.Errorf("%d bytes: got %v", len(input), err)
		}
	}
}

func TestOptions(t *testing.T) {
	opts, paths := CutAtDot(strings.Fields("--bogus -ze.iv --temp-dir . -T . . -x ."))
	if !slices.Equal(paths, []string{"-x", "."}) {
		t.Errorf("the paths are %q", paths)
	}
	want := []options.Setting{{Name: "compress"}, {Name: "rsh", Value: ".iv"}, {Name: "temp-dir", Value: "."}, {Name: "temp-dir", Value: "."}}
	if got := Readable(opts); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if got := Request(slices.Repeat([]string{"m/1234567"}, 500)); len(got) != 1029 {
		t.Errorf("the request has %d bytes", len(got))
	}
}

var requests = map[string]string{
	"m": ".", "m/": ".", "m/a b": "a b", "m2/f": "2/f", "x/f": "x/f", "m/a m/b": "a|b", "m/a[ ]m/b": "a[ ]m/b", "m//a//b/": "a/b/",
	"m/../../f": "f", "m/a/b/..": "a/", "m/a/./b": "a/./b", "m/a/.": "a/.", "m/a/./../b": "b", "m/..a/...": "..a/...", "m/a m/../b": "a|b",
}

func TestPaths(t *testing.T) {
	for word, want := range requests {
		if got, err := Paths("m", []string{word}, true); strings.Join(got, "|") != want {
			t.Errorf("%q: got %q, %v; want %q", word, got, err, want)
		}
	}
	if got, _ := Paths("m", []string{"m/a m/b"}, false); len(got) != 1 {
		t.Errorf("a secluded word was split: %q", got)
	}
	if _, err := Paths("m", slices.Repeat([]string{"m/a m/b"}, control.MaxDaemonWords), true); err == nil {
		t.Error("splitting has no limit")
	}
}

func seed[V any](f *testing.F, table map[string]V) {
	for input := range table {
		f.Add(input)
	}
}

func FuzzHello(f *testing.F) {
	seed(f, hellos)
	f.Fuzz(func(t *testing.T, line string) {
		if h, err := ParseHello(line); err == nil && h.Agree(32) > 32 {
			t.Errorf("agreed on %d", h.Agree(32))
		}
	})
}

func FuzzProxies(f *testing.F) {
	seed(f, headers)
	seed(f, replies)
	f.Fuzz(func(t *testing.T, input string) {
		if addr, _ := Source(strings.NewReader(input)); addr != "" {
			if _, err := netip.ParseAddr(addr); err != nil {
				t.Error(err)
			}
		}
		if status, granted, err := Tunnel(strings.NewReader(input)); granted && (err != nil || !strings.HasPrefix(status, "HTTP/")) {
			t.Errorf("granted by %q: %v", status, err)
		}
	})
}

func FuzzArguments(f *testing.F) {
	for word := range requests {
		f.Add("--server\x00-te.iv\x00--suffix=a\\ b\x00.\x00"+word+"\x00\x00", true)
		f.Add("--server\n--temp-dir\n.\n.\n"+word+"\n\n", false)
	}
	f.Fuzz(func(t *testing.T, input string, nul bool) {
		words, _ := Words(strings.NewReader(input), nul)
		opts, words := CutAtDot(words)
		Readable(opts)
		paths, _ := Paths("m", words, true)
		for _, path := range paths {
			if path == "" || path[0] == '/' || strings.Contains(path, "\x00") || slices.Contains(strings.Split(path, "/"), "..") {
				t.Errorf("the path %q", path)
			}
		}
	})
}
