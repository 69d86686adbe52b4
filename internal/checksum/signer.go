package checksum

import (
	"encoding/binary"
	"io"
	"slices"
	"sync"

	"gorsync/internal/cores"
)

const (
	maxEmit     = 64 << 10  // bytes of records in one call of emit
	readSize    = 256 << 10 // stays in the second-level cache between read and sums
	maxLaneRead = 2 << 20   // a read may grow to this to fill the hash lanes
	batchSize   = 4 << 20   // bytes of basis that a worker signs at a time
	maxWorkers  = 8
	sumsAtOnce  = 64
)

// A Signer computes signatures, one at a time, and keeps its buffers between them.
type Signer struct {
	suite   Suite
	workers []*signWorker
}

type signWorker struct {
	strong  *BlockHasher
	data    []byte
	sums    [sumsAtOnce]BlockSum
	records [2][]byte // one is filled while the other is emitted
}

// NewSigner returns a Signer for the transfer algorithm.
func (s Suite) NewSigner() *Signer { return &Signer{suite: s} }

// Sign passes the h.Count records of r to emit: in wire layout, in order, whole,
// at most 64 KiB a call, valid only during the call. What cannot be read is
// signed as zeros; the whole-file sum catches a match against it. The only
// error is emit's. Several goroutines may read r at once.
func (s *Signer) Sign(r io.ReaderAt, h Head, emit func(records []byte) error) error {
	if h.Count <= 0 {
		return nil
	}
	count := int(h.Count)
	batch := max(1, min(batchSize/int(h.BlockLen), maxEmit/h.RecordLen()))
	workers := 1
	if count > batch && h.BlockLen <= batchSize {
		workers = min(cores.All(), maxWorkers, (count-1)/batch+1)
	}
	for len(s.workers) < workers {
		s.workers = append(s.workers, &signWorker{strong: s.suite.NewBlock()})
	}
	if workers > 1 {
		return signParallel(s.workers[:workers], r, h, batch, emit)
	}
	w := s.workers[0]
	for first := 0; first < count; first += batch {
		w.records[0] = w.sign(w.records[0][:0], r, h, first, min(count, first+batch))
		if err := emit(w.records[0]); err != nil {
			return err
		}
	}
	return nil
}

// signParallel deals batches to the workers in turn and collects them in the same order.
func signParallel(workers []*signWorker, r io.ReaderAt, h Head, batch int, emit func([]byte) error) error {
	count := int(h.Count)
	var wg sync.WaitGroup
	defer wg.Wait()
	stop := make(chan struct{})
	defer close(stop)
	done := make([]chan []byte, len(workers))
	for i, w := range workers {
		done[i] = make(chan []byte)
		wg.Go(func() {
			for first, side := i*batch, 0; first < count; first, side = first+len(workers)*batch, side^1 {
				w.records[side] = w.sign(w.records[side][:0], r, h, first, min(count, first+batch))
				select {
				case done[i] <- w.records[side]:
				case <-stop:
					return
				}
			}
		})
	}
	for i := 0; i*batch < count; i++ {
		if err := emit(<-done[i%len(workers)]); err != nil {
			return err
		}
	}
	return nil
}

// sign appends the records of the blocks from first up to end.
func (w *signWorker) sign(records []byte, r io.ReaderAt, h Head, first, end int) []byte {
	n := int(h.BlockLen)
	step := max(1, readSize/n)
	if lanes := w.strong.Lanes(); lanes*n <= maxLaneRead {
		step = max(lanes, step/lanes*lanes)
	}
	for ; first < end; first += step {
		off := int64(first) * int64(n)
		size := int(min(int64(min(step, end-first))*int64(n), h.Size()-off))
		w.data = slices.Grow(w.data[:0], size)[:size]
		got, _ := r.ReadAt(w.data, off)
		clear(w.data[max(got, 0):])
		for p := w.data; len(p) > 0; {
			length := min(n, len(p))
			sums := w.sums[:min(sumsAtOnce, len(p)/length)]
			w.strong.SumEach(sums, p, length)
			for i := range sums {
				records = binary.LittleEndian.AppendUint32(records, Weak(p[:length]))
				records = append(records, sums[i][:h.SumLen]...)
				p = p[length:]
			}
		}
	}
	return records
}
