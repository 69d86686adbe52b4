package sys

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestRetry(t *testing.T) {
	results := []error{unix.EINTR, unix.EINTR, unix.EIO, nil}
	err := Retry(func() (err error) {
		err, results = results[0], results[1:]
		return err
	})
	if err != unix.EIO || len(results) != 1 {
		t.Errorf("got %v, with %d results left", err, len(results))
	}
}
