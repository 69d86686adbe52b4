package tests

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

// A barTerminal is a pseudo-terminal, and all that was written to it.
type barTerminal struct {
	t      *testing.T
	device *os.File
	ended  chan struct{}

	mu   sync.Mutex
	seen []byte
}

func newBarTerminal(t *testing.T, columns uint16) *barTerminal {
	master, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	if err != nil {
		t.Skipf("needs a pseudo-terminal: %v", err)
	}
	n, err := unix.IoctlGetInt(master, unix.TIOCGPTN)
	if err != nil || unix.IoctlSetPointerInt(master, unix.TIOCSPTLCK, 0) != nil {
		t.Fatalf("cannot unlock the terminal: %v", err)
	}
	term := &barTerminal{t: t, ended: make(chan struct{})}
	if term.device, err = os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { term.device.Close() })
	term.resize(columns)
	go func() {
		defer close(term.ended)
		f, buf := os.NewFile(uintptr(master), "terminal"), make([]byte, 4096)
		defer f.Close()
		for n, err := 0, error(nil); err == nil; {
			n, err = f.Read(buf)
			term.mu.Lock()
			term.seen = append(term.seen, buf[:n]...)
			term.mu.Unlock()
		}
	}()
	return term
}

func (term *barTerminal) resize(columns uint16) {
	if err := unix.IoctlSetWinsize(int(term.device.Fd()), unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: columns}); err != nil {
		term.t.Fatal(err)
	}
}

// on sends both of a command's outputs to the terminal.
func (term *barTerminal) on(c harness.Cmd) harness.Cmd {
	c.Args, c.Stdout = append([]string{"sh", "-c", `exec "$@" 2>&1`, "sh"}, c.Args...), term.device
	return c
}

func (term *barTerminal) text() string {
	term.mu.Lock()
	defer term.mu.Unlock()
	return string(term.seen)
}

func (term *barTerminal) finish() string {
	term.device.Close()
	<-term.ended
	return term.text()
}

var barColour = regexp.MustCompile("\x1b\\[[0-9]*m")

// barFrames returns each whole drawing of the bar, without its colour.
func barFrames(text string) []string {
	text = barColour.ReplaceAllString(text[:strings.LastIndexByte(text, '\r')+1], "")
	return regexp.MustCompile(`\[[#-]+\] [^\r]*`).FindAllString(text, -1)
}

// barScreen returns the lines that text leaves on a wide screen.
func barScreen(text string) (lines []string) {
	for line := range strings.Lines(strings.NewReplacer("\x1b[K", "\x00", "\x1b[J", "\x00").Replace(barColour.ReplaceAllString(text, ""))) {
		var row []rune
		at := 0
		for _, r := range strings.TrimSuffix(line, "\n") {
			switch r {
			case '\r':
				at = 0
			case 0:
				row = row[:at]
			default:
				row = slices.Replace(row, at, min(at+1, len(row)), r)
				at++
			}
		}
		lines = append(lines, strings.TrimRight(string(row), " "))
	}
	return lines
}

func barColumns(frame string) int { return len([]rune(frame)) + strings.Count(frame, "語") }

var barFiles fixture = func(w *tree) {
	w.File("src/a", harness.Random(1, 300_000))
	w.File("dst/a", harness.Random(1, 300_000))
	w.File("src/b", harness.Random(2, 100_000))
	w.File("src/"+strings.Repeat("語", 40)+"\x1b]0;\a\n\u009b\xff.x", harness.Random(3, 1_000_000))
}

