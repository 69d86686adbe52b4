package dest

import (
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"gorsync/engine/internal/tree"
	"gorsync/internal/entry"
)

// temps knows every file that is half written, so that none outlives the run.
type temps struct {
	// alive is read-locked across each step that must not be cut in two. The
	// run ends by locking it for good.
	alive  sync.RWMutex
	ending atomic.Bool

	mu      sync.Mutex
	writers map[*writer]bool
}

func (t *temps) track(w *writer, open bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.writers == nil {
		t.writers = make(map[*writer]bool)
	}
	if open {
		t.writers[w] = true
	} else {
		delete(t.writers, w)
	}
}

// step runs f as one step, and returns its result.
func (t *temps) step(f func() bool) bool {
	t.alive.RLock()
	defer t.alive.RUnlock()
	return f()
}

func (t *temps) abandon() {
	t.ending.Store(true)
	t.alive.Lock()
	for w := range t.writers {
		w.dispose()
	}
}

// tempName returns a hidden name that fits in dir, to make name's successor under.
func tempName(dir *tree.Dir, name string) string {
	temp := randomName(entry.LongTemp.Prefix(name, true))
	if errors.Is(dir.Stat(temp, new(tree.Stat)), unix.ENAMETOOLONG) {
		return randomName(entry.ShortTemp.Prefix(name, true))
	}
	return temp
}

func randomName(prefix string) string {
	const letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
	var suffix [entry.TempSuffix]byte
	bits := rand.Uint64()
	for i := range suffix {
		suffix[i], bits = letters[bits%uint64(len(letters))], bits/uint64(len(letters))
	}
	return prefix + string(suffix[:])
}

// createTemp makes a new file in dir for the content of name.
func createTemp(dir *tree.Dir, name string, hidden bool, mode uint32) (f tree.File, temp string, err error) {
	form := entry.LongTemp
	for range 100 {
		temp = randomName(form.Prefix(name, hidden))
		f, err = dir.Open(temp, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, mode)
		if errors.Is(err, unix.ENAMETOOLONG) && form == entry.LongTemp {
			form = entry.ShortTemp
		} else if !errors.Is(err, unix.EEXIST) {
			break
		}
	}
	return f, temp, err
}
