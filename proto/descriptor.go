package proto

import (
	"gorsync/internal/sys"
)

// A descriptor reads a file that the filesystem child opened.
type descriptor int

// ReadAt implements io.ReaderAt.
func (d descriptor) ReadAt(p []byte, off int64) (int, error) { return sys.ReadAt(int(d), p, off) }
