// Package output writes all that gorsync prints and logs. Every line may hold a
// peer's text or come from a child that was taken over, so each is escaped here.
package output

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"
	"unicode/utf8"

	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/priv/internal/unprivileged/locale"
)

// A Logger takes the lines of a log, not yet escaped.
type Logger interface {
	Log(kind report.Kind, text string)
}

// An Output is the standard streams and the log. It is safe for concurrent use.
type Output struct {
	// Broken is closed when standard output cannot be written and the run must end; Err then says why.
	Broken chan struct{}
	Err    error

	hurry   chan struct{} // closed by Hurry
	hurried sync.Once

	mu       sync.Mutex
	stdout   *bufio.Writer // nil in a server, whose standard output is the connection
	stderr   io.Writer     // nil if that is the connection too
	log      Logger
	o        *options.Options
	buf      []byte
	midLine  bool // a progress line waits for its newline
	cutLine  bool // it got one from here
	redrawn  bool // it is of the kind that starts with a carriage return
	eachLine bool
	watch    watch
}

// New returns the Output of a client, or of a server over a remote shell.
func New(o *options.Options) *Output {
	out := &Output{Broken: make(chan struct{}), o: o, eachLine: o.Outbuf == 'N' || o.Outbuf == 'L'}
	out.hurry = make(chan struct{})
	out.stderr = &patientWriter{to: os.Stderr, hurry: out.hurry}
	if !o.Server {
		out.stdout = bufio.NewWriterSize(&patientWriter{to: os.Stdout, hurry: out.hurry}, 32<<10)
	}
	return out
}

// LogOnly returns an Output that prints nothing, for a daemon.
func LogOnly(o *options.Options, log Logger) *Output {
	return &Output{Broken: make(chan struct{}), o: o, log: log}
}

var localCharset = sync.OnceValue(func() string { return locale.Normal(locale.Charset()) })

// Seal reads now what later lines may need, since the monitor is about to lock itself.
func (out *Output) Seal() {
	localCharset()
	locale.Zone()
}

// escape appends text in a form that is safe for the locale's terminal.
func (out *Output) escape(b []byte, text string) []byte {
	charset := ""
	if !out.o.EightBit && strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf }) {
		charset = localCharset()
	}
	if strings.HasPrefix(charset, "iso8859") {
		return report.EscapeLog(b, text) // which keeps the same bytes
	}
	return report.Escape(b, text, out.o.EightBit, charset == "utf8")
}

// SetLog makes log the log from now on.
func (out *Output) SetLog(log Logger) {
	out.mu.Lock()
	defer out.mu.Unlock()
	out.log = log
}

// Line implements report.Sink. Standard output waits for Flush.
func (out *Output) Line(kind report.Kind, text string) {
	out.mu.Lock()
	defer out.mu.Unlock()
	if out.intercept(kind, text) {
		return
	}
	if out.log != nil && kind != report.Progress && kind != report.Client {
		out.log.Log(kind, text)
	}
	info := kind == report.Info || kind == report.Client || kind == report.Progress
	if kind == report.Log || info && out.o.Quiet {
		return
	}
	b := out.buf[:0]
	if kind == report.Progress && text == "\n" && out.cutLine {
		out.cutLine = false
		return // another process's line has ended the progress line already
	} else if kind == report.Progress {
		b = out.progress(b, text)
	} else {
		b = out.endProgress(b)
		b = append(out.escape(b, text), '\n')
	}
	out.buf = b
	if info && out.stdout != nil && out.o.Stderr != options.StderrAll {
		_, _ = out.stdout.Write(b) // flush reports it
		if out.eachLine {
			out.flush()
		}
	} else if out.flush(); out.stderr != nil {
		_, _ = out.stderr.Write(b) // there is nowhere left to say so
	}
}

// progress escapes a progress line but for its carriage returns and the newline that may end it.
func (out *Output) progress(b []byte, text string) []byte {
	text, ended := strings.CutSuffix(text, "\n")
	for part := range strings.SplitSeq(text, "\r") {
		b = append(report.Escape(b, part, false, false), '\r')
	}
	if b = b[:len(b)-1]; ended {
		b = append(b, '\n')
	}
	out.midLine, out.cutLine, out.redrawn = !ended && !strings.HasSuffix(text, "\r"), false, strings.HasPrefix(text, "\r")
	return b
}

// endProgress ends an open line before the one that b will hold. As in rsync, the line about
// the file list is ended on the stream of the new one, so that standard output alone stays whole.
func (out *Output) endProgress(b []byte) []byte {
	if out.midLine && !out.redrawn {
		b = append(b, '\n')
	} else if out.midLine && out.stdout != nil && out.o.Stderr != options.StderrAll {
		_ = out.stdout.WriteByte('\n') // flush reports it
	} else if out.midLine && out.stderr != nil {
		_, _ = io.WriteString(out.stderr, "\n")
	}
	out.midLine, out.cutLine = false, out.cutLine || out.midLine
	return b
}

// Pause flushes standard output, unless --outbuf asks for whole blocks.
func (out *Output) Pause() {
	if out.o.Outbuf != 'B' {
		out.Flush()
	}
}

// Flush writes what standard output holds.
func (out *Output) Flush() {
	out.mu.Lock()
	defer out.mu.Unlock()
	out.flush()
}

func (out *Output) flush() {
	if out.stdout == nil || out.Err != nil {
		return
	}
	err := out.stdout.Flush()
	switch {
	case err == nil:
	case !out.eachLine && !out.o.JSON && !errors.Is(err, errStalled):
		// As in rsync, the transfer outlives a reader such as head or grep -q.
		if out.stdout.Reset(io.Discard); !errors.Is(err, syscall.EPIPE) {
			_, _ = fmt.Fprintf(out.stderr, "%s: write error on standard output: %s\n", out.o.Program, exit.Reason(err))
		}
	default:
		out.Err = exit.Errorf(exit.MessageIO, "write error on standard output: %s", exit.Reason(err))
		close(out.Broken)
	}
}

// Errorf prints a line on standard error, after the program's name.
func (out *Output) Errorf(format string, args ...any) {
	out.Line(report.Error, out.o.Program+": "+fmt.Sprintf(format, args...))
}

// Fail prints err and the last line of a failed run, and returns the exit code.
func (out *Output) Fail(err error, role string) exit.Code {
	code := exit.CodeOf(err, exit.FileIO)
	for _, line := range exit.Lines(out.o.Program, err) {
		out.Line(report.Error, line)
	}
	out.Line(report.Error, code.Line(out.o.Program, role))
	return code
}

// A FileLog is a log in rsync's format.
type FileLog struct {
	File *os.File
	PID  int
}

// Log implements Logger. Each line is one write, so that runs can share a file.
func (l FileLog) Log(_ report.Kind, text string) {
	line := fmt.Appendf(nil, "%s [%d] ", time.Now().Format("2006/01/02 15:04:05"), l.PID)
	_, _ = l.File.Write(append(report.EscapeLog(line, text), '\n')) // as in rsync, a full log does not stop a transfer
}
