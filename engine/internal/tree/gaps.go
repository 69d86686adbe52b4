package tree

import (
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/sys"
)

// gaps are the places where a private copy of the mounts hides what the system shows. To take such a place for
// what it seems would send it as empty, or fill the directory beneath a mount, so the monitor is asked about it.
type gaps struct {
	monitor Monitor
	changes int
	known   atomic.Pointer[map[control.Gap]bool] // nil while there are none

	mu     sync.Mutex
	broken error
}

func (g *gaps) start(m Monitor, mounts control.Mounts) {
	g.monitor, g.changes = m, mounts.Changes
	g.set(mounts.Gaps)
	_ = g.update() // a failure lasts, and stops the first directory
}

func (g *gaps) set(all []control.Gap) {
	if len(all) == 0 && g.known.Load() == nil {
		return
	}
	known := make(map[control.Gap]bool, len(all))
	for _, gap := range all {
		known[gap] = true
	}
	g.known.Store(&known)
}

// update takes in every mount that was made before it was called.
func (g *gaps) update() error {
	if g.changes < 0 {
		return nil
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	var events [1]unix.EpollEvent
	var n int
	err := sys.Retry(func() (err error) { n, err = unix.EpollWait(g.changes, events[:], 0); return err })
	if err == nil && (n > 0 || g.broken != nil) {
		o := g.monitor.Do(control.Op{Kind: control.OpGaps})[0]
		if err = o.Err(); err == nil {
			g.set(o.Gaps)
		}
	}
	if g.broken = nil; err != nil {
		g.broken = &control.DeniedError{Errno: unix.EIO, Rule: fmt.Sprintf("cannot tell what is mounted: %v", err)}
	}
	return g.broken
}

// privateMounts reports whether the roots may be copies of the monitor's mounts.
func (fs *FS) privateMounts() bool { return fs.gaps.changes >= 0 }

// isGap reports whether only the monitor sees what name is.
func (d *Dir) isGap(name string) bool {
	known := d.fs.gaps.known.Load()
	return known != nil && name != "" && ((*known)[control.Gap{Dir: d.place, Name: name}] || (*known)[control.Gap{Dir: d.place}])
}