func TestProgressBarOnATerminal(t *testing.T) {
	eachWatchedRoute(t, barFiles, func(t *testing.T, w *tree, cmd func(string) harness.Cmd) {
		term := newBarTerminal(t, 80)
		r := w.Run(term.on(cmd("--progress-bar -av --bwlimit=600 S:src/ S:src/nope D:dst/")))
		text := term.finish()
		frames := barFrames(text)
		if r.Exit != 23 || len(frames) < 3 || !strings.Contains(frames[0], "scanning") || !barColour.MatchString(text) {
			t.Fatalf("exit %d, and the terminal got %q", r.Exit, text)
		}
		whole := regexp.MustCompile(`^\[#+-+\] +\d+% 2/3 files \S+B/1.40MB \S+B/s ETA \d:\d\d \.\.\.語+\?\]0;\?\?\?\?\.x$`)
		if !slices.ContainsFunc(frames, whole.MatchString) {
			t.Errorf("no frame has all the figures and a harmless name: %q", frames)
		}
		last := 0
		for _, frame := range frames {
			percent := 0
			if m := regexp.MustCompile(`(\d+)%`).FindStringSubmatch(frame); m != nil {
				percent, _ = strconv.Atoi(m[1])
			}
			if percent < last || barColumns(frame) >= 80 {
				t.Errorf("after %d%%, in 80 columns: %q", last, frame)
			}
			last = percent
		}
		screen := barScreen(text)
		bars := slices.DeleteFunc(slices.Clone(screen), func(line string) bool { return !strings.Contains(line, " files ") && !strings.Contains(line, "-] ") })
		failure := regexp.MustCompile(`^(go)?rsync: \[sender\] link_stat .* \(2\)$`)
		if len(bars) != 1 || !strings.HasPrefix(bars[0], "[#########] 100% 3/3 files 1.40MB/1.40MB ") ||
			!slices.Contains(screen, "b") || !slices.ContainsFunc(screen, failure.MatchString) {
			t.Errorf("want whole lines and one full bar:\n%s", strings.Join(screen, "\n"))
		}
	})
}

func TestProgressBarFollowsAResize(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	w := prepared(harness.NewTree(t), file("src/"+strings.Repeat("n", 200), harness.Random(1, 32<<20)))
	term := newBarTerminal(t, 120)
	p := w.Start(term.on(harness.Cmd{Args: []string{harness.Tested().Path, "--progress-bar", "-a", "--bwlimit=300", "src/", "dst/"}, Env: []string{"NO_COLOR=1"}}))
	for _, columns := range []uint16{120, 50, 100} {
		term.resize(columns)
		harness.Await(t, fmt.Sprint("a bar for ", columns, " columns"), func() bool {
			frames := barFrames(term.text())
			return len(frames) > 0 && barColumns(frames[len(frames)-1]) == int(columns)-1
		})
	}
	if err := syscall.Kill(p.Pid, syscall.SIGINT); err != nil {
		t.Fatal(err)
	}
	r, text := p.Wait(), term.finish()
	screen := barScreen(text)
	if r.Exit != 20 || barColour.MatchString(text) || strings.Contains(text, "100%") || !strings.HasPrefix(screen[len(screen)-1], "gorsync error: received SIGINT") {
		t.Errorf("exit %d, and the terminal got %q", r.Exit, text)
	}
}

func TestProgressBarWithoutATerminal(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	w := prepared(harness.NewTree(t), barFiles)
	r := w.Run(harness.Mixed[1].Cmd(t, "--progress-bar", "--json", "-a", "--bwlimit=400", "S:src/", "D:dst/"))
	if all := readEvents(t, r, 0); len(all.of("progress")) > 0 {
		t.Errorf("progress events were not asked for:\n%v", r)
	}
	plain := regexp.MustCompile(`^((scanning|\d+%)  \d/\d files  [^\x00-\x1f\x{9b}]*\n){1,9}100%  3/3 files  1.40MB/1.40MB  \S+B/s  in \d:\d\d\n$`)
	if !plain.MatchString(r.Stderr) {
		t.Error(r)
	}
	if r := w.MustRun(harness.Mixed[0].Cmd(t, "--progress-bar", "-aq", "src/", "dst/")); r.Stdout+r.Stderr != "" {
		t.Error(r)
	}
}
