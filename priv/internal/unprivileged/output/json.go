package output

import (
	"encoding/base64"
	"fmt"
	"strconv"
	"syscall"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/report"
)

// jsonVersion rises only if a field goes or changes its meaning. See docs/json.md.
const jsonVersion = 1

// An object is a line of --json that is not closed yet. Keys must need no escapes.
type object []byte

func newObject(buf []byte, kind string) object {
	return object(append(buf[:0], '{')).word("type", kind).number("version", jsonVersion)
}

func (j object) key(key string) object {
	if j[len(j)-1] != '{' {
		j = append(j, ',')
	}
	return append(append(append(j, '"'), key...), `":`...)
}

func (j object) number(key string, n int64) object { return strconv.AppendInt(j.key(key), n, 10) }

func (j object) flag(key string, on bool) object { return strconv.AppendBool(j.key(key), on) }

func (j object) seconds(key string, d time.Duration) object {
	return strconv.AppendFloat(j.key(key), d.Seconds(), 'f', 3, 64)
}

// word adds a string, with U+FFFD for each byte that is not UTF-8, and nothing that a terminal would act on.
func (j object) word(key, text string) object {
	j = append(j.key(key), '"')
	for _, r := range text {
		switch {
		case r == '"' || r == '\\':
			j = append(j, '\\', byte(r))
		case unicode.IsGraphic(r):
			j = utf8.AppendRune(j, r)
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				j = fmt.Appendf(j, `\u%04x`, unit)
			}
		}
	}
	return append(j, '"')
}

// text adds a string that is not empty, and its exact bytes too if it is not UTF-8.
func (j object) text(key, text string) object {
	if text != "" {
		j = j.word(key, text)
	}
	if !utf8.ValidString(text) {
		j = j.word(key+"_base64", base64.StdEncoding.EncodeToString([]byte(text)))
	}
	return j
}

var kindNames = [...]string{
	entry.Regular: "file", entry.Directory: "directory", entry.Symlink: "symlink", entry.Device: "device",
	entry.Special: "special", entry.Missing: "missing", entry.Invalid: "unknown",
}

func (j object) entry(e *report.Event) object {
	return j.text("path", e.Path).word("kind", kindNames[entry.KindOf(e.Mode)]).number("size", e.Size).
		word("mode", fmt.Sprintf("%04o", e.Mode&0o7777)).number("mtime", e.MTime).text("target", e.Target)
}

var attributes = [...]struct {
	bit  entry.Change
	name string
}{
	{entry.ChangeValue, "content"}, {entry.ChangeSize, "size"}, {entry.ChangeTime, "mtime"}, {entry.ChangePerms, "mode"},
	{entry.ChangeOwner, "owner"}, {entry.ChangeGroup, "group"}, {entry.ChangeATime, "atime"}, {entry.ChangeCrTime, "crtime"},
	{entry.ChangeACL, "acl"}, {entry.ChangeXattr, "xattrs"},
}

func (j object) change(e *report.Event) object {
	action, flags := "update", e.Flags
	if flags&entry.IsNew != 0 {
		action, flags = "create", 0
	} else if entry.KindOf(e.Mode) == entry.Symlink {
		flags &^= entry.ChangeSize // there it says that the time cannot be set
	}
	j = j.word("action", action).entry(e).text("hard_link", e.LinksTo).flag("transferred", e.Flags&entry.IsTransfer != 0)
	j = append(j.key("changed"), '[')
	for _, a := range &attributes {
		if flags&a.bit == 0 {
			continue
		}
		if j[len(j)-1] != '[' {
			j = append(j, ',')
		}
		j = strconv.AppendQuote(j, a.name)
	}
	return append(j, ']').word("itemize", e.Letters).text("formatted", e.Text)
}

// eventLine returns the object for any event but one of progress. Kind is that of the line that it came as.
func eventLine(buf []byte, e *report.Event, kind report.Kind) object {
	switch e.Type {
	case report.Changed:
		return newObject(buf, "change").change(e)
	case report.Removed:
		return newObject(buf, "delete").text("path", e.Path).flag("directory", e.Mode&syscall.S_IFMT == syscall.S_IFDIR).text("formatted", e.Text)
	case report.Shown:
		return newObject(buf, "entry").entry(e)
	case report.Unchanged:
		return newObject(buf, "skip").text("path", e.Path).word("reason", "up-to-date").text("formatted", e.Text)
	case report.Skipped:
		return newObject(buf, "skip").text("path", e.Path).word("reason", e.Why)
	case report.Failed:
		j := newObject(buf, "error").text("path", e.Path).word("cause", e.Why)
		if e.Errno != 0 {
			j = j.number("errno", int64(e.Errno))
		}
		return j.text("message", e.Text)
	}
	level := "error"
	switch kind {
	case report.Info, report.Client:
		level = "info"
	case report.Warning:
		level = "warning"
	}
	return newObject(buf, "message").word("level", level).text("message", e.Text)
}

func progressLine(buf []byte, p *pace) object {
	j := newObject(buf, "progress").flag("scanning", !p.Scanned).
		number("files_done", p.Done.Files).number("files_total", p.Total.Files).
		number("bytes_done", p.Done.Bytes).number("bytes_total", p.Total.Bytes).number("bytes_per_second", p.rate())
	if p.Scanned {
		j = j.number("percent", int64(p.percent))
	}
	if left, known := p.left(); known {
		j = j.seconds("seconds_left", left)
	}
	return j.text("path", p.name)
}

// A tally counts events.
type tally [report.Said + 1]int64

func sum(counts [5]int64) int64 { return counts[0] + counts[1] + counts[2] + counts[3] + counts[4] }

func summaryLine(buf []byte, code exit.Code, dryRun bool, elapsed time.Duration, s *report.Stats, seen *tally) object {
	meaning := "success"
	if code != exit.OK {
		meaning = code.Meaning()
	}
	j := newObject(buf, "summary").number("exit_code", int64(code)).word("exit_text", meaning).
		flag("dry_run", dryRun).seconds("elapsed_seconds", elapsed)
	j = append(j.key("stats"), '{').
		number("files", sum(s.Files)).number("regular_files", s.Files[entry.Regular]).number("directories", s.Files[entry.Directory]).
		number("symlinks", s.Files[entry.Symlink]).number("devices", s.Files[entry.Device]).number("specials", s.Files[entry.Special]).
		number("created", sum(s.Created)).number("deleted", max(sum(s.Deleted), seen[report.Removed])).number("transferred", s.Transferred).
		number("skipped", seen[report.Skipped]).number("errors", seen[report.Failed]).
		number("total_bytes", s.TotalSize).number("transferred_bytes", s.TransferredSize).
		number("literal_bytes", s.Literal).number("matched_bytes", s.Matched).
		number("sent_bytes", s.Sent).number("received_bytes", s.Received)
	return append(j, '}')
}
