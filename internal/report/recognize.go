package report

import (
	"path"
	"strconv"
	"strings"
	"syscall"

	"gorsync/internal/options"
)

// rsync's protocol has no typed form for a skipped file or an error, so these
// are known by their words, which are the same at either end. Recognizing only
// cuts a line at fixed texts, and what it finds is only ever shown.

// A form is a line that has one name between two fixed texts.
type form struct {
	before, after string
	why           string
	when          func(o *options.Options) bool // if not always
}

func (f *form) match(text string, o *options.Options) (name string, ok bool) {
	if f.when != nil && !f.when(o) {
		return "", false
	}
	if name, ok = strings.CutPrefix(text, f.before); !ok {
		return "", false
	}
	if f.after == `"` {
		name = withoutModule(name)
	}
	return strings.CutSuffix(name, f.after)
}

// withoutModule drops the " (in MODULE)" that a daemon puts after a quoted name.
func withoutModule(text string) string {
	if i := strings.LastIndex(text, `" (in `); i >= 0 && strings.HasSuffix(text, ")") {
		return text[:i+1]
	}
	return text
}

func keepsExisting(o *options.Options) bool { return o.IgnoreExisting }

// A form that starts with the name counts only under its option, since any line may end that way.
var skipForms = [...]form{
	{"", " is newer", "newer", func(o *options.Options) bool { return o.Update }},
	{"", " is over max-size", "max-size", func(o *options.Options) bool { return o.MaxSize != options.NoLimit }},
	{"", " is under min-size", "min-size", func(o *options.Options) bool { return o.MinSize != options.NoLimit }},
	{"", " exists", "exists", keepsExisting},
	{"", " exists (type change)", "exists", keepsExisting},
	{"", " exists (sum change)", "exists", keepsExisting},
	{"", " exists (file change)", "exists", keepsExisting},
	{"", " exists (attr change)", "exists", keepsExisting},
	{"", " exists (uptodate)", "exists", keepsExisting},
	{`not creating new file "`, `"`, "absent", nil},
	{`not creating new directory "`, `"`, "absent", nil},
	{`skipping non-regular file "`, `"`, "non-regular", nil},
	{`ignoring unsafe symlink "`, `"`, unsafeSymlink, nil},
	{"skipping directory ", "", "directory", nil},
	{"[sender] skipping mount-point dir ", "", "mount-point", nil},
	{"cannot delete mount point: ", "", "mount-point", nil},
	{"cannot delete non-empty directory: ", "", "not-empty", nil},
	{`file has vanished: "`, `"`, "vanished", nil},
	{`directory has vanished: "`, `"`, "vanished", nil},
	{`skipped diminished file: "`, `"`, "diminished", nil},
}

const unsafeSymlink = "unsafe-symlink"

// failureForms are the errors that give no system error.
var failureForms = [...]form{
	{`symlink has no referent: "`, `"`, "symlink has no referent", nil},
	{"could not make way for new regular file: ", "", noWay, nil},
	{"could not make way for new directory: ", "", noWay, nil},
	{"could not make way for new symlink: ", "", noWay, nil},
	{"could not make way for new device file: ", "", noWay, nil},
	{"could not make way for new special file: ", "", noWay, nil},
	{"ERROR: ", " failed verification -- update discarded.", unverified, nil},
	{"ERROR: ", " failed verification -- update retained.", unverified, nil},
	{"ERROR: ", " failed verification -- update put into partial-dir.", unverified, nil},
	{"ERROR: Skipping sender remove for changed file: ", "", "the source changed, so it was not removed", nil},
	{"ERROR: Skipping sender remove of destination file: ", "", "the source is the destination, so it was not removed", nil},
	{`ERROR: daemon refused to receive file "`, `"`, refused, nil},
	{`ERROR: daemon refused to receive directory "`, `"`, refused, nil},
	{"ERROR: rejecting unrequested file-list name: ", "", "the sender listed a name that was not requested", nil},
	{"ERROR: rejecting excluded file-list name: ", "", "the sender listed a name that is excluded", nil},
}

const (
	noWay      = "another kind of file is in the way"
	unverified = "failed verification"
	refused    = "the daemon refused it"
)

// bareForms say what failed with a name that is not in quotes.
var bareForms = [...]form{
	{before: "delete_file: unlink(", after: ") failed"},
	{before: "delete_file: rmdir(", after: ") failed"},
	{before: "sender failed to remove "},
	{before: "sender failed to re-lstat "},
	{before: "failed to open files-from file "},
	{before: "failed to open exclude file "},
	{before: "failed to open include file "},
}

