package proto

import (
	"sync"

	"gorsync/internal/checksum"
	"gorsync/internal/stream"
)

type taskKind uint8

const (
	taskItem        taskKind = iota // report and repeat an item that needs no data
	taskFile                        // the same with data, once the source has answered
	taskText                        // print extra
	taskDeletion                    // report extra as deleted; pos is 1 for a directory
	taskDeleted                     // take the counts of deletions
	taskMarker                      // repeat a done marker
	taskAwaitSource                 // let the source finish
	taskClose                       // end the last phase
	taskEnd
	taskNothing
)

// A task is something that the sender owes the peer or the user, in the order of the requests.
type task struct {
	kind      taskKind
	appending bool
	redo      bool
	pos       int32
	seg       *stream.Segment
	item
	wants   []int32
	head    checksum.Head
	records []byte
	deleted *[5]int64
}

func (k *task) weight() int { return 128 + len(k.extra) + 4*len(k.wants) + len(k.records) }

// maxQueueWeight is roughly the bytes that tasks may hold. One task may be larger.
const maxQueueWeight = 4 << 20

// A taskQueue carries tasks from the reader of requests to the writer of answers.
type taskQueue struct {
	wake chan struct{}

	mu     sync.Mutex
	room   sync.Cond
	tasks  []task
	head   int
	weight int
	limit  int // of the weight
	closed bool
}

func (q *taskQueue) init() { q.wake, q.room.L, q.limit = make(chan struct{}, 1), &q.mu, maxQueueWeight }

// push adds a task, and reports whether the queue is now full.
func (q *taskQueue) push(k *task) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		return false
	}
	if len(q.tasks) == cap(q.tasks) && q.head >= len(q.tasks)/2 {
		n := copy(q.tasks, q.tasks[q.head:])
		clear(q.tasks[n:])
		q.tasks, q.head = q.tasks[:n], 0
	}
	q.tasks = append(q.tasks, *k)
	q.weight += k.weight()
	return q.weight > q.limit
}

// awaitRoom waits until the queue is half empty.
func (q *taskQueue) awaitRoom() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.weight > q.limit/2 && !q.closed {
		q.room.Wait()
	}
}

// take moves the first task to k, if it is of a kind that ready accepts.
func (q *taskQueue) take(k *task, ready func(taskKind) bool) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.head == len(q.tasks) || !ready(q.tasks[q.head].kind) {
		return false
	}
	*k, q.tasks[q.head] = q.tasks[q.head], task{}
	if q.head++; q.head == len(q.tasks) {
		q.tasks, q.head = q.tasks[:0], 0
	}
	if q.weight -= k.weight(); q.weight <= q.limit/2 {
		q.room.Signal()
	}
	return true
}

// nudge has the first tasks done, unless they will be when the source answers.
func (q *taskQueue) nudge() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.head < len(q.tasks) && q.tasks[q.head].kind != taskFile {
		select {
		case q.wake <- struct{}{}:
		default:
		}
	}
}

func (q *taskQueue) busy() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.head < len(q.tasks)
}

// close makes the queue drop what it is given, and reports whether it was open.
func (q *taskQueue) close() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	was := !q.closed
	q.closed = true
	q.room.Signal()
	return was
}

// takeText moves the first line of text to k, wherever it stands.
func (q *taskQueue) takeText(k *task) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	for i := q.head; i < len(q.tasks); i++ {
		if q.tasks[i].kind == taskText {
			*k, q.tasks[i].kind = q.tasks[i], taskNothing
			return true
		}
	}
	return false
}
