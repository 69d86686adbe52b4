package tests

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unicode/utf8"

	"gorsync/tests/internal/harness"
)

// A jsonEvent has the fields that docs/json.md promises. Any other fails the test.
type jsonEvent struct {
	Type, Path, Action, Kind, Mode, Target, Itemize, Formatted, Reason, Cause, Message, Level string

	Version, Errno, Percent          int
	Size, MTime                      int64
	Transferred, Directory, Scanning bool
	Changed                          []string
	Stats                            map[string]int64

	PathBytes    []byte  `json:"path_base64"`
	TargetBytes  []byte  `json:"target_base64"`
	MessageBytes []byte  `json:"message_base64"`
	HardLink     string  `json:"hard_link"`
	FilesDone    int64   `json:"files_done"`
	FilesTotal   int64   `json:"files_total"`
	BytesDone    int64   `json:"bytes_done"`
	BytesTotal   int64   `json:"bytes_total"`
	Rate         int64   `json:"bytes_per_second"`
	Left         float64 `json:"seconds_left"`
	ExitCode     int     `json:"exit_code"`
	ExitText     string  `json:"exit_text"`
	DryRun       bool    `json:"dry_run"`
	Elapsed      float64 `json:"elapsed_seconds"`
}

type jsonEvents []jsonEvent

// readEvents holds a run to the rules of every run: only events, and one summary at the end with the exit code.
func readEvents(t *testing.T, r harness.Result, exit int) (all jsonEvents) {
	t.Helper()
	for line := range strings.Lines(r.Stdout) {
		var e jsonEvent
		d := json.NewDecoder(strings.NewReader(line))
		d.DisallowUnknownFields()
		if err := d.Decode(&e); err != nil || d.More() || e.Version != 1 || !utf8.ValidString(line) {
			t.Fatalf("%q is no event: %v\n%v", line, err, r)
		}
		if e.PathBytes != nil {
			e.Path = string(e.PathBytes)
		}
		all = append(all, e)
	}
	if len(all.of("summary")) != 1 || all.summary().Type != "summary" || all.summary().ExitCode != exit || r.Exit != exit {
		t.Fatalf("want one summary, last, with exit %d:\n%v", exit, r)
	}
	if n := len(all.of("error")); (n > 0) != (exit != 0) || all.summary().Stats["errors"] != int64(n) {
		t.Errorf("%d errors do not fit the summary:\n%v", n, r)
	}
	return all
}

func (all jsonEvents) of(kind string) jsonEvents {
	return slices.DeleteFunc(slices.Clone(all), func(e jsonEvent) bool { return e.Type != kind })
}

func (all jsonEvents) summary() jsonEvent { return all[len(all)-1] }

// want compares the events about files, in any order.
func (all jsonEvents) want(t *testing.T, want ...string) {
	t.Helper()
	var got []string
	for _, e := range all {
		if detail, ok := map[string]string{
			"change": strings.Join(append([]string{e.Action, e.Kind}, e.Changed...), ",") + e.Target + e.HardLink,
			"delete": fmt.Sprint(e.Directory), "skip": e.Reason, "entry": fmt.Sprint(e.Kind, ",", e.Mode, e.Target),
		}[e.Type]; ok {
			got = append(got, e.Type+" "+e.Path+" "+detail)
		}
	}
	slices.Sort(got)
	if slices.Sort(want); !slices.Equal(got, want) {
		t.Errorf("events:\n got %q\nwant %q", got, want)
	}
}

// A watchedRoute is a way between gorsync's client and the trees src and dst.
type watchedRoute struct {
	harness.Pairing
	daemon bool
}

