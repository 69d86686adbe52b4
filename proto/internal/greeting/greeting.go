// Package greeting reads the text that opens a daemon connection: what a proxy
// puts in front, the greeting, and the arguments. It is the first code that a
// stranger's bytes reach. It trusts none of them, bounds all that it keeps, and
// reads no byte past the end of what it was asked for.
package greeting

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"gorsync/internal/auth"
)

// The lines that a daemon decides with.
const (
	Prefix    = "@RSYNCD: "
	Challenge = Prefix + "AUTHREQD "
	OK        = Prefix + "OK"
	Exit      = Prefix + "EXIT"
)

// EarlyInput starts the line that gives the length of a client's early input.
const EarlyInput = "#early_input="

// ErrMalformed is in every error that is not the connection's own.
var ErrMalformed = errors.New("malformed")

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w %s", ErrMalformed, fmt.Sprintf(format, args...))
}

// Line reads a line of up to limit bytes, and drops each carriage return.
func Line(r io.ByteReader, limit int) (string, error) {
	var line []byte
	for range limit + 1 {
		switch c, err := r.ReadByte(); {
		case err != nil:
			return "", err
		case c == '\n':
			return string(line), nil
		case c == 0:
			return "", malformed("line: it holds a NUL")
		case c != '\r':
			line = append(line, c)
		}
	}
	return "", malformed("line: it is over the limit of %d bytes", limit)
}

// A Hello is a peer's greeting.
type Hello struct {
	Version, Sub int
	Digests      []string
}

// What can be wrong with a greeting.
var (
	ErrNotHello  = errors.New("not a greeting")
	ErrNoSub     = errors.New("omitted the subprotocol value")
	ErrNoDigests = errors.New("omitted the digest name list")
)

// Greet returns the greeting of an end that speaks up to version, with its newline.
func Greet(version int) string { return Prefix + strconv.Itoa(version) + ".0 " + auth.Names + "\n" }

// ParseHello reads a greeting. Like rsync, it takes any white space and a sign before each number.
func ParseHello(line string) (h Hello, err error) {
	text, ok := strings.CutPrefix(line, strings.TrimSpace(Prefix))
	if !ok {
		return h, ErrNotHello
	}
	if h.Version, text, ok = leadingNumber(text); !ok || h.Version < 0 {
		return h, ErrNotHello
	}
	if text, ok = strings.CutPrefix(text, "."); ok {
		h.Sub, text, ok = leadingNumber(text)
	}
	if !ok && h.Version >= 30 {
		return h, ErrNoSub
	}
	i := strings.IndexAny(text, spaces)
	if i >= 0 {
		h.Digests = strings.Fields(text[i:])
	} else if h.Version >= 32 {
		return h, ErrNoDigests
	}
	return h, nil
}

const spaces = " \t\v\f"

// leadingNumber cuts a number off text. Without one, rest is all of text.
func leadingNumber(text string) (n int, rest string, ok bool) {
	number := strings.TrimLeft(text, spaces)
	rest = strings.TrimLeft(strings.TrimLeft(number, "+-"), "0123456789")
	v, err := strconv.ParseInt(number[:len(number)-len(rest)], 10, 32)
	if err != nil {
		return 0, text, false
	}
	return int(v), rest, true
}

// Agree returns the version to speak with this peer.
func (h Hello) Agree(ours int) int {
	if h.Sub != 0 && h.Version <= ours {
		return h.Version - 1 // it has only a draft of that version
	}
	return min(ours, h.Version)
}
