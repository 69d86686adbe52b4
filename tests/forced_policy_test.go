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

func TestForcedSymlinksStayInside(t *testing.T) {
	k := newKey(t, inRoot)
	defer k.guard("srv/outside")()
	k.Symlink("first/door", k.Path("srv/outside"))
	k.File("second/door/secret", "changed")
	k.File("rules/.rsync-filter", ". /up/secret\n")
	k.must("-a first/ host:")
	k.must("-a rules/ host:sub/")
	k.File("names", "door/secret\n")
	for _, args := range []string{
		"-aK second/ host:", "-aR --no-implied-dirs second/./door/secret host:", "-a second/door/ host:door/",
		"-aL host:door got/", "-a --copy-unsafe-links host:/ got/", "-aR host:door/secret got/",
		"-a --files-from=names host:/ got/", "-aF --debug=filter3 host:sub/ got/",
	} {
		r := k.rsync(args)
		if k.hides(r, "SECRET", k.Root); r.Exit == 0 {
			t.Errorf("not refused:\n%v", r)
		}
	}
	k.must("-ak host:/ got/") // which leaves such a symlink a symlink
	if got := strings.Join(k.Snapshot("got", harness.Detail{}), "\n"); strings.Contains(got, "SECRET") {
		t.Errorf("the client has:\n%s", got)
	}
}

func TestForcedTreesHideTheirNeighbours(t *testing.T) {
	k := newKey(t, twoTrees)
	k.Symlink("srv/root/logs/above", "..")
	k.Symlink("srv/root/logs/beside", "../old")
	k.File("names", "above/old\n")
	for _, args := range []string{"-avL host:$W/srv/root/logs/ got/", "-av --files-from=names host:$W/srv/root/logs/ got/", "-av --files-from=names host:$W/srv/root/ got/"} {
		r := k.rsync(args)
		if k.hides(r, "two words"); r.Exit == 0 {
			t.Errorf("not refused:\n%v", r)
		}
		k.holds("!got/beside !got/above/old")
	}
}

// Each run tries to reach an old file by another route, and whether it succeeds does not matter.
func TestForcedAppendOnlyKeepsOldFiles(t *testing.T) {
	t.Parallel()
	for name, newTree := range map[string]func(testing.TB) *harness.Tree{"own": harness.NewTree, "ordinary": harness.NewUserTree} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			k := keyByScript(t, forcedTree(t, newTree(t)), harness.Tested().Path, appendOnly)
			k.At("srv/root/sub").Xattr("user.kept", "1").ACL("u::7,u:12:5,g::5,m::5,o::0")
			k.At("src/sub").Mode(0o777).Xattr("user.sent", "1").DefaultACL("u::7,g::7,o::7")
			k.Files("kinds", "old/inside empty logs")
			k.Symlink("kinds/list", "old")
			k.File("links/old", "OLD").Mode(0o777)
			k.Link("links/twin", "links/old")
			k.File("same/old", "OLD").Mode(0o640).Time(harness.Epoch)
			k.File("moded/old", "OLD").Mode(0o777).Time(harness.Epoch)
			folder := func() string {
				before, after, _ := strings.Cut(k.Snapshot("srv/root/sub", harness.Detail{})[0], "mtime=")
				_, after, _ = strings.Cut(after, " ")
				return before + after
			}
			before := folder()
			defer k.guard("srv/outside", "srv/root/old", "srv/root/list", "srv/root/logs", "srv/root/empty", "srv/root/sub/unsent-name")()
			k.says(k.must("-aAXI --chown=12:12 src/ host:"), "existing files skipped (--no-overwrite): 1")
			k.holds("srv/root/new=new srv/root/sub/deep=sub/deep")
			for _, args := range []string{
				"-aAX src/sub/ host:sub/", "-aAX --mkpath src/sub/ host:sub/", "-a --force kinds/ host:", "-aH links/ host:", "-a src/new host:old",
				"-a --link-dest=/ same/ host:day/", "-a moded/ host:day/", "-a --link-dest=/ moded/ host:next/", "-a --compare-dest=/day same/ host:",
				"-aK --chmod=777 src/sub/ host:in/../sub/", "-aAX -M--fake-super src/ host:",
			} {
				k.hides(k.rsync(args), "unsent-name", "a.gz")
			}
			if !k.linked("srv/root/old", "srv/root/day/old") || k.linked("srv/root/old", "srv/root/next/old") || k.linked("srv/root/old", "srv/root/twin") {
				t.Error("only an unchanged file may be linked")
			}
			if after := folder(); after != before {
				t.Errorf("the folder was %s, and is %s", before, after)
			}
		})
	}
}

