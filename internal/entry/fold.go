package entry

import (
	"bytes"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// Fold returns a text that is equal for any two names that a filesystem may take for one: those that
// differ in case, in Unicode form, in invisible characters, or in dots and spaces at the end.
// It errs on the side of equal. Whether two names really are one, only the filesystem can tell.
func Fold(name string) string { return string(AppendFold(nil, name)) }

// AppendFold appends Fold(name) to buf.
func AppendFold(buf []byte, name string) []byte {
	start := len(buf)
	for i := range len(name) {
		c := name[i]
		if c >= utf8.RuneSelf {
			buf = appendFoldUnicode(buf[:start], name)
			break
		}
		if c-'A' <= 'Z'-'A' {
			c += 'a' - 'A'
		}
		buf = append(buf, c)
	}
	for len(buf) > start && (buf[len(buf)-1] == '.' || buf[len(buf)-1] == ' ') {
		buf = buf[:len(buf)-1]
	}
	return buf
}

func appendFoldUnicode(buf []byte, name string) []byte {
	start := len(buf)
	for _, r := range norm.NFKD.String(name) {
		switch r = unicode.ToLower(unicode.ToUpper(r)); {
		case r == 'ß':
			buf = append(buf, "ss"...)
		case r < utf8.RuneSelf || !unicode.In(r, unicode.Cf, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point):
			buf = utf8.AppendRune(buf, r)
		}
	}
	if folded := buf[start:]; !norm.NFD.IsNormal(folded) { // marks may have met, with an invisible character gone
		return norm.NFD.Append(buf[:start], bytes.Clone(folded)...)
	}
	return buf
}
