package tests

import (
	"flag"
	"hash/crc32"
	"regexp"
	"slices"
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

var relayAll = flag.Bool("relay-all", false, "run every push of the differential suite remote to remote, not just a sample")

// relaySample is how many cases there are to each that runs without -relay-all.
const relaySample = 16

// unlikeAPush names the cases whose options are refused, that show each connection, that use zlib, or that count as a pull does.
var unlikeAPush = regexp.MustCompile(`iconv|batch|^relative-overlap-totals$|^(munge-links|drop-D)-client$|^copy-as-unknown$|^fake-super-(both|sends-real-xattrs)$|` +
	`^debug-(filter|nstr)$|^verbose-(twice|without-debug)|^log-file-remote$|^server-reads-own-lists$|^(checksum|compress)-list-env$|^compress-(level-zero|old|choice-zlib)$`)

func (c *diffCase) logsShell() bool {
	return slices.ContainsFunc(c.env, func(setting string) bool { return strings.HasPrefix(setting, "TEST_SHELL_LOG=") })
}

// relayed returns c with its sources remote too, or nil if it is no push, only lists, or has an option for one end alone.
func (c *diffCase) relayed() *diffCase {
	if c.directions != nil && !slices.Contains(c.directions, harness.Push) || c.clean != nil {
		return nil
	}
	both := *c
	both.steps = slices.Clone(c.steps)
	for i := range both.steps {
		s := &both.steps[i]
		if s.stock {
			continue
		}
		s.args = slices.Clone(s.args)
		ends := ""
		for j, arg := range s.args {
			if strings.HasPrefix(arg, "S%") || strings.HasPrefix(arg, "D%") || arg == "--list-only" {
				return nil
			}
			if path, ok := strings.CutPrefix(arg, "S:"); ok {
				s.args[j], ends = harness.Host+":"+path, "S"
			} else if strings.HasPrefix(arg, "D:") {
				ends += "D"
			}
		}
		if ends != "SD" {
			return nil
		}
	}
	return &both
}

// TestRelayIsLikeAPush wants a copy between two stock servers to leave and print what rsync's push does.
func TestRelayIsLikeAPush(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	push := harness.Pairing{Direction: harness.Push, TestedClient: true}
	for _, c := range allCases() {
		both := c.relayed()
		if both == nil || unlikeAPush.MatchString(c.name) || c.logsShell() || !*relayAll && crc32.ChecksumIEEE([]byte(c.name))%relaySample != 0 {
			continue
		}
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			newTree := c.who.trees(t)
			want := c.play(t, newTree, push.Reference())
			for i, got := range both.play(t, newTree, push) {
				if report := c.steps[i].differences(want[i], got); report != "" {
					t.Fatalf("run %d differs from rsync's push (-)\n$ %s\n%s", i+1, got.result.Command, report)
				}
			}
		})
	}
}
