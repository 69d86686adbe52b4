package control

import (
	"gorsync/internal/auth"
	"gorsync/internal/exit"
	"gorsync/internal/options"
)

// A daemon connection opens with a text dialogue. The protocol child reads and
// writes it, and leaves each decision to the monitor.
//
// A daemon's child makes these calls, in this order and each at most once:
//
//	Proxied          -> Proceed   if HostSetup.Proxy is set, before it greets
//	ModuleRequest    -> Verdict   a listing, a challenge or admission
//	Credentials      -> Verdict   after a challenge: admission
//	ModuleArguments  -> Accepted  after admission, which it sends as "@RSYNCD: OK"
//
// and then sends Ready, as any server does. After a listing it ends with an
// empty Result. The monitor refuses by a Stop in place of any answer:
//
//   - Before admission, the child sends the Stop's first line if that came from
//     [Refusal], and otherwise nothing. Then it closes.
//   - After admission, it completes the binary start-up, and sends the Stop's
//     lines in error frames, and its code. So the code must be the one that the
//     client is to exit with: 4 for a refused option, 1 for a read-only module.
//
// Result.Told says whether the client got the lines. What the child finds wrong
// by itself, such as a bad greeting or PROXY header, it refuses by itself, and
// the lines of its Result are for the log.
//
// A client's child calls Challenge -> Credentials at most once, and sends
// Admitted when the daemon has said OK. The password never enters it.

// DaemonSetup makes a protocol child hold the dialogue. One field is set.
type DaemonSetup struct {
	Host  *HostSetup
	Guest *GuestSetup
}

// HostSetup is for the daemon's end. Of the Setting's Options, only Program and
// Protocol count until Accepted replaces them. In and Out may be one socket.
type HostSetup struct {
	Proxy bool // a PROXY header comes first
	// Motd follows the greeting as it is. The monitor appends rsync's extra newline.
	Motd []byte
	// Patience is the number of seconds that the client gets for each stage: up to the
	// module's name, the response, the arguments. Zero sets no limit.
	Patience int
}

// Limits on what a daemon's child takes from a client, and so passes on.
const (
	MaxDaemonLine  = 1024    // bytes of a greeting, a module's name or a response
	MaxEarlyInput  = 5120    // bytes
	MaxDaemonWord  = 5120    // bytes of one argument
	MaxDaemonWords = 16384   // arguments; options, with each letter of a bundle; paths after splitting
	MaxDaemonBytes = 4 << 20 // bytes of all arguments
)

// TooManyOptions reports whether words may hold over MaxDaemonWords options.
// Each takes far more memory and time than its letter in a bundle does.
func TooManyOptions(words []string) bool {
	count := 0
	for _, word := range words {
		if count++; len(word) > 2 && word[0] == '-' && word[1] != '-' {
			count += len(word) - 2
		}
	}
	return count > MaxDaemonWords
}

// Proxied gives the source address of a PROXY header, as netip.ParseAddr reads
// it. It is empty if the header says to keep the socket's own.
type Proxied struct{ Addr string }

// Proceed answers Proxied.
type Proceed struct{}

// ModuleRequest holds all that the client said up to the module's name.
type ModuleRequest struct {
	Protocol   int      // agreed
	Digests    []string // of the client's greeting, for auth.Choose; empty if it listed none
	List       bool     // it asks for the listing, and Module is empty
	Module     string
	EarlyInput []byte
}

// A Verdict answers ModuleRequest or Credentials. If neither Challenge nor
// Admission is set, it is the listing, which may be empty.
type Verdict struct {
	Listing   []Listed
	Challenge string // from auth.Digest.Challenge
	Admission *Admission
}

// Listed is a module in the listing.
type Listed struct{ Name, Comment string }

// An Admission lets the client into a module. The child puts Timeout,
// DontCompress and Charset into its copy of the accepted options by itself.
type Admission struct {
	// Peer becomes the child's Setting.Peer. Its Module is stripped from the paths.
	Peer         Peer
	Timeout      int    // seconds, or 0; the client's --timeout counts if it is lower
	DontCompress string // the module's "dont compress"
	Charset      string // replaces the value of the client's --iconv, which the monitor refuses if this is empty
}

// Credentials are the client's answer to a challenge. Both fields are empty if
// its line had no space in it.
type Credentials struct{ User, Response string }

// ModuleArguments is a daemon's Arguments, and is answered with Accepted.
//
// Settings hold both lists of -s, and on a Mistake those before the bad word.
// Paths are the words after the ".", less the module's name, split, with no
// leading slash and no "..", and "." for nothing. They are glob patterns still.
type ModuleArguments struct {
	Arguments
	Words   []string // the options as received but unescaped, with the ".": RSYNC_ARG1 and on, before the paths
	Request string   // the paths as received, joined by spaces: RSYNC_REQUEST and the log's; may be empty
}

// RefusalPrefix starts the line that refuses a client before admission.
const RefusalPrefix = "@ERROR: "

// Refusal returns the error that makes a daemon's child send this text as an @ERROR line.
func Refusal(format string, args ...any) error {
	return exit.Baref(exit.StartClient, RefusalPrefix+format, args...)
}

// GuestSetup is for the client's end.
type GuestSetup struct {
	// Plan names the module, and gives the arguments once the protocol is agreed.
	Plan options.Plan
	// Tunnel is set if the monitor has sent an HTTP CONNECT, whose reply comes first.
	Tunnel     bool
	EarlyInput []byte
}

// Challenge asks a client's monitor for Credentials.
type Challenge struct {
	Digest auth.Digest
	Text   string
}

// Admitted ends a client's dialogue. It has no answer.
type Admitted struct{}