// eachWatchedRoute runs f for each route, with a maker of commands whose paths start with S:src or D:dst.
func eachWatchedRoute(t *testing.T, setUp fixture, f func(t *testing.T, w *tree, cmd func(args string) harness.Cmd)) {
	t.Parallel()
	harness.NeedGorsync(t)
	local, push, pull := harness.Mixed[0], harness.Mixed[1], harness.Mixed[2]
	for name, route := range map[string]watchedRoute{
		"local": {local, false}, "push": {push, false}, "pull": {pull, false}, "push-both": {harness.Pure[0], false},
		"daemon-push": {push, true}, "daemon-pull": {pull, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w, far := harness.NewTree(t), harness.Host+":"
			stockDaemonConfig(w)
			w.File("rsyncd.conf", "max verbosity = 2\n"+w.Read("rsyncd.conf"))
			if prepared(w, setUp); route.daemon {
				far = "rsync://127.0.0.1:" + stockDaemonAt(t, w, "127.0.0.1") + "/"
			}
			f(t, w, func(args string) harness.Cmd {
				c := route.Cmd(t, harness.Split(args)...)
				for i, arg := range c.Args {
					c.Args[i] = strings.Replace(arg, harness.Host+":", far, 1)
				}
				return c
			})
		})
	}
}

const hardName = "q\"\\ \n\x1b\xff\u009b é \\#101"

func TestJSONTellsOfEachFile(t *testing.T) {
	eachWatchedRoute(t, func(w *tree) {
		w.Files("src", "same mode sub/new")
		w.Files("dst", "gone/old")
		w.File("dst/same", w.Read("src/same"))
		w.File("dst/mode", w.Read("src/mode")).Mode(0o600)
		w.File("src/grown", "longer")
		w.File("dst/grown", "short")
		w.File("src/newer", "a").Age(1e12)
		w.File("dst/newer", "b")
		w.File("src/"+hardName, "x")
		w.File("dst/old"+hardName, "x")
		w.File("src/big"+hardName, harness.Random(1, 2000))
		w.Symlink("src/link", "same")
		w.Special("src/fifo", syscall.S_IFIFO, 0, 0)
	}, func(t *testing.T, w *tree, cmd func(string) harness.Cmd) {
		const args = "--json -rlptuO --max-size=1000 --delete S:src/ D:dst/"
		skips := []string{"skip big" + hardName + " max-size", "skip fifo non-regular", "skip newer newer"}
		for _, dry := range []string{" -n", " -v --stats"} {
			all := readEvents(t, w.Run(cmd(args+dry)), 0)
			all.want(t, append([]string{
				"change " + hardName + " create,file", "change grown update,file,size", "change mode update,file,mode",
				"change link create,symlinksame", "change sub create,directory", "change sub/new create,file",
				"delete gone true", "delete gone/old false", "delete old" + hardName + " false",
			}, skips...)...)
			s := all.summary()
			if got := fmt.Sprint(s.DryRun, s.Stats["files"], s.Stats["created"], s.Stats["deleted"], s.Stats["transferred"], s.Stats["skipped"]); got != fmt.Sprint(dry == " -n", 11, 4, 3, 3, 3) {
				t.Errorf("summary %+v", s)
			}
			if copied := w.Read("dst/grown") == "longer"; copied == s.DryRun {
				t.Errorf("with%s, copied is %v", dry, copied)
			}
		}
		readEvents(t, w.Run(cmd(args)), 0).want(t, skips...)
		readEvents(t, w.Run(cmd("--json -t --ignore-existing S:src/same D:dst/")), 0).want(t, "skip same exists")
		readEvents(t, w.Run(cmd("--json -t --existing S:src/sub/new D:dst/")), 0).want(t, "skip new absent")
		readEvents(t, w.Run(cmd("--json -tii S:src/same D:dst/")), 0).want(t, "skip same up-to-date")
		readEvents(t, w.Run(cmd("--json S:src/sub D:dst/")), 0).want(t, "skip sub directory")
	})
}

func TestJSONTellsOfAnUnsafeSymlink(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	harness.Each(t, harness.Mixed[:3], func(t *testing.T, p harness.Pairing) {
		w := prepared(harness.NewTree(t), files("dst/f").with(symlink("src/l", "../../x")))
		readEvents(t, w.Run(p.Cmd(t, "--json", "-rl", "--safe-links", "S:src/", "D:dst/")), 0).want(t, "skip l unsafe-symlink")
	})
}

func TestJSONBetweenTwoRemoteEnds(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	w := prepared(harness.NewTree(t), files("src/f dst/gone").with(symlink("src/l", "f")))
	args := harness.Split("--json --progress-bar -r --delete --ignore-errors localhost:src/ localhost:nope localhost:dst/")
	r := w.Run(harness.Cmd{Args: append([]string{harness.Tested().Path}, args...), Far: harness.Stock(t)})
	all := readEvents(t, r, 23)
	all.want(t, "change f create,file", "delete gone false", "skip l non-regular")
	if all.of("error")[0].Path != w.Path("nope") || !strings.Contains(r.Stderr, "100%  2/2 files") {
		t.Error(r)
	}
}

