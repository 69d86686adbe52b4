// Package control is the conversation between the monitor and each child: what
// a child is told at its start, the little that it may ask, and how it ends.
// A child trusts the monitor. The monitor trusts no message of a child.
package control

import (
	"slices"
	"strings"
	"time"

	"gorsync/internal/checksum"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/internal/stream"
)

// The names that the children run under.
const (
	ProtoName = "gorsync-proto"
	FSName    = "gorsync-fs"
)

// A Setting is what both kinds of child are told about the run.
type Setting struct {
	// Options are final, except for a protocol child that is to read arguments.
	Options options.Options
	Stream  stream.Ends
	Sending bool // this end holds the source
	Local   bool // both ends are on this machine
	PID     int  // the monitor's
	Zone    []byte
	// Prefixes give the source directory of top-level names, for %f.
	Prefixes []Prefix
	// Peer is set in a daemon.
	Peer *Peer
}

// A Prefix is the part of a source argument before the name that it gets. An
// empty Name stands for the contents of a directory.
type Prefix struct{ Name, Dir string }

// PrefixOf returns the source directory that a transfer name lies in.
func (s *Setting) PrefixOf(path string) string {
	dir := ""
	for _, p := range slices.Backward(s.Prefixes) {
		if p.Name == "" {
			dir = p.Dir
		} else if strings.HasPrefix(path+"/", p.Name+"/") || strings.HasPrefix(p.Name, path+"/") {
			return p.Dir
		}
	}
	return dir
}

// A Peer describes a daemon's connection, for log lines and messages.
type Peer struct {
	Host, Addr, User   string
	Module, ModulePath string
}

// ReportContext returns what a reporter needs to know of the run.
func (s *Setting) ReportContext(session Session) report.Context {
	c := report.Context{
		Sending: s.Sending, Local: s.Local, Server: s.Options.Server,
		Itemized: session.Items, Sums: session.Sums, PID: s.PID, Zone: time.UTC,
		NoLinkTimes: session.NoLinkTimes && (s.Sending || !session.Items),
	}
	if zone, err := time.LoadLocationFromTZData("Local", s.Zone); err == nil {
		c.Zone = zone
	}
	if p := s.Peer; p != nil {
		c.Daemon, c.Host, c.Addr, c.User, c.Module, c.ModulePath = true, p.Host, p.Addr, p.User, p.Module, p.ModulePath
	}
	return c
}

// ProtoSetup starts a protocol child. A descriptor that is not used is negative.
type ProtoSetup struct {
	Setting
	In, Out int // the connection; for --read-batch, In is the batch and there is no Out
	Batch   int // to record in

	// Charset is the locale's character set, for --iconv=. ; empty means UTF-8.
	Charset string

	// For a client.
	Secluded []string      // the words to send first, under -s
	Rules    []filter.Rule // the operator's filter rules
	Relayed  bool          // this is one half of a remote-to-remote transfer

	// Names is a --files-from list on this side, to forward if this side receives.
	Names []string

	// For a server. If Command is set, or Options ask for secluded arguments,
	// the child reads the arguments and puts them to the monitor in an Arguments call.
	Command   *string // SSH_ORIGINAL_COMMAND, under a forced command
	CVSIgnore string  // $CVSIGNORE

	// Daemon is set at both ends of a daemon connection.
	Daemon *DaemonSetup
}

// A Session is what the two ends agreed on, in terms that name no version.
type Session struct {
	Protocol int // to print, and to choose which statistics are shown
	Sums     checksum.Suite
	MaxBlock int32 // the longest block that a signature may have

	Incremental    bool // segments arrive as the source walks; otherwise the first comes when all are known
	Items          bool // the peer is told of changes without data, and of deletions
	Nanos          bool // times carry nanoseconds
	NoLinkTimes    bool // the peer has not said that it can set the times of symlinks
	WholeFile      bool // no signature may be sent, whatever the options say
	AppendVerify   bool // --append means --append-verify
	DeleteBefore   bool // a plain --delete means --delete-before
	PartialInPlace bool // a basis in the partial directory is updated in place
	NeedsBasis     bool // the protocol child must read the basis to decompress
	LateNotSent    bool // NotSent comes only after Walked, or for a redo after Asked
	FramedErrors   bool // a server sends its errors to the client, not to its own stderr
	Replay         bool // the source is a batch file: it takes no signatures, and Begin gives the head
}

