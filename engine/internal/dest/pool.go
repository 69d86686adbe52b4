package dest

import (
	"bytes"
	"slices"
	"sync"

	"gorsync/engine/internal/tree"
	"gorsync/internal/checksum"
	"gorsync/internal/cores"
	"gorsync/internal/stream"
)

// A whole is a file whose content is all at hand: in the stream's memory, or behind a descriptor.
type whole struct {
	job    *job
	size   int64
	data   []byte
	batch  *stream.Batch // holds data
	src    tree.File
	sum    [checksum.MaxSize]byte
	sumLen int
}

// free lets go of the content.
func (f *whole) free() {
	f.src.Discard()
	if f.batch != nil {
		f.batch.Drop()
	}
}

// A pool stores whole files on all cores. It hands them out in runs from one
// directory, since the kernel lets only one thread at a time add to a directory.
//
// Once room is tight, workers set their files aside. Whoever is the last to be
// writing stores those in order, and from then on there is one file at a time.
type pool struct {
	voice   *voice
	run     []whole
	size    int64
	runs    chan []whole
	workers int
	entered bool // the receiver is writing a file itself

	mu      sync.Mutex
	left    sync.Cond
	active  int // runs that are handed out, and the receiver's own file
	aside   []whole
	lastOne writer // for the files that were set aside
}

const (
	maxRun     = 64
	maxRunSize = 1 << 20
	maxRunFDs  = 4
	maxWorkers = 8
)

func (p *pool) init(v *voice) { p.voice, p.lastOne.voice, p.left.L = v, v, &p.mu }

func (p *pool) add(w whole) {
	if p.voice.room.tight.Load() {
		p.enter()
		p.setAside(&w)
		p.exit()
		return
	}
	if len(p.run) > 0 && p.run[0].job.folder != w.job.folder {
		p.dispatch()
	}
	p.run = append(p.run, w)
	if p.size += w.size; w.src >= 0 {
		p.size += maxRunSize / maxRunFDs
	}
	if len(p.run) == maxRun || p.size >= maxRunSize {
		p.dispatch()
	}
}

// dispatch hands out the run so far.
func (p *pool) dispatch() {
	if len(p.run) == 0 {
		return
	}
	if p.runs == nil {
		p.runs = make(chan []whole, 2)
	}
	if p.workers == 0 || p.workers < min(cores.All(), maxWorkers) {
		p.workers++
		go p.work()
	}
	p.mu.Lock()
	p.active++
	p.mu.Unlock()
	p.runs <- p.run
	p.run, p.size = nil, 0
}

func (p *pool) work() {
	w, room := writer{voice: p.voice, givesWay: true}, &p.voice.room
	for run := range p.runs {
		room.writing.Add(1)
		for i := range run {
			if room.tight.Load() {
				p.setAside(&run[i])
			} else if err := w.storeWhole(&run[i]); outOfRoom(err) {
				room.tight.Store(true)
				w.drop()
				p.setAside(&run[i])
			} else if run[i].free(); err != nil {
				p.voice.fail(err) // the run ends, and deals with the file that w holds
				return
			}
		}
		room.writing.Add(-1)
		p.leave()
	}
}

// setAside keeps f outside the stream's memory, which the file that it waits for may need.
func (p *pool) setAside(f *whole) {
	if f.batch != nil {
		f.data = bytes.Clone(f.data)
		f.batch.Drop()
		f.batch = nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.aside = append(p.aside, *f)
}

// leave ends a run, or the receiver's own file.
func (p *pool) leave() {
	p.mu.Lock()
	for p.active == 1 && len(p.aside) > 0 {
		files := p.aside
		p.aside = nil
		p.mu.Unlock()
		slices.SortFunc(files, func(a, b whole) int { return compareJobs(a.job, b.job) })
		for i := range files {
			err := p.lastOne.storeWhole(&files[i])
			if files[i].free(); err != nil {
				p.voice.fail(err) // as in work; no one else gets a turn
				return
			}
		}
		p.mu.Lock()
	}
	p.active--
	p.left.Broadcast()
	p.mu.Unlock()
}

// enter comes before a file that the receiver writes itself, and exit after it.
func (p *pool) enter() {
	p.dispatch()
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.active > 0 && p.voice.room.tight.Load() {
		p.left.Wait()
	}
	p.active++
	p.entered = true
}

func (p *pool) exit() {
	if p.entered {
		p.entered = false
		p.leave()
	}
}

// wait returns when every file so far is stored.
func (p *pool) wait() {
	p.exit()
	p.dispatch()
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.active > 0 {
		p.left.Wait()
	}
}

// storeWhole writes, verifies and places one file.
func (w *writer) storeWhole(f *whole) error {
	err := w.begin(f.job)
	intact := true
	switch {
	case err != nil:
	case f.src >= 0:
		intact, err = w.copyStable(f.src, f.size)
	default:
		err = w.literal(f.data)
		intact = w.Direct || w.verify(f.sum[:f.sumLen])
	}
	if err != nil {
		return err
	}
	return w.finish(intact)
}
