package dest

import (
	"errors"
	"sync"
	"time"

	"gorsync/internal/stream"
)

// An outbox writes messages in order on behalf of goroutines that must not wait.
type outbox struct {
	out    *stream.Writer
	mu     sync.Mutex
	ready  sync.Cond
	queue  []func(*stream.Writer) error
	due    bool
	weight int // of the messages that are not urgent
	timer  *time.Timer
	ended  chan struct{} // closed when run returns
}

func (o *outbox) init(out *stream.Writer) {
	o.out, o.ready.L, o.ended = out, &o.mu, make(chan struct{})
}

func (o *outbox) post(write func(*stream.Writer) error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.queue, o.due = append(o.queue, write), true
	o.ready.Signal()
}

// Messages that are not urgent wait this long, or until they weigh this much.
// Each write wakes every process between here and the source.
const (
	soonDelay  = 10 * time.Millisecond
	soonWeight = 2048
	// A stock sender stops listing at 1,000 unreleased files, so a short list calls for a lower weight.
	shortList, shortWeight = 1200, 400
)

// postSoon is post for a message that may wait, until those that do weigh as much as threshold.
func (o *outbox) postSoon(write func(*stream.Writer) error, weight, threshold int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.queue = append(o.queue, write)
	switch o.weight += weight; {
	case o.weight >= threshold:
		o.due = true
		o.ready.Signal()
	case len(o.queue) > 1:
	case o.timer == nil:
		o.timer = time.AfterFunc(soonDelay, o.hurry)
	default:
		o.timer.Reset(soonDelay)
	}
}

func (o *outbox) hurry() { o.post(func(*stream.Writer) error { return nil }) }

// drain returns once all that was posted is on the stream, or the other side has left it unread for a second.
func (o *outbox) drain() {
	sent := make(chan struct{})
	o.post(func(w *stream.Writer) error {
		defer close(sent)
		return w.Flush()
	})
	select {
	case <-sent:
	case <-o.ended:
	case <-time.After(time.Second):
	}
}

// run writes until that fails. A closed stream is left for the receiver to
// find, so that it first stores all that did arrive.
func (o *outbox) run() error {
	defer close(o.ended)
	var err error
	for err == nil {
		o.mu.Lock()
		for !o.due {
			o.ready.Wait()
		}
		queue := o.queue
		o.queue, o.due, o.weight = nil, false, 0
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
