// Package charset converts names between a local character set and UTF-8, for --iconv.
package charset

import (
	"fmt"
	"strings"
	"syscall"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/korean"
	"golang.org/x/text/encoding/simplifiedchinese"
	"golang.org/x/text/encoding/traditionalchinese"
)

// A Converter is safe for concurrent use. It fails with EILSEQ.
type Converter struct {
	set   encoding.Encoding // nil for UTF-8 and ASCII
	ascii bool
}

// squeeze drops the case and the punctuation in which spellings of a name differ.
func squeeze(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

// Open finds a character set by one of the names that iconv knows. The empty name is UTF-8.
func Open(name string) (*Converter, bool) {
	name = squeeze(name)
	switch name {
	case "", "utf8":
		return &Converter{}, true
	case "ascii", "usascii", "ansix341968", "646":
		return &Converter{ascii: true}, true
	}
	set := multiByte(name)
	if set == nil {
		set = singleByte(name)
	}
	return &Converter{set: set}, set != nil
}

func multiByte(name string) encoding.Encoding {
	switch name {
	case "eucjp", "ujis":
		return japanese.EUCJP
	case "shiftjis", "sjis", "cp932", "ms932", "windows31j":
		return japanese.ShiftJIS
	case "euckr", "cp949", "uhc":
		return korean.EUCKR
	case "gbk", "gb2312", "euccn", "cp936":
		return simplifiedchinese.GBK
	case "gb18030":
		return simplifiedchinese.GB18030
	case "big5", "cp950", "big5hkscs":
		return traditionalchinese.Big5
	}
	return nil
}

func singleByte(name string) encoding.Encoding {
	for i, part := range [...]int{1, 2, 3, 4, 9, 10, 13, 14, 15, 16} {
		if name == fmt.Sprint("latin", i+1) || name == fmt.Sprint("l", i+1) {
			name = fmt.Sprint("iso8859", part)
		}
	}
	switch name {
	case "mac", "macroman":
		name = "macintosh"
	case "maccyrillic", "macuk":
		name = "macintoshcyrillic"
	case "tis620", "iso885911":
		name = "cp874"
	case "cyrillic":
		name = "iso88595"
	case "greek":
		name = "iso88597"
	case "hebrew":
		name = "iso88598"
	}
	pages := strings.NewReplacer("ibmcodepage", "cp", "windowscodepage", "cp", "windows", "cp", "ibm", "cp")
	name = pages.Replace(name)
	for _, set := range charmap.All {
		// A name must keep its slashes and dots, which rules out EBCDIC.
		if m, ok := set.(*charmap.Charmap); ok && m.DecodeByte('/') == '/' && pages.Replace(squeeze(m.String())) == name {
			return set
		}
	}
	return nil
}

func isASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r >= utf8.RuneSelf })
}

// ToWire converts local text to UTF-8.
func (c *Converter) ToWire(s string) (string, error) {
	if c.set == nil || isASCII(s) {
		return c.FromWire(s)
	}
	converted, err := c.set.NewDecoder().String(s)
	if err != nil || strings.ContainsRune(converted, utf8.RuneError) {
		return "", syscall.EILSEQ
	}
	return converted, nil
}

// FromWire converts UTF-8 to local text.
func (c *Converter) FromWire(s string) (string, error) {
	switch {
	case isASCII(s):
		return s, nil
	case c.ascii || !utf8.ValidString(s):
		return "", syscall.EILSEQ
	case c.set == nil:
		return s, nil
	}
	converted, err := c.set.NewEncoder().String(s)
	if err != nil {
		return "", syscall.EILSEQ
	}
	return converted, nil
}
