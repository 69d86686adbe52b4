package textfile

import (
	"encoding/binary"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
)

func wide(s string, order binary.AppendByteOrder) string {
	var b []byte
	for _, u := range utf16.Encode([]rune(s)) {
		b = order.AppendUint16(b, u)
	}
	return string(b)
}

func TestEverySavedFormGivesTheSameLines(t *testing.T) {
	want := []string{"a b", "é😀", "c"}
	const dos = "a b\r\n\r\né😀\r\nc"
	for name, data := range map[string]string{
		"LF":          "a b\né😀\nc\n",
		"CR":          "a b\ré😀\rc\r",
		"CRLF":        dos,
		"mark":        "\ufeff" + dos,
		"LE":          wide("\ufeff"+dos, binary.LittleEndian),
		"BE":          wide("\ufeff"+dos, binary.BigEndian),
		"unmarked LE": wide(dos, binary.LittleEndian),
		"unmarked BE": wide(dos, binary.BigEndian),
	} {
		if got, err := Lines([]byte(data), false); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: %q, %v", name, got, err)
		}
	}
}

func TestFrom0KeepsEveryOtherByte(t *testing.T) {
	got, err := Lines([]byte("a\x00\n\x00\x00\xff\r\nb"), true)
	if want := []string{"a", "\n", "\xff\r\nb"}; err != nil || !slices.Equal(got, want) {
		t.Errorf("%q, %v", got, err)
	}
}

func TestDoubtfulTextIsRefused(t *testing.T) {
	for _, data := range []string{"a\x00b\x00", "one\x00two\n", "\xff\xfea", "\xff\xfe\x00\xd8", "\xff\xfe\x00\xd8a\x00", "\xff\xfe\x00\x00a\x00\x00\x00"} {
		if got, err := Lines([]byte(data), false); err == nil {
			t.Errorf("%q read as %q", data, got)
		}
	}
}

func TestReadLimit(t *testing.T) {
	if got, err := Read(strings.NewReader("abc"), 3); err != nil || string(got) != "abc" {
		t.Errorf("at the limit: %q, %v", got, err)
	}
	if _, err := Read(strings.NewReader("abcd"), 3); err == nil {
		t.Error("no error over the limit")
	}
}
