package output

import (
	"bufio"
	"os"
	"strings"
	"time"

	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/priv/internal/unprivileged/locale"
)

// progressGap is the least time between two progress events of --json, but for the last.
const progressGap = 500 * time.Millisecond

// A watch is the part of an Output that serves --json and --progress-bar. The Output's lock guards it.
type watch struct {
	json bool
	bar  *bar

	began        time.Time
	started      bool // the greeting is over
	wordsOnly    bool // the peer tells of deletions in words
	inUsage      bool // the lines that follow belong to one error
	ended        bool
	seen         tally
	stats        report.Stats
	pace         pace
	lastProgress time.Time
	held         bool // pace has not been printed
}

// Watch turns on --json and --progress-bar, if the options have them. The run must then end with Close.
func (out *Output) Watch() *Output {
	o := out.o
	out.watch = watch{json: o.JSON, began: time.Now(), pace: newPace(time.Now())}
	if o.ProgressBar && !o.Quiet {
		b := newBar(os.Stderr, out.stderr, locale.Normal(locale.NamedCharset()) == "utf8")
		out.watch.bar, out.stderr = b, b.share(os.Stderr, out.stderr)
		out.stdout = bufio.NewWriterSize(b.share(os.Stdout, &patientWriter{to: os.Stdout, hurry: out.hurry}), out.stdout.Size())
	}
	return out
}

// Started says that the transfer begins. Itemized is set if the protocol carries item flags.
func (out *Output) Started(itemized bool) {
	out.mu.Lock()
	defer out.mu.Unlock()
	w := &out.watch
	if w.started, w.wordsOnly, w.pace = true, !itemized, newPace(time.Now()); w.bar != nil {
		w.bar.start()
	}
}

// intercept takes a line for the watch, and reports whether that is all that becomes of it.
func (out *Output) intercept(kind report.Kind, text string) bool {
	w := &out.watch
	if kind >= report.Typed {
		out.typed(text)
		return true
	}
	if !w.json || kind == report.Log {
		return false
	}
	info := kind == report.Info || kind == report.Client
	if kind != report.Progress && text != "" {
		out.recognize(kind, text)
	}
	if kind == report.Info && out.log != nil && out.o.Stderr != options.StderrAll {
		out.log.Log(kind, text)
	}
	return kind == report.Progress || info && out.o.Stderr != options.StderrAll
}

func (out *Output) recognize(kind report.Kind, text string) {
	e := report.Recognize(out.o, kind, text)
	if deletion, ok := report.OldDeletion(text); ok && out.watch.wordsOnly && e.Type == report.Said {
		e = deletion
	} else if e.Type == report.Failed && out.watch.inUsage {
		e.Type = report.Said
	} else if e.Type == report.Skipped && !out.watch.started && kind == report.Info {
		e.Type = report.Said // a daemon's greeting may say anything
	}
	out.watch.inUsage = out.watch.inUsage || !out.watch.started && strings.HasPrefix(text, "Usage: ") && kind == report.Error
	out.event(&e, kind)
}

func (out *Output) typed(text string) {
	w := &out.watch
	if !w.json && w.bar == nil {
		return
	}
	switch e, err := report.Decode(text); {
	case err != nil:
		out.event(&report.Event{Type: report.Failed, Why: "a child process sent a malformed event"}, report.Error)
	case e.Type == report.Advanced:
		out.advanced(&e)
	default:
		out.event(&e, report.Info)
	}
}

func (out *Output) advanced(e *report.Event) {
	w := &out.watch
	if w.bar != nil {
		w.bar.take(e)
	}
	if !w.json || out.o.Info.Progress == 0 {
		return
	}
	w.pace.take(e.Work, e.Path)
	w.pace.tick(time.Now())
	if w.held = time.Since(w.lastProgress) < progressGap; !w.held {
		w.lastProgress = time.Now()
		out.put(progressLine(out.buf, &w.pace))
	}
}

func (out *Output) event(e *report.Event, kind report.Kind) {
	out.watch.seen[e.Type]++
	if info := kind == report.Info || kind == report.Client; out.watch.json && (!info || !out.o.Quiet) {
		out.put(eventLine(out.buf, e, kind))
	}
}

// put closes a line and writes it. No write ends inside a line, so that the bar and errors fall between lines.
func (out *Output) put(j object) {
	if out.buf = append(j, '}', '\n'); out.watch.ended {
		return
	}
	if len(out.buf) > out.stdout.Available() {
		out.flush()
	}
	_, _ = out.stdout.Write(out.buf) // flush reports it
	if out.eachLine {
		out.flush()
	}
}

// Finished says that the transfer is over, with these counts.
func (out *Output) Finished(stats report.Stats) {
	out.mu.Lock()
	defer out.mu.Unlock()
	w := &out.watch
	if w.stats = stats; w.held {
		w.held = false
		out.put(progressLine(out.buf, &w.pace))
	}
	if w.bar != nil {
		out.flush()
		w.bar.stop()
	}
}

// Close ends a run that gives code, and returns the code to exit with.
func (out *Output) Close(code exit.Code) exit.Code {
	out.mu.Lock()
	w := &out.watch
	if w.json {
		if code != exit.OK && w.seen[report.Failed] == 0 {
			out.event(&report.Event{Type: report.Failed, Why: code.Meaning(), Text: code.Line(out.o.Program, "client")}, report.Error)
		}
		out.put(summaryLine(out.buf, code, out.o.DryRun, time.Since(w.began), &w.stats, &w.seen))
		w.ended = true
	}
	out.flush()
	out.mu.Unlock()
	if w.json && out.Err != nil && code == exit.OK {
		return out.Fail(out.Err, "client")
	}
	return code
}
