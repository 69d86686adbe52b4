package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/testtool"
	"gorsync/tests/internal/harness"
)

// Descriptors, tasks and programs do not grow with the job, and a limit that is too low is named.

func TestManyArgumentsNeedFewDescriptors(t *testing.T) {
	t.Parallel()
	for name, pattern := range map[string]string{"files": "src/%d/f%[1]d", "directories": "src/%d", "contents": "src/%d/"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Each(t, ownEnds, func(t *testing.T, p harness.Pairing) {
				w, args := harness.NewTree(t), []string{"-a"}
				for i := range 200 {
					w.File(fmt.Sprintf("src/%d/f%[1]d", i), fmt.Sprint(i))
					args = append(args, "S:"+fmt.Sprintf(pattern, i))
				}
				w.Settle(harness.Epoch)
				w.MustRun(p.Reference().Cmd(t, append(args, "D:want/")...))
				for _, more := range []string{"D:dst/", "-I D:dst/", "--link-dest=../dst D:next/"} {
					w.MustRun(led(harness.Limited("n", 100, nil), p.Cmd(t, append(args, harness.Split(more)...)...)))
				}
				w.Settle(harness.Epoch)
				w.Same("want", "dst", harness.Detail{})
			})
		})
	}
}

func TestDeepTreeNeedsFewDescriptors(t *testing.T) {
	t.Parallel()
	harness.Each(t, ownEnds, func(t *testing.T, p harness.Pairing) {
		w := harness.NewTree(t)
		for depth := range 200 {
			w.Files("src/"+strings.Repeat("d/", depth), "f z/g")
		}
		w.Dir("none")
		w.Settle(harness.Epoch)
		run := func(line string) { w.MustRun(led(harness.Limited("n", 100, nil), p.Cmd(t, harness.Split(line)...))) }
		run("-a S:src/ D:prev/")
		run("-a --link-dest=../prev S:src/ D:dst/")
		w.Same("src", "dst", harness.Detail{})
		deepest := strings.Repeat("/d", 199) + "/f"
		wantSameFile(t, w, "prev"+deepest, "dst"+deepest)
		run("-a --delete S:none/ D:dst/")
		w.Same("none", "dst", harness.Detail{})
	})
}

// An editor saves a file under a new name, and renames that over the old one.
func TestArgumentThatIsSavedByRename(t *testing.T) {
	t.Parallel()
	harness.Each(t, harness.Pure, func(t *testing.T, p harness.Pairing) {
		w, args := harness.NewTree(t), []string{"-a", "-e", "./shell"}
		for i := range 100 {
			w.File(fmt.Sprint("src/", i), "old")
			w.File(fmt.Sprint("new/", i), "new")
			args = append(args, fmt.Sprint("S:src/", i))
		}
		w.File("shell", mountingShell).Mode(0o755)
		cmd := p.Cmd(t, append(args, "D:dst/")...)
		cmd.Env = []string{"LATE=mv new/* src/"}
		w.MustRun(cmd)
		for i := range 100 {
			if got := w.Read(fmt.Sprint("dst/", i)); got != "new" {
				t.Fatalf("file %d holds %q", i, got)
			}
		}
	})
}

func TestFewTasks(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t)
	harness.NeedGorsync(t)
	if harness.Racing() {
		t.Skip("the race detector has threads of its own")
	}
	// The limit counts all of a user's tasks, so each run has a user to itself.
	user := 1<<30 + os.Getpid()*16
	for _, tasks := range []int{40, 12} {
		for _, options := range []string{"", "-z"} {
			user++
			w := prepared(harness.NewTree(t), fresh.with(file("src/big", harness.Random(1, 4<<20))))
			w.MustRun(harness.Cmd{Args: []string{"chown", "-hR", fmt.Sprint(user, ":", user), "."}})
			lead := harness.Split(fmt.Sprintf("prlimit --nproc=%d setpriv --reuid=%d --regid=%[2]d --clear-groups", tasks, user))
			cmd := led(lead, harness.Mixed[0].Cmd(t, harness.Split("-a "+options+" src/ dst/")...))
			if tasks == 40 {
				w.MustRun(cmd)
				w.Same("src", "dst", harness.Detail{})
			} else if r := w.Run(cmd); r.Exit != 14 || !strings.Contains(r.Stderr, "ulimit -u allows 12") || strings.Count(r.Stderr, "\n") > 3 {
				t.Errorf("want a short refusal that names the limit:\n%v", r)
			}
		}
	}
}

