package output

import (
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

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
	writer           io.Writer // to the same
	terminal, colour bool
	utf8             bool

	// The transfer leaves its reports here, and so never waits for a terminal that has stalled.
	inbox struct {
		sync.Mutex
		pace pace
		open bool
	}

	mu      sync.Mutex // held while writing
	pace    pace
	began   time.Time
	timer   *time.Timer // nil unless the bar runs
	gap     time.Duration
	shown   string // the line on the screen
	columns int    // that it takes at most
	midLine bool   // other output has left a line open
}

func newBar(to *os.File, writer io.Writer, utf8 bool) *bar {
	b := &bar{to: to, writer: writer, terminal: term.IsTerminal(int(to.Fd())), utf8: utf8}
	b.colour = b.terminal && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
	return b
}

// share returns w, a writer to f, made to keep clear of the bar.
func (b *bar) share(f *os.File, w io.Writer) io.Writer {
	if f != b.to && (!b.terminal || !term.IsTerminal(int(f.Fd()))) {
		return w
	}
	return sharer{b, w}
}

type sharer struct {
	*bar
	w io.Writer
}

func (s sharer) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(p) == 0 {
		return 0, nil
	}
	s.erase()
	n, err := s.w.Write(p)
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
	b.pace = newPace(b.began)
	b.inbox.Lock()
	b.inbox.pace, b.inbox.open = newPace(b.began), true
	b.inbox.Unlock()
	wait := b.gap
	if b.terminal {
		b.gap, wait = barTick, 0
	}
	b.timer = time.AfterFunc(wait, b.tick)
}

func (b *bar) take(e *report.Event) {
	b.inbox.Lock()
	defer b.inbox.Unlock()
	if b.inbox.open {
		b.inbox.pace.take(e.Work, e.Path)
		b.inbox.pace.tick(time.Now())
	}
}

// catchUp brings what is shown up to the reports.
func (b *bar) catchUp() {
	b.inbox.Lock()
	defer b.inbox.Unlock()
	b.inbox.pace.tick(time.Now())
	b.pace = b.inbox.pace
	b.pace.marks = slices.Clone(b.pace.marks)
}

func (b *bar) tick() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.timer == nil {
		return
	}
	if b.catchUp(); b.terminal {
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
	b.catchUp()
	if b.erase(); b.pace.Work == (report.Work{}) {
		return
	}
	if b.midLine {
		b.write("\n")
	}
	b.pace.marks, b.pace.name, b.midLine = []mark{{at: b.began}}, "", false
	if took := "in " + clock(time.Since(b.began)); b.terminal {
		line, _ := b.layout(b.width()-1, took)
		b.write(line + "\n")
	} else {
		b.write(b.plain(took) + "\n")
	}
}

func (b *bar) write(text string) {
	_, _ = io.WriteString(b.writer, text) // there is nowhere left to say so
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
