package sandbox

import (
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

const testChild = 5000

// An extraCall is a call that an extra has a say in.
type extraCall struct {
	name    string
	numbers [2]uint32 // on amd64 and arm64
	args    []uint64
	by      Extras // any of which allows it
	without uint32 // what PledgeRead makes of it
}

func extraCalls() []extraCall {
	type numbers = [2]uint32
	type args = []uint64
	const fork = uint64(unix.SIGCHLD)
	return []extraCall{
		{"execve", numbers{59, 221}, nil, Spawn, kill},
		{"fork", numbers{56, 220}, args{fork}, Spawn, kill},
		{"socketpair", numbers{53, 199}, args{unix.AF_UNIX, unix.SOCK_STREAM | unix.SOCK_CLOEXEC}, Spawn, kill},
		{"socketpair for datagrams", numbers{53, 199}, args{unix.AF_UNIX, unix.SOCK_DGRAM}, 0, kill},
		{"chroot", numbers{161, 51}, nil, Spawn, kill},
		{"setresuid", numbers{117, 147}, nil, Spawn, kill},
		{"seccomp", numbers{317, 277}, nil, Spawn, enosys},
		{"landlock_restrict_self", numbers{446, 446}, nil, Spawn, enosys},
		{"mprotect to execute", numbers{10, 226}, args{0, 0, unix.PROT_EXEC}, Spawn, kill},
		{"set the limit on descriptors", numbers{302, 261}, args{0, unix.RLIMIT_NOFILE, 1}, Spawn, enosys},
		{"kill a stranger", numbers{62, 129}, args{testChild + MaxChildren}, Spawn, kill},
		{"kill its group", numbers{62, 129}, args{0}, Spawn, kill},
		{"kill all", numbers{62, 129}, args{1<<64 - 1}, Spawn, kill},
		{"tgkill a child", numbers{234, 131}, args{testChild}, Spawn, kill},
		{"kill the first child", numbers{62, 129}, args{testChild}, Spawn | Supervise, kill},
		{"kill the last child", numbers{62, 129}, args{testChild + MaxChildren - 1}, Spawn | Supervise, kill},
		{"wait4", numbers{61, 260}, nil, Spawn | Supervise, enosys},
		{"ask for the file user", numbers{122, 151}, args{1<<32 - 1}, Spawn | Supervise, kill},
		{"set the file user", numbers{122, 151}, args{0}, Spawn, kill},
		{"lgetxattr", numbers{192, 9}, nil, Supervise, eperm},
		{"sync", numbers{162, 81}, nil, Supervise, enosys},
		{"TIOCGWINSZ", numbers{16, 29}, args{0, unix.TIOCGWINSZ}, Supervise, enosys},
		{"fchmodat", numbers{268, 53}, args{0, 0, 0o3777}, SetModes | SetUserID, eperm},
		{"fchmodat2", numbers{452, 452}, args{0, 0, 0o3777}, SetModes | SetUserID, enosys},
		{"fchmodat, set-user-ID", numbers{268, 53}, args{0, 0, 0o4755}, SetUserID, eperm},
		{"fchmodat2, set-user-ID", numbers{452, 452}, args{0, 0, 1<<32 | 0o4755}, SetUserID, enosys},
		{"utimensat by path", numbers{280, 88}, args{3, 1}, SetModes, eperm},
		{"fchownat", numbers{260, 54}, nil, SetOwners, eperm},
		{"setxattr", numbers{188, 5}, nil, SetAttributes, eperm},
		{"lremovexattr", numbers{198, 15}, nil, SetAttributes, eperm},
		{"make a block device", numbers{259, 33}, args{0, 0, unix.S_IFBLK}, MakeDevices, eperm},

		{"socket", numbers{41, 198}, nil, 0, kill},
		{"connect", numbers{42, 203}, nil, 0, kill},
		{"execveat", numbers{322, 281}, nil, 0, kill},
		{"ptrace", numbers{101, 117}, nil, 0, kill},
		{"pidfd_open", numbers{434, 434}, nil, 0, kill},
		{"mount", numbers{165, 40}, nil, 0, kill},
		{"open_tree", numbers{428, 428}, nil, 0, kill},
		{"unshare", numbers{272, 97}, nil, 0, kill},
		{"fork into a namespace", numbers{56, 220}, args{fork | unix.CLONE_NEWUSER}, 0, kill},
		{"clone3", numbers{435, 435}, nil, 0, enosys},
		{"openat2", numbers{437, 437}, nil, 0, enosys},
		{"open to write", numbers{257, 56}, args{0, 0, unix.O_WRONLY}, 0, eacces},
		{"truncate", numbers{76, 45}, nil, 0, eperm},
		{"unlinkat", numbers{263, 35}, nil, 0, eperm},
		{"fchmod", numbers{91, 52}, nil, 0, eperm},
		{"set another limit", numbers{302, 261}, args{0, unix.RLIMIT_FSIZE, 1}, 0, enosys},
		{"set another's limit", numbers{302, 261}, args{testChild, unix.RLIMIT_NOFILE, 1}, 0, enosys},
		{"TIOCSTI", numbers{16, 29}, args{0, unix.TIOCSTI}, 0, kill},
		{"a future call", numbers{999, 999}, nil, 0, enosys},
	}
}

// eachExtras is eachFilter for one pledge with every set of extras.
func eachExtras(t *testing.T, p Pledge, children []int, test func(t *testing.T, e Extras, verdict func([2]uint32, ...uint64) uint32)) {
	for column, arch := range []string{"amd64", "arm64"} {
		t.Run(arch, func(t *testing.T) {
			for e := Extras(0); e <= allExtras && !t.Failed(); e++ {
				prog, err := p.program(arch, e, append([]int{testPID}, children...)...)
				if err != nil || len(prog) > unix.BPF_MAXINSNS {
					t.Fatalf("%v: %d instructions: %v", e, len(prog), err)
				}
				if slices.ContainsFunc(prog, func(in unix.SockFilter) bool { return in.Code == unix.BPF_RET && in.K == undecided }) {
					t.Errorf("%v: a call that no filter decides on would be allowed", e)
				}
				if action, _ := interpret(prog, unix.AUDIT_ARCH_I386, 0, [6]uint64{}); action != kill {
					t.Errorf("%v: another architecture gets %#x", e, action)
				}
				test(t, e, func(numbers [2]uint32, args ...uint64) uint32 {
					action, _ := interpret(prog, auditArch[arch], numbers[column], [6]uint64(append(args, 0, 0, 0, 0, 0, 0)))
					return action
				})
			}
		})
	}
}

func TestFiltersJudgeCallsOfExtras(t *testing.T) {
	var children []int
	for i := range MaxChildren {
		children = append(children, testChild+i)
	}
	eachExtras(t, PledgeRead, children, func(t *testing.T, e Extras, verdict func([2]uint32, ...uint64) uint32) {
		for _, c := range extraCalls() {
			want := c.without
			if e&c.by != 0 {
				want = allow
			}
			if got := verdict(c.numbers, c.args...); got != want {
				t.Errorf("%s under %v: got %#x, want %#x", c.name, e, got, want)
			}
		}
	})
}

func TestFiltersLeaveNoPlaceForAChildOpen(t *testing.T) {
	for _, children := range [][]int{nil, {testChild}} {
		eachExtras(t, PledgeStdio, children, func(t *testing.T, e Extras, verdict func([2]uint32, ...uint64) uint32) {
			for _, pid := range []int{0, testPID, testChild, testChild + 1, ownPID, ownPID + 2, ownPID + MaxChildren} {
				want := pid == testPID || e&Spawn != 0 || e&Supervise != 0 && slices.Contains(children, pid)
				if got := verdict([2]uint32{62, 129}, uint64(pid)); (got == allow) != want {
					t.Errorf("kill %d under %v with the children %v: got %#x", pid, e, children, got)
				}
			}
		})
	}
}

func TestFiltersKeepLogs(t *testing.T) {
	eachExtras(t, PledgeWrite, nil, func(t *testing.T, e Extras, verdict func([2]uint32, ...uint64) uint32) {
		want := uint32(allow)
		if e&KeepLogs != 0 {
			want = eperm
		}
		for name, got := range map[string]uint32{
			"ftruncate":       verdict([2]uint32{77, 46}),
			"fallocate":       verdict([2]uint32{285, 47}),
			"pwrite64":        verdict([2]uint32{18, 68}),
			"copy_file_range": verdict([2]uint32{326, 285}),
			"sendfile":        verdict([2]uint32{40, 71}),
			"F_SETFL":         verdict([2]uint32{72, 25}, 0, unix.F_SETFL),
			"FICLONE":         verdict([2]uint32{16, 29}, 0, unix.FICLONE),
			"FICLONERANGE":    verdict([2]uint32{16, 29}, 0, unix.FICLONERANGE),
		} {
			if got != want {
				t.Errorf("%s under %v: got %#x, want %#x", name, e, got, want)
			}
		}
		// The kernel reads only the low half of these arguments, and pwritev2 can set O_APPEND aside.
		for name, got := range map[string]uint32{
			"F_SETFL with high bits": verdict([2]uint32{72, 25}, 0, 1<<32|unix.F_SETFL),
			"FICLONE with high bits": verdict([2]uint32{16, 29}, 0, 1<<32|unix.FICLONE),
			"pwritev2":               verdict([2]uint32{328, 287}),
		} {
			if got != enosys {
				t.Errorf("%s under %v: got %#x", name, e, got)
			}
		}
		if got := verdict([2]uint32{1, 64}); got != allow {
			t.Errorf("write under %v: got %#x", e, got)
		}
	})
}

func TestNamesOfExtras(t *testing.T) {
	for e, want := range map[Extras]string{0: "none", Spawn | MakeDevices: "spawn,make-devices", KeepLogs | 1<<15: "keep-logs,0x8000"} {
		if got := e.String(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