func TestLittleAddressSpace(t *testing.T) {
	t.Parallel()
	if harness.Racing() {
		t.Skip("the race detector reserves terabytes")
	}
	harness.Each(t, ownEnds, func(t *testing.T, p harness.Pairing) {
		mirror(t, prepared(harness.NewTree(t), mixedTree), led(harness.Limited("v", 1_500_000, nil), p.Cmd(t, mirrorArgs("-z")...)))
	})
}

// countedGetent stands in for getent. It knows one user and group that the files lack, as LDAP would.
const countedGetent = `#!/bin/sh
echo >>"${HOME%/home}/getent.log"
case " $* " in *" 100007 "* | *" remote "*) echo remote:x:100007:100007::/:/bin/false ;; *) exit 2 ;; esac
`

func TestManyOwnersNeedFewLookUps(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	testtool.Need(t, "getent")
	harness.Each(t, harness.Pure, func(t *testing.T, p harness.Pairing) {
		lead := withOwnMounts(t, "mount --bind getent /usr/bin/getent; mount --bind nsswitch.conf /etc/nsswitch.conf")
		w := prepared(harness.NewTree(t), func(w *tree) {
			for i := range 300 {
				w.File(fmt.Sprint("src/", i), "").Owner(100000+i, 200000+i)
			}
		})
		w.File("getent", countedGetent).Mode(0o755)
		for sources, want := range map[string]string{"files ldap": "5", "files": "100007"} {
			w.File("nsswitch.conf", fmt.Sprintf("passwd: %s\ngroup: %[1]s\n", sources))
			w.File("getent.log", "")
			w.Remove("dst")
			w.MustRun(led(lead, p.Cmd(t, "-a", "--usermap=remote:5", "S:src/", "D:dst/")))
			var st unix.Stat_t
			if err := unix.Stat(w.Path("dst/7"), &st); err != nil || fmt.Sprint(st.Uid) != want {
				t.Errorf("with %s, the owner is %d, and not %s (%v)", sources, st.Uid, want, err)
			}
			if runs := len(w.Read("getent.log")); runs > 10 || sources == "files" && runs > 0 {
				t.Errorf("with %s, getent ran %d times", sources, runs)
			}
		}

		w.File("nsswitch.conf", "passwd: files ldap\ngroup: files ldap\n")
		w.File("getent", "#!/bin/sh\nkill -KILL $$\n").Mode(0o755)
		checkFailed(t, w.Run(led(lead, p.Cmd(t, "-a", "S:src/", "D:dst/"))), "cannot look up users and groups: getent", 11, 12)
	})
}

func TestRemoteShellIsFoundAsByExecvp(t *testing.T) {
	t.Parallel()
	const script = `shift; exec /bin/sh -c "$*"` + "\n" // it has no #! line
	for name, c := range map[string]struct{ path, shell string }{
		"no PATH":              {"-u PATH", "sh bin/far"},
		"past a closed file":   {"PATH=$W/closed:$W/bin:/usr/bin:/bin", "far"},
		"a relative directory": {"PATH=bin:/usr/bin:/bin", "far"},
		"an empty element":     {"PATH=:/usr/bin:/bin", "here"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := prepared(harness.NewTree(t), fresh.with(file("closed/far", "exit 1")))
			w.File("bin/far", script).Mode(0o755)
			w.File("here", script).Mode(0o755)
			far := "--rsync-path=" + filepath.Join(harness.Stock(t).Dir, "rsync")
			w.MustRun(led(harness.Split("env "+strings.ReplaceAll(c.path, "$W", w.Root)), harness.Mixed[1].Cmd(t, "-a", "-e", c.shell, far, "src/", "D:dst/")))
			w.Same("src", "dst", harness.Detail{})
		})
	}
}
