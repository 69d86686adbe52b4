package mounts

import (
	"slices"
	"testing"
)

func TestGaps(t *testing.T) {
	const before = `1 0 8:1 / / rw - ext4 /dev/sda1 rw
2 1 0:40 / /mnt/nas rw shared:5 - autofs map rw,fd=6,direct
3 1 0:41 / /home rw - autofs map rw,fd=7,indirect
`
	first, err := parse(before)
	if err != nil {
		t.Fatal(err)
	}
	w := &Watch{before: map[mount]bool{}}
	for _, m := range first {
		w.before[m] = true
	}
	now, err := parse(before + `4 1 0:42 / /srv/a\040-\040b\134 rw - tmpfs  rw` + "\n")
	want := []Gap{{Path: "/mnt/nas"}, {Path: "/home", Within: true}, {Path: `/srv/a - b\`}}
	if got := w.gaps(now); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v; want %v", got, err, want)
	}
	if _, err := parse("1 0 8:1 / /\n"); err == nil {
		t.Error("a line that is cut short was taken")
	}
}
