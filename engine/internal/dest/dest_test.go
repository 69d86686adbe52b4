package dest

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/env"
	"gorsync/engine/internal/meta"
	"gorsync/engine/internal/tree"
	"gorsync/internal/control"
	"gorsync/internal/entry"
)

func TestSanitizeTarget(t *testing.T) {
	for _, c := range [][3]string{
		{"f", "", "f"},
		{"../f", "", "f"},
		{"../f", "a", "../f"},
		{"../../../f", "a/b", "../../f"},
		{"x/../../../f", "a", "../f"},
		{"/etc/passwd", "a/b", "etc/passwd"},
		{"/../etc", "a/b", "etc"},
		{"..", "", "."},
		{"/", "a", "."},
		{"..f", "", "..f"},
	} {
		got := sanitizeTarget(c[0], c[1])
		if got != c[2] || entry.UnsafeTarget(got, c[1]) {
			t.Errorf("%q in %q became %q, want %q", c[0], c[1], got, c[2])
		}
	}
}

func TestNextRun(t *testing.T) {
	zero := func(n int) string { return string(make([]byte, n)) }
	for i, c := range []struct {
		data string
		off  int64
		n    int
		hole bool
	}{
		{zero(3 * holeSize), 0, 3 * holeSize, true},
		{zero(2*holeSize+5) + "x", 0, 2 * holeSize, true},
		{"x" + zero(3*holeSize), 0, holeSize, false},
		{"x" + zero(3*holeSize), holeSize - 1, 1, false},
		{zero(holeSize) + "x", 10, holeSize - 10, true},
		{zero(holeSize-1) + "x", 0, holeSize, false},
	} {
		if n, hole := nextRun([]byte(c.data), c.off); n != c.n || hole != c.hole {
			t.Errorf("case %d: a run of %d, hole %v; want %d, %v", i, n, hole, c.n, c.hole)
		}
	}
}

func TestSuffixOf(t *testing.T) {
	for name, want := range map[string]string{
		"a.txt": ".txt", "a.txt~": ".txt", "a.txt.bak": ".txt", "a.c.orig.old": ".c", "a.txt.~1~": ".txt",
		"lib.so.1.2": ".so", "log.1": ".1", ".profile": "", "plain": "",
	} {
		if got := suffixOf(name); got != want {
			t.Errorf("the suffix of %q is %q, want %q", name, got, want)
		}
	}
}

func TestDistance(t *testing.T) {
	long := strings.Repeat("n", 300)
	for _, c := range []struct {
		a, b  string
		edits int
	}{{"same", "same", 0}, {"kitten", "sitting", 3}, {"", "abc", 3}, {"abc", "ab", 1}, {long, long + "x", 1}} {
		if got := distance(c.a, c.b) / editUnit; got != c.edits {
			t.Errorf("%q is %d edits from %q, want %d", c.a, got, c.b, c.edits)
		}
	}
	if distance("log-5", "log-4") >= distance("log-5", "log-1") {
		t.Error("a nearer character does not break the tie")
	}
}

func TestTempNameFits(t *testing.T) {
	for _, name := range []string{"f", ".f", strings.Repeat("n", 255), strings.Repeat("\u65e5", 85)} {
		temp := randomName(entry.LongTemp.Prefix(name, true))
		if len(temp) > 255 || temp[0] != '.' || !entry.ValidName(temp) || strings.ToValidUTF8(temp, "") != temp {
			t.Errorf("the temporary name for %q is %q", name, temp)
		}
	}
}

func TestTimesWithinAWindow(t *testing.T) {
	for _, c := range []struct {
		window            int
		sec, nsec         int64
		nanos, same, kept bool
	}{
		{0, 100, 9, true, true, false}, {0, 99, 5, true, false, false}, {0, 101, 5, true, false, true},
		{2, 102, 0, true, true, true}, {2, 103, 0, true, false, true}, {2, 99, 0, true, true, true},
		{2, 98, 0, true, true, false}, {2, 97, 0, true, false, false},
		{-1, 100, 6, true, false, true}, {-1, 100, 4, true, false, false}, {-1, 100, 5, true, true, false}, {-1, 100, 6, false, true, false},
	} {
		d := bareDest()
		d.o.Update, d.o.ModifyWindow, d.Session.Nanos = true, c.window, c.nanos
		var st tree.Stat
		st.MTime.Sec, st.MTime.Nsec = c.sec, c.nsec
		e := &entry.Entry{MTime: 100, Nsec: 5}
		if same, kept := d.sameTime(e, &st), d.keptAsNewer(e, &st); same != c.same || kept != c.kept {
			t.Errorf("%+v: same is %v, and kept is %v", c, same, kept)
		}
	}
}

func bareDest() *Dest {
	e := &env.Env{FSSetup: new(control.FSSetup)}
	return &Dest{Env: e, o: &e.Options}
}

func TestWantedMode(t *testing.T) {
	const absent = ^uint32(0)
	for _, c := range []struct {
		perms, exec, noSetID bool
		sent, had, want      uint32
	}{
		{perms: true, sent: 0o4755, had: 0o600, want: 0o4755},
		{perms: true, noSetID: true, sent: 0o6755, had: absent, want: 0o755},
		{sent: 0o4777, had: absent, want: 0o750},
		{sent: 0o777, had: 0o2600, want: 0o2600},
		{noSetID: true, sent: 0o644, had: 0o4755, want: 0o755},
		{exec: true, sent: 0o700, had: 0o640, want: 0o750},
		{exec: true, sent: 0o755, had: 0o744, want: 0o744},
		{exec: true, sent: 0o644, had: 0o751, want: 0o640},
	} {
		d := bareDest()
		d.o.Perms, d.o.Executability, d.Policy.NoSetID = c.perms, c.exec, c.noSetID
		var have *meta.File
		if c.had != absent {
			have = &meta.File{Stat: tree.Stat{Mode: unix.S_IFREG | c.had}}
		}
		at := &target{folder: &folder{perms: 0o750}, e: &entry.Entry{Mode: unix.S_IFREG | c.sent}}
		if got := d.want(at, have).Mode; got != unix.S_IFREG|c.want {
			t.Errorf("%o over %o (%+v) gives %o, want %o", c.sent, c.had, c, got, c.want)
		}
	}
}
