package tests

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/unicode/norm"

	"gorsync/tests/internal/harness"
	"gorsync/tests/internal/quirkfs"
)

// caseless ignores case, Unicode form and dots at the end.
var caseless = quirkfs.Quirks{Fold: func(name string) string {
	return strings.TrimRight(strings.ToUpper(norm.NFC.String(name)), ".")
}}

var deleteTimings = []string{"--delete-before", "--delete-during", "--delete-delay", "--delete-after"}

// checkHolds compares all that is below dir with words: NAME=CONTENT for a file, NAME/ for a directory and NAME@ for a symlink.
func checkHolds(t *testing.T, w *tree, dir, words, when string) {
	t.Helper()
	var got []string
	err := fs.WalkDir(os.DirFS(w.Path(dir)), ".", func(name string, d fs.DirEntry, err error) error {
		switch {
		case err != nil || name == ".":
		case d.IsDir():
			got = append(got, name+"/")
		case d.Type() == fs.ModeSymlink:
			got = append(got, name+"@")
		default:
			got = append(got, name+"="+strings.TrimSpace(w.Read(filepath.Join(dir, name))))
		}
		return err
	})
	slices.Sort(got)
	if want := slices.Sorted(slices.Values(strings.Fields(words))); err != nil || !slices.Equal(got, want) {
		t.Errorf("%s: %s holds %q, want %q (%v)", when, dir, got, want, err)
	}
}

// fill makes what words describe below dir, in place of what was there.
func fill(t *testing.T, w *tree, dir, words string) {
	t.Helper()
	w.Dir(dir)
	old, err := os.ReadDir(w.Path(dir))
	if err != nil {
		t.Fatal(err)
	}
	for _, e := range old {
		w.Remove(dir + "/" + e.Name())
	}
	for word := range strings.FieldsSeq(words) {
		if name, content, isFile := strings.Cut(word, "="); isFile {
			w.File(dir+"/"+name, content).Time(harness.Epoch)
		} else if name, isLink := strings.CutSuffix(word, "@"); isLink {
			w.Symlink(dir+"/"+name, "nowhere")
		} else {
			w.Dir(dir + "/" + word)
		}
	}
}

func TestChangeOfCaseDeletesNothing(t *testing.T) {
	t.Parallel()
	const (
		old = "PHOTO.JPG=1 EDITED=2 cafe\u0301=3 dot=4 ALBUM/ ALBUM/IN=5 ALBUM/extra=6 extra=7"
		now = "photo.jpg=1 edited=22 caf\u00e9=3 dot.=4 Album/ Album/in=5 new=8"
	)
	harness.Each(t, ownReceiver(), func(t *testing.T, p harness.Pairing) {
		w := quirkyTree(t, caseless)
		fill(t, w, "src", now)
		w.Settle(harness.Epoch)
		for _, options := range append(deleteTimings, "--delete "+atReceiver(p, "--detect-renames"), "--delete-after --delay-updates") {
			fill(t, w, "back", old)
			if r := mustRunLine(t, w, p, "-ani "+options+" S:src/ D:dst/"); strings.Count(r.Stdout, "*deleting") != 2 {
				t.Errorf("a dry run would delete other than the two extra files:\n%v", r)
			}
			checkHolds(t, w, "back", old, "after a dry run")
			mustRunLine(t, w, p, "-a "+options+" S:src/ D:dst/")
			w.Same("src", "back", harness.Detail{})
		}
		// Here a file that was deleted early would not be sent again.
		for _, options := range deleteTimings {
			fill(t, w, "back", "PHOTO.JPG=1")
			mustRunLine(t, w, p, "-a --existing "+options+" S:src/ D:dst/")
			checkHolds(t, w, "back", "photo.jpg=1", options)
		}
	})
}

// A late sweep also keeps a file that the filesystem finds under a name by a rule of its own.
func TestLateDeletionKeepsAnyAlias(t *testing.T) {
	t.Parallel()
	w := quirkyTree(t, quirkfs.Quirks{Fold: strings.NewReplacer(":", "_").Replace})
	fill(t, w, "src", "a:b=1")
	for _, options := range deleteTimings[2:] {
		fill(t, w, "back", "a_b=1 extra=22")
		mustRunLine(t, w, harness.All[0], "-a "+options+" src/ dst/")
		checkHolds(t, w, "back", "a_b=1", options)
	}
}

