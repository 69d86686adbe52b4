package report

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"gorsync/internal/entry"
)

// maxWidth bounds a field, as a peer may choose a server's format.
const maxWidth = 4096

// A format is a parsed --out-format or log format. The empty one prints no line.
type format []field

type field struct {
	text       string // as written
	letter     byte   // 0 for plain text
	width      int
	left, zero bool
	human      int
}

func parseFormat(text string) format {
	var f format
	for text != "" {
		next := field{text: text}
		if i := strings.IndexByte(text, '%'); i > 0 {
			next.text = text[:i]
		} else if i == 0 {
			next = parseEscape(text)
		}
		f = append(f, next)
		text = text[len(next.text):]
	}
	return f
}

func parseEscape(text string) field {
	var f field
	i := 1
	apostrophes := func() {
		for ; i < len(text) && text[i] == '\''; i++ {
			f.human++
		}
	}
	apostrophes()
	if f.left = strings.HasPrefix(text[i:], "-"); f.left {
		i++
	}
	f.zero = !f.left && strings.HasPrefix(text[i:], "0")
	for ; i < len(text) && isDigit(text[i]); i++ {
		f.width = min(f.width*10+int(text[i]-'0'), maxWidth)
	}
	apostrophes()
	if i < len(text) {
		f.letter = text[i]
		i++
	}
	f.text = text[:i]
	return f
}

func (f format) has(letters string) bool {
	return slices.ContainsFunc(f, func(x field) bool { return strings.IndexByte(letters, x.letter) >= 0 })
}

// An event is what one line is about.
type event struct {
	Item
	Transfer
	deleted bool
}

func (r *Reporter) print(k Kind, f format, ev *event) {
	if len(f) > 0 {
		r.line(k, r.expand(f, ev))
	}
}

func (r *Reporter) expand(f format, ev *event) string {
	b := r.buf[:0]
	for i := range f {
		x := &f[i]
		if x.letter == 'L' {
			b = appendLink(b, x, ev)
		} else if value, ok := r.value(x, ev); ok {
			b = x.pad(b, value)
		} else {
			b = append(b, x.text...)
		}
	}
	r.buf = b
	return string(b)
}

func (x *field) pad(b []byte, value string) []byte {
	fill := byte(' ')
	if x.zero && strings.IndexByte("UGp", x.letter) >= 0 && isDigit(value[0]) {
		fill = '0'
	}
	if x.letter == 'C' && strings.HasPrefix(value, " ") {
		return append(b, value...) // as in rsync, the blanks for no checksum take no width
	}
	if x.left {
		b = append(b, value...)
	}
	for range x.width - len(value) {
		b = append(b, fill)
	}
	if !x.left {
		b = append(b, value...)
	}
	return b
}

func appendLink(b []byte, x *field, ev *event) []byte {
	switch {
	case ev.linksTo() != "":
		return x.pad(append(b, " => "...), ev.Extra)
	case ev.Entry.Kind() == entry.Symlink && !ev.deleted:
		return x.pad(append(b, " -> "...), ev.Entry.Rare().Target)
	case x.width > 0 || x.left || x.zero:
		return x.pad(append(b, "    "...), "")
	}
	return b
}

// linksTo returns the other name of a hard link, which a fuzzy basis is not.
func (it *Item) linksTo() string {
	if it.Flags&entry.IsTransfer != 0 {
		return ""
	}
	return it.Extra
}

// value returns the text of an escape, or false if it stands for itself.
func (r *Reporter) value(x *field, ev *event) (string, bool) {
	e := ev.Entry
	switch x.letter {
	case 'n':
		if e.IsDir() {
			return ev.Path + "/", true
		}
		return ev.Path, true
	case 'f':
		return longName(ev.Prefix, ev.Path), true
	case 'i':
		return r.itemize(ev), true
	case 'o':
		return r.operation(ev), true
	case 'l':
		return style{x.human, r.o.DecimalComma}.number(e.Size), true
	case 'b':
		return style{x.human, r.o.DecimalComma}.number(ev.Bytes), true
	case 'c':
		return style{x.human, r.o.DecimalComma}.number(ev.SumBytes), true
	case 'C':
		return r.checksum(ev), true
	case 'B':
		return modeString(e.Mode)[1:], true
	case 'M':
		return time.Unix(e.MTime, 0).In(r.c.Zone).Format("2006/01/02-15:04:05"), true
	case 't':
		return r.timestamp(r.now().Unix()), true
	case 'U':
		if !r.o.Owner {
			return "0", true
		}
		return strconv.FormatUint(uint64(e.UID), 10), true
	case 'G':
		if !r.o.Group {
			return "DEFAULT", true
		}
		return strconv.FormatUint(uint64(e.GID), 10), true
	case 'p':
		return strconv.Itoa(r.c.PID), true
	case 'm':
		return r.c.Module, true
	case 'P':
		return r.c.ModulePath, r.c.Daemon
	case 'h':
		return r.c.Host, r.c.Daemon
	case 'a':
		return r.c.Addr, r.c.Daemon
	case 'u':
		return r.c.User, r.c.Daemon
	case '%':
		return "%", true
	}
	return "", false
}

