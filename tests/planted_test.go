package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

// receivers are the pairings in which gorsync receives from stock rsync.
var receivers = []harness.Pairing{harness.Mixed[2], harness.Mixed[3]}

// planted returns a tree whose destination holds what f puts into the source, by way of a first transfer.
func planted(t *testing.T, w *tree, p harness.Pairing, f fixture) *tree {
	prepared(w, files("src/f src/sub/g outside/f").with(file("outside/rules", "P extra\n")).with(f))
	w.MustRun(p.Cmd(t, "-a", "S:src/", "D:dst/"))
	return prepared(w, files("dst/extra").with(func(w *tree) { w.File("src/f", "second version") }))
}

// wantRefusal runs cmd, which must name lift, fail unless it goes on, and leave outside alone.
func wantRefusal(t *testing.T, w *tree, cmd harness.Cmd, lift string, goesOn bool) {
	t.Helper()
	before := w.Snapshot("outside", harness.Detail{})
	if r := w.Run(cmd); !strings.Contains(r.Stderr, lift) || (r.Exit == 0) != goesOn {
		t.Errorf("want a refusal that names %s:\n%v", lift, r)
	}
	if after := w.Snapshot("outside", harness.Detail{}); !slices.Equal(before, after) {
		t.Errorf("what is outside changed from %q to %q", before, after)
	}
}

func TestPlantedSymlinkLeadsNoOptionOut(t *testing.T) {
	t.Parallel()
	asRootAndUser(t, func(t *testing.T, newTree func(testing.TB) *tree, root bool) {
		for i, c := range []struct {
			words      string
			clientOnly bool
		}{
			{"-b --backup-dir=way", false}, {"-b --backup-dir=$W/dst/way/new/deeper", false}, {"-b --backup-dir=sub/../way/../outside", false},
			{"--link-dest=way", false}, {"--copy-dest=../dst/way", false}, {"--compare-dest=$W/dst/way", false},
			{"--temp-dir=way", false}, {"--delay-updates --partial-dir=$W/dst/way/part", false},
			{"D%--log-file=dst/way/log", false}, {"D%--log-file=dst/file", false},
			{"--write-batch=dst/way/batch", true}, {"--write-batch=dst/batch", true}, {"--files-from=dst/way/names", true},
			{"--exclude-from=dst/file", true}, {"--include-from=dst/way/rules", true}, {"'-f. dst/way/rules'", true},
		} {
			p := receivers[0]
			if !c.clientOnly && root == (i%2 == 0) { // each end, under one account or the other
				p = receivers[1]
			}
			t.Run(c.words+" "+p.Name, func(t *testing.T) {
				t.Parallel()
				w := planted(t, newTree(t), p, symlink("src/way", "$W/outside").with(symlink("src/file", "../outside/rules")).
					with(symlink("src/batch.sh", "../outside/f")).with(file("outside/names", "f\n")))
				words := expand(w, harness.Split("-a "+c.words+" S:src/ D:dst/"))
				// As in rsync, a run goes on without its log.
				wantRefusal(t, w, p.Cmd(t, words...), "--insecure-links", strings.Contains(c.words, "--log-file"))
				if r := w.MustRun(p.Cmd(t, append(words, "D%--insecure-links")...)); r.Stderr != "" {
					t.Error(r)
				}
			})
		}
	})
}

func TestPlantedSymlinkHidesNoPasswordFile(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	w := prepared(harness.NewTree(t), files("src/f").with(symlink("dst/password", "../outside/password")))
	w.File("outside/password", "secret\n").Mode(0o600)
	w.File("secrets", "me:secret\n").Mode(0o600)
	writeDaemonConfig(w, "[m]\npath = $W/src\nauth users = me\nsecrets file = $W/secrets\n")
	d := startDaemon(t, w, harness.Stock(t))
	cmd := harness.Cmd{Args: []string{harness.Tested().Path, "-a", "--password-file=dst/password", "rsync://me@127.0.0.1:" + d.port + "/m/f", "dst/"}}
	wantRefusal(t, w, cmd, "--insecure-links", false)
	cmd.Args = append(cmd.Args, "--insecure-links")
	w.MustRun(cmd)
}