// Recognize returns the event for a line of the given kind. A line that is no
// error and has no known form is Said.
func Recognize(o *options.Options, kind Kind, text string) Event {
	e := Event{Type: Said, Text: text}
	body, signed := cutSpeaker(text)
	for i := 0; i < len(skipForms) && (!signed || kind == Info); i++ {
		if name, ok := skipForms[i].match(text, o); ok {
			if e.Type, e.Path, e.Why = Skipped, name, skipForms[i].why; e.Why == unsafeSymlink {
				e.Path, _, _ = strings.Cut(name, `" -> "`)
			}
			return e
		}
	}
	if kind == Info || kind == Client || isAside(text) {
		return e
	}
	for i := range failureForms {
		if name, ok := failureForms[i].match(body, o); ok {
			e.Type, e.Path, e.Why = Failed, name, failureForms[i].why
			return e
		}
	}
	what, cause, errno := cutCause(body)
	// A warning may be any line of a remote shell, so it is an error only if it looks like one.
	if kind == Warning && (!signed || errno == 0) && !hasAnyPrefix(body, "ERROR", "@ERROR", "ssh: ", "on remote machine: ") && !strings.HasPrefix(text, "rsync: [") {
		return e
	}
	e.Type, e.Path, e.Why, e.Errno = Failed, nameIn(what), cause, errno
	return e
}

func hasAnyPrefix(text string, prefixes ...string) bool {
	for _, prefix := range prefixes {
		if strings.HasPrefix(text, prefix) {
			return true
		}
	}
	return false
}

// isAside reports whether a line only adds to an error that has a line of its own.
func isAside(text string) bool {
	return text == "" || hasAnyPrefix(strings.TrimPrefix(text, "go"), "rsync error: ", "rsync warning: ", "rsync: hint: ", "*** Skipping any contents")
}

// cutSpeaker drops the program's name and the role from the start of a line.
func cutSpeaker(text string) (body string, signed bool) {
	if body, signed = strings.CutPrefix(strings.TrimPrefix(text, "go"), "rsync: "); !signed {
		return text, false
	}
	if role, rest, ok := strings.Cut(body, "] "); ok && strings.HasPrefix(role, "[") && !strings.Contains(role, " ") {
		body = rest
	}
	return body, true
}

// cutCause splits "WHAT: Reason (13)". Any other line is both what failed and why.
func cutCause(text string) (what, cause string, errno int) {
	colon, open := strings.LastIndex(text, ": "), strings.LastIndex(text, " (")
	if colon >= 0 && open >= colon+2 && strings.HasSuffix(text, ")") {
		if n, err := strconv.ParseUint(text[open+2:len(text)-1], 10, 12); err == nil {
			return text[:colon], text[colon+2 : open], int(n)
		}
	}
	return text, text, 0
}

// nameIn returns the file that the words for a failed operation name, or nothing.
func nameIn(what string) string {
	for i := range bareForms {
		if name, ok := bareForms[i].match(what, nil); ok {
			return name
		}
	}
	if _, call, ok := strings.Cut(what, "set_acl: sys_acl_set_file("); ok {
		name, _, _ := strings.Cut(call, ", ACL_TYPE_")
		return strings.Trim(name, `"`)
	}
	first, last := strings.IndexByte(what, '"'), strings.LastIndexByte(what, '"')
	if first == last {
		return ""
	}
	verb, name := what[:first], what[first+1:last]
	if hasAnyPrefix(verb, "rename", "link ", "symlink ", "copy ", "keep_backup") || strings.Contains(verb, "xattr(") {
		for _, second := range [...]string{`" -> `, `" => `, `" (in `, `","`, `", "`} {
			name, _, _ = strings.Cut(name, second)
		}
	}
	if verb == "mkstemp " || verb == "rename " {
		return finalName(name)
	}
	return name
}

// finalName returns the name that a temporary file, ".NAME.XXXXXX", stands for.
func finalName(temp string) string {
	const tail = len(".XXXXXX")
	dir, name := path.Split(temp)
	if len(name) <= 1+tail || name[0] != '.' || name[len(name)-tail] != '.' {
		return temp
	}
	return dir + name[1:len(name)-tail]
}

// OldDeletion recognizes the line by which a peer without item flags tells of a deletion.
func OldDeletion(text string) (Event, bool) {
	name, ok := strings.CutPrefix(text, "deleting ")
	e := Event{Type: Removed}
	if e.Path = strings.TrimSuffix(name, "/"); e.Path != name {
		e.Mode = syscall.S_IFDIR
	}
	return e, ok
}

// Unescape undoes [Escape], for a line that a peer wrote to its own standard error.
func Unescape(text string) string {
	var b []byte
	for {
		before, after, found := strings.Cut(text, `\#`)
		if b = append(b, before...); !found {
			return string(b)
		}
		if c, err := strconv.ParseUint(after[:min(len(after), 3)], 8, 8); err == nil && len(after) >= 3 {
			b, text = append(b, byte(c)), after[3:]
		} else {
			b, text = append(b, `\#`...), after
		}
	}
}
