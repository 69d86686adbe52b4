// Package options turns rsync's command line into one typed value, and that
// value back into the command line of a server.
//
// It trusts nothing: words and settings may come from a hostile peer. It opens
// no file and reads the environment only through the function it is handed.
// It does not decide what a peer may ask for; that is the monitor's policy.
package options

// The protocol versions that gorsync speaks.
const (
	MinProtocol = 27
	MaxProtocol = 32
)

// NoLimit is the value of a limit that was not set.
const NoLimit = -1

// Options is a parsed command line. After [Options.Finish] every field holds
// its effective value, with all implications applied.
//
// It travels between processes, so it holds only exported booleans, integers,
// strings, and slices and structs of those.
type Options struct {
	Program  string    // printed in front of errors: "gorsync" or "rsync"
	Action   Action    // not Run if the command only prints a text
	Args     []string  // the positional words; a server's start with "."
	Settings []Setting // all that was applied, in order
	Warnings []string  // lines for stderr, about options that a server leaves out

	Server bool
	Sender bool // --sender; a client's direction is in its Plan
	Daemon bool

	// Output.
	Verbose       int
	Quiet         bool // drops informational lines from the terminal; the levels stay, for the log
	Info          Info
	Debug         Debug
	Stderr        StderrMode
	Outbuf        byte // 0, 'N', 'L' or 'B'
	NoMOTD        bool
	Stats         bool // --stats itself; Info.Stats says what to print
	Progress      bool // --progress itself; Info.Progress says what to print
	HumanReadable int  // 0 digits, 1 separators, 2 units of 1000, 3 or more units of 1024
	DecimalComma  bool // the locale writes 1.234,56; no option sets it
	EightBit      bool
	Itemize       int    // 1 if OutFormat has %i, 2 if unchanged items are shown too
	OutFormat     string // empty for no line per item; on a server, the client's --log-format
	LogFile       string
	LogFileFormat string // empty for no line per item

	// Choosing files.
	Recursive         bool
	IncRecursive      bool // not turned off by --no-inc-recursive; see AllowsIncRecursion
	Dirs              bool // also set by Recursive
	Relative          bool
	ImpliedDirs       bool // only with Relative
	OneFileSystem     int
	PruneEmptyDirs    bool
	Mkpath            bool
	ListOnly          bool
	CVSExclude        bool
	Filters           []FilterArg // without the rules that -C, -b and --partial-dir add
	FilesFrom         string      // as typed; a client's Plan says where it lies
	From0             bool
	IgnoreMissingArgs bool // also set by DeleteMissingArgs
	DeleteMissingArgs bool
	MinSize           int64 // or NoLimit
	MaxSize           int64 // or NoLimit
	Update            bool
	Existing          bool
	IgnoreExisting    bool
	Checksum          bool
	IgnoreTimes       bool
	SizeOnly          bool
	ModifyWindow      int // seconds; negative compares nanoseconds

	// Links.
	Links           bool
	CopyLinks       bool
	CopyUnsafeLinks bool
	CopyDirlinks    bool
	KeepDirlinks    bool
	SafeLinks       bool
	MungeLinks      bool
	InsecureLinks   bool
	ConfineRoot     string // absolute; empty if not set or "/"
	HardLinks       bool

	// Metadata.
	Perms         bool
	Executability bool
	Chmod         Chmod
	ACLs          bool
	Xattrs        int // 2 copies rsync's own attributes too
	Owner         bool
	Group         bool
	NumericIDs    bool
	UserMap       []IDRule
	GroupMap      []IDRule
	Devices       bool
	Specials      bool
	DropD         bool
	Times         bool
	Atimes        bool
	OpenNoatime   bool
	OmitDirTimes  bool
	OmitLinkTimes bool
	Super         Tristate
	FakeSuper     bool
	CopyAs        string // USER or USER:GROUP

	// Deleting and keeping.
	Delete            bool
	DeleteWhen        DeleteWhen
	DeleteExcluded    bool
	MaxDelete         int // or NoLimit
	IgnoreErrors      bool
	Force             bool
	Backup            bool
	BackupDir         string
	Suffix            string
	RemoveSourceFiles bool
	RemoveSentFiles   bool // narrows RemoveSourceFiles to the files that were transferred

	// Writing.
	DryRun       bool     // -n itself; OnlyWriteBatch does not set it
	WholeFile    Tristate // Unset means on for a local copy that writes no batch, else off
	Inplace      bool
	Append       bool // also set by AppendVerify
	AppendVerify bool
	Partial      bool // not with Inplace, which keeps the file anyway
	PartialDir   string
	DelayUpdates bool
	TempDir      string
	Sparse       bool
	Preallocate  bool
	Fsync        bool
	CopyDevices  bool
	WriteDevices bool
	Fuzzy        int
	Basis        Basis
	BasisDirs    []string

	// The wire.
	Protocol         int    // the highest version to offer
	BlockSize        int    // 0 chooses by the size of the file
	ChecksumChoice   string // "NAME" or "TRANSFER,FILE", of known names or "auto"; empty negotiates
	ChecksumList     string // RSYNC_CHECKSUM_LIST, whole: "CLIENT & SERVER" is not split
	ChecksumSeed     int32
	Compress         bool
	CompressChoice   string // a known name; empty negotiates
	CompressList     string // RSYNC_COMPRESS_LIST, whole
	CompressLevel    int    // as typed, if CompressLevelSet
	CompressLevelSet bool
	CompressThreads  int
	SkipCompress     string
	BwLimit          int    // KiB a second; 0 for none
	MaxAlloc         int64  // bytes
	Timeout          int    // seconds; 0 for none
	StopAt           int64  // Unix seconds; 0 for never
	Iconv            string // "LOCAL,REMOTE", one name, or "." for the locale's; empty for none
	TrustSender      bool
	WriteBatch       string // also set by --only-write-batch, except on a server
	OnlyWriteBatch   bool
	ReadBatch        string

	// The connection.
	Rsh           string // -e; on a server, the client's capability string
	RsyncPath     string
	RemoteOptions []string
	SecludedArgs  bool
	OldArgs       int
	BlockingIO    Tristate
	IPVersion     int // 0, 4 or 6
	Address       string
	Port          int // 0 for the default
	Sockopts      string
	Contimeout    int // seconds; 0 for none
	PasswordFile  string
	EarlyInput    string

	// The daemon. It also uses Address, Port, BwLimit, Sockopts, IPVersion,
	// Verbose, LogFile and LogFileFormat.
	Config   string
	DParams  []string // each "NAME=VALUE"
	NoDetach bool

	// gorsync's own. None is sent to a peer.
	SandboxCheck   bool
	SandboxExplain bool
	SandboxWithout Layers
	Restrict       Restrict
	CheckConfig    bool
	JSON           bool
	ProgressBar    bool
	IgnoreVanished bool
	DetectRenames  bool
	Reflink        Reflink

	Given Given
}

