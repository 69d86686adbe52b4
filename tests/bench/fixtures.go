package main

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// A fixture fills src/ in a directory, and old/ if a workload starts from it.
type fixture struct {
	name  string
	build func(b *bench, dir string) error
}

const mib = 1 << 20

var (
	oneByte = fixture{"one-byte", func(_ *bench, dir string) error { return write(dir, "src", strings.NewReader("x")) }}
	goTree  = fixture{"go-tree", func(b *bench, dir string) error {
		return b.shell(dir, `root=$(go env GOROOT) && [ -d "$root" ] && cp -a "$root/." src && chmod -R u+w src`)
	}}
	bigFile       = fixture{"big", func(_ *bench, dir string) error { return write(dir, "src", random(1, 512*mib)) }}
	editedFile    = edited(1)
	unrelatedFile = fixture{"unrelated", func(_ *bench, dir string) error {
		return errors.Join(write(dir, "src", random(1, 128*mib)), write(dir, "old", random(2, 128*mib)))
	}}
	zeroFile = fixture{"zeros", func(_ *bench, dir string) error {
		return errors.Join(write(dir, "src", io.LimitReader(zeros{}, 256*mib+1)), write(dir, "old", io.LimitReader(zeros{}, 256*mib)))
	}}
	sparseFile = fixture{"sparse", buildSparse}

	manyFiles  = fixture{"many", func(_ *bench, dir string) error { return writeMany(dir, nil) }}
	manyLinked = fixture{"many-linked", func(b *bench, dir string) error {
		err := writeMany(dir, func(path string, i int) error {
			if i%20 != 0 {
				return nil
			}
			return os.Link(path, path+"-link")
		})
		return errors.Join(err, b.shell(dir, "cp -a src old"))
	}}
	manyAttributed = fixture{"many-attributed", func(_ *bench, dir string) error {
		return writeMany(dir, func(path string, i int) error {
			return errors.Join(unix.Setxattr(path, "user.tag", fmt.Append(nil, "tag ", i%50), 0),
				unix.Setxattr(path, "system.posix_acl_access", readableBy(byte(1+i%8)), 0))
		})
	}}
	// Half of the files are extra, in directories that stay and in some that go.
	manyExtra = fixture{"many-extra", func(b *bench, dir string) error {
		return errors.Join(writeMany(dir, nil), b.shell(dir, "cp -a src old && rm -r src/d*[01] && find src -name 'f*[0-3]' -delete"))
	}}
)

// edited is a file of times × 512 MiB, and the same with 100 short insertions.
func edited(times int64) fixture {
	return fixture{fmt.Sprint("edited-", times), func(_ *bench, dir string) error {
		base := random(1, times*512*mib)
		var parts []io.Reader
		for i := range 100 {
			parts = append(parts, io.LimitReader(base, times*5_300_000+int64(i)*37), strings.NewReader(fmt.Sprint("insertion ", i)))
		}
		return errors.Join(write(dir, "src", io.MultiReader(append(parts, base)...)), write(dir, "old", random(1, times*512*mib)))
	}}
}

// mostlyEmpty is that many directories of 200 files. One file in 20 has data, so that millions fit in memory.
func mostlyEmpty(dirs int) fixture {
	return fixture{fmt.Sprint("mostly-empty-", dirs), func(_ *bench, dir string) error { return writeDirs(dir, dirs, 20, nil) }}
}

// readableBy returns the kernel's form of the ACL u::rw,u:UID:r,g::r,m::r,o::r.
func readableBy(uid byte) []byte {
	const noID = "\xff\xff\xff\xff"
	return []byte("\x02\x00\x00\x00" + "\x01\x00\x06\x00" + noID + "\x02\x00\x04\x00" + string([]byte{uid, 0, 0, 0}) +
		"\x04\x00\x04\x00" + noID + "\x10\x00\x04\x00" + noID + "\x20\x00\x04\x00" + noID)
}

func random(seed byte, size int64) io.Reader {
	return io.LimitReader(rand.NewChaCha8([32]byte{seed}), size)
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) { clear(p); return len(p), nil }

// write makes the one file of a side. The old side's is older.
func write(dir, side string, data io.Reader) error {
	path := filepath.Join(dir, side, "file")
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = io.Copy(f, data)
	at := time.Unix(1_600_000_000, 0)
	if side == "old" {
		at = at.Add(-time.Hour)
	}
	return errors.Join(err, f.Close(), os.Chtimes(path, at, at))
}

// buildSparse spreads 16 MiB of data over 4 GiB.
func buildSparse(_ *bench, dir string) error {
	if err := write(dir, "src", strings.NewReader("")); err != nil {
		return err
	}
	f, err := os.OpenFile(filepath.Join(dir, "src/file"), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	err = f.Truncate(4096 * mib)
	for i := range int64(16) {
		_, copyErr := io.Copy(io.NewOffsetWriter(f, i*256*mib), random(byte(i), mib))
		err = errors.Join(err, copyErr)
	}
	return errors.Join(err, f.Close())
}

// writeMany makes 1,000 directories of 200 small files, and calls each, if given, on every file.
func writeMany(dir string, each func(path string, i int) error) error {
	return writeDirs(dir, 1000, 1, each)
}

// writeDirs puts data in every nth file, and leaves the others empty.
func writeDirs(dir string, dirs, nth int, each func(path string, i int) error) error {
	for d := range dirs {
		sub := fmt.Sprintf("%s/src/d%03d", dir, d)
		if err := os.MkdirAll(sub, 0o755); err != nil {
			return err
		}
		for i := range 200 {
			path := fmt.Sprintf("%s/f%03d", sub, i)
			var data []byte
			if i%nth == 0 {
				data = fmt.Appendln(nil, "file", i, "of directory", d)
			}
			err := os.WriteFile(path, data, 0o644)
			if err == nil && each != nil {
				err = each(path, i)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}