func TestJSONErrorsHavePathAndCause(t *testing.T) {
	eachWatchedRoute(t, files("src/f src/g dst/g/in-the-way"), func(t *testing.T, w *tree, cmd func(string) harness.Cmd) {
		r := w.Run(cmd("--json -r S:src/f S:src/g S:src/no\xff\"pe D:dst/"))
		failures := readEvents(t, r, 23).of("error")
		for path, cause := range map[string]string{"no\xff\"pe": "No such file or directory 2", "g": "another kind of file is in the way 0"} {
			if !slices.ContainsFunc(failures, func(e jsonEvent) bool {
				return strings.HasSuffix("/"+e.Path, "/"+path) && fmt.Sprint(e.Cause, " ", e.Errno) == cause
			}) {
				t.Errorf("no error %q for %q:\n%v", cause, path, r)
			}
		}
		if len(failures) != 2 || !strings.Contains(r.Stderr, "link_stat") {
			t.Errorf("want two errors, and them on standard error too:\n%v", r)
		}
	})
}

func TestJSONNamesTheFileThatCannotBeWritten(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	harness.NeedRoot(t) // to own a folder that the user cannot write in
	harness.Each(t, harness.Mixed[:3], func(t *testing.T, p harness.Pairing) {
		w := harness.NewUserTree(t)
		w.Files("src", "sub/f")
		w.Dir("dst/sub").Owner(0, 0)
		r := w.Run(p.Cmd(t, "--json", "-r", "S:src/", "D:dst/"))
		if e := readEvents(t, r, 23).of("error")[0]; e.Path != w.Path("dst/sub/f") || e.Cause != "Permission denied" || e.Errno != 13 {
			t.Errorf("%+v\n%v", e, r)
		}
	})
}

func TestJSONListsAndFormats(t *testing.T) {
	eachWatchedRoute(t, files("src/sub/f").with(symlink("src/l", "sub")), func(t *testing.T, w *tree, cmd func(string) harness.Cmd) {
		all := readEvents(t, w.Run(cmd("--json -rl --list-only S:src/")), 0)
		all.want(t, "entry . directory,0755", "entry l symlink,0777sub", "entry sub directory,0755", "entry sub/f file,0644")
		size := int64(len(w.Read("src/sub/f")))
		if f := all.of("entry")[3]; f.Size != size || f.MTime != harness.Epoch.Unix() {
			t.Errorf("%+v", f)
		}
		changes := readEvents(t, w.Run(cmd("--json --out-format=%n:%l S:src/sub/f D:dst/")), 0).of("change")
		if len(changes) != 1 || changes[0].Formatted != fmt.Sprint("f:", size) || !changes[0].Transferred || changes[0].Itemize[1:] != "f+++++++++" {
			t.Errorf("%+v", changes)
		}
		if quiet := readEvents(t, w.Run(cmd("--json -aq S:src/ D:dst/")), 0); len(quiet) != 1 {
			t.Errorf("-q gave %+v", quiet)
		}
	})
}

func TestJSONDeletionsInAnOldProtocol(t *testing.T) {
	eachWatchedRoute(t, files("dst/d/f").with(func(w *tree) { w.Dir("src") }), func(t *testing.T, w *tree, cmd func(string) harness.Cmd) {
		readEvents(t, w.Run(cmd("--json -r --delete --protocol=28 S:src/ D:dst/")), 0).want(t, "delete d true", "delete d/f false")
	})
}

