package report

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"gorsync/internal/checksum"
	"gorsync/internal/entry"
	"gorsync/internal/options"
	"gorsync/internal/testtool"
)

// A capture is standard output and a log file.
type capture struct{ screen, log string }

func (c *capture) Line(k Kind, text string) {
	if k != Progress {
		text += "\n"
	}
	if k != Log {
		c.screen += text
	}
	if k != Progress && k != Client {
		c.log += text
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func parse(t *testing.T, args ...string) *options.Options {
	o, err := options.Parse("rsync", args, func(string) string { return "" })
	check(t, err)
	return o
}

func rsync(t *testing.T, dir string, args ...string) string {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, testtool.Need(t, "rsync"), args...)
	cmd.Dir, cmd.Env = dir, []string{"TZ=UTC"}
	out, err := cmd.Output()
	check(t, err)
	return string(out)
}

// fixture makes trees s and o, and returns the items of a copy from s/ to o/.
func fixture(t *testing.T) (string, []Item) {
	top := t.TempDir()
	at := func(name string) string { return filepath.Join(top, name) }
	for _, name := range []string{"s/sub", "o/gone"} {
		check(t, os.MkdirAll(at(name), 0o755))
	}
	for name, size := range map[string]int{"s/big": 1234567, "s/empty": 0, "s/mode": 1, "o/mode": 1, "s/same": 1, "o/same": 1} {
		check(t, os.WriteFile(at(name), make([]byte, size), 0o644))
		check(t, os.Chtimes(at(name), time.Unix(1e9, 0), time.Unix(1e9, 0)))
	}
	check(t, syscall.Chmod(at("s/mode"), 0o5650))
	check(t, os.Symlink("big", at("s/link")))
	check(t, os.Chtimes(at("s"), time.Unix(1e9, 0), time.Unix(1e9, 0)))
	const sent, made = entry.IsNew | entry.IsTransfer, entry.IsNew | entry.IsLocal
	items := []Item{
		{Path: ".", Flags: entry.ChangeTime}, {Path: "big", Flags: sent}, {Path: "empty", Flags: sent}, {Path: "link", Flags: made},
		{Path: "mode", Flags: entry.ChangePerms}, {Path: "same"}, {Path: "sub", Flags: made},
	}
	for i := range items {
		var st syscall.Stat_t
		check(t, syscall.Lstat(at("s/"+items[i].Path), &st))
		items[i].Prefix = "s"
		items[i].Entry = &entry.Entry{Size: st.Size, MTime: st.Mtim.Sec, Mode: st.Mode, UID: st.Uid, GID: st.Gid, More: &entry.More{Target: "big"}}
	}
	return top, items
}

func replay(o *options.Options, items []Item) *capture {
	out := new(capture)
	r := New(o, Context{Local: true, Sending: true, Itemized: true, Sums: checksum.Suite{Transfer: checksum.XXH128}}, out)
	for _, it := range items {
		r.Listed(it.Entry)
	}
	if o.Delete {
		r.Deleted("gone", syscall.S_IFDIR|0o755)
	}
	for i, it := range items {
		switch {
		case o.ListOnly:
			r.List(it.Path, it.Entry)
		case it.Flags&entry.IsTransfer == 0 || o.DryRun:
			r.Item(it)
		default:
			r.Begin(it, Position{int64(i), int64(len(items)), true})
			r.End(it, Transfer{Size: it.Entry.Size, SumBytes: 16})
			r.Stats().Literal += it.Entry.Size
		}
	}
	r.Stats().ListBuildMillis = 1
	Summary(o, *r.Stats(), SummaryContext{Protocol: 32}, out)
	return out
}

func TestLinesMatchRsync(t *testing.T) {
	timing := regexp.MustCompile(`(?m)(sent|received|speedup is|list size|time):? [0-9.,KM]+|[0-9.,KM]+ bytes/sec| +[0-9.]+.B/s +[0-9:]+`)
	later := regexp.MustCompile(`(\r[^\r\n]*  )(\r[^\r\n]*  )+\r`) // progress lines that only a slow run prints
	logPrefix := regexp.MustCompile(`(?m)^\S+ \S+ \[\d+\] (building file list\n)?`)
	for _, line := range []string{
		"", "-v", "-i", "-ii", "-in", "-P", "-Ph", "--stats", "--stats|-hh|-n", "--stats|--no-h", "-q|--stats", "--info=del",
		"--out-format=%n", "-P|--out-format=%n %c", "-v|--log-file-format=%o %f", "-i|--log-file-format=%n",
		"--out-format=%o %f %B %M %U %G %m%P%u%h%a %c %L", "--no-o|--no-g|--out-format=%i %5U %G",
		"--out-format=%'l,%''l,%'''l,%12'l,%'-12l,%012l,%07U,%%n,%5z,%-8n,%8L,%-8L,%15i,%5%,%-,%",
		"--list-only", "--list-only|--no-h", "--list-only|-hh",
	} {
		t.Run(line, func(t *testing.T) {
			t.Parallel()
			top, items := fixture(t)
			if !strings.HasPrefix(line, "--list-only") {
				line = strings.TrimSuffix("--delete|"+line, "|")
			}
			args := strings.Split("-a|--info=flist0|--log-file=log|"+line+"|s/|o/", "|")
			screen := rsync(t, top, args...)
			log, err := os.ReadFile(top + "/log")
			check(t, err)
			got := replay(parse(t, args...), items)
			for _, pair := range [][2]string{{got.screen, screen}, {got.log, logPrefix.ReplaceAllString(string(log), "")}} {
				for i := range pair {
					pair[i] = timing.ReplaceAllString(later.ReplaceAllString(pair[i], "$1\r"), "$1")
				}
				if pair[0] != pair[1] {
					t.Errorf("got  %q\nwant %q", pair[0], pair[1])
				}
			}
		})
	}
}

func TestWholeTransferProgress(t *testing.T) {
	out, now := new(capture), time.Unix(0, 0)
	r := New(parse(t, "--info=progress2,name", "a", "b"), Context{Itemized: true}, out)
	r.now = func() time.Time { return now }
	it := Item{Path: "f", Entry: &entry.Entry{Mode: syscall.S_IFREG, Size: 4 << 20}}
	r.Listed(it.Entry)
	r.Begin(it, Position{Index: 1, Total: 12})
	for i := range int64(4) {
		r.Advance(i << 20)
		now = now.Add(time.Second / 2)
	}
	r.End(it, Transfer{Size: 4 << 20})
	r.Deleted("g", syscall.S_IFREG)
	r.Finish(Position{Total: 12})
	want := "f\n" +
		"\r              0   0%    0.00kB/s    0:00:00  " +
		"\r      2,097,152  50%    2.00MB/s    0:00:01  " +
		"\r      4,194,304 100%    2.00MB/s    0:00:02 (xfr#1, ir-chk=10/12)\ndeleting g\n" +
		"\r      4,194,304 100%    2.00MB/s    0:00:02 (xfr#1, to-chk=0/12)\n"
	if out.screen != want {
		t.Errorf("got  %q\nwant %q", out.screen, want)
	}
}

func TestServerSpeaksOnlyToOldClients(t *testing.T) {
	for itemized, want := range map[bool]string{true: "", false: "deleting x\nd/\n"} {
		out := new(capture)
		r := New(parse(t, "--server", "-vr", ".", "o"), Context{Server: true, Itemized: itemized}, out)
		r.Deleted("x", syscall.S_IFREG)
		r.Item(Item{Path: "d", Entry: &entry.Entry{Mode: syscall.S_IFDIR}, Flags: entry.IsNew | entry.IsLocal})
		r.Begin(Item{Path: "f", Entry: &entry.Entry{Mode: syscall.S_IFREG}}, Position{})
		if out.screen != want {
			t.Errorf("itemized %v: %q", itemized, out.screen)
		}
	}
}

func TestEscape(t *testing.T) {
	const text = "\n\t\x1b\\#123\\#12é\xff\x9b"
	const same = "\\#012\t\\#033\\#134#123\\#12"
	for want, got := range map[string][]byte{
		`\#303\#251\#377\#233`: Escape(nil, text, false, false),
		`é\#377\#233`:          Escape(nil, text, false, true),
		"é\xff\x9b":            Escape(nil, text, true, false),
		"é\xff\\#233":          EscapeLog(nil, text),
	} {
		if string(got) != same+want {
			t.Errorf("got %q, want %q", got, same+want)
		}
	}
}