func TestForcedAppendOnlyCopiesAll(t *testing.T) {
	t.Parallel()
	for name, newTree := range map[string]func(testing.TB) *harness.Tree{"own": harness.NewTree, "ordinary": harness.NewUserTree} {
		for _, imposed := range []string{"", "--fake-super"} {
			t.Run(name+imposed, func(t *testing.T) {
				t.Parallel()
				w := forcedTree(t, newTree(t))
				k := keyByScript(t, w, harness.Tested().Path, appendOnly+imposed)
				k.File("src/sub/big", harness.Random(4, 1<<20)).Xattr("user.long", harness.Text(1, 200)).ACL("u::6,u:12:4,g::4,m::4,o::0").Mode(0o440)
				k.Link("src/twin", "src/sub/big")
				k.Symlink("src/sub/link", "../new")
				k.Special("src/fifo", unix.S_IFIFO, 0, 0)
				k.At("src/sub").Xattr("user.long", harness.Text(2, 200)).DefaultACL("u::7,g::5,o::0")
				k.Files("src", "closed/inside")
				k.At("src/closed").Mode(0o555)
				k.Settle(harness.Epoch)
				k.must("-aHAX src/ host:first/")
				k.must("-aHAX --link-dest=../first src/ host:second/")
				if !k.linked("srv/root/first/twin", "srv/root/second/sub/big") {
					t.Error("an unchanged file was not linked")
				}
				keyByScript(t, w, harness.Tested().Path, inRoot+"--read-only "+imposed).must("-aHAX host:second/ got/")
				k.Same("src", "got", harness.Detail{})
			})
		}
	}
}

func TestForcedNoDeleteKeepsOtherKinds(t *testing.T) {
	k := newKey(t, inRoot+"--no-delete")
	defer k.guard("srv/root/old", "srv/root/list", "srv/root/logs", "srv/root/empty", "srv/root/in")()
	k.Files("kinds", "old/inside empty logs in")
	k.Symlink("kinds/list", "old")
	for _, args := range []string{"-a --force kinds/ host:", "-ab --force kinds/ host:"} {
		if r := k.rsync(args); r.Exit == 0 || strings.Count(r.Stderr, "(--no-delete)") != 5 {
			t.Errorf("want five refusals:\n%v", r)
		}
	}
	k.File("srv/root/sub/old", "OLD").Mode(0o640).Time(harness.Epoch)
	k.must("-a --compare-dest=/ srv/root/old host:sub/")
	k.holds("srv/root/sub/old=OLD")
}

func TestForcedReplacesLinkedFiles(t *testing.T) {
	k := newKey(t, inRoot)
	k.Link("srv/root/shared", "srv/outside/secret")
	defer k.guard("srv/outside")()
	k.File("moded/shared", "SECRET").Mode(0o777).Time(harness.Epoch)
	k.must("-a moded/shared host:")
	k.Remove("srv/root/shared")
	k.Link("srv/root/shared", "srv/outside/secret")
	k.must("-a --inplace src/new host:shared")
	k.holds("srv/root/shared=new")
}

