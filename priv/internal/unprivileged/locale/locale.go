// Package locale answers the few questions that a C program puts to setlocale:
// the character set, the decimal point and the time zone. It reads glibc's
// compiled locales, which a static program and a confined child cannot ask for.
package locale

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// systemDir holds glibc's locales. Without it there is no glibc, and a locale's name is all there is to go by.
const systemDir = "/usr/lib/locale"

func nameOf(category string) string {
	return cmp.Or(os.Getenv("LC_ALL"), os.Getenv(category), os.Getenv("LANG"))
}

// split cuts LANGUAGE_TERRITORY.CHARSET@MODIFIER into its three parts. The last keeps its mark.
func split(name string) (place, charset, modifier string) {
	if i := strings.IndexByte(name, '@'); i >= 0 {
		name, modifier = name[:i], name[i:]
	}
	place, charset, _ = strings.Cut(name, ".")
	return place, charset, modifier
}

// Normal returns the spelling of a character set that locales are filed under, such as "utf8".
func Normal(charset string) string {
	return strings.ToLower(strings.NewReplacer("-", "", "_", "").Replace(charset))
}

// NamedCharset returns the character set that the user means, whether or not the locale is installed.
func NamedCharset() string {
	_, charset, _ := split(nameOf("LC_CTYPE"))
	if charset == "" {
		return Charset()
	}
	return charset
}

// Charset returns the character set of the locale, or nothing if that is C or is not installed.
func Charset() string { return find(nameOf("LC_CTYPE"), systemDir).charset }

// DecimalComma reports whether numbers are written as 1.234,56.
func DecimalComma() bool {
	name := nameOf("LC_NUMERIC")
	return !strings.HasPrefix(name, "C.") && !strings.HasPrefix(name, "en_US") && find(name, systemDir).point == ","
}

// numeric is what a locale's LC_NUMERIC data tell.
type numeric struct{ point, charset string }

func find(name, system string) numeric {
	if name == "" || name == "C" || name == "POSIX" || strings.Contains(name, "/") {
		return numeric{}
	}
	place, charset, modifier := split(name)
	names := []string{name}
	if charset != "" {
		names = append(names, place+"."+Normal(charset)+modifier)
	}
	dirs := filepath.SplitList(os.Getenv("LOCPATH"))
	if len(dirs) == 0 {
		if n, ok := parse(fromArchive(filepath.Join(system, "locale-archive"), names)); ok {
			return n
		}
	}
	for _, dir := range append(dirs, system) {
		for _, name := range names {
			data, _ := os.ReadFile(filepath.Join(dir, name, "LC_NUMERIC")) // no data is no locale
			if n, ok := parse(data); ok {
				return n
			}
		}
	}
	if _, err := os.Stat(system); err != nil || place == "C" { // C.UTF-8 is built into glibc
		return numeric{charset: charset}
	}
	return numeric{}
}

// word returns the i-th 32-bit number of b, or 0 beyond its end.
func word(b []byte, i int) int {
	if len(b) < 4*(i+1) {
		return 0
	}
	return int(binary.NativeEndian.Uint32(b[4*i:]))
}

// textAt returns the string that starts at offset and ends in a NUL.
func textAt(b []byte, offset int) string {
	text, _, _ := bytes.Cut(b[min(max(offset, 0), len(b)):], []byte{0})
	return string(text)
}

// parse reads LC_NUMERIC: a magic number, a count, and the offset of each item.
func parse(data []byte) (n numeric, ok bool) {
	const magic, pointItem, charsetItem = 0x20031114, 0, 5
	if word(data, 0) != magic || word(data, 1) <= charsetItem {
		return n, false
	}
	return numeric{textAt(data, word(data, 2+pointItem)), textAt(data, word(data, 2+charsetItem))}, true
}

// fromArchive returns the LC_NUMERIC data that a locale archive has under one of names.
func fromArchive(path string, names []string) []byte {
	f, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer f.Close()
	read := func(offset, size int) []byte {
		b := make([]byte, min(size, 1<<20))
		n, _ := f.ReadAt(b, int64(offset)) // what is missing reads as zeros
		return b[:n]
	}
	const magic, slotWords = 0xde020109, 3 // a slot holds a hash, the offset of a name, and that of its record
	head := read(0, 8*4)
	if word(head, 0) != magic {
		return nil
	}
	slots, texts := read(word(head, 2), word(head, 4)*slotWords*4), read(word(head, 5), word(head, 6))
	for i := 0; i < len(slots)/4; i += slotWords {
		if at := word(slots, i+1); at != 0 && slices.Contains(names, textAt(texts, at-word(head, 5))) {
			// A record holds a count, and then an offset and a size for each category. LC_NUMERIC is the second.
			record := read(word(slots, i+2), 5*4)
			return read(word(record, 3), word(record, 4))
		}
	}
	return nil
}
