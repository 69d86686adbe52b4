package daemonconf

import (
	"io/fs"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
)

func noVars(string) (string, bool) { return "", false }

// parse loads the first of files, which are named a, b and so on.
func parse(files ...string) *Config {
	return Load("a", nil, func(path string) ([]byte, []string, error) {
		if len(path) != 1 || path[0] < 'a' || int(path[0]-'a') >= len(files) {
			return nil, nil, fs.ErrNotExist
		}
		return []byte(files[path[0]-'a']), nil, nil
	}, noVars)
}

func inUTF16(text string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
		b = append(b, byte(unit), byte(unit>>8))
	}
	return string(b)
}

// saved returns text as other editors save it.
func saved(text string) []string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return []string{crlf, strings.ReplaceAll(text, "\n", "\r"), "\ufeff" + text, inUTF16(crlf), strings.TrimSuffix(text, "\n")}
}

func TestEverySavedFormReadsTheSame(t *testing.T) {
	const text = "port = 1873\n# a remark \\\n[m]\n  comment = café \\\n au lait\nread only = no\nmax connections = 3 # three\n"
	want := parse(text)
	if m := want.Module("m"); want.Port != 1873 || m.Comment != "café  au lait" || m.ReadOnly || m.MaxConnections != 3 || want.Problems != nil {
		t.Fatalf("%+v\n%+v", want, m)
	}
	keys := strings.NewReplacer("read only", "Read\u00a0Only", "port", "PORT", "max c", "maxC", "= no", "= NO")
	for _, variant := range append(saved(text), keys.Replace(text)) {
		if got := parse(variant); !reflect.DeepEqual(got, want) {
			t.Errorf("%q gives %+v", variant, got)
		}
	}
}

func TestEachParameterHasItsOwnField(t *testing.T) {
	var g Global
	var m Module
	fields := map[any]bool{}
	for _, p := range parameters() {
		field := p.field(&g, &m)
		fields[field] = true
		for _, value := range []string{p.initial, p.strictest} {
			if value != "" && assign(field, value, noVars) != nil {
				t.Errorf("%s: bad value %q", p.name, value)
			}
		}
	}
	const others = 3 // Name, At and set
	if want := reflect.TypeOf(g).NumField() + reflect.TypeOf(m).NumField() - others; len(fields) != want || len(parameters()) != want {
		t.Errorf("%d parameters set %d of %d fields", len(parameters()), len(fields), want)
	}
}

func TestUnreadableValuesCloseTheDoor(t *testing.T) {
	const open = "read only = no\nstrict modes = no\ninsecure links = yes\n"
	m := parse(open + "[m]\nread only = on\nwrite only = y\nstrict modes: no\ninsecure links = no # safe\nlist =").Module("m")
	if !m.ReadOnly || !m.WriteOnly || !m.StrictModes || m.InsecureLinks || m.List || m.Unreadable() != nil {
		t.Errorf("%+v", m)
	}
	for _, line := range []string{"max connections = 1,000", "timeout = 5m", "hosts allow 10.0.0.1", "Auth Users: ann", "fake super = sure"} {
		c := parse(line + "\n[m]\n[n]\n" + strings.TrimRight(line[:strings.LastIndexAny(line, " ")], "=: ") + " = 0")
		if c.Module("m").Unreadable() == nil || c.Module("n").Unreadable() != nil || len(c.Problems) != 1 || c.Problems[0].At != (Place{"a", 1}) {
			t.Errorf("%q: %v", line, c.Problems)
		}
	}
	if parse("[m]\n[global]\nhosts allow 10.0.0.1").Module("m").Unreadable() == nil {
		t.Error("a late default must close the modules that would inherit it")
	}
	for _, text := range []string{"proxy protocol = on", "port = rsync", "[m", "[a/b]", "[ ]", "= 1", "&include z", "&use b", "&merge a", "a\x00b"} {
		if parse(text).Usable() {
			t.Errorf("%q is usable", text)
		}
	}
}

func TestIncludeKeepsDefaultsApartAndMergeDoesNot(t *testing.T) {
	c := parse("timeout = 1\n&include b\n[one]\n&merge c\n[two]\n[ONE]\nlist = no", "timeout = 2\nport = 2\n[in]", "timeout = 3")
	var got []int
	for _, m := range c.Modules {
		got = append(got, m.Timeout)
	}
	if !slices.Equal(got, []int{2, 3, 1}) || c.Port != 0 || c.Module("one").List {
		t.Errorf("timeouts %v in %+v", got, c)
	}
}

func TestExpandCommand(t *testing.T) {
	with := func(value string) Vars {
		return func(name string) (string, bool) { return value, name == "RSYNC_USER_NAME" }
	}
	const text Text = `a %RSYNC_USER_NAME% "%RSYNC_USER_NAME%" \'%RSYNC_USER_NAME% %NONE% 5%`
	if got, err := text.ExpandCommand(with("x=y")); err != nil || got != `a 'x=y' "x=y" \''x=y' %NONE% 5%` {
		t.Errorf("%q, %v", got, err)
	}
	for _, c := range " \t\n'\"`$\\;&|<>()*?[]#!~{}\x01" {
		if got, err := text.ExpandCommand(with("a" + string(c))); err == nil {
			t.Errorf("%q", got)
		}
	}
}

func TestSecrets(t *testing.T) {
	const text = "# ann:no\nann: p:w \nann:second\nBOB:b\n@staff:s\nnonsense\n"
	for _, variant := range append(saved(text), text) {
		secrets, bad, err := ReadSecrets(strings.NewReader(variant))
		want := []Secret{{"ann", " p:w "}, {"ann", "second"}, {"BOB", "b"}, {"@staff", "s"}}
		if err != nil || !slices.Equal(bad, []int{6}) || !slices.Equal(secrets, want) {
			t.Errorf("%q: %q, %v, %v", variant, secrets, bad, err)
		}
	}
}

func FuzzLoad(f *testing.F) {
	f.Add("port = 1\n[m]\npath = /%A%\nauth users = , a b:ro, @c\nhosts deny = 1.2/3 ::1\n&include b", "read only \\\n= x\n[global]\n&merge a")
	f.Add(inUTF16("[m]\r\nfilter = - x\r\nrefuse options = !*\r\nearly exec = '%RSYNC_A%"), "")
	f.Fuzz(func(t *testing.T, a, b string) {
		c := parse(a, b)
		for _, p := range c.Problems {
			if p.At.File == "" || p.Text == "" {
				t.Errorf("a problem without a place or a text: %+v", p)
			}
		}
		for _, m := range c.Modules {
			if c.Usable() && (m.Name == "" || strings.Contains(m.Name, "/") || c.Module(m.Name) != m) {
				t.Errorf("the module %q", m.Name)
			}
		}
	})
}
