package control

import (
	"golang.org/x/sys/unix"

	"gorsync/internal/ipc"
)

// MaxOps is the most operations in one call. At most MaxOpens of them open a file.
const (
	MaxOps   = 1024
	MaxOpens = ipc.MaxFDs
)

// Ops asks the monitor for what a filesystem child's sandbox keeps it from doing
// itself. The answer is Outcomes, one for each.
type Ops struct{ Ops []Op }

// An OpKind is an operation. The comments name the fields that it reads.
type OpKind uint8

// The operations. Those on a file follow no symlink unless Op.Follow is set.
const (
	OpStat        OpKind = iota // gives Stat
	OpOpen                      // Flags, Mode; gives a descriptor. With O_DIRECTORY it only names, and may be none
	OpList                      // gives the entries of a directory in Value, as getdents does
	OpReadlink                  // gives Text
	OpResolve                   // gives Text, the path without symlinks
	OpListXattrs                // gives Names
	OpGetXattr                  // Text; gives Value
	OpSetXattr                  // Text, Value
	OpRemoveXattr               // Text
	OpChown                     // UID, GID
	OpChmod                     // Mode
	OpTimes                     // Times
	OpMkdir                     // Mode
	OpSymlink                   // Text
	OpMknod                     // Mode, Rdev
	OpLink                      // To is the new name
	OpPublish                   // names the unnamed file whose descriptor comes with the call
	OpRename                    // To, Flags
	OpRemove                    // Flags
	OpFlush                     // writes a file or directory to disk
	OpFlushAll                  // writes all filesystems to disk, for what cannot be opened
	OpRoot                      // gives a new descriptor of the root, with any automount at the place triggered

	OpReadRules // Text is a rule file's name, in the directory Path, named by the file To.Path; gives Value
	OpUserName  // UID; gives Text
	OpGroupName // GID; gives Text
	OpUserID    // Text; gives ID
	OpGroupID   // Text; gives ID
	OpGaps      // gives Gaps
)

// A Place is a path below a root.
type Place struct {
	Root int
	Path string
}

// An Op is one operation.
type Op struct {
	Kind OpKind
	Place
	// Follow asks for a symlink at the end of the path to be followed.
	Follow bool
	To     Place

	Text                  string
	Value                 []byte
	Flags, Mode, UID, GID uint32
	Rdev                  uint64
	Times                 [2]unix.Timespec
}

// Outcomes answers Ops.
type Outcomes struct{ Outcomes []Outcome }

// An Outcome is the result of one Op.
type Outcome struct {
	Errno unix.Errno
	// Denial names the rule that refused the operation, if one did.
	Denial string
	Stat   *Stat
	Text   string
	Value  []byte
	Names  []string
	ID     uint32
	Gaps   []Gap
	// FD is the descriptor that OpOpen gave, or negative.
	FD int
}

// Stat is the part of a file's status that gorsync uses.
type Stat struct {
	Mode, UID, GID  uint32
	Size            int64
	ATime, MTime    unix.Timespec
	Dev, Ino, Nlink uint64
	Rdev            uint64
}

// StatOf converts st.
func StatOf(st *unix.Stat_t) Stat {
	return Stat{
		Mode: st.Mode, UID: st.Uid, GID: st.Gid, Size: st.Size, ATime: st.Atim, MTime: st.Mtim,
		Dev: st.Dev, Ino: st.Ino, Nlink: uint64(st.Nlink), Rdev: st.Rdev, //nolint:unconvert // Nlink is narrower on arm64
	}
}

// A DeniedError is a refusal by the monitor.
type DeniedError struct {
	Errno unix.Errno
	Rule  string
}

func (e *DeniedError) Error() string { return e.Rule }
func (e *DeniedError) Unwrap() error { return e.Errno }

// Denial returns the rule, to packages that cannot import this one.
func (e *DeniedError) Denial() string { return e.Rule }

// Err returns the operation's error, if it had one.
func (o *Outcome) Err() error {
	switch {
	case o.Denial != "":
		return &DeniedError{o.Errno, o.Denial}
	case o.Errno != 0:
		return o.Errno
	}
	return nil
}
