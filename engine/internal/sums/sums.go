// Package sums computes the content checksums of --checksum.
package sums

import (
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"gorsync/engine/internal/tree"
	"gorsync/internal/checksum"
	"gorsync/internal/cores"
	"gorsync/internal/heap"
)

const (
	chunk = 128 << 10
	// share is how many bytes are worth waking another thread for, and opening counts as this many.
	share, opening = 1 << 20, 16 << 10
	maxWorkers     = 8
)

// A Summer is not safe for concurrent use.
type Summer struct {
	suite   checksum.Suite
	hash    *checksum.Hasher
	buf     []byte
	helpers []*Summer
}

// New returns a Summer for the algorithm of a session's file list.
func New(suite checksum.Suite) *Summer { return &Summer{suite: suite, hash: suite.NewList()} }

// Sum returns the checksum of the first size bytes of f, or of all if it is shorter.
func (s *Summer) Sum(f tree.File, size int64) ([]byte, error) {
	if want := int(min(size, chunk)); len(s.buf) < want {
		s.buf = make([]byte, min(max(want, 2*len(s.buf)), chunk))
	}
	s.hash.Reset()
	for off := int64(0); off < size; {
		n, err := f.ReadAt(s.buf[:min(size-off, int64(len(s.buf)))], off)
		_, _ = s.hash.Write(s.buf[:n]) // a hash cannot fail
		off += int64(n)
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
	}
	return s.hash.Sum(nil), nil
}

// Each calls do for the numbers below files, which hold size bytes in all. If that
// is much, the calls run on all cores, each with a Summer that no other is using.
func (s *Summer) Each(files int, size int64, do func(with *Summer, i int)) {
	var next atomic.Int64
	work := func(with *Summer) {
		for i := next.Add(1) - 1; i < int64(files); i = next.Add(1) - 1 {
			do(with, int(i))
		}
	}
	var helpers sync.WaitGroup
	if shares := min(size/share+int64(files)*opening/share, int64(files), maxWorkers); shares > 1 {
		heap.Widen()
		for i := range min(int(shares), cores.All()) - 1 {
			if i == len(s.helpers) {
				s.helpers = append(s.helpers, New(s.suite))
			}
			helper := s.helpers[i]
			helpers.Go(func() { work(helper) })
		}
	}
	work(s)
	helpers.Wait()
}