func TestPlantedRuleFileNamesOnlyItsTree(t *testing.T) {
	t.Parallel()
	asRootAndUser(t, func(t *testing.T, newTree func(testing.TB) *tree, root bool) {
		for name, c := range map[string]struct {
			words  string
			plant  fixture
			noLift bool // it would wait for a writer, or open a device
		}{
			"absolute": {words: "-F", plant: func(w *tree) { w.File("src/.rsync-filter", ". "+w.Path("outside/rules")+"\n") }},
			"climbing": {words: "-F --delete-after", plant: file("src/.rsync-filter", ". ../outside/rules\n")},
			"nested":   {words: "'-f: .rules'", plant: file("src/.rules", ". sub/more\n").with(file("src/sub/more", ". ../outside/rules\n"))},
			"symlink":  {words: "-F", plant: symlink("src/.rsync-filter", "../outside/rules")},
			"by way":   {words: "-F --delete-delay", plant: file("src/.rsync-filter", ". way/rules\n").with(symlink("src/way", "../outside"))},
			"cvs":      {words: "-C", plant: symlink("src/.cvsignore", "../outside/cvs").with(file("outside/cvs", "extra\n"))},
			"above":    {words: "-F", plant: file("src/.rsync-filter", ": ../.more\n").with(file(".more", "P extra\n"))},
			"fifo":     {words: "-F", noLift: true, plant: file("src/.rsync-filter", ". pipe\n").with(func(w *tree) { w.Special("src/pipe", unix.S_IFIFO, 0, 0) })},
			"device":   {words: "-F", noLift: true, plant: func(w *tree) { w.Special("src/.rsync-filter", unix.S_IFCHR, 1, 3) }},
		} {
			if name == "device" && !root {
				continue
			}
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				harness.Each(t, receivers, func(t *testing.T, p harness.Pairing) {
					w := planted(t, newTree(t), p, c.plant)
					w.Files("clean", "f")
					words := harness.Split("-a --delete " + c.words + " S:clean/ D:dst/")
					wantRefusal(t, w, p.Cmd(t, words...), "--trust-sender", false)
					if w.Read("dst/extra"); !c.noLift {
						w.MustRun(p.Cmd(t, append(words, "D%--trust-sender")...))
						w.Read("dst/extra") // which the file outside protects
					}
				})
			})
		}
	})
}

func TestPlantedRuleFileOnARestrictedServer(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	fixture := files("src/f root/mine/extra root/mine/sub/extra").with(file("root/other/rules", "P extra\n")).
		with(file("root/mine/.rsync-filter", ". ../other/rules\n"))
	try := func(t *testing.T, w *tree, cmd harness.Cmd) {
		if r := w.Run(cmd); r.Exit == 0 || !strings.Contains(r.Stderr, "regular files of the tree") {
			t.Errorf("want a refusal:\n%v", r)
		}
		w.File("root/mine/kept/rules", "P extra\nP kept\nP .rsync-filter\n").Mode(0o644)
		w.Symlink("root/mine/.rsync-filter", "sub/../kept/rules")
		w.MustRun(cmd)
		w.Read("root/mine/sub/extra")
	}
	t.Run("key", func(t *testing.T) {
		t.Parallel()
		w := prepared(harness.NewTree(t), fixture)
		try(t, w, keyByScript(t, w, harness.Tested().Path, "--restrict=$W/root").cmd("-rF --delete src/ host:mine/"))
	})
	for _, chroot := range []bool{false, true} {
		t.Run(fmt.Sprint("module, chroot ", chroot), func(t *testing.T) {
			t.Parallel()
			if chroot {
				harness.NeedRoot(t)
			}
			w := prepared(harness.NewTree(t), fixture)
			writeDaemonConfig(w, fmt.Sprintf("[m]\npath = $W/root\nread only = no\nuse chroot = %v\nmunge symlinks = no\nuid = %d\n", chroot, os.Geteuid()))
			d := startDaemon(t, w, harness.Tested())
			try(t, w, d.client("-rF --delete src/ "+d.url()+"/m/mine/"))
		})
	}
}

// The filesystem child of a pull into a home folder holds no descriptor of that, whatever is arriving.
func TestPeerDoesNotGetTheHomeFolder(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t) // to look at a process that cannot be dumped
	asRootAndUser(t, func(t *testing.T, newTree func(testing.TB) *tree, _ bool) {
		for _, c := range []struct {
			words, arrives, there, temp string
			holdsHome                   bool
		}{
			{"", "f/big", "f", "f/.big.*", false},
			{"--force", "f", "f/old", ".f.*", false},
			{"--delay-updates -F", "f", "f", ".f.*", false},
			{"--fuzzy", "f", "f", ".f.*", true}, // the control
		} {
			t.Run(c.arrives+c.words, func(t *testing.T) {
				t.Parallel()
				w := prepared(newTree(t), files("home/"+c.there).with(file("src/"+c.arrives, harness.Random(1, 4<<20))))
				proc := w.Start(receivers[0].Cmd(t, harness.Split("-a --bwlimit=100 "+c.words+" S:src/f D:home/")...))
				harness.Await(t, "a temporary file", func() bool {
					temps, _ := filepath.Glob(w.Path("home/" + c.temp))
					return len(temps) > 0
				})
				home, err := os.Stat(w.Path("home"))
				if err != nil {
					t.Fatal(err)
				}
				family := proc.Family()
				child := slices.IndexFunc(family, func(pid int) bool { return procText(t, pid, "cmdline") == "gorsync-fs\x00" })
				if child < 0 {
					t.Fatal("there is no filesystem child")
				}
				if holds := slices.ContainsFunc(heldBy(t, family[child]), func(f heldFile) bool { return os.SameFile(f.info, home) }); holds != c.holdsHome {
					t.Errorf("the child holds the home folder: %v", holds)
				}
			})
		}
	})
}