// Given records how options were typed, where the effective value does not
// tell. Finish and the server's command line depend on it.
type Given struct {
	Recursive       bool // -r itself, not through -a
	Dirs            Tristate
	OldDirs         bool
	Relative        Tristate
	NoImpliedDirs   bool
	ListOnly        bool
	WholeFile       Tristate
	SecludedArgs    Tristate
	OldArgs         bool // --old-args or --no-old-args
	OmitDirTimes    Tristate
	DeleteWhens     uint8 // one bit for each DeleteWhen
	Itemize         int
	Compress        int
	HardLinks       int
	Atimes          int
	Version         int
	FilterShorthand int // uses of -F
	Suffix          bool
	ModifyWindow    bool
	SkipCompress    bool
	OutFormat       bool
	LogFileFormat   bool
	Iconv           bool
	FilesFrom       bool
	Qsort           bool
	MaxAlloc        string
	MaxAllocSet     bool
	PartialDir      bool
	ChecksumChoice  string
	CompressChoice  string
	UserMap         string
	GroupMap        string
	UserMapBy       string   // "usermap" or "chown"
	GroupMapBy      string   // "groupmap" or "chown"
	Info            []string // the words of --info
	Debug           []string // the words of --debug
}

// A Setting is one option of a command line.
type Setting struct {
	Name  string // the canonical long name, or the letter of an option that has none
	Value string
}

// An Action says what a command line asks for.
type Action uint8

// The actions. [Options.Text] returns what all but Run print.
const (
	Run Action = iota
	ShowHelp
	ShowDaemonHelp
	ShowInfoHelp
	ShowDebugHelp
	ShowVersion
	ShowVersionJSON
)

// A Tristate is a switch whose default depends on the transfer.
type Tristate uint8

// The states of a Tristate.
const (
	Unset Tristate = iota
	On
	Off
)

// Or returns the state of t, or fallback if it is Unset.
func (t Tristate) Or(fallback bool) bool { return t == On || t == Unset && fallback }

