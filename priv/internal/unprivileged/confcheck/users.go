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
	limits := r.Access == daemonconf.Deny || r.Access == daemonconf.ReadOnly
	plain := !filter.HasWildcard(r.Pattern)
	shadow := slices.IndexFunc(earlier, func(e daemonconf.UserRule) bool {
		return !e.Group && e.Pattern == "*" || e.Group == r.Group && (e.Pattern == r.Pattern || plain && filter.Match(e.Pattern, r.Pattern))
	})
	switch {
	case r.Pattern == "" || varies(r.Pattern):
	case daemonconf.UnsetVariable(r.Pattern) != nil:
		k.unset(param, r.Pattern)
	case r.Pattern[0] == '#' || strings.Contains(r.Pattern, ";"):
		k.report(daemonconf.Mistake, param, "%s: %q counts as a name: a list takes no semicolons, and a comment needs a line of its own", param, r.Pattern)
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
	for _, r := range rules {
		if r.Group || r.Access == daemonconf.Deny || filter.HasWildcard(r.Pattern) {
			continue
		}
		switch passwords := (&access.Match{Rule: r}).Passwords(secrets, rules, r.Pattern); {
		case len(passwords) == 0:
			k.report(daemonconf.Warning, "auth users", "%q has no password in %q", r.Pattern, name)
		case passwords[0] == "" || strings.TrimSpace(passwords[0]) != passwords[0]:
			k.report(daemonconf.Warning, "secrets file", "the password of %q is empty, or starts or ends with white space", r.Pattern)
		case !utf8.ValidString(passwords[0]):
			k.report(daemonconf.Warning, "secrets file", "the password of %q is not UTF-8, so a client must send it in the same encoding", r.Pattern)
		}
	}
	return nil
}