// FSSetup starts a filesystem child.
type FSSetup struct {
	Setting
	Session Session
	// Direct is set when the other end of the stream is a filesystem child too.
	Direct bool
	Rules  []filter.Rule
	Policy Policy
	Roots  []Root
	Mounts Mounts
	Umask  uint32

	From *SourceSetup
	To   *DestSetup
}

// A Root is a directory that the monitor opened. A child names one by its index.
type Root struct {
	// FD is negative if the directory itself is not granted. The child then
	// reaches a few names in it through the monitor.
	FD int
	// Lent is set if the child is to ask for FD whenever it needs it, so that descriptors do not grow with the arguments.
	Lent bool
	// ByName is set if only some names below FD are granted, or none. Landlock knows those by their inodes, so it denies
	// a file that has been replaced since, and on 9p every file. The monitor still opens them.
	ByName bool
	// Grants are directories below a root that is not granted itself, by their paths from it.
	Grants []Grant
	Abs    string // the absolute path, for filter rules
	Shown  string // what messages put in front of a name in it; empty or ending in a slash
}

// Mounts says where the roots, if they are private copies of mounts, do not show what the system shows.
type Mounts struct {
	// Changes is an epoll descriptor that has an event when it is time for OpGaps, or negative.
	Changes int
	Gaps    []Gap
}

// A Gap is an automount point, or a mount that is newer than the roots.
type Gap struct {
	Dir  Place
	Name string // empty for every name in Dir
}

// A Grant says that Path is the root with the index Root.
type Grant struct {
	Path string
	Root int
}

// SourceSetup says what to list.
type SourceSetup struct {
	Args []SourceArg
	// FilesFrom is set when Args[0].Root is the directory that a list's names lie in.
	// The list is Names, or comes over the stream if NamesFollow is set.
	FilesFrom   bool
	Names       []string
	NamesFollow bool
}

// A SourceArg is one source argument, cut in two: the root where the source
// looks, and the name that the transfer gives it there.
type SourceArg struct {
	Root     int
	Name     string // a valid path; empty for the root itself
	Contents bool   // it ended in a slash or a dot: a symlink is followed, and -d lists one level
	Rooted   bool   // an absolute path under --relative
	DotDir   bool   // it began with "./" under --relative
	Module   string // the root's path in a daemon's module
	// Failure, if set, is why the root, which messages call Shown, could not be opened.
	Failure *Outcome
	Shown   string
}

// DestSetup says where to write. Root 0 is the destination; a listing has no roots.
type DestSetup struct {
	// Absent is set in a dry run whose destination does not exist.
	Absent bool
	// Made lists what the monitor created for the grant: top-level names, and "" for root 0.
	Made []string
	// Rename is the name in root 0 for the transfer's only entry, if it gets another.
	Rename string

	// Basis has the root of each alternate directory, or -1 if it has none.
	Basis []int
	// The directories that options name. Partial is set only if the option's path
	// is absolute or leaves the destination.
	Backup, Temp, Partial *Place
	// Why there is no such directory, for when it is needed.
	BackupFailure, PartialFailure Outcome
	// Notes are lines about the preparations, for the child to pass on.
	Notes []stream.Note

	// Requested holds the names that a pulling client asked for, if CheckNames is set.
	Requested  []string
	CheckNames bool
	// SourceRules are those that the source was told to apply, if CheckRules is set.
	SourceRules []filter.Rule
	CheckRules  bool

	UID, GID uint32 // that the child runs as
	Groups   []uint32
}

