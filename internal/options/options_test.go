package options

import (
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"gorsync/internal/exit"
	"gorsync/internal/ipc"
)

func mustParse(t *testing.T, words ...string) *Options {
	t.Helper()
	o, err := Parse("gorsync", words, nil)
	if err != nil {
		t.Fatalf("%q: %v", words, err)
	}
	return o
}

func unixMode(t *testing.T, path string) uint32 {
	var st syscall.Stat_t
	if err := syscall.Stat(path, &st); err != nil {
		t.Fatal(err)
	}
	return st.Mode
}

func TestEveryOptionHasAnEffect(t *testing.T) {
	values := map[string]string{
		"info": "del", "debug": "del", "stderr": "all", "outbuf": "L", "chmod": "u+r", "usermap": "a:b", "groupmap": "a:b",
		"confine-root": "/x", "allow-read": "/x", "allow-write": "/x", "reflink": "never", "remote-option": "-x",
		"compress-choice": "lz4", "checksum-choice": "md5", "stop-at": ":30", "sandbox-without": "seccomp",
		"refuse": "z", "dparam": "a=b",
	}
	setting := func(opt Option) Setting {
		if value, ok := values[opt.Name]; ok || opt.Arg == "" {
			return Setting{opt.Name, value}
		}
		return Setting{opt.Name, "7"}
	}
	// changes reports whether the last option changes what the others gave.
	changes := func(opts ...Option) bool {
		o := New("gorsync")
		var before Options
		for _, opt := range opts {
			before = *o
			if err := o.Apply(setting(opt)); err != nil {
				t.Errorf("%s: %v", opt, err)
			}
			o.Settings = nil
		}
		return !reflect.DeepEqual(before, *o)
	}
	for _, opt := range All() {
		positive, _ := Lookup(opt.Negates)
		switch {
		case strings.HasSuffix(opt.Name, "crtimes"):
		case opt.Negates != "":
			if !changes(positive, opt) {
				t.Errorf("%s does not undo %s", opt, positive)
			}
		case opt.Is(negatable):
			if !changes(opt.negation(), opt) {
				t.Errorf("%s has no effect", opt)
			}
		case !changes(opt):
			t.Errorf("%s has no effect", opt)
		}
	}
}

func TestImplications(t *testing.T) {
	for line, holds := range map[string]func(*Options) bool{
		"-a --files-from=l a b":       func(o *Options) bool { return !o.Recursive && o.Dirs && o.Relative && o.ImpliedDirs },
		"a":                           func(o *Options) bool { return o.ListOnly && o.Dirs },
		"--read-batch=B a":            func(o *Options) bool { return !o.ListOnly },
		"-r --delete-excluded":        func(o *Options) bool { return o.Delete && o.DeleteWhen == DeleteDefault },
		"-b":                          func(o *Options) bool { return o.Suffix == "~" && o.OmitDirTimes },
		"--backup-dir=x":              func(o *Options) bool { return o.Backup && o.Suffix == "" && !o.OmitDirTimes },
		"--delay-updates":             func(o *Options) bool { return o.Partial && o.PartialDir == ".~tmp~" },
		"--server --append --append":  func(o *Options) bool { return o.AppendVerify && o.Inplace && o.WholeFile == Off },
		"--server --log-format=%i%I":  func(o *Options) bool { return o.Itemize == 2 },
		"--server --info=new,del2":    func(o *Options) bool { return o.Info == Info{Del: 2, Nonreg: 1} },
		"--server --write-batch=B":    func(o *Options) bool { return o.WriteBatch == "" && len(o.Warnings) == 1 },
		"--info=flist0 -P":            func(o *Options) bool { return o.Info == Info{Name: 1, Nonreg: 1, Progress: 1} },
		"-vv --stats":                 func(o *Options) bool { return o.Info.Stats == 3 && o.Info.Name == 2 && o.Debug.Filter == 1 },
		"-v --log-file=l":             func(o *Options) bool { return o.OutFormat == "%n%L" && o.LogFileFormat == "%i %n%L" },
		"--max-delete=-1":             func(o *Options) bool { return o.MaxDelete == 0 && o.MaxSize == NoLimit },
		"--zl=3 --cc=XXHASH":          func(o *Options) bool { return o.Compress && o.ChecksumChoice == "xxh64" },
		"-Mpidfile=x --daemon":        func(o *Options) bool { return slices.Equal(o.DParams, []string{"pidfile=x"}) },
		"--restrict=/x --refuse=z,zc": func(o *Options) bool { return slices.Equal(o.Restrict.Refuse, []string{"compress", "compress-choice"}) },
		"-h":                          func(o *Options) bool { return o.Action == ShowHelp },
		"-h a":                        func(o *Options) bool { return o.Action == Run && o.HumanReadable == 2 },
		"--help --bogus":              func(o *Options) bool { return o.Action == ShowHelp },
		"--daemon -h":                 func(o *Options) bool { return o.Action == ShowDaemonHelp },
		"-VV":                         func(o *Options) bool { return json.Valid([]byte(o.Text())) },
		"-F --include=a -FF": func(o *Options) bool {
			return slices.Equal(o.Filters, []FilterArg{{Kind: Filter, Text: ": /.rsync-filter", Early: true}, {Kind: Include, Text: "a", Early: true}, {Kind: Filter, Text: "- .rsync-filter", Early: true}})
		},
		"--usermap=0-9:a,b*:1,:c": func(o *Options) bool {
			return slices.Equal(o.UserMap, []IDRule{{MatchRange, "", 0, 9, "a"}, {MatchWildcard, "b*", 0, 0, "1"}, {To: "c"}})
		},
	} {
		o := mustParse(t, strings.Fields(line)...)
		if !holds(o) {
			t.Errorf("%s gives %+v", line, o)
		}
		var copied Options
		if err := ipc.Unmarshal(ipc.Marshal(nil, o), &copied); err != nil || !holds(&copied) {
			t.Errorf("%s does not survive the trip to a child: %v", line, err)
		}
	}
}

