package dest

import (
	"errors"
	"sync"

	"gorsync/internal/stream"
)

// An outbox writes messages in order on behalf of goroutines that must not wait.
type outbox struct {
	out   *stream.Writer
	mu    sync.Mutex
	ready sync.Cond
	queue []func(*stream.Writer) error
}

func (o *outbox) init(out *stream.Writer) { o.out, o.ready.L = out, &o.mu }

func (o *outbox) post(write func(*stream.Writer) error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.queue = append(o.queue, write)
	o.ready.Signal()
}

// run writes until that fails. A closed stream is left for the receiver to
// find, so that it first stores all that did arrive.
func (o *outbox) run() error {
	var err error
	for err == nil {
		o.mu.Lock()
		for len(o.queue) == 0 {
			o.ready.Wait()
		}
		queue := o.queue
		o.queue = nil
		o.mu.Unlock()
		for _, write := range queue {
			_ = write(o.out) // Flush returns the first error too
		}
		err = o.out.Flush()
	}
	if errors.Is(err, stream.ErrClosed) {
		return nil
	}
	return err
}
