package tests

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

// Each command removes one file of the server's without --delete.
func TestForcedEveryRemovalIsLimitedAndCounted(t *testing.T) {
	t.Parallel()
	for _, c := range [][2]string{ // the client's arguments, and the file in the root
		{"-a --compare-dest=. same/old host:", "old"},
		{"-a --remove-source-files host:old got/", "old"},
		{"-a --remove-source-files -M--only-write-batch=x host:old got/", "old"},
		{"-a link/old host:", "old"},
		{"-ab link/old host:", "old"},
		{"-a folder/old host:", "old"},
		{"-a plain/in host:", "in"},
		{"-a plain/empty host:", "empty"},
		{"-aH pair/ host:", "in"},
		{"-a --partial-dir=logs plain/a.gz host:", "logs/a.gz"},
		{"-a --partial-dir=logs --delay-updates plain/a.gz host:", "logs/a.gz"},
		{"-a --partial-dir=list --delay-updates src/new host:", "list"},
		{"-ab --suffix=n plain/i host:", "in"},
		{"-ab --suffix=mpty plain/e host:", "empty"},
		{"-ab --backup-dir=kept deep/ host:", "kept/logs"},
	} {
		for _, limit := range []string{"", "--max-delete=0"} {
			t.Run(c[0]+limit, func(t *testing.T) {
				k := newKey(t, inRoot+limit)
				k.File("same/old", "OLD").Mode(0o640).Time(harness.Epoch)
				k.Symlink("link/old", "list")
				k.Files("folder", "old/")
				k.Files("plain", "in empty a.gz i e")
				k.Files("pair", "a")
				k.Link("pair/in", "pair/a")
				k.File("deep/logs/c.txt", "changed")
				for _, name := range []string{"i", "e", "kept/logs"} {
					k.File("srv/root/"+name, "older")
				}
				want := 0
				if limit == "" {
					want = 1
					k.must(c[0])
				} else {
					defer k.guard("srv/root/" + c[1])()
					r := k.rsync(c[0])
					if k.says(r, "--max-delete"); r.Exit == 0 {
						t.Errorf("the client saw no failure:\n%v", r)
					}
				}
				if got := k.audit(1)[0].Deletions; got != want {
					t.Errorf("the audit line counts %d deletions", got)
				}
			})
		}
	}
}

func TestForcedMaxDeleteAllowsUpdates(t *testing.T) {
	t.Parallel()
	for _, args := range []string{"", "-b", "--delay-updates", "--delay-updates --partial-dir=tmp", "--partial-dir=.rsync-partial", "-T /empty"} {
		t.Run(args, func(t *testing.T) {
			k := newKey(t, inRoot+"--max-delete=0")
			k.Symlink("src/in", "sub")
			k.Files("srv/root", ".rsync-partial/new")
			k.must("-a src/ host: " + args)
			k.holds("srv/root/old=client srv/root/in/deep=sub/deep !srv/root/tmp")
			if line := k.audit(1)[0]; line.Deletions != 0 {
				t.Errorf("audit: %+v", line)
			}
		})
	}
}

func TestForcedAuditCountsWhatReallyMoved(t *testing.T) {
	t.Parallel()
	for args, want := range map[string][2]int{
		"-a -M--only-write-batch=x host:old got/":   {1, 3},
		"-a --copy-dest=/ same/old host:empty/":     {1, 3},
		"-a --only-write-batch=batch src/old host:": {0, 0},
		"-an src/old host:":                         {0, 0},
		"-an host:old got/":                         {0, 0},
	} {
		t.Run(args, func(t *testing.T) {
			k := newKey(t, inRoot)
			k.File("same/old", "OLD").Mode(0o640).Time(harness.Epoch)
			k.must(args)
			if line := k.audit(1)[0]; [2]int{line.Files, line.Bytes} != want {
				t.Errorf("want %v: %+v", want, line)
			}
		})
	}
	t.Run("cut short", func(t *testing.T) {
		t.Parallel()
		k := keyByScript(t, forcedTree(t, harness.NewTree(t)), harness.Tested().Path, inRoot)
		k.File("src/old", harness.Random(2, 1<<20))
		cut := k.cmd("-a --inplace src/old host:")
		cut.Args = append(cut.Args, harness.FaultyShell(t, harness.Push, harness.Cut, 300_000), "--rsync-path="+strings.Join(k.shell, " ")+" host rsync")
		k.Run(cut)
		if line, size := k.audit(1)[0], k.stat("srv/root/old").Size(); size < 100_000 || line.Files != 1 || int64(line.Bytes) < size {
			t.Errorf("%d bytes were written: %+v", size, line)
		}
	})
}

