package hostname

import (
	"fmt"
	"testing"
)

func TestListed(t *testing.T) {
	addrs, words := listed("127.0.0.7       a.test a\n127.0.0.7       b\n::ffff:127.0.0.9 c\nnonsense d\n::1 e\n")
	if got := fmt.Sprint(addrs, words); got != "[127.0.0.7 ::1] [a.test a b e]" {
		t.Error(got)
	}
}
