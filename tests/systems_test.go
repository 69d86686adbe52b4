package tests

import (
	"flag"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

// tests/systems sets these, with the harness's -scratch and -within.
var (
	sliceEvery = flag.Int("slice", 0, "run TestSystem, with the core cases and one in so many of the others")
	sliceFrom  = flag.Int("slice-from", 0, "where that count starts")
	asUser     = flag.Bool("as-user", false, "TestSystem runs every case as an ordinary user")
	asRoot     = flag.Bool("as-root", false, "TestSystem runs no case as an ordinary user")
	except     = flag.String("except", "", "TestSystem leaves out the entries of a tree that match this pattern")
	automounts = flag.Bool("automounts", false, "run TestSystemAutomounts, which needs the kernel's autofs and a machine to itself")
	quotas     = flag.Bool("quotas", false, "run TestSystemQuotas, for which the trees must lie on a filesystem with users' quotas")
	refusal    = flag.String("refusal", "", "in TestSystem gorsync may fail instead, with an error that matches this pattern")
)

// coreCases run on every system: one for each way in which a run uses the filesystem.
var coreCases = strings.Fields(`archive archive-update checksum no-whole-file retype delete remove-source-files backup-dir
	inplace append-verify delay-updates sparse temp-dir link-dest hard-links copy-links owners devices xattrs acls`)

// crossingCases copy between the system's filesystem and a tmpfs, which holds what the other may not.
func crossingCases() []*diffCase {
	apart := func(name string) fixture { return func(w *tree) { w.Mount(name, 16<<20) } }
	outdated := func(w *tree) { staleTree(w, "dst") }
	var many, named []string
	for i := range 80 {
		name := fmt.Sprintf("src/%d/f%d", i%20, i)
		many, named = append(many, name), append(named, "S:"+name)
	}
	return []*diffCase{
		run("many-arguments", files(strings.Join(many, " ")), "-rti "+strings.Join(named, " ")+" D:dst/").twice(),
		run("onto-archive", apart("src").with(fresh), "-ai").twice().root(),
		run("onto-update", apart("src").with(fresh).with(outdated), "-rti --modify-window=2 --delete --no-W").twice().root(),
		run("onto-single-file", apart("src").with(fresh), "-ti S:src/sub/data D:copy").twice().root(),
		run("onto-owners", apart("src").with(owned), "-ai").root(),
		run("onto-modes", apart("src").with(modes), "-rpi").root(),
		run("onto-devices", apart("src").with(devices), "-ai").root(),
		run("onto-hard-links", apart("src").with(files("src/a src/solo")).with(func(w *tree) { w.Link("src/sub/b", "src/a") }), "-rtHi --no-i-r").root(),
		run("onto-hard-links-again", apart("src").with(files("src/a")).with(func(w *tree) { w.Link("src/b", "src/a") }), "-rtH").twice().root(),
		run("onto-xattrs", apart("src").with(attributed), "-rtXi").root(),
		run("onto-acls", apart("src").with(withACLs), "-rtAi").root(),
		run("onto-sparse", apart("src").with(holey), "-rtSi --preallocate").root(),
		run("onto-moved", apart("src").with(fresh), "-rlti --remove-source-files").root(),
		run("off-archive", apart("dst").with(fresh), "-aHAXi").twice().root(),
		run("off-update", apart("dst").with(edited), "-ai --no-W --remove-source-files").root(),
	}
}

// systemCases returns the slice that the flags choose.
func systemCases(t *testing.T) []*diffCase {
	cases, found := crossingCases(), 0
	for i, c := range slices.Concat(basicCases(), pathCases(), filterCases(), selectCases(), deleteCases(), backupCases(),
		writeCases(), basisCases(), metadataCases(), linkCases(), batchCases(), scenarioCases()) {
		core := slices.Contains(coreCases, c.name)
		if core {
			found++
		}
		// A run that stops at its arguments shows nothing of the system.
		if core || (i+*sliceFrom)%*sliceEvery == 0 && !slices.Contains(c.steps[0].exits, 1) {
			cases = append(cases, c)
		}
	}
	if found != len(coreCases) {
		t.Fatalf("found %d of the %d core cases", found, len(coreCases))
	}
	return cases
}

// TestSystem is the differential suite for `make test-systems`. Each case runs in one pairing, and the
// pairings and accounts take turns. Both programs meet the same system, so rsync may fail there too.
func TestSystem(t *testing.T) {
	if *sliceEvery == 0 {
		t.Skip("`make test-systems` runs this")
	}
	for i, c := range systemCases(t) {
		turn := i + *sliceFrom
		pairings := slices.DeleteFunc(slices.Concat(harness.All, harness.All[:1]), func(p harness.Pairing) bool { return !c.suits(p) })
		p, name, newTree := pairings[turn%len(pairings)], c.name, harness.NewTree
		if *asUser && c.who == rootOnly || *asRoot && c.who == userOnly {
			continue
		}
		if *asUser || c.who == userOnly || c.who == rootAndUser && turn%3 == 0 && !*asRoot {
			name, newTree = name+"-as-user", harness.NewUserTree
		}
		if *refusal != "" {
			c.steps = c.steps[:1] // the next builds on a copy that may not be there
		}
		t.Run(name+"@"+p.Name, func(t *testing.T) {
			t.Parallel()
			c.compareOnSystem(t, newTree, p)
		})
	}
}

// compareOnSystem wants the result that rsync gives on this system, or the better one that it gives outside.
func (c *diffCase) compareOnSystem(t *testing.T, newTree treeMaker, p harness.Pairing) {
	want := c.play(t, newTree, p.Reference())
	got := c.play(t, newTree, p)
	report := c.differencesOnSystem(want, got)
	if report == "" {
		return
	}
	outside := func(t testing.TB) *tree { return newTree(t).Outside() }
	if !harness.Surrounded() || c.differencesOnSystem(c.play(t, outside, p.Reference()), got) != "" {
		t.Fatal(report)
	}
}

func (c *diffCase) differencesOnSystem(wants, gots []outcome) string {
	for i, s := range c.steps {
		want, got := wants[i].loosened(), gots[i].loosened()
		for j, line := range want.tree {
			if slices.Contains(got.tree, line+" sparse") { // where rsync cannot punch a hole, it leaves none
				want.tree[j] += " sparse"
			}
		}
		if *refusal != "" && got.result.Exit != 0 && regexp.MustCompile(*refusal).MatchString(got.result.Stderr) {
			return ""
		}
		if !s.admits(want.result) {
			// The system has made rsync fail. gorsync must do as much, and may say why in its own words.
			s.exits, s.says = []int{want.result.Exit}, "rsync"
			if want.result.Exit == 0 {
				s.says = ""
			}
		}
		if report := s.differences(want, got); report != "" {
			return fmt.Sprintf("run %d differs from rsync's (-)\n$ %s\n%s", i+1, got.result.Command, report)
		}
	}
	return ""
}

// loosened leaves out the order of the output, which a filesystem's complaints disturb, and what -except names.
func (o outcome) loosened() outcome {
	o.stdout = slices.Clone(o.stdout)
	for i, line := range o.stdout {
		o.stdout[i] = strings.ReplaceAll(line, "/dst/../", "/") // rsync names a basis by way of the destination
	}
	slices.Sort(o.stdout)
	if o.tree = slices.Clone(o.tree); *except != "" {
		o.tree = slices.DeleteFunc(o.tree, regexp.MustCompile(*except).MatchString)
	}
	return o
}

// Root may pass a user's quota, and that user may not.
func TestSystemQuotas(t *testing.T) {
	if !*quotas {
		t.Skip("`make test-systems` runs this")
	}
	const owner = 4321
	for _, p := range ownEnds {
		t.Run("past-a-quota@"+p.Name, func(t *testing.T) {
			w := prepared(harness.NewTree(t), func(w *tree) {
				w.File("src/f", harness.Random(1, 1<<20)).Owner(owner, owner)
				w.Dir("own").Owner(owner, owner)
			})
			limit := func(kib int) {
				w.MustRun(harness.Cmd{Args: harness.Split(fmt.Sprintf("/usr/sbin/setquota -u %d 0 %d 0 0 %s", owner, kib, filepath.Dir(filepath.Dir(w.Root))))})
			}
			limit(100)
			defer limit(0)
			mustRunLine(t, w, p, "-a S:src/ D:dst/")
			w.Same("src", "dst", harness.Detail{})
			asOwner := harness.Split(fmt.Sprintf("setpriv --reuid=%d --regid=%[1]d --clear-groups", owner))
			checkFailed(t, w.Run(led(asOwner, p.Cmd(t, "-r", "S:src/", "D:own/"))), "quota exceeded", 11, 23)
		})
	}
}