func TestJSONProgressCountsFilesThatAreUpToDate(t *testing.T) {
	const same, slow = 5 << 20, 1 << 20
	eachWatchedRoute(t, func(w *tree) {
		for _, name := range []string{"src/a", "dst/a", "src/b/c", "dst/b/c"} {
			w.File(name, harness.Random(1, same))
		}
		w.File("src/b/slow", harness.Random(2, slow))
	}, func(t *testing.T, w *tree, cmd func(string) harness.Cmd) {
		for _, list := range []string{"--i-r", "--no-i-r"} {
			w.Remove("dst/b/slow")
			r := w.Run(cmd("--json -a --progress --bwlimit=600 S:src/ D:dst/ " + list))
			var last jsonEvent
			midway := false
			for _, e := range readEvents(t, r, 0).of("progress") {
				if e.BytesDone < last.BytesDone || e.FilesDone < last.FilesDone || e.Percent < last.Percent {
					t.Errorf("%+v follows %+v", e, last)
				}
				last, midway = e, midway || e.Path == "b/slow" && e.FilesDone == 2 && e.BytesDone >= 2*same
			}
			if !midway || last.Scanning || last.Percent != 100 || last.FilesDone != 3 || last.BytesDone != 2*same+slow {
				t.Errorf("want progress in b/slow, and then to the end:\n%v", r)
			}
		}
	})
}

func TestJSONEndsEveryFailure(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	for args, want := range map[string]struct {
		exit  int
		cause string
	}{
		"--json --bogus":                       {1, "unknown option"},
		"--bogus --json":                       {1, "unknown option"},
		"--json":                               {1, "Usage"},
		"--json --delete a b":                  {1, "--delete does not work"},
		"--json --sandbox-check":               {1, "cannot be used"},
		"--json --exclude-from=none a b":       {11, "No such file"},
		"--json -e ./none h:a b":               {14, "No such file"},
		"--json -e ./refuse h:a b":             {255, "Connection refused"},
		"--json -a -e ./hangup src/ h:dst":     {12, "connection unexpectedly closed"},
		"--json -a src/ localhost:no/such/dir": {11, "No such file"},
		"--json rsync://127.0.0.1:$P/none/":    {5, "Unknown module"},
	} {
		t.Run(args, func(t *testing.T) {
			t.Parallel()
			w := prepared(harness.NewTree(t), fresh.with(stockDaemonConfig))
			w.File("refuse", "#!/bin/sh\nprintf 'ssh: connect to host h port 22: Connection refused' >&2; exit 255").Mode(0o755)
			w.File("hangup", "#!/bin/sh\nhead -c4 >/dev/null").Mode(0o755)
			words := harness.Split(strings.ReplaceAll(args, "$P", stockDaemonAt(t, w, "127.0.0.1")))
			r := w.Run(harness.Cmd{Args: append([]string{harness.Tested().Path}, words...), Far: harness.Stock(t)})
			if !slices.ContainsFunc(readEvents(t, r, want.exit).of("error"), func(e jsonEvent) bool { return strings.Contains(e.Cause, want.cause) }) {
				t.Errorf("no error says %q:\n%v", want.cause, r)
			}
		})
	}
}

func TestJSONEndsAtASignal(t *testing.T) {
	eachWatchedRoute(t, files("src/a").with(file("src/b", harness.Random(1, 8<<20))), func(t *testing.T, w *tree, cmd func(string) harness.Cmd) {
		c := cmd("--json -a --bwlimit=500 S:src/ D:dst/")
		out, err := os.Create(w.Path("out"))
		if err != nil {
			t.Fatal(err)
		}
		defer out.Close()
		c.Stdout = out
		p := w.Start(c)
		harness.Await(t, "the first file's event", func() bool { return strings.Contains(w.Read("out"), `"path":"a"`) })
		if err := syscall.Kill(p.Pid, syscall.SIGTERM); err != nil {
			t.Fatal(err)
		}
		r := p.Wait()
		r.Stdout = w.Read("out")
		if s := readEvents(t, r, 20).summary(); s.Stats["transferred"] == 0 {
			t.Errorf("the counts are lost: %+v", s)
		}
	})
}

func TestJSONToAFullDiskFails(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	full, err := os.OpenFile("/dev/full", os.O_WRONLY, 0)
	if err != nil {
		t.Skipf("no full device: %v", err)
	}
	defer full.Close()
	r := prepared(harness.NewTree(t), synced).Run(harness.Cmd{Args: []string{harness.Tested().Path, "--json", "-aq", "src/", "dst/"}, Stdout: full})
	if r.Exit != 13 || !strings.Contains(r.Stderr, "No space left") {
		t.Error(r)
	}
}