// rsync fails on such a partial directory, so the source is the measure.
func TestPartialDirBesideAGrantedName(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	w := prepared(harness.NewUserTree(t), files("src/tree/f src/tree/sub/g dst/"))
	w.MustRun(receivers[0].Cmd(t, "-a", "--delay-updates", "--partial-dir=../part", "S:src/tree", "D:dst/"))
	w.Same("src/tree", "dst/tree", harness.Detail{})
}

// plantedCases are what must go on working beside those refusals.
func plantedCases() []*diffCase {
	rules := files("src/tree/f dst/tree/extra dst/tree/gone dst/tree/sub/extra src/tree/sub/ dst/sibling")
	cases := []*diffCase{
		run("rules-merge-inside", rules.with(file("dst/tree/sub/.rsync-filter", ". ../rules\n")).with(file("dst/tree/rules", "P extra\nP rules\n")),
			"-aiF --delete '-fP rules' S:src/tree D:dst/"),
		run("rules-symlink-inside", rules.with(symlink("dst/tree/.rsync-filter", "$W/dst/tree/sub/rules")).with(file("dst/tree/sub/rules", "P extra\nP rules\n")),
			"-aiF --delete S:src/tree/ D:dst/tree/"),
		run("rules-above-name-any", rules.with(file(".rsync-filter", ". lists/mine\n")).with(file("lists/mine", "P extra\n")),
			"-aiF --delete S:src/tree D:dst/"),
		run("rules-beside-the-grant", rules.with(file("dst/.rsync-filter", ". ./mine\n")).with(file("dst/mine", "P extra\n")),
			"-aiF --delete-after S:src/tree D:dst/"),
		run("option-symlink-inside", rules.with(symlink("dst/latest", "$W/dst/prev")).with(files("dst/prev/tree/")).with(symlink("dst/old", "prev")),
			"-aib --delete --backup-dir=old --link-dest=latest S:src/tree D:dst/"),
	}
	// Each kind of file meets each other kind, under a name that is granted alone.
	meetings := files("src/file-file src/file-dir src/file-empty src/file-new src/dir-file/a/b src/dir-link/a src/dir-new/a src/dir-dir/a src/hollow/x/ " +
		"dst/sibling dst/file-dir/a/b dst/file-empty/ dst/dir-file dst/dir-dir/gone dst/link-dir/a dst/file-file~/a dst/dir-file~/a dst/scratch/ dst/deep/old/").
		with(symlink("src/link-dir", "sibling")).with(symlink("dst/dir-link", "scratch")).with(symlink("src/dir-file/link", "a")).
		with(func(w *tree) {
			w.File("dst/file-file", "old")
			w.Link("src/dir-file/twin", "src/dir-file/a/b")
			w.Special("src/dir-file/pipe", unix.S_IFIFO, 0, 0)
			w.At("src/dir-file/a").Mode(0o555)
		})
	var names, dotted string
	for name := range strings.FieldsSeq("file-file file-dir file-empty file-new dir-file dir-link dir-new dir-dir link-dir hollow") {
		names, dotted = names+" S:src/"+name, dotted+" S:./"+name
	}
	for name, words := range map[string]string{
		"force":       "--force -H",
		"ansible":     "--delay-updates -Fz --delete-after",
		"backup-dir":  "-b --delete --backup-dir=deep/new/today",
		"old-backups": "-b --delete --backup-dir=$W/dst/deep/old --temp-dir=scratch",
		"prune":       "--force -m",
		"in-place":    "--force --inplace",
		"dry":         "-n --delete -b",
	} {
		cases = append(cases, run("kinds-"+name, meetings, "-ai "+words+names+" D:dst/"))
	}
	return append(cases,
		run("kinds-in-the-way", meetings, "-ai"+names+" D:dst/").exit(23),
		run("kinds-backup", meetings, "-ab --force"+names+" D:dst/").exit(23), // rsync prints its items in no fixed order
		run("kinds-deep-partial", meetings, "-ai --delay-updates --partial-dir=deep/part S:src/file-file S:src/file-empty D:dst/"),
		run("kinds-dot", meetings, "-aiR --force"+dotted+" D:../dst/").in("src").
			then(func(w *tree) { w.Remove("dst/dir-new"); w.At("dst").Time(harness.Epoch) }, "-aiR"+dotted+" D:../dst/"),
		run("kinds-resumed", meetings.with(file("dst/.part/file-new", "src/file")), "-ai --partial-dir=.part S:src/file-new D:dst/"),
	)
}

func TestPlantedCasesEqualRsync(t *testing.T) {
	t.Parallel()
	harness.Stock(t)
	pairings := receivers[:1]
	if *long {
		pairings = harness.All
	}
	for _, c := range plantedCases() {
		t.Run(c.name, func(t *testing.T) { c.compare(t, harness.NewTree, pairings) })
		t.Run(c.name+"-as-user", func(t *testing.T) { c.compare(t, harness.NewUserTree, pairings) })
	}
}
