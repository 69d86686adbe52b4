package sandbox

import (
	"embed"
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

//go:generate go run -tags libseccomp ./internal/mkfilters filters

//go:embed filters/*.bpf
var filters embed.FS

// A Pledge names the system calls that a process may still make. Under each,
// calls that reach for other processes, the network or the kernel's own state
// kill the process; file calls that the pledge lacks fail with EACCES or EPERM;
// and all others fail with ENOSYS. The filters directory lists each in full.
// The zero Pledge is not valid.
type Pledge uint8

const (
	// NoPledge installs no filter.
	NoPledge Pledge = iota + 1
	// PledgeStdio allows the Go runtime and I/O on open descriptors. No call
	// that takes a path works.
	PledgeStdio
	// PledgeRead adds opening to read, listing, stat, readlink, and reading
	// attributes by descriptor.
	PledgeRead
	// PledgeReadRemove is PledgeRead with unlinkat.
	PledgeReadRemove
	// PledgeWrite adds to PledgeRead creating, writing, linking, renaming and
	// removing, and changing metadata by descriptor. It makes no devices.
	PledgeWrite
	// PledgeCreate is PledgeWrite without removing and renaming, and opens only
	// new files to write: with O_TMPFILE or O_CREAT|O_EXCL, and never O_TRUNC.
	PledgeCreate
)

// String returns the pledge's name in lower case, such as "read-remove".
func (p Pledge) String() string {
	if p < NoPledge || p > PledgeCreate {
		return fmt.Sprintf("Pledge(%d)", uint8(p))
	}
	return [...]string{"none", "stdio", "read", "read-remove", "write", "create"}[p-NoPledge]
}

// CheckSeccomp says what is missing, if a pledge cannot be enforced here.
func CheckSeccomp() error {
	// A kernel that takes filters gets as far as reading this null one.
	_, _, errno := unix.RawSyscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_TSYNC, 0)
	if errno == unix.EFAULT {
		action := uint32(unix.SECCOMP_RET_KILL_PROCESS)
		_, _, errno = unix.RawSyscall(unix.SYS_SECCOMP, unix.SECCOMP_GET_ACTION_AVAIL, 0, uintptr(unsafe.Pointer(&action)))
		if errno == 0 {
			return nil
		}
	}
	return fmt.Errorf("no seccomp filters: they need Linux 4.14 or later with CONFIG_SECCOMP_FILTER, and a container must allow the seccomp call: %w", errno)
}

// ownPID stands for the process's id in the compiled filters, and the numbers after it for those of its children.
const ownPID = 0x7e1f7e1f

// program returns the filter of the pledge and its extras on arch. Pids are the process's id, and then its children's.
func (p Pledge) program(arch string, extras Extras, pids ...int) (prog []unix.SockFilter, _ error) {
	for _, name := range append(extras.names(), p.String()) {
		code, err := filters.ReadFile("filters/" + name + "_" + arch + ".bpf")
		if err != nil {
			return nil, fmt.Errorf("no %s filter for %s: %w", name, arch, err)
		}
		prog = append(prog, fallThrough(decodeFilter(code, pids...))...)
	}
	return prog, nil
}

func decodeFilter(code []byte, pids ...int) []unix.SockFilter {
	prog := make([]unix.SockFilter, len(code)/unix.SizeofSockFilter)
	for i := range prog {
		b := code[i*unix.SizeofSockFilter:]
		prog[i] = unix.SockFilter{Code: binary.LittleEndian.Uint16(b), Jt: b[2], Jf: b[3], K: binary.LittleEndian.Uint32(b[4:])}
		if slot := prog[i].K - ownPID; slot <= MaxChildren {
			prog[i].K = uint32(pids[min(int(slot), len(pids)-1)])
		}
	}
	return prog
}

func (p Pledge) install(extras Extras, children []int) error {
	if p == NoPledge {
		return nil
	}
	prog, err := p.program(runtime.GOARCH, extras, append([]int{unix.Getpid()}, children...)...)
	if err != nil {
		return err
	}
	header := unix.SockFprog{Len: uint16(len(prog)), Filter: &prog[0]}
	stuck, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER,
		unix.SECCOMP_FILTER_FLAG_TSYNC, uintptr(unsafe.Pointer(&header)))
	if errno != 0 {
		return fmt.Errorf("installing the seccomp filter: %w", errno)
	}
	if stuck != 0 {
		return errors.New("installing the seccomp filter: a thread has a filter of its own")
	}
	return nil
}
