package output

import (
	"bufio"
	"encoding/json"
	"strings"
	"testing"
	"time"
	"unicode"

	"pgregory.net/rapid"

	"gorsync/internal/options"
	"gorsync/internal/report"
)

// Whatever a child sends, standard output gets whole events, and one summary that the child had no hand in.
func TestAnyLineBecomesAnEvent(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		o := options.New("gorsync")
		o.JSON, o.Update, o.Info.Progress = true, true, 1
		var stdout, stderr strings.Builder
		out := New(o).Watch()
		out.stdout, out.stderr = bufio.NewWriter(&stdout), &stderr
		out.Started(false)
		parts := rapid.SampledFrom([]string{
			"rsync: [x] ", "mkstemp ", "rename ", `"`, ": ", " (", "2)", " is newer", "deleting ", "\n", "\xff", "\u009b", `\`, "\x00", "\x04", ".",
			"\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00", `{"type":"summary"}`,
		})
		for range 20 {
			out.Line(report.Kind(rapid.IntRange(0, 9).Draw(t, "kind")), strings.Join(rapid.SliceOfN(parts, 0, 6).Draw(t, "text"), ""))
		}
		out.Close(0)
		summaries := 0
		for line := range strings.Lines(stdout.String()) {
			var e struct{ Type string }
			if err := json.Unmarshal([]byte(line), &e); err != nil || strings.ContainsFunc(line[:len(line)-1], unicode.IsControl) {
				t.Fatalf("%q: %v", line, err)
			}
			if e.Type == "summary" {
				summaries++
			}
		}
		if summaries != 1 {
			t.Fatalf("%d summaries in %s", summaries, &stdout)
		}
	})
}

func TestTheBarFitsAndNeverFalls(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		now := time.Unix(0, 0)
		b, n := &bar{pace: newPace(now)}, rapid.Int64Min(0)
		amount := func() report.Amount { return report.Amount{Files: n.Draw(t, "files"), Bytes: n.Draw(t, "bytes")} }
		for range 5 {
			before, room := b.pace, rapid.IntRange(0, 300).Draw(t, "room")
			now = now.Add(time.Second)
			b.pace.take(report.Work{Done: amount(), Total: amount(), Moved: n.Draw(t, "moved"), Scanned: rapid.Bool().Draw(t, "scanned")}, rapid.String().Draw(t, "name"))
			b.pace.tick(now)
			line, columns := b.layout(room, b.timeLeft())
			if len(line) != columns || columns > room || strings.ContainsFunc(line, unicode.IsControl) {
				t.Fatalf("%q, of %d columns, in %d", line, columns, room)
			}
			if p := b.pace; p.percent < before.percent || p.Done.Bytes < before.Done.Bytes || before.Scanned && !p.Scanned {
				t.Fatalf("%+v follows %+v", p, before)
			}
		}
	})
}
