package proto

import (
	"io"

	"gorsync/internal/sys"
)

// A descriptor reads a file that the filesystem child opened.
type descriptor int

// ReadAt implements io.ReaderAt.
func (d descriptor) ReadAt(p []byte, off int64) (total int, err error) {
	for total < len(p) {
		n, err := sys.Pread(int(d), p[total:], off+int64(total))
		switch {
		case err != nil:
			return total, err
		case n == 0:
			return total, io.EOF
		default:
			total += n
		}
	}
	return total, nil
}
