package report

import "strings"

// Clip cuts text where its form in JSON, all in ASCII, passes limit, and returns the room that is left.
func Clip(text string, limit int) (string, int) {
	for i, c := range text {
		switch {
		case c > 0xffff:
			limit -= len(`\ud800\udc00`)
		case c < ' ' || c > '~' || strings.ContainsRune("<>&", c):
			limit -= len(`\u0000`)
		case c == '"' || c == '\\':
			limit -= len(`\"`)
		default:
			limit--
		}
		if limit < 0 {
			return text[:i] + "...", limit
		}
	}
	return text, limit
}

// Clipped is Clip for a text that stands alone.
func Clipped(text string, limit int) string {
	text, _ = Clip(text, limit)
	return text
}
