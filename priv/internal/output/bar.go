package output

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/term"

	"gorsync/internal/report"
)

// A terminal is redrawn at every tick. Plain lines come after a second, and then ever less often.
const (
	barTick     = 100 * time.Millisecond
	plainFirst  = time.Second
	plainRarest = 10 * time.Second
)

// A bar is the line of --progress-bar. All else that may reach its screen must go through share.
//
// On a terminal the cursor rests at the start of the line. So if a narrower
// window wraps the line, all of it still lies after the cursor and can be erased.
type bar struct {
	to               *os.File
	terminal, colour bool
	utf8             bool

	mu      sync.Mutex
	pace    pace
	began   time.Time
	timer   *time.Timer // nil unless the bar runs
	gap     time.Duration
	shown   string // the line on the screen
	columns int    // that it takes at most
	midLine bool   // other output has left a line open
}

func newBar(to *os.File, utf8 bool) *bar {
	b := &bar{to: to, terminal: term.IsTerminal(int(to.Fd())), utf8: utf8}
	b.colour = b.terminal && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
	return b
}

// share returns a writer to f that keeps clear of the bar.
func (b *bar) share(f *os.File) io.Writer {
	if f != b.to && (!b.terminal || !term.IsTerminal(int(f.Fd()))) {
		return f
	}
	return sharer{b, f}
}

type sharer struct {
	*bar
	f *os.File
}

func (s sharer) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(p) == 0 {
		return 0, nil
	}
	s.erase()
	n, err := s.f.Write(p)
	if s.midLine = p[len(p)-1] != '\n'; s.terminal && s.timer != nil {
		s.draw()
	}
	return n, err
}

// start comes once no password can be asked for any more.
func (b *bar) start() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.began, b.gap = time.Now(), plainFirst
	if b.pace = newPace(b.began); b.terminal {
		b.gap = barTick
		b.draw()
	}
	b.timer = time.AfterFunc(b.gap, b.tick)
}

func (b *bar) take(e *report.Event) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.timer != nil {
		b.pace.take(e.Work, e.Path)
		b.pace.tick(time.Now())
	}
}

func (b *bar) tick() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.timer == nil {
		return
	}
	if b.pace.tick(time.Now()); b.terminal {
		b.draw()
	} else if b.gap = min(2*b.gap, plainRarest); !b.midLine {
		b.write(b.plain(b.timeLeft()) + "\n")
	}
	b.timer.Reset(b.gap)
}

// stop leaves a last line, with the whole job's rate and time. If nothing was listed it leaves none.
func (b *bar) stop() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.timer == nil {
		return
	}
	b.timer.Stop()
	b.timer = nil
	if b.erase(); b.pace.Work == (report.Work{}) {
		return
	}
	if b.midLine {
		b.write("\n")
	}
	b.pace.tick(time.Now())
	b.pace.marks, b.pace.name, b.midLine = []mark{{at: b.began}}, "", false
	if took := "in " + clock(time.Since(b.began)); b.terminal {
		line, _ := b.layout(b.width()-1, took)
		b.write(line + "\n")
	} else {
		b.write(b.plain(took) + "\n")
	}
}

func (b *bar) write(text string) {
	_, _ = b.to.WriteString(text) // there is nowhere left to say so
}

// width asks anew each time, and so follows a resize.
func (b *bar) width() int {
	if columns, _, err := term.GetSize(int(b.to.Fd())); err == nil && columns > 0 {
		return columns
	}
	if columns, err := strconv.ParseUint(os.Getenv("COLUMNS"), 10, 16); err == nil && columns > 0 {
		return int(columns)
	}
	return 80
}

// eraser returns what blanks the line on a screen of that width. Without colour it avoids escapes if it can.
func (b *bar) eraser(width int) string {
	switch {
	case b.shown == "":
		return ""
	case b.columns >= width:
		return "\r\x1b[J"
	case b.colour:
		return "\r\x1b[K"
	}
	return "\r" + strings.Repeat(" ", b.columns) + "\r"
}

func (b *bar) erase() {
	if b.shown != "" {
		b.write(b.eraser(b.width()))
		b.shown = ""
	}
}

func (b *bar) draw() {
	width := b.width()
	// The last column stays free, since some terminals wrap as soon as it is written.
	if line, columns := b.layout(width-1, b.timeLeft()); !b.midLine && line != b.shown {
		b.write(b.eraser(width) + line + "\r")
		b.shown, b.columns = line, columns
	}
}

func (b *bar) timeLeft() string {
	if left, known := b.pace.left(); known {
		return "ETA " + clock(left+time.Second-1)
	}
	return "ETA -:--"
}

// figures returns the state, the files, the bytes, the rate and the time.
func (b *bar) figures(timing string) []string {
	p := &b.pace
	state := "scanning"
	if p.Scanned {
		state = fmt.Sprintf("%3d%%", p.percent)
	} else if strings.HasPrefix(timing, "ETA") {
		timing = ""
	}
	return []string{
		state, fmt.Sprintf("%d/%d files", p.Done.Files, p.Total.Files),
		size(p.Done.Bytes) + "/" + size(p.Total.Bytes), size(p.rate()) + "/s", timing,
	}
}

func joined(parts []string, gap string) string {
	text := ""
	for _, part := range parts {
		if text != "" && part != "" {
			text += gap
		}
		text += part
	}
	return text
}

func (b *bar) plain(timing string) string {
	name, _ := b.tail(b.pace.name, 200)
	return strings.TrimLeft(joined(append(b.figures(timing), name), "  "), " ")
}

// layout returns the line for so many columns, and how many it takes. The bar's
// length depends on the room alone, so that it neither jumps nor shrinks.
func (b *bar) layout(room int, timing string) (line string, columns int) {
	const nameRoom = len(" ...name")
	cells, figures, gap := min(room/8, 30), b.figures(timing), "  "
	if room < 99 {
		gap = " "
	}
	frame := cells + len("[] ")
	if cells < 4 {
		frame = 0
	}
	spare := 0
	if b.pace.name != "" {
		spare = nameRoom
	}
	for _, leastNeeded := range [...]int{3, 2, 4, 1} {
		if frame+len(joined(figures, gap))+spare > room {
			figures[leastNeeded] = ""
		}
	}
	line = joined(figures, gap)
	line = line[:min(len(line), room)]
	columns = frame + len(line)
	if name, n := b.tail(b.pace.name, room-columns-len(gap)); name != "" {
		line, columns = line+gap+name, columns+len(gap)+n
	}
	if frame == 0 {
		return line, columns
	}
	full := cells * b.pace.percent / 100
	filled := strings.Repeat("#", full)
	if b.colour {
		filled = "\x1b[32m" + filled + "\x1b[0m"
	}
	return "[" + filled + strings.Repeat("-", cells-full) + "] " + line, columns
}

// tail returns as much of the end of name as fits, with "?" for all that is not plain to see, and its columns at most.
func (b *bar) tail(name string, room int) (string, int) {
	const dots = "..."
	wide := func(r rune) int {
		if r >= 0x1100 { // no earlier character takes two columns
			return 2
		}
		return 1
	}
	runes, columns := []rune(name), 0
	for i, r := range runes {
		if !unicode.IsGraphic(r) || r == utf8.RuneError || r >= utf8.RuneSelf && !b.utf8 {
			runes[i] = '?'
		}
		columns += wide(runes[i])
	}
	if columns <= room {
		return string(runes), columns
	}
	if room < len(dots)+2 {
		return "", 0
	}
	for columns += len(dots); columns > room; runes = runes[1:] {
		columns -= wide(runes[0])
	}
	return dots + string(runes), columns
}

// size words bytes in units of 1000, to three digits.
func size(n int64) string {
	if n < 1000 {
		return fmt.Sprintf("%dB", n)
	}
	x, units := float64(n)/1000, "kMGTPE"
	for ; x >= 999.5; x /= 1000 {
		units = units[1:]
	}
	places := 0
	for limit := 99.95; x < limit && places < 2; limit /= 10 {
		places++
	}
	return fmt.Sprintf("%.*f%cB", places, x, units[0])
}

func clock(d time.Duration) string {
	s := int(d / time.Second)
	if s < 3600 {
		return fmt.Sprintf("%d:%02d", s/60, s%60)
	}
	return fmt.Sprintf("%d:%02d:%02d", s/3600, s/60%60, s%60)
}
