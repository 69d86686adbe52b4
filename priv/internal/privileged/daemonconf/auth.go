package daemonconf

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"syscall"

	"gorsync/internal/textfile"
)

// Access is what a rule of "auth users" gives.
type Access uint8

// The kinds of access.
const (
	AsModule Access = iota
	ReadOnly
	ReadWrite
	Deny
)

// A UserRule is one item of "auth users".
type UserRule struct {
	Pattern string
	Group   bool
	Access  Access
}

var accessNames = [...]string{ReadOnly: "ro", ReadWrite: "rw", Deny: "deny"}

func (r UserRule) String() string {
	text := r.Pattern
	if r.Group {
		text = "@" + text
	}
	if r.Access != AsModule {
		text += ":" + accessNames[r.Access]
	}
	return text
}

// Limits reports whether r takes a right away.
func (r UserRule) Limits() bool { return r.Access == Deny || r.Access == ReadOnly }

// Malformed returns an error if r's pattern cannot be the one that was meant.
func (r UserRule) Malformed() error {
	return cmp.Or(UnsetVariable(r.Pattern), strayPunctuation(r.Pattern))
}

// UserRules reads "auth users". A rule with an unknown option denies, and is also an error.
func UserRules(list string) (rules []UserRule, err error) {
	for _, word := range Words(list) {
		name, option, hasOption := strings.Cut(word, ":")
		var r UserRule
		r.Pattern, r.Group = strings.CutPrefix(strings.TrimSpace(name), "@")
		if i := slices.Index(accessNames[:], strings.ToLower(strings.TrimSpace(option))); i > 0 {
			r.Access = Access(i)
		} else if hasOption {
			r.Access, err = Deny, fmt.Errorf("%q has none of the options ro, rw and deny, and counts as deny", word)
		}
		if r.Pattern == "" && len(rules) > 0 && rules[len(rules)-1].Access == AsModule && r.Limits() {
			rules[len(rules)-1].Access = r.Access
			err = fmt.Errorf("%q has no name, and counts for the rule before it: write no space before the colon", word)
		}
		rules = append(rules, r)
	}
	return rules, err
}

// A Secret is one line of a secrets file. A group's Name starts with "@".
type Secret struct{ Name, Password string }

// ReadSecrets reads a secrets file. It also returns the numbers of the lines that it could not read.
func ReadSecrets(r io.Reader) (secrets []Secret, bad []int, err error) {
	data, err := textfile.Read(r, MaxFileSize)
	if err != nil {
		return nil, nil, err
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, nil, errors.New("the file is neither UTF-8 nor valid UTF-16")
	}
	for n, line := range textfile.Numbered(string(text), false) {
		name, password, ok := strings.Cut(strings.TrimPrefix(line, "\ufeff"), ":")
		switch {
		case strings.HasPrefix(name, "#") || strings.TrimSpace(line) == "":
		case !ok || name == "":
			bad = append(bad, n)
		default:
			secrets = append(secrets, Secret{name, password})
		}
	}
	return secrets, bad, nil
}

// CheckSecretsMode applies "strict modes" to a secrets file.
func CheckSecretsMode(info fs.FileInfo, asRoot bool) error {
	if info.Mode()&0o006 != 0 {
		return errors.New("secrets file must not be other-accessible (see strict modes option)")
	}
	if st, ok := info.Sys().(*syscall.Stat_t); asRoot && (!ok || st.Uid != 0) {
		return errors.New("secrets file must be owned by root when running as root (see strict modes)")
	}
	return nil
}