// DeleteWhen is the timing of deletions.
type DeleteWhen uint8

// The timings. DeleteDefault is DeleteDuring from protocol 30, else DeleteBefore.
const (
	DeleteDefault DeleteWhen = iota
	DeleteBefore
	DeleteDuring
	DeleteDelay
	DeleteAfter
)

// Basis is the use made of the alternate directories in BasisDirs.
type Basis uint8

// The kinds of alternate directory.
const (
	BasisNone Basis = iota
	BasisCompare
	BasisCopy
	BasisLink
)

// Option returns the option that selects b, with its dashes.
func (b Basis) Option() string {
	switch b {
	case BasisCompare:
		return "--compare-dest"
	case BasisCopy:
		return "--copy-dest"
	case BasisLink:
		return "--link-dest"
	}
	return ""
}

// StderrMode is the value of --stderr.
type StderrMode uint8

// The values of --stderr.
const (
	StderrErrors StderrMode = iota
	StderrAll
	StderrClient
)

// Reflink is the value of --reflink.
type Reflink uint8

// The values of --reflink.
const (
	ReflinkAuto Reflink = iota
	ReflinkAlways
	ReflinkNever
)

// A FilterArg is one filter option. Text is a rule, a pattern or a file name.
type FilterArg struct {
	Kind FilterKind
	Text string
	// Early is set if it came before --from0, which rsync applies only to the files after it.
	Early bool
}

// FilterKind names the option that a FilterArg came from.
type FilterKind uint8

// The filter options.
const (
	Filter FilterKind = iota
	Include
	Exclude
	IncludeFrom
	ExcludeFrom
)

// An IDRule is one FROM:TO pair of --usermap or --groupmap.
type IDRule struct {
	Kind      IDMatch
	From      string // for MatchName and MatchWildcard; empty matches ids with no name
	Low, High uint32 // for MatchRange, inclusive
	To        string // a name or a number at the receiver
}

// IDMatch is the way an IDRule matches the sender's user or group.
type IDMatch uint8

// The ways to match.
const (
	MatchName IDMatch = iota
	MatchWildcard
	MatchRange
)

// Info holds the level of each --info flag.
type Info struct {
	Backup, Copy, Del, Flist, Misc, Mount, Name, Nonreg, Progress, Remove, Skip, Stats, Symsafe uint8
}

// Debug holds the level of each --debug flag.
type Debug struct {
	ACL, Backup, Bind, Chdir, Connect, Cmd, Del, Deltasum, Dup, Exit, Filter, Flist uint8
	Fuzzy, Genr, Hash, Hlink, Iconv, IO, Nstr, Own, Proto, Recv, Send, Time         uint8
}

// Layers names layers of the sandbox.
type Layers struct {
	Landlock, Seccomp, Mounts, Chroot bool
}

// Restrict is the policy of a forced command.
type Restrict struct {
	Enabled      bool   // one of Dir, AllowRead and AllowWrite is set
	Dir          string // --restrict
	AllowRead    []string
	AllowWrite   []string
	ReadOnly     bool
	WriteOnly    bool
	NoDelete     bool
	NoOverwrite  bool
	AllowDelta   bool
	AllowDevices bool
	AllowSetid   bool
	Refuse       []string // option names, letters or wildcards, without dashes
	MaxBytes     int64    // or NoLimit
	MaxFiles     int64    // or NoLimit
	AuditLog     string
}

// New returns the options of an empty command line, ready for [Options.Apply].
func New(program string) *Options {
	return &Options{
		Program:       program,
		HumanReadable: 1,
		IncRecursive:  true,
		MinSize:       NoLimit,
		MaxSize:       NoLimit,
		MaxDelete:     NoLimit,
		Protocol:      MaxProtocol,
		MaxAlloc:      defaultMaxAlloc,
		RsyncPath:     "rsync",
		Restrict:      Restrict{MaxBytes: NoLimit, MaxFiles: NoLimit},
	}
}

const defaultMaxAlloc = 1 << 30

// AllowsIncRecursion reports whether the options of this end permit
// incremental recursion. A receiver needs the whole list for some of them.
func (o *Options) AllowsIncRecursion(receiving bool) bool {
	if !o.Recursive || !o.IncRecursive || o.Given.Qsort {
		return false
	}
	wholeList := o.DeleteWhen == DeleteBefore || o.DeleteWhen == DeleteAfter || o.DelayUpdates || o.PruneEmptyDirs
	return !receiving || !wholeList
}
