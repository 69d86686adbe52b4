package filter

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path"
	"slices"
	"testing"

	"gorsync/internal/exit"
	"gorsync/internal/options"
)

func noEnv(string) string { return "" }

type files map[string]string

func (f files) load(name string) ([]byte, error) {
	if text, ok := f[name]; ok {
		return []byte(text), nil
	}
	return nil, fs.ErrNotExist
}

func (f files) open(dir, name, _ string) ([]byte, error) { return f.load(path.Join(dir, name)) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func rulesOf(f files, args ...string) ([]Rule, error) {
	return FromOptions(must(options.Parse("rsync", append(args, "a", "b"), noEnv)), false, Loader(f.load).merging(), noEnv)
}

func hides(s *Scope, name string, isDir bool) bool {
	dir, base := path.Split(name)
	excluded, _ := s.Check(path.Clean("/" + dir)[1:], base, isDir, false)
	return excluded
}

func TestByteOrderMarkLeavesTheFirstRule(t *testing.T) {
	s := NewScope(must(rulesOf(files{"x": "\ufeffa\r\nb"}, "--exclude-from=x")), Sender, Config{})
	if !hides(s, "a", false) || !hides(s, "b", false) || hides(s, "c", false) {
		t.Error("want exactly a and b hidden")
	}
}

func TestMergeLoopEnds(t *testing.T) {
	if _, err := rulesOf(files{"m": ". m\n. m"}, "-f. m"); exit.CodeOf(err, 0) != exit.FileIO {
		t.Errorf("got %v", err)
	}
}

func TestLongListsAreIndexedAndAllocateNothing(t *testing.T) {
	var rules []Rule
	for i := range 50_000 {
		rules = append(rules, Rule{Pattern: fmt.Sprintf("/d/%d", i), Include: true}, Rule{Pattern: fmt.Sprintf("/e/%d/***", i), Include: true})
	}
	s := NewScope(append(rules, Rule{Pattern: "*"}), Sender, Config{}).At("/src")
	if len(s.top.scan) != 1 {
		t.Errorf("%d rules are tried one by one", len(s.top.scan))
	}
	if hides(s, "d/7", false) || hides(s, "e/7", true) || hides(s, "e/7/x/y", false) || !hides(s, "e/7", false) || !hides(s, "d/x", false) {
		t.Error("wrong decision")
	}
	if n := testing.AllocsPerRun(10, func() { s.Check("e/7", "x", false, false) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestIndexesChangeNoDecision(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	join := func(most int, parts ...string) (text string) {
		for range 2 + random.IntN(most) {
			text += parts[random.IntN(len(parts))]
		}
		return text
	}
	rules := make([]Rule, 4*gramsFrom)
	for range 20 {
		for i := range rules {
			rules[i] = Rule{Pattern: join(4, "abc", "bca", "cab", "ab/", "/ca", "*", "**", "?", "[ab]", `\a`, "/***"), Absolute: i%9 == 0}
		}
		indexed, plain := NewScope(rules, Sender, Config{}).At("/abc"), NewScope(rules, Sender, Config{}).At("/abc")
		if len(indexed.top.grams) == 0 {
			t.Fatal("no rule was filed under a gram")
		}
		plain.top.tails, plain.top.scan = nil, nil
		for i := range rules {
			plain.top.scan = append(plain.top.scan, int32(i))
		}
		for i := range 300 {
			dir, name := join(2, "abc", "ab/ca", "cab"), join(2, "abc", "bca", "a", "b")
			// The rule that decides is taken away, so that later ones get their turn.
			_, want := plain.Check(dir, name, i%2 == 0, true)
			if _, got := indexed.Check(dir, name, i%2 == 0, true); got != want {
				t.Fatalf("%s/%s: decided by %v, not by %v", dir, name, got, want)
			} else if want != nil {
				want.Perishable = true
			}
		}
	}
}

func TestSpacesAreBlankOnlyWhereRulesHavePrefixes(t *testing.T) {
	f := files{"x": "- a\n \t\n"}
	if merged, listed := must(rulesOf(f, "-f. x")), must(rulesOf(f, "--exclude-from=x")); len(merged) != 1 || len(listed) != 2 {
		t.Errorf("got %v and %v", merged, listed)
	}
}

func TestXattrRules(t *testing.T) {
	rules := must(rulesOf(nil, "-f+x user.keep", "-f-xs user.*", "-f- trusted.*"))
	for _, c := range []struct {
		side Side
		name string
		want bool
	}{{Sender, "user.a", true}, {Sender, "user.keep", false}, {Sender, "trusted.a", false}, {Receiver, "user.a", false}} {
		if got, has := NewScope(rules, c.side, Config{}).Xattr(c.name); got != c.want || !has {
			t.Errorf("%+v: %v, %v", c, got, has)
		}
	}
	if hides(NewScope(rules, Sender, Config{}), "user.a", false) {
		t.Error("an xattr rule hid a file")
	}
}

func TestDaemonRulesStartAtTheModule(t *testing.T) {
	rules := must(ForDaemon("- /a/b + ok.key", "", "", "x", "secret/ a/c", files{"x": "*.key"}.load))
	s := NewScope(rules, Sender, Config{Root: "/srv/m"}).At("/srv/m/a")
	for name, want := range map[string]bool{"b": true, "c": true, "a/b": false, "ok.key": false, "x.key": true, "secret/f": true} {
		if hides(s, name, false) != want {
			t.Errorf("%s: want %v", name, want)
		}
	}
}

func TestRuleFilesAreSoughtInsideTheModule(t *testing.T) {
	f := files{"/srv/.f": "- out", "/srv/m/.f": "- in\n. /../g", "/srv/g": "- out", "/srv/m/g": "- merged"}
	for _, rule := range []string{"-f: /.f", "-f: ../../../.f"} {
		s := must(NewScope(must(rulesOf(nil, rule)), Sender, Config{Root: "/srv/m"}).At("/srv/m/a").Parents("/srv/m/a", f.open))
		if hides(s, "out", false) || !hides(s, "in", false) || !hides(s, "merged", false) {
			t.Errorf("%s: wrong files read", rule)
		}
	}
}

func TestNamesMerge(t *testing.T) {
	text := []byte("- a\n# . b\nmerge,s /etc/c\n: ../d\n-_x ._e\n- x ._f\n")
	for name, want := range map[string]bool{"a": false, "b": false, "/etc/c": true, "c": false, "d": true, "e": true, "f": false} {
		if NamesMerge(text, name, false) != want {
			t.Errorf("%s: want %v", name, want)
		}
	}
}

func TestRequested(t *testing.T) {
	r, d, rel := RequestedConfig{Recursive: true}, RequestedConfig{Dirs: true}, RequestedConfig{Relative: true}
	for _, c := range []struct {
		arg       string
		config    RequestedConfig
		dir, name string
		isDir     bool
		want      Verdict
	}{
		{"a/b", r, "b/c", "d", false, Allowed}, {"a/b", r, "", "a", true, Unrequested},
		{"a/b", r, "", ".", true, ParentOnly}, {"a/", r, "", ".", true, Allowed},
		{"a/b/..", r, "", "x", false, Allowed}, {"a/", d, "", "x", true, Allowed},
		{"a/", d, "x", "y", false, Unrequested}, {"*.c", d, "", "x.c", false, Allowed},
		{"[x]", d, "", "[x]", false, Allowed}, {"{x,y}", d, "", "x", false, Unrequested},
		{`a\b*`, d, "", `a\bc`, false, Allowed}, {"/a/*/c", rel, "a", "b", true, ParentOnly},
		{"/a/*/c", rel, "a", "b", false, Unrequested}, {"/a/*/c", rel, "a/b", "c", false, Allowed},
		{"a/./b//c", rel, "b", "c", false, Allowed}, {"a/b", rel, "a/b", "c", false, Unrequested},
	} {
		if got := NewRequested([]string{c.arg}, c.config).Check(c.dir, c.name, c.isDir); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

// Whatever parses can be applied, and means the same after a trip over the wire.
func FuzzRules(f *testing.F) {
	for _, seed := range []string{"-/!p a/**/", "dir-merge,en- .f", ":C", "-C", ". m", "clear", "Px user.*", ": /.f"} {
		f.Add(seed, "+ /b\n: g\n!\n- *")
	}
	f.Fuzz(func(t *testing.T, rule, file string) {
		o := options.New("rsync")
		load := func(string) ([]byte, error) { return []byte(file), nil }
		rules, err := FromWire([]string{rule}, o, true, load, noEnv)
		if err != nil {
			return
		}
		if s, err := NewScope(rules, Sender, Config{}).Enter("a", files{"/a/.f": file}.open); err == nil {
			s.Check("a", "b", true, false)
		}
		w := WireForm{Modern: true, Perishable: true}
		sent := must(ToWire(rules, w))
		if again := must(ToWire(must(FromWire(sent, o, true, load, noEnv)), w)); !slices.Equal(sent, again) {
			t.Errorf("%q came back as %q", sent, again)
		}
	})
}
