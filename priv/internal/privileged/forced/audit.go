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

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/priv/internal/confined/session"
	"gorsync/priv/internal/privileged/ident"
	"gorsync/priv/internal/unprivileged/output"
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

// maxText bounds each of a record's texts and lists as they stand in the line. A syslog
// daemon cuts a long message, and a client must not be able to push the decision out of it.
const maxText = 1024

func clipAll(texts []string) []string {
	all, room := []string{}, maxText
	for _, text := range texts {
		if room <= 0 {
			return append(all, "...")
		}
		text, room = report.Clip(text, room-len(`"",`))
		all = append(all, text)
	}
	return all
}

func newRecord(start time.Time, names ident.Names) record {
	r := record{
		Time: start.UTC().Format(time.RFC3339), SudoUser: os.Getenv("SUDO_USER"), Decision: failed,
		Options: []string{}, Paths: []string{},
	}
	var found bool
	if r.User, found = names.Name(false, uint32(os.Getuid())); !found {
		r.User = strconv.Itoa(os.Getuid())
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
	r.Request = report.Clipped(os.Getenv(commandVariable), maxText)
	if r.Exit = int(end.Code()); len(end.Lines) > 0 {
		r.Reason = strings.TrimPrefix(end.Lines[0], o.Program+": ")
	} else if end.Code() != exit.OK {
		r.Reason = end.Code().Meaning()
	}
	if end.Refused {
		r.Decision, r.Reason = refused, strings.TrimPrefix(r.Reason, exit.RefusedPrefix)
	}
	if private, ok := errors.AsType[*privateError](err); ok {
		r.Reason += ": " + private.path
	}
	r.Reason = report.Clipped(r.Reason, maxText)
	r.Files, r.Bytes, r.Deletions = end.Counted.Served, end.Counted.ServedSize, end.Counted.Removed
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

// An auditLog is the file of --audit-log, or else the syslog daemon.
type auditLog struct {
	file   *os.File
	syslog *output.Syslog
}

func (k *key) openAudit() (log auditLog, err error) {
	if k.AuditLog != "" && k.Cwd != nil {
		log.file, err = k.openLog("--audit-log", k.AuditLog)
	}
	if log.file == nil {
		log.syslog = &output.Syslog{Socket: output.SyslogSocket}
		log.syslog.Seal()
	}
	return log, err
}

// write adds r in one call, so that connections can share the log.
func (l auditLog) write(r *record) error {
	if l.file != nil {
		_, err := l.file.Write(append(r.line(), '\n'))
		return err
	}
	const auth = 4 << 3
	return l.syslog.Send(auth, r.Decision != allowed, "gorsync", r.line())
}
