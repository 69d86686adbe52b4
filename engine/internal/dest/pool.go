package dest

import (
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

// A pool stores whole files on all cores. It hands them out in runs from one
// directory, since the kernel lets only one thread at a time add to a directory.
type pool struct {
	voice   *voice
	run     []whole
	size    int64
	runs    chan []whole
	workers int
	busy    sync.WaitGroup
}

const (
	maxRun     = 64
	maxRunSize = 1 << 20
	maxRunFDs  = 4
	maxWorkers = 8
)

func (p *pool) add(w whole) {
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
	p.busy.Add(1)
	p.runs <- p.run
	p.run, p.size = nil, 0
}

func (p *pool) work() {
	w := writer{voice: p.voice}
	for run := range p.runs {
		for i := range run {
			if err := w.storeWhole(&run[i]); err != nil {
				p.voice.fail(err) // the run ends, and deals with the file that w holds
				return
			}
		}
		p.busy.Done()
	}
}

// wait returns when every file so far is stored.
func (p *pool) wait() {
	p.dispatch()
	p.busy.Wait()
}

// storeWhole writes, verifies and places one file.
func (w *writer) storeWhole(f *whole) error {
	defer f.src.Discard()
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
	if err == nil {
		err = w.flush() // the data must leave the stream's memory before that is given back
	}
	if f.batch != nil {
		f.batch.Drop()
	}
	if err != nil {
		return err
	}
	return w.finish(intact)
}
