package daemonconf

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"syscall"

	"gorsync/internal/filter"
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

// UserRules reads "auth users". A rule with an unknown option denies, and is also an error.
func UserRules(list string) (rules []UserRule, err error) {
	for _, word := range Words(list) {
		name, option, _ := strings.Cut(word, ":")
		var r UserRule
		r.Pattern, r.Group = strings.CutPrefix(name, "@")
		switch strings.ToLower(option) {
		case "":
		case "ro":
			r.Access = ReadOnly
		case "rw":
			r.Access = ReadWrite
		case "deny":
			r.Access = Deny
		default:
			r.Access, err = Deny, fmt.Errorf("%q has none of the options ro, rw and deny, and counts as deny", word)
		}
		rules = append(rules, r)
	}
	return rules, err
}

// MatchUser returns the first rule for user, and the group by which it applies, if any.
func MatchUser(rules []UserRule, user string, groups func() []string) (rule *UserRule, group string) {
	for i, r := range rules {
		if !r.Group && filter.Match(r.Pattern, user) {
			return &rules[i], ""
		}
		if !r.Group {
			continue
		}
		for _, group := range groups() {
			if filter.Match(r.Pattern, group) {
				return &rules[i], group
			}
		}
	}
	return nil, ""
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

// Passwords returns those that let user in under rule, which is one of rules.
//
// A name in another letter case counts only where it cannot be somebody else's:
// the rule spells the name out, and no rule covers the file's spelling.
func Passwords(secrets []Secret, rules []UserRule, rule *UserRule, user, group string) (passwords []string) {
	for _, name := range []string{user, "@" + group} {
		i := slices.IndexFunc(secrets, func(s Secret) bool { return s.Name == name })
		if bare, isGroup := strings.CutPrefix(name, "@"); i < 0 && rule.Group == isGroup && rule.Pattern == bare {
			i = slices.IndexFunc(secrets, func(s Secret) bool {
				return strings.EqualFold(s.Name, name) && !slices.ContainsFunc(rules, func(r UserRule) bool {
					return r.Group && !isGroup || r.Group == isGroup && filter.Match(r.Pattern, strings.TrimPrefix(s.Name, "@"))
				})
			})
		}
		if i >= 0 && name != "@" {
			passwords = append(passwords, secrets[i].Password)
		}
	}
	return passwords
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
