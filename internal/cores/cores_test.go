package cores

import (
	"runtime"
	"testing"
)

func TestAllFollowsTheAllowance(t *testing.T) {
	runtime.GOMAXPROCS(1)
	Allow(3)
	if got := All(); got != 3 || runtime.GOMAXPROCS(0) != 3 {
		t.Errorf("All gave %d, and the runtime has %d", got, runtime.GOMAXPROCS(0))
	}
}
