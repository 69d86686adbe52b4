// Package exit holds rsync's exit codes and the error type that carries one.
package exit

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
)

// A Code is a process exit status from rsync's list.
type Code int

// The codes that gorsync gives or passes on.
const (
	OK             Code = 0
	Usage          Code = 1
	Protocol       Code = 2
	FileSelect     Code = 3
	Unsupported    Code = 4
	StartClient    Code = 5
	SocketIO       Code = 10
	FileIO         Code = 11
	StreamIO       Code = 12
	MessageIO      Code = 13
	IPC            Code = 14
	Crashed        Code = 15
	Terminated     Code = 16
	SignalUser     Code = 19
	Signal         Code = 20
	Wait           Code = 21
	Memory         Code = 22
	Partial        Code = 23
	Vanished       Code = 24
	DeleteLimit    Code = 25
	Timeout        Code = 30
	ConnectTimeout Code = 35
	ShellFailed    Code = 124
	ShellKilled    Code = 125
	ShellCannotRun Code = 126
	ShellNotFound  Code = 127
)

// meanings is part of the last line of a failed run, which programs parse.
var meanings = [...]string{
	Usage:          "syntax or usage error",
	Protocol:       "protocol incompatibility",
	FileSelect:     "errors selecting input/output files, dirs",
	Unsupported:    "requested action not supported",
	StartClient:    "error starting client-server protocol",
	SocketIO:       "error in socket IO",
	FileIO:         "error in file IO",
	StreamIO:       "error in rsync protocol data stream",
	MessageIO:      "errors with program diagnostics",
	IPC:            "error in IPC code",
	Crashed:        "sibling process crashed",
	Terminated:     "sibling process terminated abnormally",
	SignalUser:     "received SIGUSR1",
	Signal:         "received SIGINT, SIGTERM, or SIGHUP",
	Wait:           "waitpid() failed",
	Memory:         "error allocating core memory buffers",
	Partial:        "some files/attrs were not transferred (see previous errors)",
	Vanished:       "some files vanished before they could be transferred",
	DeleteLimit:    "the --max-delete limit stopped deletions",
	Timeout:        "timeout in data send/receive",
	ConnectTimeout: "timeout waiting for daemon connection",
	ShellFailed:    "remote shell failed",
	ShellKilled:    "remote shell killed",
	ShellCannotRun: "remote command could not be run",
	ShellNotFound:  "remote command not found",
}

// Meaning returns the words that go with c on the last line of a failed run.
func (c Code) Meaning() string {
	if c > 0 && int(c) < len(meanings) && meanings[c] != "" {
		return meanings[c]
	}
	return "unexplained error"
}

// Line returns the last line of a run that failed with c, without a newline.
// Role is "client", "server", "sender" or "receiver".
func (c Code) Line(program, role string) string {
	kind := "error"
	if c == Vanished {
		kind = "warning"
	}
	return fmt.Sprintf("%s %s: %s (code %d) [%s]", program, kind, c.Meaning(), int(c), role)
}

// An Error ends the run. Its text is printed after the program's name and a
// colon, unless Bare is set; an empty text prints nothing. The text is one line:
// a newline in it may be a peer's, and is escaped like any control character.
type Error struct {
	Code Code
	Err  error
	Hint string // how to fix it, printed on a line of its own
	Bare bool   // rsync prints this text without its name in front
	// Refused marks the refusal of a peer by a rule of the operator's. Refusef sets it.
	Refused bool
	more    []string
}

func (e *Error) Error() string {
	if e.Err == nil {
		return ""
	}
	return e.Err.Error()
}

func (e *Error) Unwrap() error { return e.Err }

// Errorf returns an Error whose text follows the program's name.
func Errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Err: fmt.Errorf(format, args...)}
}

// RefusedPrefix starts the text of a refusal.
const RefusedPrefix = "refused: "

// Refusef returns the Error that refuses a peer what a rule of the operator's forbids.
func Refusef(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Err: fmt.Errorf(RefusedPrefix+format, args...), Refused: true}
}

// IsRefusal reports whether err came from Refusef.
func IsRefusal(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.Refused
}

// Baref returns an Error whose text is printed as it is.
func Baref(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Err: fmt.Errorf(format, args...), Bare: true}
}

// Several returns an Error of one line or more, which are printed as they are.
func Several(code Code, lines ...string) *Error {
	return &Error{Code: code, Err: errors.New(lines[0]), Bare: true, more: lines[1:]}
}

// WithHint sets the hint and returns e.
func (e *Error) WithHint(format string, args ...any) *Error {
	e.Hint = fmt.Sprintf(format, args...)
	return e
}

// CodeOf returns the code that err carries, or fallback if it carries none.
func CodeOf(err error, fallback Code) Code {
	if err == nil {
		return OK
	}
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return fallback
}

// Lines returns what to print for err, or for each error that it joins: its text, then its hint.
func Lines(program string, err error) (lines []string) {
	if joined, ok := err.(interface{ Unwrap() []error }); ok && err.Error() == errors.Join(joined.Unwrap()...).Error() {
		for _, part := range joined.Unwrap() {
			lines = append(lines, Lines(program, part)...)
		}
		return slices.Compact(lines)
	}
	e, coded := errors.AsType[*Error](err)
	if text := err.Error(); text != "" {
		if !coded || !e.Bare {
			text = program + ": " + text
		}
		lines = append(lines, text)
	}
	if !coded {
		return lines
	}
	if lines = append(lines, e.more...); e.Hint != "" {
		lines = append(lines, program+": hint: "+e.Hint)
	}
	return lines
}

// Reason words a system error as rsync does: "Permission denied (13)".
// Any other error keeps its own text.
func Reason(err error) string {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return fmt.Sprintf("%s (%d)", BareReason(err), int(errno))
	}
	return err.Error()
}

// BareReason is Reason without the number, as a few of rsync's messages have it.
func BareReason(err error) string {
	errno, ok := errors.AsType[syscall.Errno](err)
	if !ok {
		return err.Error()
	}
	text := errno.Error()
	return strings.ToUpper(text[:1]) + text[1:]
}
