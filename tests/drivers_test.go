package tests

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"gorsync/internal/testtool"
	"gorsync/tests/internal/harness"
)

// rsnapshot makes two snapshots, with gorsync under the name rsync at both ends.
func TestRsnapshot(t *testing.T) {
	t.Parallel()
	for _, from := range []string{"local", "ssh"} {
		for _, linkDest := range []int{0, 1} {
			t.Run(fmt.Sprintf("%s link_dest=%d", from, linkDest), func(t *testing.T) {
				t.Parallel()
				checkRsnapshot(t, from == "ssh", linkDest)
			})
		}
	}
}

func checkRsnapshot(t *testing.T, remote bool, linkDest int) {
	rsnapshot := testtool.Need(t, "rsnapshot")
	w := harness.NewTree(t)
	w.File("src/sub/kept", harness.Text(1, 50_000))
	w.File("src/edited", "one")
	w.File("src/removed", "soon gone")
	w.File("src/cache.tmp", "excluded")
	w.Symlink("src/link", "sub/kept")

	config := fmt.Sprintf("config_version\t1.2\nsnapshot_root\t%s/\ncmd_rsync\t%s/rsync\nretain\tdaily\t3\nlink_dest\t%d\nexclude\t*.tmp\n",
		w.Path("snapshots"), harness.Tested().Dir, linkDest)
	source := w.Path("src") + "/"
	if remote {
		server := harness.StartSSHD(t, harness.Tested())
		ssh := server.Authorize("")
		config += fmt.Sprintf("cmd_ssh\t%s\nssh_args\t%s\n", ssh[0], strings.Join(ssh[1:], " "))
		source = server.Login + "@host:" + source
	}
	w.File("rsnapshot.conf", config+"backup\t"+source+"\thost/\n")
	snapshot := func() {
		t.Helper()
		if r := w.MustRun(harness.Cmd{Args: []string{rsnapshot, "-c", "rsnapshot.conf", "daily"}}); r.Stderr != "" {
			t.Errorf("rsnapshot complained:\n%v", r)
		}
	}
	snapshot()
	w.File("src/edited", "two, and longer")
	w.Remove("src/removed")
	snapshot()

	latest, earlier := "snapshots/daily.0/host"+w.Path("src"), "snapshots/daily.1/host"+w.Path("src")
	for name, want := range map[string]string{
		latest + "/edited": "two, and longer", latest + "/link": w.Read("src/sub/kept"),
		earlier + "/edited": "one", earlier + "/removed": "soon gone",
	} {
		if got := w.Read(name); got != want {
			t.Errorf("%s holds %.40q, want %.40q", name, got, want)
		}
	}
	for _, name := range []string{latest + "/removed", latest + "/cache.tmp"} {
		if _, err := os.Lstat(w.Path(name)); err == nil {
			t.Errorf("%s exists", name)
		}
	}
	a, errA := os.Stat(w.Path(latest + "/sub/kept"))
	b, errB := os.Stat(w.Path(earlier + "/sub/kept"))
	if errA != nil || errB != nil || !os.SameFile(a, b) {
		t.Errorf("the snapshots do not share the unchanged file (%v, %v)", errA, errB)
	}
}

// A script may read only the start of the output, with head or grep -q.
func TestTransferOutlivesItsReader(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	for option, code := range map[string]int{"--outbuf=B": 0, "-v": 0, "--outbuf=L": 13} {
		gone, pipe, err := os.Pipe()
		if err != nil {
			t.Fatal(err)
		}
		gone.Close()
		w := prepared(harness.NewTree(t), fresh)
		r := w.Run(harness.Cmd{Args: []string{harness.Tested().Path, "-av", option, "src/", "dst/"}, Stdout: pipe})
		pipe.Close()
		if r.Exit != code || code == 0 && (r.Stderr != "" || w.Read("dst/z/last") != w.Read("src/z/last")) {
			t.Error(r)
		}
	}
}
