package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// checks says what to compare beyond names, types, modes, times and data.
type checks struct {
	seconds  bool // times carry no fraction
	xattrs   bool
	sparse   bool
	linkedTo string // the tree whose inodes dst must share
}

// compare wants dst/name to equal src/name, all the way down.
func (c checks) compare(home, name string) error {
	src, dst := filepath.Join(home, "src", name), filepath.Join(home, "dst", name)
	var want, got unix.Stat_t
	if err := errors.Join(unix.Lstat(src, &want), unix.Lstat(dst, &got)); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	kind := want.Mode & unix.S_IFMT
	// A directory's time is left alone if it is right to the second.
	if c.seconds || kind == unix.S_IFDIR {
		want.Mtim.Nsec, got.Mtim.Nsec = 0, 0
	}
	if want.Mode != got.Mode || want.Mtim != got.Mtim || want.Uid != got.Uid || want.Gid != got.Gid {
		return fmt.Errorf("%s has the wrong mode, time or owner", dst)
	}
	if c.xattrs {
		if err := same(src, dst, "attributes", xattrs); err != nil {
			return err
		}
	}
	switch kind {
	case unix.S_IFLNK:
		return same(src, dst, "target", os.Readlink)
	case unix.S_IFDIR:
		return c.compareDir(home, name)
	}
	if c.sparse && got.Blocks > 2*want.Blocks {
		return fmt.Errorf("%s has lost its holes", dst)
	}
	if c.linkedTo != "" {
		var basis unix.Stat_t
		if err := unix.Lstat(filepath.Join(home, c.linkedTo, name), &basis); err != nil || basis.Ino != got.Ino {
			return fmt.Errorf("%s is not linked to its basis", dst)
		}
	}
	if want.Size != got.Size {
		return fmt.Errorf("%s has the wrong size", dst)
	}
	return sameData(src, dst, want.Size)
}

func (c checks) compareDir(home, name string) error {
	want, errWant := os.ReadDir(filepath.Join(home, "src", name))
	got, errGot := os.ReadDir(filepath.Join(home, "dst", name))
	if err := errors.Join(errWant, errGot); err != nil {
		return err
	}
	if len(want) != len(got) {
		return fmt.Errorf("dst/%s has %d entries, not %d", name, len(got), len(want))
	}
	for _, e := range want {
		if err := c.compare(home, filepath.Join(name, e.Name())); err != nil {
			return err
		}
	}
	return nil
}

func same(src, dst, what string, read func(string) (string, error)) error {
	want, errWant := read(src)
	got, errGot := read(dst)
	if err := errors.Join(errWant, errGot); err != nil || want == got {
		return err
	}
	return fmt.Errorf("%s has the wrong %s", dst, what)
}

func xattrs(path string) (string, error) {
	var buf [1024]byte
	n, err := unix.Llistxattr(path, buf[:])
	if err != nil || n == 0 {
		return "", err
	}
	var all []byte
	for _, name := range slices.Sorted(strings.SplitSeq(string(buf[:n-1]), "\x00")) {
		if n, err = unix.Lgetxattr(path, name, buf[:]); err != nil {
			return "", err
		}
		all = fmt.Appendf(all, "%s=%q ", name, buf[:n])
	}
	return string(all), nil
}

func sameData(src, dst string, size int64) error {
	var files [2]*os.File
	var bufs [2][]byte
	for i, path := range []string{src, dst} {
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		defer f.Close()
		files[i], bufs[i] = f, make([]byte, min(size, 256<<10))
	}
	for size > 0 {
		n := min(size, int64(len(bufs[0])))
		for i, f := range files {
			if _, err := io.ReadFull(f, bufs[i][:n]); err != nil {
				return fmt.Errorf("%s: %w", f.Name(), err)
			}
		}
		if !bytes.Equal(bufs[0][:n], bufs[1][:n]) {
			return fmt.Errorf("%s has the wrong data", dst)
		}
		size -= n
	}
	return nil
}
