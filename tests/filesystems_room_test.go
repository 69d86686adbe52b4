package tests

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
	"gorsync/tests/internal/quirkfs"
)

func TestRoomForOneMoreFile(t *testing.T) {
	t.Parallel()
	const dirs, files, small, large = 12, 6, 60 << 10, 300 << 10
	for name, c := range map[string]struct {
		limit string
		size  func(i int) int
	}{
		"blocks": {fmt.Sprint("size=", dirs*files*small+small*3/2), func(int) int { return small }},
		// Files of these two sizes take different ways through the receiver.
		"mixed":  {fmt.Sprint("size=", dirs*files*(small+large)/2+large), func(i int) int { return []int{small, large}[i%2] }},
		"inodes": {fmt.Sprint("nr_inodes=", 1+dirs+dirs*files+1), func(int) int { return small }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Each(t, ownReceiver(), func(t *testing.T, p harness.Pairing) {
				w := harness.NewTree(t)
				mountBy(t, w, "dst", "mount", "-t", "tmpfs", "-o", "mode=755,"+c.limit, "tmpfs")
				for i := range dirs * files {
					name := fmt.Sprintf("/%d/%d", i/files, i)
					w.File("src"+name, harness.Random(byte(i), c.size(i)))
					w.File("dst"+name, strings.Repeat("o", c.size(i)))
				}
				w.Settle(harness.Epoch)
				for _, options := range []string{"", "-W --preallocate", "-T " + w.Root} {
					if r := mustRunLine(t, w, p, "-aI "+options+" S:src/ D:dst/"); r.Stderr != "" {
						t.Error(r)
					}
					w.Same("src", "dst", harness.Detail{})
				}

				w.File("src/0/more", harness.Random(1, 2*large))
				w.File("src/0/yet-more", "x")
				checkFailed(t, runLine(t, w, p, "-a S:src/ D:dst/"), "No space left on device", 11, 12, 23)
			})
		})
	}
}

func TestLimitOnHardLinks(t *testing.T) {
	t.Parallel()
	harness.Each(t, ownReceiver(), func(t *testing.T, p harness.Pairing) {
		w := quirkyTree(t, quirkfs.Quirks{LinkMax: 10})
		w.Files("src", "a/0 lone")
		for _, name := range []string{"a/1", "b/2", "b/3", "c/4", "c/5"} {
			w.Link("src/"+name, "src/a/0")
		}
		w.At("src/a").Mode(0o555)
		w.Settle(harness.Epoch)
		mustRunLine(t, w, p, "-aH S:src/ D:dst/0")
		for i := range 3 {
			mustRunLine(t, w, p, fmt.Sprintf("-aH --link-dest=../%d S:src/ D:dst/%d", i, i+1))
			w.Same("src", fmt.Sprint("back/", i), harness.Detail{})
			w.Same("src", fmt.Sprint("back/", i+1), harness.Detail{})
		}

		// This file has no name to spare at all.
		for i := range 6 {
			if err := os.Link(w.Path("back/3/lone"), w.Path(fmt.Sprint("back/spare", i))); err != nil {
				t.Fatal(err)
			}
		}
		mustRunLine(t, w, p, "-aH --link-dest=../3 S:src/ D:dst/4")
		w.Same("src", "back/4", harness.Detail{})

		// More names than the filesystem allows cannot all be one file. Each still gets its content.
		for i := range 20 {
			w.Link(fmt.Sprint("src/c/more", i), "src/a/0")
		}
		for i, options := range []string{"", "--link-dest=../4"} {
			checkFailed(t, runLine(t, w, p, fmt.Sprintf("-aH %s S:src/ D:dst/over%d", options, i)), "Too many links", 23)
			w.MustRun(harness.Cmd{Args: []string{"diff", "-r", "src", fmt.Sprint("back/over", i)}})
		}
	})
}
