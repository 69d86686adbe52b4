package tests

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

func TestRemoveSourceSparesTheDestination(t *testing.T) {
	t.Parallel()
	for _, options := range []string{"-I", "-I --inplace", "-I --no-W", "-I --delay-updates", "-IH", "--link-dest=../basis"} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			w := harness.NewTree(t)
			for _, dir := range []string{"both", "basis"} {
				w.File(dir+"/a", "only copy").Time(harness.Epoch)
				w.Link(dir+"/b", dir+"/a")
			}
			r := w.Run(harness.All[0].Cmd(t, harness.Split("-a --remove-source-files "+options+" both/ both/")...))
			checkFailed(t, r, "Skipping sender remove of destination file", 23)
			if w.Read("both/a") != "only copy" || w.Read("both/b") != "only copy" {
				t.Errorf("the content changed\n%v", r)
			}
		})
	}
}

func TestPartialDirAmongFinishedFilesLosesNone(t *testing.T) {
	t.Parallel()
	for _, dir := range []string{"$W/dst", "../dst", "../sub", "$W/dst/sub", "none/.."} {
		for _, delay := range []string{"--no-delay-updates", "--delay-updates"} {
			t.Run(dir+delay, func(t *testing.T) {
				t.Parallel()
				w := harness.NewTree(t)
				w.Files("src", "changed same sub/other sub/kept")
				w.Settle(harness.Epoch)
				w.MustRun(harness.All[0].Cmd(t, "-a", "src/", "dst/"))
				w.File("src/changed", "once more")
				w.File("src/sub/other", "once more")
				w.MustRun(harness.All[0].Cmd(t, expand(w, []string{"-a", delay, "--partial-dir=" + dir, "src/", "dst/"})...))
				w.Same("src", "dst", harness.Detail{})
			})
		}
	}
}

func TestFaultCutPreallocatedFileResumes(t *testing.T) {
	t.Parallel()
	for _, options := range []string{"--append", "--partial", "--append -S"} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			harness.Each(t, harness.Pure, func(t *testing.T, p harness.Pairing) {
				w := harness.NewTree(t)
				w.File("src/m", harness.Random(1, 1<<20)+strings.Repeat("\x00", 64<<10)+harness.Random(2, 2<<20))
				cut := harness.FaultyShell(t, p.Direction, harness.Cut, 2<<20)
				r := w.Run(p.Cmd(t, append(harness.Split("-a --preallocate "+options), cut, "S:src/", "D:dst/")...))
				checkFailed(t, r, "error", 10, 12, 255)
				if got := w.Read("dst/m"); got == "" || !strings.HasPrefix(w.Read("src/m"), got) {
					t.Fatalf("its %d bytes are not the start of the new file\n%v", len(got), r)
				}
				w.MustRun(p.Cmd(t, "-a", "--append", "S:src/", "D:dst/"))
				w.Same("src/m", "dst/m", harness.Detail{})
			})
		})
	}
}

func TestFaultSignalWhileStdoutIsNotRead(t *testing.T) {
	t.Parallel()
	w := harness.NewTree(t)
	for i := range 100 {
		w.File(fmt.Sprintf("src/%0200d", i), "")
	}
	reader, writer, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	defer writer.Close()
	size, err := unix.FcntlInt(writer.Fd(), unix.F_SETPIPE_SZ, 4096)
	if err == nil {
		_, err = writer.Write(make([]byte, size))
	}
	if err != nil {
		t.Fatal(err)
	}
	cmd := harness.All[0].Cmd(t, "-av", "--log-file=log", "src/", "dst/")
	cmd.Stdout = writer
	proc := w.Start(cmd)
	harness.Await(t, "the first line", func() bool { info, err := os.Stat(w.Path("log")); return err == nil && info.Size() > 0 })
	if err := syscall.Kill(proc.Pid, syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	checkFailed(t, proc.Wait(), "(code ", 13, 20) // 13 if only the totals were left to print
}

// The list is longer than the source looks ahead, so it ends after the first file has been served.
func TestForcedDownloadQuotaOutlastsTheWalk(t *testing.T) {
	k := newKey(t, inRoot+"--read-only --max-files=1")
	k.File("srv/root/long/a", "first")
	k.File("srv/root/long/z/z/last", "second")
	k.File("srv/root/long/m/0", "")
	for i := 1; i < 17_000; i++ {
		k.Link(fmt.Sprint("srv/root/long/m/", i), "srv/root/long/m/0")
	}
	k.refused(k.rsync("-r --min-size=1 host:long/ got/"), "more than 1 files", "--max-files")
	k.holds("!got/z/z/last")
}

func TestBackupDoesNotReplaceALaterFile(t *testing.T) {
	t.Parallel()
	harness.Each(t, harness.All, func(t *testing.T, p harness.Pairing) {
		w := harness.NewTree(t)
		for i := range 20 {
			w.File(fmt.Sprint("src/", i), "newer")
			w.File(fmt.Sprint("src/", i, "~"), harness.Random(1, 300_000))
			w.File(fmt.Sprint("dst/", i), "old")
		}
		w.MustRun(p.Cmd(t, "-ab", "S:src/", "D:dst/"))
		for i := range 20 {
			if w.Read(fmt.Sprint("dst/", i, "~")) != harness.Random(1, 300_000) || w.Read(fmt.Sprint("dst/", i, "~~")) != "old" {
				t.Errorf("%d~ is not the source's file, with the backup beside it", i)
			}
		}
	})
}
