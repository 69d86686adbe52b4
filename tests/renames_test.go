package tests

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

// ownReceiver holds the pairings in which gorsync receives.
func ownReceiver() (pairings []harness.Pairing) {
	for _, p := range harness.All {
		if p.Direction == harness.Push && p.TestedServer || p.Direction != harness.Push && p.TestedClient {
			pairings = append(pairings, p)
		}
	}
	return pairings
}

// atReceiver returns one of gorsync's own options as p must give it.
func atReceiver(p harness.Pairing, option string) string {
	if p.Direction == harness.Push {
		return "-M" + option
	}
	return option
}

func literalBytes(t *testing.T, r harness.Result) int {
	t.Helper()
	m := regexp.MustCompile(`Literal data: ([\d,]+)`).FindStringSubmatch(r.Stdout)
	if m == nil {
		t.Fatalf("no statistics:\n%v", r)
	}
	n, _ := strconv.Atoi(strings.ReplaceAll(m[1], ",", ""))
	return n
}

func move(t *testing.T, w *tree, from, to string) {
	t.Helper()
	if err := os.Rename(w.Path(from), w.Path(to)); err != nil {
		t.Fatal(err)
	}
}

func TestDetectRenames(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	harness.Each(t, ownReceiver(), func(t *testing.T, p harness.Pairing) {
		w := harness.NewTree(t)
		// Many files share a name, a size and a time, so only their paths tell them apart.
		for i := range 40 {
			w.File(fmt.Sprintf("src/top/d%d/data", i), harness.Random(byte(i), 5000)).Time(harness.Epoch)
		}
		w.File("src/single", harness.Random(100, 70_000))
		w.File("src/touched", harness.Random(101, 60_000))
		w.MustRun(p.Cmd(t, "-a", "S:src/", "D:dst/"))

		move(t, w, "src/top", "src/zenith")
		move(t, w, "src/single", "src/zenith/renamed")
		move(t, w, "src/touched", "src/zenith/touched")
		w.At("src/zenith/touched").Age(day)
		r := w.MustRun(p.Cmd(t, "-a", "--delete", "--stats", atReceiver(p, "--detect-renames"), "S:src/", "D:dst/"))
		if n := literalBytes(t, r); n != 0 {
			t.Errorf("%d bytes were sent again\n%v", n, r)
		}
		w.Same("src", "dst", harness.Detail{Seconds: true})
	})
}

func TestDetectRenamesWrongGuess(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	harness.Each(t, ownReceiver(), func(t *testing.T, p harness.Pairing) {
		w := harness.NewTree(t)
		w.File("dst/old/f", harness.Random(1, 9000)).Time(harness.Epoch)
		w.File("src/new/f", harness.Random(2, 9000)).Time(harness.Epoch)
		r := w.MustRun(p.Cmd(t, "-a", "--stats", atReceiver(p, "--detect-renames"), "S:src/", "D:dst/"))
		if w.Read("dst/new/f") != w.Read("src/new/f") || w.Read("dst/old/f") != harness.Random(1, 9000) || literalBytes(t, r) != 9000 {
			t.Errorf("want the new file sent whole and the old one left alone\n%v", r)
		}
	})
}

func TestOwnOptionsRefused(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	for line, cause := range map[string]string{
		"-a --detect-renames --delete-before src/ dst/":  "--delete-before",
		"-a --detect-renames --write-batch=b src/ dst/":  "batch",
		"-a --detect-renames -e false src/ localhost:d/": "-M--detect-renames",
		"-a --reflink=auto -e false src/ localhost:d/":   "-M--reflink",
		"-a --reflink=sometimes src/ dst/":               "sometimes",
		"-az --reflink=always src/ dst/":                 "--reflink=always",
	} {
		w := harness.NewTree(t)
		w.Files("src", "f")
		r := w.Run(harness.Cmd{Args: append([]string{harness.Tested().Path}, harness.Split(line)...)})
		checkFailed(t, r, cause, 1)
		if _, err := os.Lstat(w.Path("dst")); err == nil {
			t.Errorf("the destination was made\n%v", r)
		}
	}
}