// A Policy limits a restricted or daemon peer. The zero Policy limits nothing.
type Policy struct {
	Restricted  bool // the peer is not the operator
	WriteOnly   bool // report no name that the peer did not send
	NoDelete    bool
	NoOverwrite bool
	NoDevices   bool
	NoSetID     bool
	NoDelta     bool
	MaxBytes    int64 // or options.NoLimit; these two count only if Restricted
	MaxFiles    int64
	Spent       Usage // of those, before the filesystem child starts

	// Key is set behind a forced command, whose audit line counts what is removed.
	Key bool
	// The key's own --max-delete and --max-size, or options.NoLimit. They count only if Key is set.
	MaxDelete, MaxSize int64

	// A daemon module's own settings.
	Rules             []filter.Rule
	Subdir            string // path from the module's top to the destination
	Chmod             options.Chmod
	SanitizeLinks     bool
	IgnoreNonreadable bool
	NoNames           bool // ids are not mapped by name, though the peer may send names
}

// Blind reports whether a destination may read none of the files that it finds.
func (p *Policy) Blind() bool { return p.WriteOnly && p.NoDelta }

// Arguments puts a peer's request to the monitor, which answers with Accepted.
type Arguments struct {
	Settings []options.Setting
	Paths    []string // glob patterns, where the server does the expanding
	Mistake  string   // why the words could not be read, if so
	Probe    bool     // the command was "true"
}

// Accepted answers Arguments. A request that is not accepted gets a Stop instead.
type Accepted struct {
	Options  options.Options
	Names    []string // as in ProtoSetup
	Prefixes []Prefix // as in Setting
}

// Ready says that the handshake is over. The monitor then starts a source; a
// destination waits for Top as well.
type Ready struct {
	Session Session
	Rules   []filter.Rule     // for a server: the client's
	Batch   []options.Setting // for --read-batch: the options that the batch sets or clears
}

// MaxTop is the most top-level names that get a grant each.
const MaxTop = 64

// Top describes the first segment, so that the monitor can make the least grant
// that holds it. The source's side sends it just before that segment.
type Top struct {
	Dot     bool // "." is listed
	Count   int  // entries besides "."
	Entries []TopEntry
	Only    bool // the whole transfer is this one entry
}

// A TopEntry is a top-level name.
type TopEntry struct {
	Name string
	Mode uint32
	// HoldsFiles is set for a directory below which more than directories are known to lie.
	HoldsFiles bool
}

// Notice takes account of a later segment.
func (t *Top) Notice(seg *stream.Segment) {
	if seg == nil || !slices.ContainsFunc(seg.Entries, func(e entry.Entry) bool { return !e.IsDir() }) {
		return
	}
	name, _, _ := strings.Cut(seg.Path, "/")
	if i := slices.IndexFunc(t.Entries, func(e TopEntry) bool { return e.Name == name }); i >= 0 {
		t.Entries[i].HoldsFiles = true
	}
}

// TopOf describes first. Only says whether the whole list has just one entry.
func TopOf(first *stream.Segment, only bool) *Top {
	t := &Top{Dot: first.Dir != nil, Count: len(first.Entries), Only: only}
	if t.Count <= MaxTop {
		for i := range first.Entries {
			t.Entries = append(t.Entries, TopEntry{Name: first.Entries[i].Name, Mode: first.Entries[i].Mode})
		}
	}
	return t
}

// Stop tells a child to clean up and end. A server's protocol child passes
// Lines to its client, with the code, if errors travel that way.
type Stop struct {
	Code  exit.Code
	Lines []string
	// Refused says that Lines are a refusal by a rule.
	Refused bool
	// DestEnded says that the stream from the destination is whole, and may still hold its last lines.
	DestEnded bool
}

// Nudge asks for one progress line.
type Nudge struct{}

// Result is a child's last message.
type Result struct {
	Code  exit.Code // of a failure; otherwise Trouble decides
	Lines []string  // say why it failed
	// Refused says that Lines are a refusal by a rule.
	Refused bool
	// Bystander is set when the cause lay with another process here, whose code then counts.
	Bystander bool
	// PeerFailed is set when the peer sent Code, and has printed its own last line.
	PeerFailed bool
	// Told is set when a server has passed Lines, or those of a Stop, to its client.
	Told    bool
	Trouble entry.Trouble
	Stats   report.Stats
}