func (r *Reporter) timestamp(seconds int64) string {
	return time.Unix(seconds, 0).In(r.c.Zone).Format("2006/01/02 15:04:05")
}

func (r *Reporter) operation(ev *event) string {
	switch {
	case ev.deleted:
		return "del."
	case r.sends():
		return "send"
	}
	return "recv"
}

func (r *Reporter) checksum(ev *event) string {
	sums := r.c.Sums
	switch {
	case r.o.Checksum:
		if !ev.Entry.IsRegular() {
			return sums.List.Display(nil)
		}
		return sums.List.Display(ev.Entry.Rare().Sum)
	case ev.Flags&entry.IsTransfer != 0 && ev.Sum == nil && r.o.DryRun:
		return sums.Transfer.Display(make([]byte, sums.Transfer.Size()))
	}
	return sums.Transfer.Display(ev.Sum)
}

// longName joins a source directory and a transfer name, with no slash in front.
func longName(prefix, path string) string {
	var names []string
	for name := range strings.SplitSeq(prefix, "/") {
		if name != "" && name != "." {
			names = append(names, name)
		}
	}
	return strings.Join(append(names, strings.TrimLeft(path, "/")), "/")
}

// itemize returns the eleven letters of %i.
func (r *Reporter) itemize(ev *event) string {
	if ev.deleted {
		return "*deleting  "
	}
	flags, kind := ev.Flags, ev.Entry.Kind()
	transfer := flags&entry.IsTransfer != 0
	b := []byte("...........")
	switch {
	case flags&entry.IsLocal != 0 && flags&entry.HasExtra != 0:
		b[0] = 'h'
	case flags&entry.IsLocal != 0:
		b[0] = 'c'
	case transfer && r.c.Sending && !r.c.Local:
		b[0] = '<'
	case transfer:
		b[0] = '>'
	}
	b[1] = "fdLDSff"[kind]
	for i, bit := range [...]entry.Change{
		entry.ChangeValue, entry.ChangeSize, entry.ChangeTime, entry.ChangePerms, entry.ChangeOwner,
		entry.ChangeGroup, entry.ChangeATime, entry.ChangeACL, entry.ChangeXattr,
	} {
		if flags&bit != 0 {
			b[2+i] = "cstpoguax"[i]
		}
	}
	if b[4] == 't' && (!r.o.Times || kind == entry.Symlink && (b[3] == 's' || r.c.NoLinkTimes)) {
		b[4] = 'T'
	}
	if kind == entry.Symlink {
		b[3] = '.'
	}
	if flags&entry.ChangeCrTime != 0 && b[8] == 'u' {
		b[8] = 'b'
	} else if flags&entry.ChangeCrTime != 0 {
		b[8] = 'n'
	}
	switch {
	case transfer && !r.c.Itemized:
		copy(b[2:], "?????????")
	case flags&entry.IsNew != 0:
		copy(b[2:], "+++++++++")
	case !transfer && string(b[2:]) == ".........":
		copy(b[2:], "         ")
	}
	return string(b)
}

// modeString words a mode as ls does.
func modeString(mode uint32) string {
	b := []byte("-rwxrwxrwx")
	b[0] = "-pc-d-b---l-s---"[mode>>12&15]
	for i := range 9 {
		if mode&(0o400>>i) == 0 {
			b[1+i] = '-'
		}
	}
	for i := range 3 {
		if at := 3 + 3*i; mode&(0o4000>>i) != 0 && b[at] == 'x' {
			b[at] = "sst"[i]
		} else if mode&(0o4000>>i) != 0 {
			b[at] = "SST"[i]
		}
	}
	return string(b)
}

// ShowsWire reports whether a line format has a field that only a transfer over the protocol can fill.
func ShowsWire(text string) bool { return parseFormat(text).has("bcC") }