func TestForcedWriteOnlyNamesNothing(t *testing.T) {
	t.Parallel()
	for _, args := range []string{"-n --protocol=27", "--protocol=29 -b", "-ii -b --backup-dir=/kept", "-n --delete-before --msgs2stderr", "--delete-delay --max-delete=1"} {
		t.Run(args, func(t *testing.T) {
			k := newKey(t, inRoot+"--write-only")
			r := k.rsync("-avvv --delete --stats -M--info=all4 -M--debug=all4 src/ host: " + args)
			k.says(r, "files deleted, not named (--write-only)")
			if k.hides(r, "unsent-name", "a.gz", "two words", "srv/root"); strings.Contains(args, "-b ") {
				k.says(r, "files backed up, not named (--write-only)")
			}
		})
	}
}

func TestForcedWriteOnlyCanLearn(t *testing.T) {
	k := newKey(t, appendOnly)
	k.says(k.must("-an src/old host:"), "existing files skipped")
	k.hides(k.must("-an src/new host:"), "existing files skipped")
	k.File("guess/old", "???").Mode(0o640).Time(harness.Epoch)
	k.hides(k.must("-ani --link-dest=/ guess/old host:empty/"), ">f", "<f")
	k.At("guess/old").Age(time.Hour)
	k.says(k.must("-ani --link-dest=/ guess/old host:empty/"), "<f..t")
}

func TestForcedWriteOnlyHidesContents(t *testing.T) {
	t.Parallel()
	for _, c := range [][4]string{ // the key, the client's options, what it is told, its matched data
		{"", "-I", "files sent whole, with no delta (no --allow-delta): 1", "0"},
		{"", "-c", "--checksum cannot read the files here", "0"},
		{"--sandbox-without=landlock,seccomp", "-c", "--checksum cannot read the files here", "0"},
		{"", "--append-verify", "files sent whole", "0"},
		{"--allow-delta", "-I", "", "70,000"},
		{"--allow-delta", "-Iz --compress-choice=zlib", "files sent whole, since zlib", "0"},
	} {
		t.Run(c[0]+c[1], func(t *testing.T) {
			k := newKey(t, inRoot+"--write-only "+c[0])
			data := harness.Random(1, 70_000)
			k.File("src/big", data)
			if strings.Contains(c[1], "append") {
				data = data[:7000]
			}
			k.File("srv/root/big", data)
			k.says(k.must("-a --stats src/big host: "+c[1]), c[2], "Matched data: "+c[3]+" bytes", "regular files transferred: 1")
			if k.Read("srv/root/big") != k.Read("src/big") {
				t.Error("the file differs")
			}
		})
	}
}

// forcedCapability is cap_net_raw=ep.
const forcedCapability = "\x01\x00\x00\x02\x00\x20\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"

func TestForcedCautiousDefaults(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t)
	for _, lifted := range []bool{false, true} {
		t.Run(fmt.Sprint(lifted), func(t *testing.T) {
			line := appendOnly
			if lifted {
				line += "--allow-devices --allow-setid"
			}
			k := newKey(t, line)
			k.Special("src/null", unix.S_IFCHR, 1, 3)
			k.Special("src/fifo", unix.S_IFIFO, 0, 0)
			k.Symlink("src/link", "new")
			k.File("src/setid", "x").Mode(0o6755)
			k.File("src/capable", "x").Xattr("security.capability", forcedCapability)
			k.Dir("src/shared").Mode(0o2775)
			k.Settle(harness.Epoch)
			r := k.must("-aX src/ host:day/")
			if lifted {
				k.Same("src", "srv/root/day", harness.Detail{})
				return
			}
			k.says(r, "devices left out (no --allow-devices): 1", "(no --allow-setid): 2")
			k.holds("!srv/root/day/null")
			k.Same("src/shared", "srv/root/day/shared", harness.Detail{})
			_, err := unix.Getxattr(k.Path("srv/root/day/capable"), "security.capability", nil)
			if mode := k.stat("srv/root/day/setid").Mode(); mode != 0o755 || err == nil {
				t.Errorf("mode %v; reading the capability: %v", mode, err)
			}
		})
	}
}

