// Package report words what a transfer prints: item lines, progress, listings
// and statistics, in rsync's formats. It does no I/O. Lines hold names as they
// are, so whoever writes them out must pass them through [Escape].
package report

import "unicode/utf8"

// A Kind says where a line goes.
type Kind uint8

// The kinds of line.
const (
	Info          Kind = iota // standard output and the log file
	Warning                   // standard error and the log file
	Error                     // the same
	TransferError             // the same; about one file
	Progress                  // standard output, with no newline added; may hold \r and \n
	Log                       // only the log file
	Client                    // only standard output
	Typed                     // no text, but an [Event] for [Decode]
)

// Logged returns the kind under which a server's monitor gets its copy of a line that has gone to
// the client, and whether it gets one. A daemon's monitor only logs, and syslog wants the real kind.
func (k Kind) Logged(daemon, logFile bool) (Kind, bool) {
	if daemon {
		return k, k != Client
	}
	return Log, logFile && k != Client
}

// A Sink takes lines, unescaped and without their final newline.
type Sink interface{ Line(k Kind, text string) }

// Escape appends text to dst, with \#ooo in place of each byte that could
// mislead a terminal or a parser. Bytes below the space, but the tab, are always
// replaced. Bytes above 127 stay if eightBit is set, or if the locale is UTF-8
// and they spell a character.
func Escape(dst []byte, text string, eightBit, utf8Locale bool) []byte {
	for i := 0; i < len(text); i++ {
		c := text[i]
		keep := c >= ' ' && (c <= 0x7f || eightBit) || c == '\t'
		if c > 0x7f && !keep && utf8Locale {
			if _, n := utf8.DecodeRuneInString(text[i:]); n > 1 {
				dst = append(dst, text[i:i+n]...)
				i += n - 1
				continue
			}
		}
		dst = appendByte(dst, text[i:], keep)
	}
	return dst
}

// EscapeLog is Escape for a log file, which has no locale.
func EscapeLog(dst []byte, text string) []byte {
	for i := range len(text) {
		c := text[i]
		dst = appendByte(dst, text[i:], c >= ' ' && c <= 0x7f || c == '\t' || c >= 0xa0)
	}
	return dst
}

// appendByte appends the first byte of text, escaped unless keep is set and it
// does not itself start what looks like an escape.
func appendByte(dst []byte, text string, keep bool) []byte {
	c := text[0]
	if c == '\\' && len(text) >= 5 && text[1] == '#' && isDigit(text[2]) && isDigit(text[3]) && isDigit(text[4]) {
		keep = false
	}
	if keep {
		return append(dst, c)
	}
	return append(dst, '\\', '#', '0'+c>>6, '0'+c>>3&7, '0'+c&7)
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }
