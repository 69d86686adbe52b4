package locale

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func words(values ...uint32) (b []byte) {
	for _, v := range values {
		b = binary.NativeEndian.AppendUint32(b, v)
	}
	return b
}

func write(t *testing.T, path string, data []byte) {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, data, 0o644); err != nil {
		t.Fatal(err)
	}
}

func TestFind(t *testing.T) {
	t.Setenv("LOCPATH", "")
	data := append(words(0x20031114, 6, 32, 32, 32, 32, 32, 34), ",\x00UTF-8\x00"...)
	archive := words(0xde020109, 0, 32, 1, 2, 56, 12, 12, 0, 0, 0, 7, 56, 68)
	archive = append(append(archive, "de_DE.utf8\x00\x00"...), words(1, 0, 0, 88, uint32(len(data)))...)
	archive = append(archive, data...)
	system := t.TempDir()
	write(t, system+"/locale-archive", archive)
	write(t, system+"/fr_FR.utf8@euro/LC_NUMERIC", data)
	write(t, system+"/it_IT/LC_NUMERIC", data[:6])

	found := numeric{",", "UTF-8"}
	for name, want := range map[string]numeric{
		"de_DE.UTF-8": found, "fr_FR.UTF-8@euro": found, "C.UTF-8": {charset: "UTF-8"},
		"de_DE": {}, "en_GB.UTF-8": {}, "it_IT": {}, "POSIX": {},
	} {
		if got := find(name, system); got != want {
			t.Errorf("%s: got %+v, want %+v", name, got, want)
		}
	}
	if got := find("en_GB.UTF-8", system+"/none"); got.charset != "UTF-8" {
		t.Errorf("without glibc: got %+v", got)
	}
	for size := range len(archive) - len(data) {
		write(t, system+"/locale-archive", archive[:size])
		if got := find("de_DE.UTF-8", system); got != (numeric{}) {
			t.Errorf("an archive cut to %d bytes gave %+v", size, got)
		}
	}
}

func TestZone(t *testing.T) {
	offset := func() int {
		zone, err := time.LoadLocationFromTZData("Local", Zone())
		if err != nil {
			t.Fatal(err)
		}
		_, seconds := time.Unix(1700000000, 0).In(zone).Zone()
		return seconds
	}
	t.Setenv("TZ", "<+03>-3")
	if got := offset(); got != 3*3600 {
		t.Errorf("a POSIX rule gave the offset %d", got)
	}
	dir := t.TempDir()
	write(t, dir+"/Some/Where", Zone())
	t.Setenv("TZDIR", dir)
	t.Setenv("TZ", "Some/Where")
	if got := offset(); got != 3*3600 {
		t.Errorf("a file in TZDIR gave the offset %d", got)
	}
}