func TestNamesThatTheDestinationTakesForOne(t *testing.T) {
	t.Parallel()
	harness.Each(t, ownReceiver(), func(t *testing.T, p harness.Pairing) {
		w := quirkyTree(t, caseless)
		for _, c := range []struct{ src, before, options, after, left string }{
			{"Notes=1 notes=2 z=3", "", "", "Notes=1 z=3", "Notes=1 notes=2"},
			{"Notes=1 notes=22", "notes=old", "--delete-after", "notes=22", "Notes=1 notes=22"},
			{"Notes=1 notes=2", "NOTES=old", "--delete", "Notes=1", "Notes=1 notes=2"},
			{"Notes=1 notes=2", "", "--delay-updates", "Notes=1", "Notes=1 notes=2"},
			{"Notes=1 notes=2", "", "--inplace", "Notes=1", "Notes=1 notes=2"},
			{"a=1 a.=2 e\u0301=3 \u00e9=4", "", "", "a=1 e\u0301=3", "a=1 a.=2 e\u0301=3 \u00e9=4"},
			{"A=1 a@", "", "", "A=1", "A=1 a@"},
			{"A=1 a/ a/f=2", "", "--delete", "a/ a/f=2", "A=1 a/"},
			{"D/ D/s/ D/s/f=1 d/ d/S/ d/S/f=2 d/S/g=3", "", "", "D/ D/s/ D/s/f=1 D/s/g=3", "D/ D/s/ d/ d/S/ d/S/f=2"},
		} {
			fill(t, w, "src", c.src)
			fill(t, w, "back", c.before)
			for _, more := range []string{"", "-I --remove-source-files"} {
				checkFailed(t, runLine(t, w, p, fmt.Sprintf("-a %s %s S:src/ D:dst/", c.options, more)), "the destination's filesystem takes it for", 23)
				checkHolds(t, w, "back", c.after, c.src)
			}
			checkHolds(t, w, "src", c.left, c.src)
		}

		fill(t, w, "src", "Notes=1 notes=2")
		fill(t, w, "back", "")
		for _, options := range []string{"-a", "-a", "-an"} {
			checkFailed(t, runLine(t, w, p, options+" S:src/Notes S:src/notes D:dst/"), `cannot store "notes"`, 23)
			checkHolds(t, w, "back", "Notes=1", "named one by one")
		}

		fill(t, w, "src", "Notes=1")
		mustRunLine(t, w, p, "-a --delete-missing-args S:src/Notes S:src/notes D:dst/")
		checkHolds(t, w, "back", "Notes=1", "with the other name missing")
	})
}

func TestDirectoriesThatTheDestinationTakesForOne(t *testing.T) {
	t.Parallel()
	const merged = "p/ p/Docs/ p/Docs/one=1 p/Docs/two=2 p/Docs/s/ p/Docs/s/a=3 p/Docs/s/b=4 p/Docs/t/ p/Docs/t/c=5"
	harness.Each(t, ownReceiver(), func(t *testing.T, p harness.Pairing) {
		w := quirkyTree(t, caseless)
		fill(t, w, "src", "p/Docs/one=1 p/Docs/s/a=3 p/docs/two=2 p/docs/s/b=4 p/docs/t/c=5")
		w.Settle(harness.Epoch)
		for _, options := range deleteTimings {
			fill(t, w, "back", "")
			mustRunLine(t, w, p, "-a "+options+" S:src/ D:dst/")
			checkHolds(t, w, "back", merged, options)

			w.Files("back/p/Docs", "extra s/extra t/extra kept")
			r := mustRunLine(t, w, p, "-ai '--filter=P /p/docs/kept' "+options+" S:src/ D:dst/")
			checkHolds(t, w, "back", merged+" p/Docs/kept=kept", options+" again")
			if strings.Contains(r.Stdout, "f+++") || strings.Count(r.Stdout, "*deleting") != 3 {
				t.Errorf("want three deletions and no transfer:\n%v", r)
			}
			if st, err := os.Stat(w.Path("back/p/Docs/s")); err != nil || !st.ModTime().Equal(harness.Epoch) {
				t.Errorf("%s: a merged directory has lost its time: %v", options, err)
			}
		}
	})
}

func TestNamesThatAreOneInADaemonsModule(t *testing.T) {
	t.Parallel()
	w := quirkyTree(t, caseless)
	writeDaemonConfig(w, "[m] | path = $W/dst | read only = no | uid = 0 | gid = 0")
	d := startDaemon(t, w, harness.Tested())
	fill(t, w, "src", "Notes=1 notes=2 photo=3")
	fill(t, w, "back", "PHOTO=3")
	checkFailed(t, w.Run(d.client("-a --delete-after --remove-source-files src/ $U/m/")), `cannot store "notes"`, 23)
	checkHolds(t, w, "back", "Notes=1 photo=3", "in the module")
	checkHolds(t, w, "src", "Notes=1 notes=2", "at the client")
	d.stop()
}

// Keys that may not list or remove cannot ask the filesystem in the usual way.
func TestNamesThatAreAlikeUnderAKey(t *testing.T) {
	t.Parallel()
	const alike = "D/ D/f=1 d/ d/f=2 Notes=3 notes=4"
	for _, limits := range []string{"--write-only --no-delete", "--write-only --no-delete --no-overwrite"} {
		w := quirkyTree(t, caseless)
		w.Dir("plain")
		fill(t, w, "src", alike)
		k := keyByScript(t, w, harness.Tested().Path, "--restrict=$W "+limits)
		for range 2 {
			k.must("-rt src/ host:plain/")
			checkHolds(t, w, "plain", alike, limits)
			if !strings.Contains(limits, "overwrite") {
				checkFailed(t, k.rsync("-rt src/ host:dst/"), `cannot store "notes"`, 23)
				checkHolds(t, w, "back", "D/ D/f=1 Notes=3", limits)
			}
		}
	}
}