func TestOwnRefusals(t *testing.T) {
	for line, want := range map[string]string{
		"--delte a b":                           "did you mean --delete?",
		"--no-delete a b":                       "only for a forced command",
		"--restrict=":                           "needs a value",
		"--restrict=/x --refuse=delte":          "unknown option",
		"--restrict=/ --read-only --write-only": "cannot be used with",
		"--allow-read=x":                        "absolute",
		"--sandbox-without=all":                 "not a layer",
		"--read-batch=B h:d":                    "remote destination",
		"--check-config":                        "without --daemon",
		"--usermap=1-x:a":                       "Invalid number in --usermap: 1-x",
		"-- -oProxyCommand=x@h:a b":             "may not start with '-'",
		"-a":                                    "Usage:",
	} {
		o, err := Parse("gorsync", strings.Fields(line), nil)
		if err == nil {
			_, err = o.Plan()
		}
		if exit.CodeOf(err, -1) != exit.Usage || !strings.Contains(strings.Join(exit.Lines("gorsync", err), "\n"), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
	for _, s := range []Setting{{"del", ""}, {"bogus", ""}, {"delete", "x"}, {"timeout", "x"}, {"suffix", "a\x00"}} {
		if New("gorsync").Apply(s) == nil {
			t.Errorf("Apply took %q", s)
		}
	}
}

func TestServerReadsServerWords(t *testing.T) {
	o := mustParse(t, "-aii", "--suffix=a b", "--append-verify", "--", "s", "-d")
	plan, err := o.Plan()
	if err != nil {
		t.Fatal(err)
	}
	s := mustParse(t, ServerWords(o, plan)...)
	if !s.Server || s.Suffix != "a b" || !s.AppendVerify || s.Itemize != 2 || !slices.Equal(s.Args, []string{".", "./-d"}) {
		t.Errorf("got %+v", s)
	}
}

func TestStopAt(t *testing.T) {
	now := time.Date(2025, 1, 31, 14, 30, 0, 0, time.UTC)
	for text, want := range map[string]string{
		"2030/12/31T23:59": "2030-12-31 23:59", "30-1-2": "2030-01-02 00:00", "1-30": "2026-01-30 00:00",
		"2-29": "2028-02-29 00:00", "31": "2025-03-31 00:00", "14:00": "2025-02-01 14:00", ":59": "2025-01-31 14:59",
		":30": "2025-01-31 15:30",
	} {
		at, err := parseStopAt(text, now)
		if got := time.Unix(at, 0).UTC().Format("2006-01-02 15:04"); err != nil || got != want {
			t.Errorf("%s: got %s, %v; want %s", text, got, err, want)
		}
	}
}

func TestExpandAliases(t *testing.T) {
	const file = "# mine\nrsync alias -a -a@-1\ngorsync alias -Z --no-p \\\n '--chmod=u=r'\nrsync alias --to --suffix=!#:+\nls alias -v -q\n"
	for line, want := range map[string]string{
		"-vaZr a":         "-v -a@-1 --no-p --chmod=u=r -r a",
		"--to x --to=y":   "--suffix=x --suffix=y",
		"-e -Z -TZ -- -Z": "-e -Z -TZ -- -Z",
		"--server -a . .": "--server -a . .",
	} {
		if got, err := ExpandAliases(strings.Fields(line), file); err != nil || strings.Join(got, " ") != want {
			t.Errorf("%s: got %q, %v; want %s", line, got, err, want)
		}
	}
}

func TestSplitCommand(t *testing.T) {
	for command, want := range map[string][]string{
		`rsync  a\ b 'c d'"e\"\f" '' #x`: {"rsync", "a b", `c de"\\f`, ""},
		`a* 'b*' c\? x\\y \$\;`:          {"a*", `b\*`, `c\?`, `x\\y`, "$;"},
		`f{1,2{a,b}} {x} '{a,b}' {a\,b}`: {"f1", "f2a", "f2b", "{x}", "{a,b}", "{a,b}"},
		"a;b":                            nil, "a|b": nil, "a&": nil, "a>b": nil, "$x": nil, `"$x"`: nil, "`x`": nil, "(a)": nil, "a\nb": nil, "'a": nil,
		strings.Repeat("{a,b}", 40):                                 nil,
		strings.Repeat("{a,", 100000) + strings.Repeat("}", 100000): nil,
	} {
		if got, err := SplitCommand(command); !slices.Equal(got, want) || (err != nil) != (want == nil) {
			t.Errorf("%.40s: got %.40q, %v; want %q", command, got, err, want)
		}
	}
}

func TestBatchScriptKeepsRulesAsData(t *testing.T) {
	script := BatchScript("gorsync", []string{"--write-batch=B"}, "d", []string{"- a\n#E#\nreboot"}, MaxProtocol, false)
	if !strings.HasSuffix(script, "<<'#E##'\n- a\n#E#\nreboot\n#E##\n") {
		t.Errorf("a rule can end the here-document: %q", script)
	}
}

func TestVersionLine(t *testing.T) {
	for program, want := range map[string]string{"rsync": "rsync  version 3.5.0", "gorsync": "gorsync  version " + Release} {
		if text := Version(program); !strings.HasPrefix(text, want+"  protocol version 32\n") || !strings.Contains(text, "gorsync") {
			t.Errorf("as %s: %s", program, text)
		}
	}
}

func FuzzSplit(f *testing.F) {
	f.Add("--server\x00-vlogDtpre.iLsfxCIvu\x00--max-size=1k\x00--chmod=Dg+s\x00.\x00d")
	f.Add("-aB\x00512\x00--stop-at=1-2T3:4\x00--usermap=1-2:a\x00rsync://u@[::1]:9/m\x00d")
	f.Fuzz(func(t *testing.T, text string) {
		words := strings.Split(text, "\x00")
		settings, _, _ := Split(words)
		for _, s := range settings {
			if opt, ok := Lookup(s.Name); !ok || opt.Name != s.Name {
				t.Errorf("%q is not canonical", s.Name)
			}
		}
		o, err := Parse("gorsync", words, nil)
		if err == nil && o.Action == Run {
			var plan Plan
			if plan, err = o.Plan(); err == nil && plan.Mode != RemoteToRemote {
				_, _, err = ShellCommand(o, plan, nil)
			}
		}
		if exit.CodeOf(err, -1) < 0 {
			t.Errorf("%v has no exit code", err)
		}
	})
}

func FuzzSplitCommand(f *testing.F) {
	f.Add(`rsync --server 'a b' "c\"" {d,e}* \$x`)
	f.Fuzz(func(t *testing.T, text string) {
		if words, err := SplitCommand(text); err == nil && len(words) > len(text)+maxBraceWords {
			t.Errorf("%d words", len(words))
		}
		if text == "" || len(text) > 4096 || strings.Contains(text, "\x00") {
			return
		}
		for _, quoted := range []string{shellQuote(text), escapeValue(text)} {
			if words, err := SplitCommand(quoted); err != nil || len(words) != 1 || Unescape(words[0]) != text {
				t.Errorf("%q came back as %q, %v", quoted, words, err)
			}
		}
	})
}
