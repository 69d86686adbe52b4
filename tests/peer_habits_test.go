package tests

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

func message(tag byte, payload []byte) func(*peer) { return func(p *peer) { p.frame(tag, payload) } }
func sending(parts ...[]byte) func(*peer)          { return func(p *peer) { p.send(parts...) } }
func omitting(*peer)                               {}

// keep plays each habit on its stages: the first and the last, or with -long all. With -long
// stock rsync goes through them too, to show that it does tolerate what the table says.
func keep(t *testing.T, sends bool, habits []habit, check func(*testing.T, *habit, meeting)) {
	t.Parallel()
	for _, h := range habits {
		stages := h.stages(sends)
		if !*long && !h.everywhere {
			stages = slices.Compact([]stage{stages[0], stages[len(stages)-1]})
		}
		for _, s := range stages {
			t.Run(h.name+"/"+s.String(), func(t *testing.T) {
				t.Parallel()
				for _, stock := range []bool{false, true} {
					if stock && (!*long || h.unlikeRsync) {
						break
					}
					m := h.meet(t, s, stock)
					if m.Exit != h.exit || !strings.Contains(m.Stderr+m.peer.heard.String(), h.says) {
						t.Fatalf("want exit code %d and %q:\n%v", h.exit, h.says, m.Result)
					}
					check(t, &h, m)
				}
			})
		}
	}
}

// eitherRole holds the habits that a sender and a receiver may both have.
func eitherRole() []habit {
	deletions := func(p *peer) { p.send(p.number(-3), []byte{1, 0, 0, 0, 0}) }
	habits := []habit{
		{name: "none", everywhere: true},
		{name: "stray confirmation", messages: true, before: acts{atMarker: message(100, le32(999))}},
		{name: "stray deletion", messages: true, before: acts{atMarker: message(101, []byte("x"))}},
		{name: "stray refusal", messages: true, before: acts{atMarker: message(102, le32(0))}},
		{name: "error flags", messages: true, before: acts{atMarker: message(22, le32(1))}, shell: true, exit: 23},
		{name: "transfer error", messages: true, before: acts{atMarker: message(1, []byte("x\n"))}, shell: true, exit: 23},
		{name: "exit code 0", from: 31, before: acts{atMarker: message(86, le32(0))}},
		{name: "exit code 14", from: 31, server: true, before: acts{atMarker: message(86, le32(14))}, exit: 14, says: "the peer announced", unlikeRsync: true},
		{name: "counts of deletions", from: 30, before: acts{atMarker: deletions}},
		{name: "counts of deletions at the end", from: 30, before: acts{atGoodbye: deletions}},
		{name: "output after the end", server: true, shell: true, unlikeRsync: true, before: acts{atEnd: func(p *peer) {
			p.framed = false
			p.say(strings.Repeat("logout\n", 1<<20))
		}}},
	}
	for _, line := range []string{"@RSYNCD:27", "@RSYNCD: \t+27", "@RSYNCD: 27. 0"} {
		habits = append(habits, habit{name: fmt.Sprintf("greeting %q", line), daemon: true, to: 27, instead: acts{atGreeting: sending([]byte(line + "\n"))}})
	}
	return habits
}

func TestPeerThatReceives(t *testing.T) {
	const removing = "--remove-source-files"
	confirm := func(index int32) acts { return acts{atSecondMarker: message(100, le32(index))} }
	keep(t, false, append(eitherRole(), []habit{
		{name: "confirms unasked", messages: true, everywhere: true, before: confirm(1)},
		{name: "confirms unasked at the end", messages: true, before: acts{atGoodbye: message(100, le32(1))}},
		{name: "confirms as asked", from: 30, options: removing, before: confirm(1), files: ". hidden link"},
		{name: "confirms in a dry run", from: 30, options: removing + " -n", before: confirm(1)},
		{name: "confirms a directory", from: 30, options: removing, before: confirm(0), unlikeRsync: true},
		{name: "confirms a skipped symlink", from: 30, options: removing + " --no-l", before: confirm(3), shell: true, exit: 23, says: "options leave out", unlikeRsync: true},
		{name: "confirms before the data", from: 30, options: removing, shell: true, exit: 2, says: "has not been sent", unlikeRsync: true, instead: acts{atHead: func(p *peer) {
			p.frame(100, le32(1))
			p.send(le32(0, 0, 0, 0))
		}}},
		{name: "rule with a NUL", client: true, before: acts{atRules: sending(le32(9), []byte("- hidden\x00"))}, unlisted: "hidden"},
	}...), func(t *testing.T, h *habit, m meeting) {
		if got, want := m.names("src"), cmp.Or(h.files, ". f hidden link"); got != want {
			t.Errorf("the source holds %q, want %q\n%v", got, want, m.Result)
		}
		if !h.cutShort() && !h.dry() && m.peer.got != "public content" {
			t.Errorf("the peer got %q\n%v", m.peer.got, m.Result)
		}
		if h.unlisted != "" && strings.Contains(m.peer.heard.String(), h.unlisted) {
			t.Errorf("%s was listed", h.unlisted)
		}
	})
}

