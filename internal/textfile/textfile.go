// Package textfile reads lists and configs as people save them: with any line
// ending, with a byte-order mark, or in UTF-16. Names are bytes, so a file that
// is not UTF-16 is never checked or changed beyond losing its mark.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"os"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

var (
	errNUL      = errors.New("the file holds NUL bytes: save it as UTF-8, or give --from0 if NULs end its lines")
	errBadUTF16 = errors.New("the file starts as UTF-16 but is not valid UTF-16: save it as UTF-8")
)

// Read returns all of r, or an error if it holds more than limit bytes.
func Read(r io.Reader, limit int64) ([]byte, error) {
	tooLong := func() error { return fmt.Errorf("the file is over the limit of %d bytes", limit) }
	if f, ok := r.(*os.File); ok {
		if info, err := f.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > limit {
			return nil, tooLong()
		}
	}
	data, err := io.ReadAll(io.LimitReader(r, min(limit, math.MaxInt64-1)+1))
	if err != nil {
		return nil, err
	}
	if int64(len(data)) > limit {
		return nil, tooLong()
	}
	return data, nil
}

// Decode returns the text of a file made of lines, which may share memory with
// data. UTF-16 is known by its mark or by its line ends; any other NUL is an error.
func Decode(data []byte) ([]byte, error) { return DecodeList(data, false) }

// DecodeList is Decode for a list whose lines end in NUL if from0 is set. Only
// a mark can show such a list to be UTF-16.
func DecodeList(data []byte, from0 bool) ([]byte, error) {
	text, ok := data, true
	switch {
	case bytes.HasPrefix(data, []byte("\xef\xbb\xbf")):
		text = data[3:]
	case bytes.HasPrefix(data, []byte("\xff\xfe")):
		text, ok = fromUTF16(data[2:], binary.LittleEndian)
	case bytes.HasPrefix(data, []byte("\xfe\xff")):
		text, ok = fromUTF16(data[2:], binary.BigEndian)
	case !from0 && bytes.IndexByte(data, 0) >= 0:
		text = guessUTF16(data)
	}
	if !ok {
		return nil, errBadUTF16
	}
	if !from0 && bytes.IndexByte(text, 0) >= 0 {
		return nil, errNUL
	}
	return text, nil
}

// guessUTF16 converts data if exactly one byte order gives it line ends, and
// otherwise returns it as it is.
func guessUTF16(data []byte) []byte {
	little, _ := fromUTF16(data, binary.LittleEndian)
	big, _ := fromUTF16(data, binary.BigEndian)
	switch l, b := bytes.ContainsAny(little, "\r\n"), bytes.ContainsAny(big, "\r\n"); {
	case l && !b:
		return little
	case b && !l:
		return big
	}
	return data
}

func fromUTF16(data []byte, order binary.ByteOrder) ([]byte, bool) {
	if len(data)%2 != 0 {
		return nil, false
	}
	text := make([]byte, 0, len(data)/2)
	for ; len(data) > 0; data = data[2:] {
		r := rune(order.Uint16(data))
		if utf16.IsSurrogate(r) {
			if data = data[2:]; len(data) == 0 {
				return nil, false
			}
			if r = utf16.DecodeRune(r, rune(order.Uint16(data))); r == utf8.RuneError {
				return nil, false
			}
		}
		text = utf8.AppendRune(text, r)
	}
	return text, true
}

// Lines decodes data and returns its lines, less the empty ones. They end in
// NUL if from0 is set, and otherwise in LF, CR or CRLF.
func Lines(data []byte, from0 bool) ([]string, error) {
	text, err := DecodeList(data, from0)
	if err != nil {
		return nil, err
	}
	var lines []string
	for _, line := range Numbered(string(text), from0) {
		lines = append(lines, line)
	}
	return lines, nil
}

// Numbered yields the lines of decoded text that are not empty, each with its number from 1.
func Numbered(text string, from0 bool) iter.Seq2[int, string] {
	ends := "\r\n"
	if from0 {
		ends = "\x00"
	}
	return func(yield func(int, string) bool) {
		for n, rest := 1, text; rest != ""; n++ {
			line := rest
			if i := strings.IndexAny(rest, ends); i < 0 {
				rest = ""
			} else if strings.HasPrefix(rest[i:], "\r\n") {
				line, rest = rest[:i], rest[i+2:]
			} else {
				line, rest = rest[:i], rest[i+1:]
			}
			if line != "" && !yield(n, line) {
				return
			}
		}
	}
}
