package tests

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"gorsync/tests/internal/harness"
)

// mixedTree needs new files, deltas, deletions and hard links at once.
var mixedTree = stale.with(edited).with(hardLinked).with(sorting).with(func(w *tree) {
	large := harness.Text(7, 300_000) + harness.Random(7, 300_000)
	w.File("src/large", large[:100_000]+harness.Random(8, 70_000)+large[100_000:])
	w.File("dst/large", large).Age(day)
	w.Remove("dst/sub/c.txt") // the quick check would miss its change
})

func prepared(w *tree, f fixture) *tree {
	f(w)
	w.Settle(harness.Epoch)
	return w
}

// mirror runs a command that must make dst equal to src by way of deltas.
func mirror(t testing.TB, w *tree, cmd harness.Cmd) {
	t.Helper()
	r := w.MustRun(cmd)
	if r.Stderr != "" || !strings.Contains(r.Stdout, "Matched data: ") || strings.Contains(r.Stdout, "Matched data: 0 ") {
		t.Errorf("want matched data and no complaint:\n%v", r)
	}
	// Times that agree to the second are left alone, and old protocols carry no more.
	w.Same("src", "dst", harness.Detail{Seconds: true})
}

func mirrorArgs(options string) []string {
	return harness.Split("-aH --delete --no-W --stats " + options + " S:src/ D:dst/")
}

func TestInterop(t *testing.T) {
	t.Parallel()
	variants := map[string]string{}
	for version := 27; version <= 32; version++ {
		variants[fmt.Sprint("protocol-", version)] = fmt.Sprint("--protocol=", version)
		variants[fmt.Sprint("protocol-", version, "-zc")] = fmt.Sprint("-zc --protocol=", version)
	}
	for _, name := range strings.Fields("xxh128 xxh3 xxh64 md5 md4 sha1") {
		variants["checksum-"+name] = "-c --checksum-choice=" + name
	}
	for _, name := range strings.Fields("zstd lz4 zlibx zlib") {
		variants["compress-"+name] = "--compress-choice=" + name
	}
	for name, options := range variants {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Interop(t, harness.All, func(t testing.TB, p harness.Pairing) {
				w := prepared(harness.NewTree(t), mixedTree)
				mirror(t, w, p.Cmd(t, mirrorArgs(options)...))
			})
		})
	}
}

// A byte damaged on the way fails the whole-file check, and the second pass mends it.
func TestInteropRedo(t *testing.T) {
	t.Parallel()
	for _, version := range []string{"27", "29", "30", "32"} {
		t.Run("protocol-"+version, func(t *testing.T) {
			t.Parallel()
			harness.Interop(t, harness.Remote, func(t testing.TB, p harness.Pairing) {
				w := prepared(harness.NewTree(t), file("src/f", harness.Random(1, 20_000)))
				// The offset lies in file data, however that is cut into frames.
				r := w.MustRun(p.Cmd(t, "-av", "--protocol="+version, harness.FaultyShell(t, p.Direction, harness.Flip, 10_001), "S:src/", "D:dst/"))
				if !strings.Contains(r.Stdout+r.Stderr, "f failed verification") {
					t.Errorf("no second pass was announced:\n%v", r)
				}
				w.Same("src", "dst", harness.Detail{Seconds: true})
			})
		})
	}
}

func TestInteropSSHD(t *testing.T) {
	t.Parallel()
	harness.Interop(t, harness.Remote, func(t testing.TB, p harness.Pairing) {
		w := prepared(harness.NewTree(t), mixedTree)
		shell := harness.StartSSHD(t, p.Cmd(t).Far).Authorize("")
		mirror(t, w, p.Cmd(t, "-aHz", "--delete", "--stats", "-e", strings.Join(shell, " "), "S:"+w.Path("src")+"/", "D:"+w.Path("dst")))
	})
}

// Appending reaches offsets past 32 bits without reading the holes before them.
func TestInteropPast4GiB(t *testing.T) {
	t.Parallel()
	const old = 1<<32 + 1000
	for _, version := range []string{"30", "32"} {
		t.Run("protocol-"+version, func(t *testing.T) {
			t.Parallel()
			harness.Interop(t, harness.All, func(t testing.TB, p harness.Pairing) {
				w := prepared(harness.NewTree(t), func(w *tree) {
					w.File("src/f", "head").WriteAt(old-1, "."+harness.Random(1, 100_000))
					w.File("dst/f", "head").WriteAt(old-1, ".").Age(day)
				})
				r := w.MustRun(p.Cmd(t, "-a", "--append", "--stats", "--protocol="+version, "S:src/", "D:dst/"))
				if !strings.Contains(r.Stdout, "Total file size: 4,295,068,296 bytes") {
					t.Errorf("wrong total:\n%v", r)
				}
				w.Same("src", "dst", harness.Detail{Seconds: true, Holes: true})
			})
		})
	}
}

// TestInteropDeltaPast4GiB reads 4 GiB several times over, so it runs on request.
func TestInteropDeltaPast4GiB(t *testing.T) {
	if !*long {
		t.Skip("slow; give -long to run it")
	}
	t.Parallel()
	harness.Interop(t, harness.All, func(t testing.TB, p harness.Pairing) {
		tail := harness.Random(1, 1<<20)
		w := prepared(harness.NewTree(t), func(w *tree) {
			w.File("src/f", "head").WriteAt(1<<32, "inserted"+tail)
			w.File("dst/f", "head").WriteAt(1<<32, tail).Age(day)
		})
		cmd := p.Cmd(t, mirrorArgs("--sparse")...)
		cmd.Timeout = 15 * time.Minute
		mirror(t, w, cmd)
	})
}

func TestCgoBuild(t *testing.T) {
	t.Parallel()
	build := harness.Cgo(t)
	for name, newTree := range map[string]treeMaker{"invoker": harness.NewTree, "user": harness.NewUserTree} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Each(t, harness.All, func(t *testing.T, p harness.Pairing) {
				w := prepared(newTree(t), mixedTree.with(attributed).with(withACLs).with(func(w *tree) { w.Remove("dst/sub") }))
				mirror(t, w, p.CmdWith(t, build, mirrorArgs("-AXz")...))
			})
		})
	}
}