func TestPeerThatSends(t *testing.T) {
	adding := func(e func(*peer) listed) acts {
		return acts{atList: func(p *peer) { p.list(append(named("d:. f"), e(p))) }}
	}
	file := func(e listed) acts { return adding(func(*peer) listed { return e }) }
	// segments sends an incremental list, in which each directory's number stands before its names.
	segments := func(first string, more ...any) acts {
		return acts{atList: func(p *peer) {
			p.list(named(first))
			for pair := range slices.Chunk(more, 2) {
				p.send(wireIndex(-101-int32(pair[0].(int))), p.entries(named(pair[1].(string))), []byte{0})
			}
			p.send(wireIndex(-2))
		}}
	}
	oldBlock := func(p *peer) { p.send(le32(-1, 0), p.sum(harness.Text(1, 3000)[:700])) }
	keep(t, true, append(eitherRole(), []habit{
		{name: "name with a NUL", instead: file(plainFile("g\x00")), files: "f g"},
		{name: "target with a NUL", files: "f", has: `"l" symlink="f"`, instead: adding(func(p *peer) listed {
			return listed{name: "l", mode: 0o120777, rest: append(p.count(2), "f\x00"...)}
		})},
		{name: "flags above the mode", instead: file(listed{name: "g", mode: 0o1100640}), files: "f g", has: "mode=0640"},
		{name: "early nanoseconds", from: 29, instead: file(listed{name: "g", mode: 0o100644, flags: 0x2000, nanos: []byte{5}}), files: "f g"},
		{name: "no list for a directory", incremental: true, instead: segments("d:. d:d f"), files: "f"},
		{name: "no list for a lone directory", incremental: true, instead: segments("d:d"), files: "none", has: `"d" dir`},
		{name: "no list where that would delete", incremental: true, options: "--delete", instead: segments("d:. d:kept f"), files: "f",
			shell: true, exit: 23, says: "did not list the directory kept", has: `"kept/file"`, unlikeRsync: true},
		{name: "an empty list for the top", incremental: true, segments: 1, instead: segments("d:. f", 0, ""), files: "f"},
		{name: "two ends of the list", incremental: true, instead: segments("d:. f"), before: acts{atMarker: sending(wireIndex(-2))}, files: "f"},
		{name: "echoes no head", instead: acts{atHead: sending(le32(0, 0, 0, 0))}},
		{name: "echoes its own head", instead: acts{atHead: sending(le32(3, 512, 16, 0))}},
		{name: "echoes longer sums", names: "d:. old", files: "none", has: `"old" file size=700`, instead: acts{
			atHead: func(p *peer) { p.send(p.request.head[:8], le32(16), p.request.head[12:]) }, atData: oldBlock,
		}},
		{name: "copies blocks of its own head", names: "d:. old", has: `"old" file size=3000`, exit: 2, says: "another basis", from: 30, unlikeRsync: true,
			instead: acts{atHead: sending(le32(3, 1000, 2, 0)), atData: oldBlock}},
		{name: "ends both phases at once", instead: acts{atMarker: func(p *peer) { p.marker(); p.marker() }, atSecondMarker: omitting}},
	}...), func(t *testing.T, h *habit, m meeting) {
		if got, want := cmp.Or(m.received(), "none"), cmp.Or(h.files, "d/g f old"); got != want && !h.cutShort() {
			t.Errorf("the destination has gained %q, want %q\n%v", got, want, m.Result)
		}
		if all := strings.Join(m.w.Snapshot("dst", harness.Detail{}), "\n"); !strings.Contains(all, h.has) {
			t.Errorf("no %s in:\n%s", h.has, all)
		}
	})
}
