package tests

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"gorsync/tests/internal/harness"
)

var (
	trialCount = flag.Int("trials", 100, "how many random trials to compare with rsync")
	firstTrial = flag.Int("first-trial", 1, "the number of the first random trial")
)

// An optionGroup holds alternatives. A command line takes one of them, one time in odds.
type optionGroup struct {
	odds    int
	choices []string
}

var optionGroups = []optionGroup{
	{4, []string{"--delete", "--delete-before", "--delete-delay", "--delete-after", "--delete-excluded", "--delete --max-delete=2"}},
	{3, []string{"-c", "-I", "--size-only", "--existing", "--ignore-existing", "-I --size-only"}},
	{4, []string{"-u"}},
	{3, []string{"-@1", "--modify-window=2", "-@-1"}},
	{3, []string{"-O", "-J", "-OJ", "--no-t", "-U"}},
	{4, []string{"--no-W", "-W", "--no-W -B 64", "--no-W -y", "-yy"}},
	{3, []string{"--protocol=29", "--protocol=28", "--protocol=30", "--protocol=27", "-z", "--zc=lz4", "--zc=zlibx"}},
	{3, []string{"--append", "--append-verify", "--inplace", "--delay-updates", "--partial-dir=.p", "-S", "-T $W/tmp", "--preallocate"}},
	{2, []string{
		"--link-dest=../prev", "--copy-dest=../prev", "--compare-dest=../prev", "--link-dest=../prev --link-dest=../prev2",
		"--copy-dest=../prev --copy-dest=../prev2", "--compare-dest=../prev --compare-dest=../prev2",
	}},
	{6, []string{"-b", "--backup-dir=$W/old", "--backup-dir=$W/prev --suffix=.o", "-b --no-O", "--backup-dir=$W/old --no-backup"}},
	{6, []string{"--exclude=*.o", "--exclude=/a/", "--include=a --exclude=a*", "-f 'P b'", "-f 'H **/B'", "-f '-p B'"}},
	{4, []string{"--remove-source-files", "--max-size=700", "--min-size=1", "-m", "--safe-links"}},
	{4, []string{"--no-p", "--chmod=go-r", "--no-p -E", "--no-l", "--no-D", "--no-r -d"}},
	{5, []string{"-X", "-A", "-AX", "D%--fake-super", "-X D%--fake-super", "-A --no-p"}},
	{3, []string{
		"--chown=2:1", "--no-o", "--no-g", "--no-o --no-g", "--numeric-ids", "--chown=:bin", "--no-o --chown=bin",
		"--usermap=1:2,bin:daemon", "--groupmap=4242:1,*:2", "--usermap=0-1:77 --numeric-ids", "--groupmap=:3",
		"--chown=2:1 --no-o", "--chown=2:1 --no-g", "--usermap=1:2 --no-o",
	}},
	{3, []string{"-H"}}, {3, []string{"--no-i-r"}}, {4, []string{"-n"}}, {6, []string{"--force"}},
}

// A trial is one random command, and the trees that it meets.
type trial struct {
	Trees   map[string][]plan
	Options []string
	Paths   string
	Pairing harness.Pairing
	Daemon  bool // the far end is a module, reached through the shell
	AsUser  bool
}

func randomTrial(number int) trial {
	r := rand.New(rand.NewPCG(uint64(number), 0))
	c := trial{Trees: randomTrees(r)}
	for _, group := range optionGroups {
		if r.IntN(group.odds) == 0 {
			if c.Options = append(c.Options, pick(r, group.choices...)); c.conflicts() {
				c.Options = c.Options[:len(c.Options)-1]
			}
		}
	}
	if c.has("-H") && c.has("--compare-dest") && !c.has("--no-i-r") {
		c.Options = append(c.Options, "--no-i-r") // or rsync may hang
	}
	if c.Paths = "S:src/ D:dst/"; r.IntN(3) == 0 {
		c.Paths = pick(r, "S:src/ D:new/", "S:src/a S:src/b D:dst", "-R S:src/./a/b S:src/./b D:dst", "S:src/a D:dst/a")
	}
	outputs := []string{"-i", "-ii", "-v", "-i --info=name2,skip"}
	if c.has("S:src/a", "-R") { // the place of an error among the lines of -v is a race in rsync
		outputs = outputs[:2]
	}
	c.Options = append(c.Options, pick(r, outputs...))
	c.Pairing = pick(r, append([]harness.Pairing{harness.All[0]}, harness.All...)...)
	c.Daemon = r.IntN(4) == 0 && c.Pairing.Direction != harness.Local && !c.has("D%")
	c.AsUser = r.IntN(3) == 0
	return c
}

