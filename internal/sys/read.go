package sys

import "io"

// ReadAt is [io.ReaderAt] for a descriptor.
func ReadAt(fd int, p []byte, off int64) (done int, err error) {
	for done < len(p) {
		n, err := Pread(fd, p[done:], off+int64(done))
		switch {
		case err != nil:
			return done, err
		case n == 0:
			return done, io.EOF
		}
		done += n
	}
	return done, nil
}
