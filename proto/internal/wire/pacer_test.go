package wire

import (
	"io"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"
)

// The clock in the bubble moves only by sleeping.
func TestInputKeepsToItsRate(t *testing.T) {
	const size, rate = 40_000, 4_000
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC); err != nil {
		t.Fatal(err)
	}
	defer unix.Close(pipe[1])
	in, err := NewInput(pipe[0], true)
	if err != nil {
		t.Fatal(err)
	}
	defer in.file.Close()
	if n, err := unix.Write(pipe[1], make([]byte, size)); n != size {
		t.Fatal(n, err)
	}
	synctest.Test(t, func(t *testing.T) {
		in.SetRate(rate)
		start := time.Now()
		_, err := io.ReadFull(in, make([]byte, size))
		if took := time.Since(start); err != nil || took < 9*time.Second || took > 10*time.Second {
			t.Errorf("reading took %v: %v", took, err)
		}
	})
}
