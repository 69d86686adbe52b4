package sandbox

import (
	"errors"
	"fmt"
	"strings"

	ll "github.com/landlock-lsm/go-landlock/landlock/syscall"
	"golang.org/x/sys/unix"
)

// LandlockABI returns the kernel's Landlock version, or what is missing.
func LandlockABI() (int, error) {
	abi, err := ll.LandlockGetABIVersion()
	switch {
	case err == nil:
		return abi, nil
	case errors.Is(err, unix.ENOSYS):
		return 0, fmt.Errorf("no Landlock: it needs Linux 5.13 or later with CONFIG_SECURITY_LANDLOCK, and a container must allow its system calls: %w", err)
	case errors.Is(err, unix.EOPNOTSUPP):
		return 0, fmt.Errorf("the kernel has Landlock turned off: add landlock to the lsm= boot parameter: %w", err)
	}
	return 0, fmt.Errorf("cannot use Landlock: a container or service manager must allow its system calls: %w", err)
}

// Rights is a set of things that may be done to a file, or anywhere beneath a
// directory. There is no right to control devices, and only [Ruleset.UnveilSelf] gives one to execute.
type Rights uint32

// The rights. Only ReadFile, WriteFile and Truncate apply to a single file.
const (
	ReadFile    Rights = 1 << iota // open files to read
	ReadDir                        // list directories
	WriteFile                      // open files to write, new ones included
	Truncate                       // change the length of files; not enforced below ABI 3
	MakeFile                       // create, link or rename regular files
	MakeDir                        // create or rename directories
	MakeSymlink                    // create, link or rename symbolic links
	MakeSpecial                    // create, link or rename FIFOs and sockets
	Remove                         // remove files and directories, or rename them away
	Reparent                       // link or rename between directories; never granted at ABI 1
	RemoveDir                      // the part of Remove that is for directories
	MakeDevice                     // link or rename device nodes; to create one also takes the extra MakeDevices
)

var rightsTable = [...]struct {
	right  Rights
	name   string
	access uint64
}{
	{ReadFile, "read-file", ll.AccessFSReadFile},
	{ReadDir, "read-dir", ll.AccessFSReadDir},
	{WriteFile, "write-file", ll.AccessFSWriteFile},
	{Truncate, "truncate", ll.AccessFSTruncate},
	{MakeFile, "make-file", ll.AccessFSMakeReg},
	{MakeDir, "make-dir", ll.AccessFSMakeDir},
	{MakeSymlink, "make-symlink", ll.AccessFSMakeSym},
	{MakeSpecial, "make-special", ll.AccessFSMakeFifo | ll.AccessFSMakeSock},
	{Remove, "remove", ll.AccessFSRemoveFile | ll.AccessFSRemoveDir},
	{Reparent, "reparent", ll.AccessFSRefer},
	{RemoveDir, "remove-dir", ll.AccessFSRemoveDir},
	{MakeDevice, "make-device", ll.AccessFSMakeChar | ll.AccessFSMakeBlock},
}

const allRights = MakeDevice<<1 - 1

// String lists the rights with commas between, or says "none".
func (r Rights) String() string {
	var names []string
	for _, row := range rightsTable {
		if r&row.right != 0 {
			names = append(names, row.name)
		}
	}
	return joinNames(names, uint64(r&^allRights))
}

func joinNames(names []string, unknown uint64) string {
	if unknown != 0 {
		names = append(names, fmt.Sprintf("%#x", unknown))
	}
	if len(names) == 0 {
		return "none"
	}
	return strings.Join(names, ",")
}

// A Ruleset denies all that Landlock can deny, but for what is unveiled.
type Ruleset struct {
	fd      int
	handled uint64
}

// NewRuleset returns an empty ruleset that handles every file, network and
// scope restriction of the given ABI, which may be lower than the kernel's.
func NewRuleset(abi int) (*Ruleset, error) { return newRuleset(abi, signalScopeSparesThreads()) }

// NewParentRuleset is [NewRuleset] for a process that has started children already.
// It leaves signals to the pledge, since Landlock would take those children for
// strangers, and would stop even the signal that ends them with their parent.
func NewParentRuleset(abi int) (*Ruleset, error) { return newRuleset(abi, false) }

func newRuleset(abi int, scopeSignals bool) (*Ruleset, error) {
	have, err := LandlockABI()
	if err != nil {
		return nil, err
	}
	if abi < 1 || abi > have {
		return nil, fmt.Errorf("cannot use Landlock ABI %d: this kernel has 1 to %d", abi, have)
	}
	attr := handledBy(abi)
	if !scopeSignals {
		attr.Scoped &^= ll.ScopeSignal
	}
	fd, err := ll.LandlockCreateRuleset(&attr, 0)
	if err != nil {
		return nil, fmt.Errorf("creating a Landlock ruleset: %w", err)
	}
	return &Ruleset{fd: fd, handled: attr.HandledAccessFS}, nil
}

func handledBy(abi int) ll.RulesetAttr {
	attr := ll.RulesetAttr{HandledAccessFS: ll.AccessFSMakeSym<<1 - 1}
	if abi >= 2 {
		attr.HandledAccessFS |= ll.AccessFSRefer
	}
	if abi >= 3 {
		attr.HandledAccessFS |= ll.AccessFSTruncate
	}
	if abi >= 4 {
		attr.HandledAccessNet |= ll.AccessNetBindTCP | ll.AccessNetConnectTCP
	}
	if abi >= 5 {
		attr.HandledAccessFS |= ll.AccessFSIoctlDev
	}
	if abi >= 6 {
		attr.Scoped |= ll.ScopeAbstractUnixSocket | ll.ScopeSignal
	}
	if abi >= 9 {
		attr.HandledAccessFS |= ll.AccessFSResolveUnix
	}
	if abi >= 10 {
		attr.HandledAccessNet |= ll.AccessNetBindUDP | ll.AccessNetConnectSendUDP
	}
	return attr
}

// signalScopeSparesThreads reports whether Landlock's erratum 2 is fixed.
// Without the fix, the threads of a Go process cannot signal each other.
func signalScopeSparesThreads() bool {
	fixed, err := ll.LandlockGetErrata()
	return err == nil && fixed&2 != 0
}

// Unveil grants rights on the file or directory tree that fd refers to, which
// may be opened with O_PATH. Rights that do not apply to its type, or that the
// ABI lacks, are left out. The caller keeps fd.
func (r *Ruleset) Unveil(fd int, rights Rights) error {
	if rights&^allRights != 0 {
		return fmt.Errorf("unveiling: unknown rights %v", rights&^allRights)
	}
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return fmt.Errorf("unveiling: %w", err)
	}
	if st.Mode&unix.S_IFMT != unix.S_IFDIR {
		rights &= ReadFile | WriteFile | Truncate
	}
	var access uint64
	for _, row := range rightsTable {
		if rights&row.right != 0 {
			access |= row.access
		}
	}
	if err := r.allow(fd, access); err != nil {
		return fmt.Errorf("unveiling for %v: %w", rights, err)
	}
	return nil
}

func (r *Ruleset) allow(fd int, access uint64) error {
	if access&r.handled == 0 {
		return nil
	}
	return ll.LandlockAddPathBeneathRule(r.fd, &ll.PathBeneathAttr{AllowedAccess: access & r.handled, ParentFd: fd}, 0)
}

// Fd returns the close-on-exec descriptor to pass to the child.
func (r *Ruleset) Fd() int { return r.fd }

// Close releases the ruleset. Children keep their own copy.
func (r *Ruleset) Close() error {
	fd := r.fd
	r.fd = -1
	return unix.Close(fd)
}
