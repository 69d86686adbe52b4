package sandbox

import (
	"bytes"
	"encoding/binary"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/testtool"
)

const (
	allow  = unix.SECCOMP_RET_ALLOW
	kill   = unix.SECCOMP_RET_KILL_PROCESS
	eacces = unix.SECCOMP_RET_ERRNO | uint32(unix.EACCES)
	eperm  = unix.SECCOMP_RET_ERRNO | uint32(unix.EPERM)
	enosys = unix.SECCOMP_RET_ERRNO | uint32(unix.ENOSYS)
)

var auditArch = map[string]uint32{"amd64": unix.AUDIT_ARCH_X86_64, "arm64": unix.AUDIT_ARCH_AARCH64}

// interpret runs a filter as the kernel would, and says if it read an argument.
func interpret(prog []unix.SockFilter, arch, number uint32, args [6]uint64) (action uint32, readArgs bool) {
	var data [64]byte
	binary.LittleEndian.PutUint32(data[0:], number)
	binary.LittleEndian.PutUint32(data[4:], arch)
	for i, arg := range args {
		binary.LittleEndian.PutUint64(data[16+8*i:], arg)
	}
	var a uint32
	for pc := 0; ; pc++ {
		in := prog[pc]
		branch := func(taken bool) {
			if taken {
				pc += int(in.Jt)
			} else {
				pc += int(in.Jf)
			}
		}
		switch in.Code {
		case unix.BPF_LD | unix.BPF_W | unix.BPF_ABS:
			a, readArgs = binary.LittleEndian.Uint32(data[in.K:]), readArgs || in.K >= 16
		case unix.BPF_ALU | unix.BPF_AND:
			a &= in.K
		case unix.BPF_JMP | unix.BPF_JA:
			pc += int(in.K)
		case unix.BPF_JMP | unix.BPF_JEQ:
			branch(a == in.K)
		case unix.BPF_JMP | unix.BPF_JGT:
			branch(a > in.K)
		case unix.BPF_JMP | unix.BPF_JGE:
			branch(a >= in.K)
		case unix.BPF_RET:
			return in.K, readArgs
		default:
			panic("an instruction that libseccomp does not emit")
		}
	}
}

const testPID = 4242

// eachFilter calls test with a function that gives the filter's verdict on a
// call, which is named by its numbers on amd64 and arm64.
func eachFilter(t *testing.T, test func(t *testing.T, p Pledge, verdict func(numbers [2]uint32, args ...uint64) uint32)) {
	for column, arch := range []string{"amd64", "arm64"} {
		for p := PledgeStdio; p <= PledgeCreate; p++ {
			t.Run(p.String()+" on "+arch, func(t *testing.T) {
				prog, err := p.program(arch, 0, testPID)
				if err != nil {
					t.Fatal(err)
				}
				for _, other := range []uint32{unix.AUDIT_ARCH_I386, unix.AUDIT_ARCH_ARM} {
					if action, _ := interpret(prog, other, 0, [6]uint64{}); action != kill {
						t.Errorf("architecture %#x gets %#x", other, action)
					}
				}
				test(t, p, func(numbers [2]uint32, args ...uint64) uint32 {
					action, _ := interpret(prog, auditArch[arch], numbers[column], [6]uint64(append(args, 0, 0, 0, 0, 0, 0)))
					return action
				})
			})
		}
	}
}