func TestForcedNeverWritesIntoSetID(t *testing.T) {
	k := newKey(t, inRoot)
	k.At("srv/root/old").Mode(0o4755)
	old, err := os.Open(k.Path("srv/root/old"))
	if err != nil {
		t.Fatal(err)
	}
	defer old.Close()
	k.must("-r --inplace src/old host:")
	if info, err := old.Stat(); err != nil || info.Size() != 3 || k.stat("srv/root/old").Mode() != 0o755 {
		t.Errorf("the set-id file was written in place, or its successor is set-id: %v", err)
	}
}

func TestForcedQuotas(t *testing.T) {
	t.Parallel()
	for _, c := range [][2]string{
		{"--max-bytes=100k", ""}, {"--max-bytes=100k", "-S --partial"}, {"--max-bytes=100k", "-z --protocol=29"},
		{"--max-bytes=100k", "--preallocate --protocol=27"}, {"--max-bytes=100k --no-overwrite", ""},
		{"--max-bytes=100k", "-I --link-dest=/basis"}, {"--max-bytes=100k", "--copy-dest=/basis"},
		{"--max-files=1", ""}, {"--max-files=1", "--protocol=27"},
	} {
		t.Run(c[0]+c[1], func(t *testing.T) {
			k := newKey(t, inRoot+c[0])
			for _, dir := range []string{"load", "srv/root/basis"} {
				k.File(dir+"/a", "small").Time(harness.Epoch)
				k.File(dir+"/b", "").WriteAt(1<<20, "x").Time(harness.Epoch)
			}
			option, _, _ := strings.Cut(c[0], "=")
			k.refused(k.rsync("-a load/ host:empty/ "+c[1]), "in one connection", option)
			line := k.audit(1)[0]
			if left, _ := os.ReadDir(k.Path("srv/root/empty")); len(left) != 1 || line.Decision != "refused" || line.Exit != 11 {
				t.Errorf("left %v; audit: %+v", left, line)
			}
			k.holds("srv/root/empty/a=small")
		})
	}
	t.Run("download", func(t *testing.T) {
		k := newKey(t, inRoot+"--read-only --max-files=2")
		k.refused(k.rsync("-a host:logs/ got/"), "more than 2 files", "--max-files")
		k.holds("!got/c.txt")
	})
}

func TestForcedCutUploadLeavesNoName(t *testing.T) {
	t.Parallel()
	k := keyByScript(t, forcedTree(t, harness.NewTree(t)), harness.Tested().Path, appendOnly)
	k.File("src/big", harness.Random(2, 1<<20))
	// The relay puts "exec" in front of the remote command.
	cut := k.cmd("-aP src/big host:empty/")
	cut.Args = append(cut.Args, harness.FaultyShell(t, harness.Push, harness.Cut, 300_000), "--rsync-path="+strings.Join(k.shell, " ")+" host rsync")
	r := k.Run(cut)
	k.audit(1)
	if left, _ := os.ReadDir(k.Path("srv/root/empty")); r.Exit == 0 || len(left) > 0 {
		t.Fatalf("left %v:\n%v", left, r)
	}
	k.says(k.must("-aP src/big host:empty/"), "--partial keeps nothing")
	k.Same("src/big", "srv/root/empty/big", harness.Detail{})
}

func TestForcedConnectionsRunSideBySide(t *testing.T) {
	k := newKey(t, appendOnly)
	k.File("slow/big", harness.Random(3, 8<<20))
	slow := k.Start(k.cmd("-a --bwlimit=10 slow/ host:first/"))
	harness.Await(t, "the first upload", func() bool { _, err := os.Stat(k.Path("srv/root/first")); return err == nil })
	k.must("-a src/ host:second/")
	if k.audit(1)[0].Files != 3 {
		t.Errorf("audit: %s", k.Read("audit"))
	}
	if err := unix.Kill(slow.Pid, unix.SIGTERM); err != nil {
		t.Fatal(err)
	}
	slow.Wait()
	k.audit(2)
}
