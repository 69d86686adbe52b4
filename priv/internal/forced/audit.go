package forced

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"
	"unicode/utf16"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/priv/internal/ident"
	"gorsync/priv/internal/resolve"
	"gorsync/priv/internal/session"
)

// The decisions.
const (
	allowed = "allowed"
	refused = "refused"
	failed  = "failed" // before any request was decided on
)

// A record is the audit line of one connection. Its field names are a promise.
type record struct {
	Time      string   `json:"time"`
	User      string   `json:"user"`
	SudoUser  string   `json:"sudo_user,omitempty"`
	Client    string   `json:"client"`
	Request   string   `json:"request"`
	Direction string   `json:"direction"`
	Options   []string `json:"options"`
	Paths     []string `json:"paths"`
	Decision  string   `json:"decision"`
	Reason    string   `json:"reason"`
	Files     int64    `json:"files"`
	Bytes     int64    `json:"bytes"`
	Deletions int64    `json:"deletions"`
	Exit      int      `json:"exit"`
}

// maxText bounds each of a record's texts and lists, so that the line fits a syslog message.
const maxText = 1024

func clip(text string, limit int) string {
	if len(text) > limit {
		return text[:limit] + "..."
	}
	return text
}

func clipAll(texts []string) []string {
	all, room := []string{}, maxText
	for _, text := range texts {
		if room <= 0 {
			return append(all, "...")
		}
		all, room = append(all, clip(text, room)), room-len(text)-3
	}
	return all
}

func newRecord(start time.Time) record {
	r := record{
		Time: start.UTC().Format(time.RFC3339), SudoUser: os.Getenv("SUDO_USER"), Decision: failed,
		Request: clip(os.Getenv(commandVariable), maxText), Options: []string{}, Paths: []string{},
	}
	for _, name := range [...]string{"SSH_CLIENT", "SSH_CONNECTION"} {
		if fields := strings.Fields(os.Getenv(name)); len(fields) > 0 {
			r.Client = fields[0]
		}
	}
	return r
}

// note adds the request as it was read, which under -s is more than the command tells.
func (r *record) note(m *control.Arguments) {
	var words []string
	direction := "upload"
	for _, s := range m.Settings {
		switch {
		case s.Name == "sender":
			direction = "download"
		case s.Name == "server" || s.Name == "rsh":
		case s.Value == "":
			words = append(words, s.Name)
		default:
			words = append(words, s.Name+"="+s.Value)
		}
	}
	if r.Options, r.Paths = clipAll(words), clipAll(m.Paths[min(1, len(m.Paths)):]); len(m.Settings) > 0 {
		r.Direction = direction
	}
}

// conclude adds how the connection ended. Err is a failure from before the session, if there was one.
func (r *record) conclude(o *options.Options, end *session.Ending, err error) {
	var found bool
	if r.User, found = new(ident.System).Name(false, uint32(os.Getuid())); !found {
		r.User = strconv.Itoa(os.Getuid())
	}
	if r.Exit = int(end.Code()); len(end.Lines) > 0 {
		r.Reason = strings.TrimPrefix(end.Lines[0], o.Program+": ")
	} else if end.Code() != exit.OK {
		r.Reason = end.Code().Meaning()
	}
	if reason, ok := strings.CutPrefix(r.Reason, resolve.Refused); ok {
		r.Decision, r.Reason = refused, reason
	}
	if private, ok := errors.AsType[*privateError](err); ok {
		r.Reason += ": " + private.path
	}
	r.Reason = clip(r.Reason, maxText)
	if n := &end.Counted; !o.DryRun && !o.OnlyWriteBatch {
		r.Files, r.Bytes, r.Deletions = n.Transferred+n.Served, n.Literal+n.Matched+n.ServedSize, n.Removed
		for _, deleted := range n.Deleted {
			r.Deletions += deleted
		}
	}
}

// line returns r as JSON in printable ASCII, which no reader of logs can take for two lines.
func (r *record) line() []byte {
	text, _ := json.Marshal(r) // it holds only strings and numbers
	var b []byte
	for _, c := range string(text) {
		if c < 0x7f {
			b = append(b, byte(c))
			continue
		}
		for _, unit := range utf16.AppendRune(nil, c) {
			b = fmt.Appendf(b, `\u%04x`, unit)
		}
	}
	return b
}

// An auditLog is the file of --audit-log, or else the path of a syslog socket.
type auditLog struct {
	file   *os.File
	socket string
}

const syslogSocket = "/dev/log"

func (k *key) openAudit() (log auditLog, err error) {
	if k.AuditLog != "" && k.cwd != nil {
		log.file, err = k.openLog("--audit-log", k.AuditLog)
	}
	if log.file == nil {
		log.socket = syslogSocket
	}
	return log, err
}

// write adds r in one call, so that connections can share the log.
func (l auditLog) write(r *record) error {
	if l.file != nil {
		_, err := l.file.Write(append(r.line(), '\n'))
		return err
	}
	const auth, info, warning = 4 << 3, 6, 4
	priority := auth | info
	if r.Decision != allowed {
		priority = auth | warning
	}
	message := fmt.Appendf(nil, "<%d>%s gorsync[%d]: %s\n", priority, time.Now().Format(time.Stamp), os.Getpid(), r.line())
	if errors.Is(send(l.socket, unix.SOCK_DGRAM, message), unix.EPROTOTYPE) {
		_ = send(l.socket, unix.SOCK_STREAM, message) // as with syslog(3), a machine may have no logger
	}
	return nil
}

func send(socket string, kind int, message []byte) error {
	fd, err := unix.Socket(unix.AF_UNIX, kind|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer ipc.CloseAll(fd)
	if err := unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &unix.Timeval{Sec: 5}); err != nil {
		return err
	}
	if err := unix.Connect(fd, &unix.SockaddrUnix{Name: socket}); err != nil {
		return err
	}
	for {
		if _, err := unix.Write(fd, message); err != unix.EINTR {
			return err
		}
	}
}