func TestFiltersJudgeCalls(t *testing.T) {
	type numbers = [2]uint32
	type args = []uint64
	all := func(action uint32) [5]uint32 { return [5]uint32{action, action, action, action, action} }
	writers := [5]uint32{eperm, eperm, eperm, allow, allow}
	const goThread = 0xd0f00
	rows := []struct {
		name    string
		numbers numbers
		args    args
		want    [5]uint32 // for stdio, read, read-remove, write and create
	}{
		{"read", numbers{0, 63}, nil, all(allow)},
		{"futex", numbers{202, 98}, nil, all(allow)},
		{"fstat", numbers{5, 80}, nil, all(allow)},
		{"epoll_pwait", numbers{281, 22}, nil, all(allow)},
		{"execve", numbers{59, 221}, nil, all(kill)},
		{"socket", numbers{41, 198}, nil, all(kill)},
		{"TCP_QUICKACK", numbers{54, 208}, args{0, unix.IPPROTO_TCP, unix.TCP_QUICKACK}, all(allow)},
		{"another TCP option", numbers{54, 208}, args{0, unix.IPPROTO_TCP, unix.TCP_ULP}, all(enosys)},
		{"its number at another level", numbers{54, 208}, args{0, unix.SOL_SOCKET, unix.TCP_QUICKACK}, all(enosys)},
		{"a socket filter", numbers{54, 208}, args{0, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER}, all(enosys)},
		{"ptrace", numbers{101, 117}, nil, all(kill)},
		{"mount", numbers{165, 40}, nil, all(kill)},
		{"io_uring_setup", numbers{425, 425}, nil, all(kill)},
		{"bpf", numbers{321, 280}, nil, all(kill)},
		{"clone a thread", numbers{56, 220}, args{goThread}, all(allow)},
		{"clone into a namespace", numbers{56, 220}, args{goThread | unix.CLONE_NEWNET}, all(enosys)},
		{"fork", numbers{56, 220}, args{uint64(unix.SIGCHLD)}, all(kill)},
		{"clone3", numbers{435, 435}, nil, all(enosys)},
		{"openat2", numbers{437, 437}, nil, all(enosys)},
		{"fchmodat2", numbers{452, 452}, nil, all(enosys)},
		{"a future call", numbers{999, 999}, nil, all(enosys)},
		{"tgkill itself", numbers{234, 131}, args{testPID}, all(allow)},
		{"tgkill another", numbers{234, 131}, args{testPID + 1}, all(kill)},
		{"kill its group", numbers{62, 129}, args{0}, all(kill)},
		{"mmap", numbers{9, 222}, args{0, 0, unix.PROT_WRITE}, all(allow)},
		{"mprotect to execute", numbers{10, 226}, args{0, 0, unix.PROT_READ | unix.PROT_EXEC}, all(kill)},
		{"poison memory", numbers{28, 233}, args{0, 0, unix.MADV_HWPOISON}, all(enosys)},
		{"set O_NONBLOCK", numbers{72, 25}, args{0, unix.F_SETFL, unix.O_NONBLOCK}, all(allow)},
		{"set O_ASYNC", numbers{72, 25}, args{0, unix.F_SETFL, unix.O_ASYNC}, all(enosys)},
		{"sendmsg", numbers{46, 211}, args{0, 0, unix.MSG_NOSIGNAL}, all(allow)},
		{"sendmsg that connects", numbers{46, 211}, args{0, 0, unix.MSG_FASTOPEN}, all(kill)},
		{"set a limit", numbers{302, 261}, args{0, 0, 1 << 32}, all(enosys)},
		{"TIOCSTI", numbers{16, 29}, args{0, unix.TIOCSTI}, all(kill)},
		{"TIOCSTI with high bits", numbers{16, 29}, args{0, 1<<32 | unix.TIOCSTI}, all(enosys)},
		{"FICLONE", numbers{16, 29}, args{0, unix.FICLONE}, [5]uint32{enosys, enosys, enosys, allow, allow}},
		{"newfstatat", numbers{262, 79}, nil, [5]uint32{eacces, allow, allow, allow, allow}},
		{"fchmodat", numbers{268, 53}, nil, all(eperm)},
		{"fchownat", numbers{260, 54}, nil, all(eperm)},
		{"truncate", numbers{76, 45}, nil, all(eperm)},
		{"lsetxattr", numbers{189, 6}, nil, all(eperm)},
		{"fchmod", numbers{91, 52}, nil, writers},
		{"utimensat by descriptor", numbers{280, 88}, args{3, 0, 1}, writers},
		{"utimensat by path", numbers{280, 88}, args{3, 1 << 32}, all(eperm)},
		{"make a FIFO", numbers{259, 33}, args{0, 0, unix.S_IFIFO | 0o600}, writers},
		{"make a character device", numbers{259, 33}, args{0, 0, unix.S_IFCHR}, all(eperm)},
		{"make a block device", numbers{259, 33}, args{0, 0, unix.S_IFBLK}, all(eperm)},
		{"unlinkat", numbers{263, 35}, nil, [5]uint32{eperm, eperm, allow, allow, eperm}},
		{"renameat", numbers{264, 38}, nil, [5]uint32{eperm, eperm, eperm, allow, eperm}},
		{"make a whiteout", numbers{316, 276}, args{0, 0, 0, 0, unix.RENAME_WHITEOUT}, all(eperm)},
	}
	eachFilter(t, func(t *testing.T, p Pledge, verdict func([2]uint32, ...uint64) uint32) {
		for _, row := range rows {
			if got, want := verdict(row.numbers, row.args...), row.want[p-PledgeStdio]; got != want {
				t.Errorf("%s: got %#x, want %#x", row.name, got, want)
			}
		}
	})
}

