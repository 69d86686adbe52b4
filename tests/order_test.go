package tests

import (
	"fmt"
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

// One child finds the fault and another words the items, so only a rule can keep their order in a shared stream.
func TestListErrorComesBeforeTheItems(t *testing.T) {
	t.Parallel()
	harness.Each(t, harness.Mixed[:2], func(t *testing.T, p harness.Pairing) {
		w := harness.NewTree(t)
		for i := range 400 { // enough lines that they do not wait for more
			w.File(fmt.Sprintf("src/%0200d", i), "")
		}
		var heads [2][]string
		for i, ends := range []harness.Pairing{p.Reference(), p} {
			c := ends.Cmd(t, "-avn", "--outbuf=L", "S:none", "S:src/", "D:dst/")
			c.Args = append([]string{"sh", "-c", `exec "$@" 2>&1`, "sh"}, c.Args...)
			heads[i] = w.Lines(w.Run(c).Stdout)[:2]
		}
		if diff := harness.Diff(heads[0], heads[1]); diff != "" || !strings.Contains(heads[1][1], "link_stat") {
			t.Errorf("the output starts with %q\n%s", heads[1], diff)
		}
	})
}
