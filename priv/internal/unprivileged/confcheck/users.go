package confcheck

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"gorsync/internal/auth"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/priv/internal/privileged/access"
	"gorsync/priv/internal/privileged/daemonconf"
)

func (k *checker) users() {
	m := k.m
	if name, ok := k.known("auth digest"); ok {
		if _, found := auth.ByName(name); !found {
			k.report(daemonconf.Mistake, "auth digest", "auth digest: %q is none of %s, so nobody can log in", name, auth.Names)
		}
	}
	rules, err := daemonconf.UserRules(k.text("auth users"))
	k.fail("auth users", err)
	if m.AuthUsers != "" && len(rules) == 0 {
		k.report(daemonconf.Warning, "auth users", "auth users: the list expands to nothing, so it lets nobody in")
	}
	for i, r := range rules {
		k.userRule(r, rules[:i])
	}
	name, known := k.known("secrets file")
	switch {
	case m.AuthUsers == "" && m.SecretsFile != "" && m.Where("secrets file").Line > m.At.Line:
		k.report(daemonconf.Warning, "secrets file", `[%s] asks for no password, since it has no "auth users"`, m.Name)
	case m.AuthUsers == "":
	case m.SecretsFile == "":
		k.report(daemonconf.Mistake, "auth users", `auth users: nobody can log in without a "secrets file"`)
	case known:
		k.fail("secrets file", k.secrets(name, rules))
	}
}

func (k *checker) userRule(r daemonconf.UserRule, earlier []daemonconf.UserRule) {
	const param = "auth users"
	limits, plain := r.Limits(), !filter.HasWildcard(r.Pattern)
	shadow := slices.IndexFunc(earlier, func(e daemonconf.UserRule) bool {
		return !e.Group && e.Pattern == "*" || e.Group == r.Group && (e.Pattern == r.Pattern || plain && filter.Match(e.Pattern, r.Pattern))
	})
	switch {
	case r.Pattern == "" || varies(r.Pattern):
	case daemonconf.UnsetVariable(r.Pattern) != nil:
		k.unset(param, r.Pattern)
	case r.Malformed() != nil:
		k.fail(param, r.Malformed())
	case limits && shadow >= 0 && earlier[shadow].Access != r.Access && earlier[shadow].Access != daemonconf.Deny:
		k.report(daemonconf.Warning, param, "%s: %q can never match, since %q comes before it", param, r, earlier[shadow])
	case r.Group && plain:
		if _, found := k.names.ID(true, r.Pattern); !found && limits {
			k.report(daemonconf.Warning, param, "%s: there is no group %q, and until there is, %q applies to everybody", param, r.Pattern, r)
		} else if !found {
			k.report(daemonconf.Warning, param, "%s: there is no group %q, so %q can never match", param, r.Pattern, r)
		}
	}
}

func (k *checker) secrets(name string, rules []daemonconf.UserRule) error {
	f, err := k.open(name)
	if err != nil {
		return fmt.Errorf("%q: %s", name, exit.Reason(err))
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if err := daemonconf.CheckSecretsMode(info, k.root); err != nil && k.m.StrictModes {
		return err
	} else if err != nil {
		k.report(daemonconf.Warning, "strict modes", "%q is open to other users", name)
	}
	secrets, bad, err := daemonconf.ReadSecrets(f)
	if err != nil {
		return err
	}
	for _, line := range bad {
		k.add(daemonconf.Problem{At: daemonconf.Place{File: name, Line: line}, Severity: daemonconf.Mistake, Text: "the line is not NAME:PASSWORD"})
	}
	k.secretLines(name, secrets)
	for _, r := range rules {
		named := !r.Group && r.Access != daemonconf.Deny && !filter.HasWildcard(r.Pattern)
		if named && len((&access.Match{Rule: r}).Passwords(secrets, rules, r.Pattern)) == 0 {
			k.report(daemonconf.Warning, "auth users", "%q has no password in %q", r.Pattern, name)
		}
	}
	return nil
}

// secretLines warns of the lines that mean something else than they seem to. It never shows a password.
func (k *checker) secretLines(file string, secrets []daemonconf.Secret) {
	seen := make(map[string]bool)
	for _, s := range secrets {
		var format string
		switch {
		case seen[s.Name]:
			format = "%q has several lines, and only the first counts"
		case strings.TrimSpace(s.Name) != s.Name:
			format = "the name %q starts or ends with white space"
		case s.Password == "" || strings.TrimSpace(s.Password) != s.Password:
			format = "the password of %q is empty, or starts or ends with white space"
		case !utf8.ValidString(s.Password):
			format = "the password of %q is not UTF-8, so a client must send it in the same encoding"
		}
		seen[s.Name] = true
		if format != "" {
			k.add(daemonconf.Problem{At: daemonconf.Place{File: file}, Severity: daemonconf.Warning, Text: fmt.Sprintf(format, s.Name)})
		}
	}
}
