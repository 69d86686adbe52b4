package tests

import (
	"bytes"
	"compress/flate"
	"math"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

func listing(entries ...[]byte) func(*rogue) {
	return func(p *rogue) {
		p.send(wireList(entries...))
		p.answer(nil)
	}
}

// replying lists the file "old", of which the destination has 5 blocks, and words the answer.
func replying(reply func(index int32, head []byte) []byte) func(*rogue) {
	return func(p *rogue) {
		p.send(wireList(wireDir("."), wireFile("old")))
		p.answer(reply)
	}
}

func withTokens(tokens ...[]byte) func(*rogue) {
	return replying(func(index int32, head []byte) []byte {
		return slices.Concat(wireItem(index), head, slices.Concat(tokens...))
	})
}

func withHead(head ...int32) func(*rogue) {
	return replying(func(index int32, _ []byte) []byte {
		return slices.Concat(wireItem(index), le32(head...), le32(-1), wireData())
	})
}

func saying(parts ...[]byte) func(*rogue) { return func(p *rogue) { p.send(parts...) } }

// zlibBomb is 4 GiB of zeros, in chunks of the compressed token stream.
func zlibBomb() []byte {
	var b bytes.Buffer
	z, _ := flate.NewWriter(&b, flate.BestCompression) // the level is valid, and a buffer takes all
	_, _ = z.Write(make([]byte, 1<<20))
	_ = z.Flush()
	return bytes.Repeat(append([]byte{0x40 + byte(b.Len()>>8), byte(b.Len())}, b.Bytes()...), 4096)
}

func TestHostileSender(t *testing.T) {
	t.Parallel()
	dot, inc := wireDir("."), rogueRun{incremental: true}
	pull := func(request, options string) rogueRun {
		return rogueRun{rogueServes: true, request: request, options: options}
	}
	linked := slices.Concat([]byte{0x84, 0x02, 1, 'h'}, wireVarint(1000))
	for _, c := range []rogueCase{
		{name: "honest", script: listing(dot, wireFile("f")), stored: "f"},
		{name: "absolute name", script: func(p *rogue) { listing(dot, wireFile(p.root+"/outside/new"))(p) }, cause: "unsafe pathname"},
		{name: "dot-dot", script: listing(dot, wireFile("../outside/new")), cause: "unsafe pathname"},
		{name: "dot-dot directory", script: listing(dot, wireDir("..")), cause: "unsafe pathname"},
		{name: "inner dot-dot", script: listing(dot, wireDir("d"), wireFile("d/../../outside/new")), cause: "unsafe pathname"},
		{name: "dot-dot with -R", rogueRun: rogueRun{options: "-R"}, script: listing(wireFile("/../outside/new")), cause: "unsafe pathname"},
		{name: "NUL in a name", script: listing(dot, wireFile("..\x00x")), cause: "unsafe pathname"},
		{name: "empty name", script: listing(dot, wireFile("")), cause: "unsafe pathname"},
		{name: "dot as a symlink", script: listing(wireLink(".", "../outside"), wireFile("new")), cause: "non-directory"},
		{name: "unrequested name", rogueRun: pull("f", ""), script: listing(wireFile("f"), wireFile(".profile")), cause: "unrequested"},
		{name: "unrequested dot", rogueRun: pull("f", "--delete"), script: listing(dot, wireFile("f")), cause: "unrequested"},
		{name: "unrequested sibling", rogueRun: pull("d/f", "-R"), script: listing(wireDir("d"), wireFile("d/f"), wireFile("d/g")), cause: "unrequested"},
		{name: "excluded name", rogueRun: pull("", "--exclude=*.o"), script: listing(dot, wireFile("x.o")), cause: "excluded"},
		{name: "excluded name below", rogueRun: pull("", "--exclude=*.o"), script: listing(dot, wireDir("d"), wireFile("d/x.o")), cause: "excluded"},
		{name: "duplicate files", script: listing(dot, wireFile("f"), wireFile("f")), stored: "f"},
		{name: "symlink and directory of one name", script: listing(dot, wireLink("d", "../outside"), wireDir("d"), wireFile("d/new")), stored: "d/new"},
		{name: "directory over a symlink", script: listing(dot, wireDir("planted"), wireFile("planted/secret")), stored: "planted/secret"},
		{name: "file beneath a symlink", script: listing(dot, wireLink("d", "../outside"), wireFile("d/new")), cause: "invalid path"},
		{name: "file beneath an old symlink", script: listing(dot, wireFile("planted/new")), cause: "invalid path"},
		{name: "segment beneath a symlink", rogueRun: inc, cause: "invalid path",
			script: saying(wireList(dot, wireLink("d", "../outside"), wireDir("e")), wireIndex(-102), wireList(wireFile("d/new")))},
		{name: "directory index out of range", rogueRun: inc, script: saying(wireList(dot), wireIndex(-5000), wireList()), cause: "dir index"},
		{name: "two segments for a directory", rogueRun: inc, cause: "duplicate",
			script: saying(wireList(dot, wireDir("d"), wireDir("e")), wireIndex(-102), wireList(), wireIndex(-102), wireList())},
		{name: "hard-link index out of range", rogueRun: rogueRun{options: "-H"}, script: listing(dot, linked), cause: "out of range"},
		{name: "unknown kind of file", script: listing(dot, wireEntry("f", 0o170644, 0)), cause: "invalid file mode"},
		{name: "mode 0 deletes", script: listing(dot, wireEntry("old", 0, 0)), cause: "invalid file mode"},
		{name: "negative size", script: listing(dot, wireEntry("f", unix.S_IFREG|0o644, -1)), cause: "negative"},
		{name: "huge size", script: listing(dot, wireEntry("f", unix.S_IFREG|0o644, math.MaxInt64)), stored: "f"},
		{name: "huge name", script: saying([]byte{0xC0}, wireVarint(math.MaxInt32)), cause: "over the limit"},
		{name: "huge symlink", script: saying(wireEntry("l", unix.S_IFLNK|0o777, 0), wireVarint(math.MaxInt32)), cause: "over the limit"},
		{name: "huge count of attributes", rogueRun: rogueRun{options: "-X"}, script: saying(dot, []byte{0}, wireVarint(math.MaxInt32)), cause: "over the limit"},
		{name: "huge ACL", rogueRun: rogueRun{options: "-A"}, script: saying(dot, []byte{0, 0x10}, wireVarint(math.MaxInt32)), cause: "over the limit"},
		{name: "huge message", script: func(p *rogue) { p.frame(2, make([]byte, 1<<20)) }, cause: "multiplexing overflow"},
		{name: "unknown message", script: func(p *rogue) { p.frame(77, nil) }, cause: "unexpected tag"},
		{name: "index out of range", script: replying(func(int32, []byte) []byte { return wireItem(1 << 30) }), cause: "index"},
		{name: "data for a directory", script: replying(func(_ int32, head []byte) []byte { return slices.Concat(wireItem(0), head, wireData()) }), cause: "not requested"},
		{name: "data that was not requested", rogueRun: rogueRun{options: "--ignore-existing"}, cause: "not requested", script: func(p *rogue) {
			p.send(wireList(dot, wireFile("new"), wireFile("old")))
			p.answer(func(_ int32, head []byte) []byte { return slices.Concat(wireItem(2), head, wireData()) })
		}},
		{name: "data in a dry run", rogueRun: rogueRun{options: "-n"}, cause: "index",
			script: saying(wireList(dot, wireFile("old")), wireItem(1), le32(7, 7, 7, 7), wireData())},
		{name: "basis outside", cause: "failed verification", script: replying(func(index int32, head []byte) []byte {
			const name = "../outside/secret"
			return slices.Concat(wireIndex(index), []byte{0, 0x98, 0x83, byte(len(name))}, []byte(name), head, le32(-1), wireData())
		})},
		{name: "long checksums", script: withHead(5, 700, 64, 200), cause: "checksum length"},
		{name: "negative count of blocks", script: withHead(-5, 700, 2, 200), cause: "checksum count"},
		{name: "huge blocks", script: withHead(5, math.MaxInt32, 2, 200), cause: "block length"},
		{name: "block out of range", script: withTokens(le32(-6)), cause: "block index"},
		{name: "lowest block number", script: withTokens(le32(math.MinInt32)), cause: "block index"},
		{name: "block past the basis", cause: "another basis", script: replying(func(index int32, _ []byte) []byte {
			return slices.Concat(wireItem(index), le32(math.MaxInt32, 1<<17, 2, 0), le32(-math.MaxInt32), wireData())
		})},
		{name: "wrong file checksum", script: withTokens(le32(1), []byte{'x'}, le32(0), make([]byte, 16)), cause: "failed verification"},
		{name: "huge literal", cause: "unexpectedly closed", script: replyingThenGone(le32(math.MaxInt32), make([]byte, 1<<20))},
		{name: "zlib bomb", rogueRun: rogueRun{options: "-z", fileBlocks: 32 << 10}, script: func(p *rogue) { withTokens(zlibBomb())(p) }, cause: "File too large"},
		{name: "zstd window of 2 GiB", rogueRun: rogueRun{options: "-z --zc=zstd"}, cause: "damaged",
			script: withTokens([]byte{0x40, 10, 0x28, 0xB5, 0x2F, 0xFD, 0, 21 << 3, 8, 0, 0, 'x', 0}, make([]byte, 16))},
	} {
		c.rogueSends = true
		c.run(t, func(t *testing.T, w *tree, r harness.Result, _ *rogue) {
			if c.stored != "" && w.Read("dst/"+c.stored) != rogueContent {
				t.Errorf("%s did not arrive:\n%v", c.stored, r)
			}
			if w.Read("dst/old") != harness.Text(1, 3000) {
				t.Errorf("the old file is damaged:\n%v", r)
			}
			for _, line := range w.Snapshot("dst", harness.Detail{}) {
				if c.cause != "" && strings.Contains(line, "size=") && !strings.HasPrefix(line, `"old"`) {
					t.Errorf("the destination has gained %s", line)
				}
			}
		})
	}
}

func replyingThenGone(tokens ...[]byte) func(*rogue) {
	return func(p *rogue) {
		replying(func(index int32, head []byte) []byte {
			p.send(wireItem(index), head, slices.Concat(tokens...))
			p.hangUp()
			return nil
		})(p)
	}
}

// The source's list is 0 ".", 1 "f" and 2 "link"; "hidden" is excluded.
func TestHostileReceiver(t *testing.T) {
	t.Parallel()
	whole, goodbye := le32(0, 0, 0, 0), make([]byte, 4)
	asking := func(hangUp bool, parts ...[]byte) func(*rogue) {
		return func(p *rogue) {
			if !p.server {
				p.send(le32(8), []byte("- hidden"), le32(0))
			}
			p.until("secret\x00") // the symlink's target ends the list
			if p.send(parts...); hangUp {
				p.hangUp()
			}
		}
	}
	finishing := func(parts ...[]byte) func(*rogue) {
		return func(p *rogue) {
			asking(false, append(parts, goodbye)...)(p)
			for !strings.Contains(p.heard.String(), "public content") {
				p.read(1)
			}
			p.hangUp()
		}
	}
	const outside = "../outside/secret"
	for _, c := range []rogueCase{
		{name: "honest", script: finishing(wireItem(1), whole)},
		{name: "basis outside", script: finishing(wireIndex(1), []byte{0, 0x98, 0x83, byte(len(outside))}, []byte(outside), whole)},
		{name: "index past the list", script: asking(false, wireItem(3), whole), cause: "index 3"},
		{name: "highest index", script: asking(false, wireItem(math.MaxInt32), whole), cause: "index"},
		{name: "negative index", script: asking(false, wireItem(-7), whole), cause: "index"},
		{name: "a symlink's content", script: asking(false, wireItem(2), whole), cause: "non-regular"},
		{name: "a directory's content", script: asking(false, wireItem(0), whole), cause: "non-regular"},
		{name: "request after the end", script: asking(false, goodbye[:2], wireItem(1), whole), cause: "phase 2"},
		{name: "long checksums", script: asking(false, wireItem(1), le32(1, 700, 64, 0)), cause: "checksum length"},
		{name: "negative checksums", script: asking(false, wireItem(1), le32(1, 700, -1, 0)), cause: "checksum length"},
		{name: "negative count", script: asking(false, wireItem(1), le32(-1, 700, 2, 0)), cause: "checksum count"},
		{name: "empty blocks", script: asking(false, wireItem(1), le32(1, 0, 2, 0)), cause: "block length"},
		{name: "huge blocks", script: asking(false, wireItem(1), le32(1, math.MaxInt32, 2, 0)), cause: "block length"},
		{name: "long remainder", script: asking(false, wireItem(1), le32(1, 700, 2, 701)), cause: "remainder"},
		{name: "huge signature", script: asking(false, wireItem(1), le32(math.MaxInt32, 700, 16, 0)), cause: "max-alloc"},
		{name: "large signature that never comes", script: asking(true, wireItem(1), le32(24<<20, 700, 16, 0)), cause: "unexpectedly closed"},
		{name: "removal that no option asked for", script: func(p *rogue) {
			asking(false, wireItem(1), whole)(p)
			p.until("public content")
			p.frame(100, le32(1))
			p.send(goodbye)
			p.hangUp()
		}},
	} {
		c.options = "--exclude=hidden"
		c.run(t, func(t *testing.T, _ *tree, r harness.Result, p *rogue) {
			if c.cause == "" && !strings.Contains(p.heard.String(), "public content") {
				t.Errorf("the file was not sent:\n%v", r)
			}
		})
	}
}

func TestHostileFilterList(t *testing.T) {
	t.Parallel()
	rule := func(text string) []byte { return append(le32(int32(len(text))), text...) }
	for _, c := range []rogueCase{
		{name: "huge rule", script: saying(le32(math.MaxInt32)), cause: "too long"},
		{name: "negative rule", script: saying(le32(-1)), cause: "too long"},
		{name: "endless list", script: func(p *rogue) { p.flood(string(rule("- " + strings.Repeat("x", 4000)))) }, cause: "too long"},
		{name: "merge rule", script: saying(rule(". outside/secret"), le32(0)), cause: "failed to open exclude file"},
	} {
		c.rogueCalls = true
		c.run(t, nil)
	}
}

const escapeCodes = "\x1b]0;title\a\x1b[2J\b\nforged"

func wantEscaped(t *testing.T, texts map[string]string) {
	t.Helper()
	for name, text := range texts {
		if strings.ContainsAny(text, "\x1b\a\b") || regexp.MustCompile(`(?m)(^|\] )forged`).MatchString(text) || !strings.Contains(text, `\#033]0;title`) {
			t.Errorf("%s holds %q", name, text)
		}
	}
}

func TestHostileTextStaysText(t *testing.T) {
	t.Parallel()
	rogueCase{name: "transfer", rogueRun: rogueRun{rogueSends: true, rogueServes: true, options: "-v8 --log-file=wire/log"}, script: func(p *rogue) {
		for _, tag := range []byte{2, 3, 4} {
			p.frame(tag, []byte("message "+escapeCodes+"\n"))
		}
		listing(wireDir("."), wireFile("name "+escapeCodes), wireLink("link", escapeCodes))(p)
	}}.run(t, func(t *testing.T, w *tree, r harness.Result, _ *rogue) {
		if _, err := os.Stat(w.Path("dst/name " + escapeCodes)); err != nil {
			t.Errorf("%v\n%v", err, r)
		}
		wantEscaped(t, map[string]string{"stdout": r.Stdout, "stderr": r.Stderr, "the log": w.Read("wire/log")})
	})
	for _, c := range []rogueCase{
		{name: "refused by the protocol child", script: listing(wireFile("../" + escapeCodes)), cause: "unsafe pathname"},
		{name: "refused by the monitor", rogueRun: rogueRun{rogueServes: true, request: "f"}, script: listing(wireFile(escapeCodes)), cause: "unrequested"},
		{name: "refused by the filesystem child", rogueRun: rogueRun{rogueServes: true, options: "--exclude=*ed"},
			script: listing(wireDir("."), wireDir("d"), wireFile("d/"+escapeCodes)), cause: "excluded"},
	} {
		c.rogueSends = true
		c.run(t, func(t *testing.T, _ *tree, r harness.Result, _ *rogue) {
			wantEscaped(t, map[string]string{"stderr": r.Stderr})
		})
	}
}
