package stream

import (
	"gorsync/internal/cores"
	"gorsync/internal/heap"
)

// A child starts small. What passes over the stream tells it when a run is long enough to repay more.
const (
	longRun  = 1 << 20 // bytes
	longList = 4096    // entries
)

// A gauge counts the bytes of one direction.
type gauge int

func (g *gauge) add(bytes, descriptors int) {
	if *g < longRun {
		if *g += gauge(bytes + descriptors*longRun); *g >= longRun {
			cores.All()
		}
	}
}

// noteList is told how many entries a list has so far.
func noteList(entries int64) {
	if entries >= longList {
		heap.Widen()
		cores.All()
	}
}
