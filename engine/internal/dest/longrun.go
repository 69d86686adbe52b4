package dest

const (
	// longRun is the length from which a run of the basis is worth a second core.
	longRun = 1 << 20
	// runBuffers is how many pieces of such a run are read ahead.
	runBuffers = 4
)

// takeLongRun is takeBlocks for a run that is not written over its own basis. Another
// core reads and sums each piece while this one writes the piece before.
func (w *writer) takeLongRun(off, n int64) error {
	if err := w.flush(); err != nil {
		return err
	}
	if w.ahead == nil {
		w.ahead = make([]byte, runBuffers*bufSize)
	}
	free, filled := make(chan []byte, runBuffers), make(chan []byte, runBuffers)
	for i := range runBuffers {
		free <- w.ahead[i*bufSize:][:bufSize]
	}
	go func() {
		defer close(filled)
		for piece := range free {
			piece = piece[:min(n, bufSize)]
			w.readBasis(piece, off)
			w.hash.Add(piece)
			filled <- piece
			if off, n = off+int64(len(piece)), n-int64(len(piece)); n == 0 {
				return
			}
		}
	}()
	var err error
	for piece := range filled { // to its end, so that the reader is gone on return
		if err != nil {
			continue
		}
		if err = w.grow(int64(len(piece))); err == nil {
			err = w.write(piece, w.size-int64(len(piece)), false)
		}
		if err != nil {
			close(free)
		} else {
			free <- piece
		}
	}
	return err
}