// conflicts reports whether rsync refuses the options.
func (c trial) conflicts() bool {
	return c.has("--append") && c.has("-W") ||
		c.has("--protocol=2") && c.has("-A", "-X") ||
		c.has("--protocol=27") && c.has("-U") ||
		c.isOld() &&
			(c.has("-y", "-m") || strings.Contains(c.line(), "prev2") || c.hasBasis() && c.has("--inplace", "--append"))
}

func (c trial) line() string {
	line := "-a " + strings.Join(c.Options, " ") + " " + c.Paths
	if !c.Daemon {
		return line
	}
	far := map[harness.Direction]string{harness.Push: " D:", harness.Pull: " S:"}[c.Pairing.Direction]
	if c.Pairing.Direction == harness.Push {
		line = strings.ReplaceAll(line, "$W", "")
	}
	return "'--rsync-path=rsync --config=rsyncd.conf' -e ssh " + strings.ReplaceAll(line, far, far+":m/")
}

// has reports whether the line has a word that starts with one of these.
func (c trial) has(options ...string) bool {
	return slices.ContainsFunc(options, func(option string) bool { return strings.Contains(c.line(), " "+option) })
}

func (c trial) asRoot() bool { return harness.IsRoot() && !c.AsUser }

func (c trial) hasBasis() bool { return c.has("--link-dest", "--copy-dest", "--compare-dest") }

// isOld reports whether the protocol has no items, and sorts the list by whole paths.
func (c trial) isOld() bool { return c.has("--protocol=27", "--protocol=28") }

// play runs the trial in one pairing.
func (c trial) play(t *testing.T, p harness.Pairing) outcome {
	newTree := harness.NewTree
	if c.AsUser {
		newTree = harness.NewUserTree
	}
	diff := run("random", c.build, c.line())
	diff.detail = harness.Detail{Atimes: c.has("-U"), Seconds: c.has("--protocol")}
	if p == p.Reference() {
		diff.under = []string{"timeout", "-s", "KILL", "5"} // rsync hangs in some trials with -H
	}
	return c.withoutQuirks(diff.play(t, newTree, p)[0])
}

// differences runs both programs. It reports false if rsync's own result is no measure.
func (c trial) differences(t *testing.T) (report string, ok bool) {
	if c.knownFault() {
		return "", false
	}
	want := c.play(t, c.Pairing.Reference())
	if c.failed(want.result) {
		return "", false
	}
	got := c.play(t, c.Pairing)
	if report = (step{}).differences(want, got); report == "" {
		return "", true
	}
	// rsync's processes race each other, so it must agree with itself.
	for range 3 {
		if (step{}).differences(want, c.play(t, c.Pairing.Reference())) != "" {
			return "", false
		}
	}
	return fmt.Sprintf("differs from rsync (-)\n$ %s\n%s", got.result.Command, report), true
}

// shrink drops the options and entries that a difference can do without.
func (c trial) shrink(t *testing.T, report string) (trial, string) {
	try := func(smaller trial) {
		if again, _ := smaller.differences(t); again != "" {
			c, report = smaller, again
		}
	}
	for i := range slices.Backward(c.Options) {
		smaller := c
		smaller.Options = slices.Delete(slices.Clone(c.Options), i, i+1)
		try(smaller)
	}
	for _, dir := range treeNames {
		for i := range slices.Backward(c.Trees[dir]) {
			smaller := c
			smaller.Trees = maps.Clone(c.Trees)
			smaller.Trees[dir] = slices.Delete(slices.Clone(c.Trees[dir]), i, i+1)
			try(smaller)
		}
	}
	return c, report
}

// TestRandomTrees wants rsync's result for random trees, edits and options. A trial follows from its number.
func TestRandomTrees(t *testing.T) {
	t.Parallel()
	harness.Stock(t)
	var tried, compared atomic.Int64
	t.Cleanup(func() {
		t.Logf("compared %d of %d trials", compared.Load(), tried.Load())
		if tried.Load() >= 100 && compared.Load() < tried.Load()/2 {
			t.Error("rsync was no measure for most trials")
		}
	})
	const lanes = 8
	for lane := range lanes {
		t.Run(fmt.Sprint("lane", lane), func(t *testing.T) {
			t.Parallel()
			for i := lane; i < *trialCount; i += lanes {
				t.Run(fmt.Sprint(*firstTrial+i), func(t *testing.T) {
					c := randomTrial(*firstTrial + i)
					report, ok := c.differences(t)
					if tried.Add(1); ok {
						compared.Add(1)
					}
					if report != "" {
						c, report = c.shrink(t, report)
						t.Errorf("%s%+v", report, c)
					}
				})
			}
		})
	}
}