func TestForcedMaxBytesCountsMoreThanContent(t *testing.T) {
	t.Parallel()
	deep := strings.Repeat("d/", 50)
	for _, c := range [][2]string{ // what the client has a hundred of, and its arguments
		{"folders", "-a load/ host:empty/"},
		{"folders", "-a --files-from=names load/ host:empty/"},
		{"symlinks", "-a load/ host:empty/"},
		{"empty files", "-a load/ host:empty/"},
		{"hard links", "-aH load/ host:empty/"},
		{"", "-a --mkpath src/new host:empty/" + deep},
		{"", "-a --backup-dir=/empty/" + deep + " src/old host:"},
		{"", "-a --backup-dir=/empty/" + deep + " src/new host:sub/unsent-name"},
		{"", "-a --files-from=:/long-list src/ host:empty/"},
		{"", "-a --files-from=:/long-list host:/ got/"},
	} {
		t.Run(c[0]+c[1], func(t *testing.T) {
			k := newKey(t, inRoot+"--max-bytes=10k")
			k.File("srv/root/long-list", strings.Repeat("PRIVATE\n", 2000))
			k.File("load/0", "x")
			var names strings.Builder
			for i := range 100 {
				name := fmt.Sprintf("%0250d", i)
				fmt.Fprintln(&names, name)
				switch c[0] {
				case "folders":
					k.Dir("load/" + name)
				case "symlinks":
					k.Symlink(fmt.Sprint("load/l", i), name)
				case "empty files":
					k.File("load/"+name, "")
				case "hard links":
					k.Link("load/"+name, "load/0")
				}
			}
			k.File("names", names.String())
			r := k.rsync(c[1])
			k.says(r, "more than 10240 bytes in one connection (--max-bytes)")
			k.hides(r, "PRIVATE")
			most := map[string]int{"empty files": 42, "hard links": 42}[c[0]]
			if made := len(k.Snapshot("srv/root/empty", harness.Detail{})) - 1; r.Exit == 0 || made > max(most, 3) {
				t.Errorf("%d files were made:\n%v", made, r)
			}
		})
	}
}

func TestForcedMaxSizeHoldsForAFileThatGrows(t *testing.T) {
	t.Parallel()
	for _, args := range []string{"", "--inplace", "--partial", "-z --partial-dir=p"} {
		t.Run(args, func(t *testing.T) {
			k := newKey(t, inRoot+"--max-size=100k")
			k.File("load/a", "small")
			k.File("load/b", "small")
			k.File("load/c", "small")
			k.File("grow.sh", growWhenListed(k))
			grows := k.cmd("-a --no-inc-recursive load/ host:day/ " + args)
			grows.Args = append(grows.Args, "-e", "sh "+k.Path("grow.sh"))
			r := k.Run(grows)
			k.says(r, `"b" has grown past 102400 bytes (--max-size)`)
			k.holds("srv/root/day/a=small srv/root/day/c=small !srv/root/day/p/b")
			if info, err := os.Stat(k.Path("srv/root/day/b")); r.Exit != 23 || err == nil && (args != "--inplace" || info.Size() > 100<<10) {
				t.Errorf("the file is there (%v):\n%v", info, r)
			}
		})
	}
}

// growWhenListed returns a remote shell that makes load/b large before the client hears any request.
// The server makes the destination when it has the list, and until then its bytes pass one by one.
func growWhenListed(k *forcedKey) string {
	return strings.Join(k.shell, " ") + ` "$@" | {
	while [ "$(dd bs=1 count=1 2>/dev/null | tee byte | wc -c)" = 1 ]; do
		[ -d srv/root/day ] && break
		cat byte
	done
	head -c 1000000 /dev/urandom >>load/b
	cat byte -
}`
}

func TestForcedMaxSizeIsLoud(t *testing.T) {
	k := newKey(t, inRoot+"--max-size=4")
	k.says(k.must("-a src/old host:"), "too large for this key (--max-size): 1")
	r := k.rsync("-a host:old host:sub got/")
	k.says(r, "too large for this key (--max-size)")
	k.holds("srv/root/old=OLD got/old=OLD !got/sub/unsent-name")
	if r.Exit != 23 {
		t.Errorf("the download ended with:\n%v", r)
	}
}

// Only the least time is checked, which no load on the machine can break.
func TestForcedBwlimitHoldsForUploads(t *testing.T) {
	k := newKey(t, inRoot+"--bwlimit=1000")
	k.File("load/big", harness.Random(1, 1500<<10))
	start := time.Now()
	k.must("-a -M--bwlimit=0 load/big host:")
	if took := time.Since(start); took < 1200*time.Millisecond {
		t.Errorf("1,500 KiB went up in %v", took)
	}
	k.Same("load/big", "srv/root/big", harness.Detail{})
}

func TestForcedRefusesSpecialsUnderArchive(t *testing.T) {
	k := newKey(t, inRoot+"--refuse=specials")
	k.Special("src/fifo", unix.S_IFIFO, 0, 0)
	k.refused(k.rsync("-a src/ host:"), "--specials", "--refuse")
	k.must("-a --no-specials src/ host:")
	k.holds("srv/root/new=new !srv/root/fifo")
}