func TestFiltersJudgeEveryOpenMode(t *testing.T) {
	const tmpfile = unix.O_TMPFILE &^ unix.O_DIRECTORY
	const bits = unix.O_ACCMODE | unix.O_CREAT | unix.O_EXCL | unix.O_TRUNC | unix.O_APPEND | unix.O_PATH | tmpfile | 1<<32
	eachFilter(t, func(t *testing.T, p Pledge, verdict func([2]uint32, ...uint64) uint32) {
		for i := uint64(bits); ; i = (i - 1) & bits {
			mode, has := i&unix.O_ACCMODE, func(flags uint64) bool { return i&flags == flags }
			ok := p != PledgeStdio && mode == unix.O_RDONLY && i&(unix.O_CREAT|unix.O_TRUNC|tmpfile) == 0
			switch p {
			case PledgeWrite:
				ok = mode != 3 && (mode != unix.O_RDONLY || !has(unix.O_TRUNC))
			case PledgeCreate:
				ok = ok || mode != 3 && !has(unix.O_TRUNC) && (has(tmpfile) || has(unix.O_CREAT|unix.O_EXCL))
			}
			if got := verdict([2]uint32{257, 56}, 0, 0, i); ok && got != allow || !ok && got != eacces {
				t.Errorf("flags %#o: got %#x; allowed: %v", i, got, ok)
			}
			if i == 0 {
				return
			}
		}
	})
}

// TestFiltersAreCurrent compares verdicts where the bytes differ, since each
// version of libseccomp lays the same rules out in its own way.
func TestFiltersAreCurrent(t *testing.T) {
	testtool.Need(t, "gcc")
	if exec.Command(testtool.Need(t, "pkg-config"), "--atleast-version=2.5.4", "libseccomp").Run() != nil {
		testtool.Missing(t, "libseccomp-dev")
	}
	// Reading the generator makes the test cache notice a change to it.
	sources, _ := filepath.Glob("internal/mkfilters/*.go")
	for _, path := range sources {
		readFile(t, path)
	}
	dir := t.TempDir()
	cmd := exec.CommandContext(t.Context(), testtool.Need(t, "go"), "run", "-tags", "libseccomp", "./internal/mkfilters", dir)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=1")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for arch, audit := range auditArch {
		names := allExtras.names()
		for p := PledgeStdio; p <= PledgeCreate; p++ {
			names = append(names, p.String())
		}
		for _, name := range names {
			name = "/" + name + "_" + arch
			kept, fresh := readFile(t, "filters"+name+".bpf"), readFile(t, dir+name+".bpf")
			same := sameVerdicts(decodeFilter(kept, testPID), decodeFilter(fresh, testPID), audit)
			if bytes.Equal(kept, fresh) {
				same = same && slices.Equal(listing(t, "filters"+name+".pfc"), listing(t, dir+name+".pfc"))
			}
			if !same {
				t.Errorf("filters%s is stale: run go generate", name)
			}
		}
	}
	read, _ := PledgeRead.program("arm64", 0, testPID)
	remove, _ := PledgeReadRemove.program("arm64", 0, testPID)
	if sameVerdicts(read, remove, auditArch["arm64"]) {
		t.Error("the comparison misses a changed rule")
	}
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// listing returns the words of a PFC file, less its comments.
func listing(t *testing.T, path string) (words []string) {
	for line := range bytes.Lines(readFile(t, path)) {
		code, _, _ := bytes.Cut(line, []byte("#"))
		for word := range bytes.FieldsSeq(code) {
			words = append(words, string(word))
		}
	}
	return words
}

// sameVerdicts tries each call number, with every constant of either program in
// each argument, alone and with high bits or a second argument set.
func sameVerdicts(a, b []unix.SockFilter, arch uint32) bool {
	values := []uint64{1 << 32}
	for bit := range 32 {
		values = append(values, 1<<bit)
	}
	for _, in := range slices.Concat(a, b) {
		values = append(values, uint64(in.K))
	}
	slices.Sort(values)
	values = slices.Compact(values)
	for number := range uint32(1024) {
		x, xArgs := interpret(a, arch, number, [6]uint64{})
		y, yArgs := interpret(b, arch, number, [6]uint64{})
		if x != y {
			return false
		}
		if !xArgs && !yArgs {
			continue
		}
		for _, value := range values {
			for _, rest := range []uint64{0, 1<<32 - 1, 1 << 32} {
				for i := range 6 {
					args := [6]uint64{rest, rest, rest, rest, rest, rest}
					args[i] = value
					x, _ := interpret(a, arch, number, args)
					if y, _ := interpret(b, arch, number, args); x != y {
						return false
					}
				}
			}
		}
	}
	return true
}
