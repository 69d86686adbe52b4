// Package cores lets a child run on one processor until it has work for more.
// Most runs are short, and for those a second processor costs more in threads,
// memory and wake-ups than it gives.
package cores

import (
	"runtime"
	"sync"
)

var (
	limit int
	once  sync.Once
)

// Allow sets how many processors All gives. Without it, the runtime's own choice stands.
// It must come before any call of All.
func Allow(n int) { limit = n }

// All puts every allowed processor to use from now on, and returns their number.
func All() int {
	once.Do(func() {
		runtime.GOMAXPROCS(limit)
		limit = runtime.GOMAXPROCS(0)
	})
	return limit
}
