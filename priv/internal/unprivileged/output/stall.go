package output

import (
	"errors"
	"io"
	"time"
)

// Hurry makes out give up on a standard stream that is not being read, so that a signal can end the run.
func (out *Output) Hurry() {
	if out.hurry != nil {
		out.hurried.Do(func() { close(out.hurry) })
	}
}

// stallTime is how long one write may take after Hurry.
const stallTime = 2 * time.Second

var errStalled = errors.New("it is not being read")

// A patientWriter waits for its reader without limit until hurry is closed. Other processes
// share the descriptor, so it stays blocking, and a write that is given up is left behind.
type patientWriter struct {
	to      io.Writer
	hurry   <-chan struct{}
	buf     []byte // a write that is left behind keeps it
	stalled bool
}

func (w *patientWriter) Write(p []byte) (int, error) {
	if w.stalled {
		return 0, errStalled
	}
	w.buf = append(w.buf[:0], p...)
	var n int
	done := make(chan error, 1)
	go func() {
		var err error
		n, err = w.to.Write(w.buf)
		done <- err
	}()
	var late <-chan time.Time
	for hurry := w.hurry; ; {
		select {
		case err := <-done:
			return n, err
		case <-hurry:
			hurry, late = nil, time.After(stallTime)
		case <-late:
			w.stalled = true
			return 0, errStalled
		}
	}
}
