package access

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"

	"gorsync/internal/filter"
	"gorsync/priv/internal/privileged/daemonconf"
	"gorsync/priv/internal/privileged/ident"
)

// A Directory knows the system's users and groups, as ident.System does.
type Directory interface {
	Account(group bool, name string) (*ident.Account, error)
	GroupsOf(user *ident.Account) ([]ident.Account, error)
}

// A Match is what "auth users" says of a user.
type Match struct {
	// Rule is the first that covers the user, and Group the group by which it does, if any.
	Rule  daemonconf.UserRule
	Group string
	// Access is the rule's, or less if an earlier rule may cover the user too.
	Access daemonconf.Access
}

// A user is the name that a client gave. The system is asked about it only if a rule needs that.
type user struct {
	name      string
	directory Directory
	account   func() (*ident.Account, error)
	groups    func() ([]ident.Account, error)
}

// MatchUser applies "auth users" to name. It returns nil if no rule covers it.
func MatchUser(rules []daemonconf.UserRule, name string, directory Directory) (*Match, error) {
	u := &user{name: name, directory: directory}
	u.account = sync.OnceValues(func() (*ident.Account, error) { return directory.Account(false, name) })
	u.groups = sync.OnceValues(func() ([]ident.Account, error) {
		account, err := u.account()
		if account == nil {
			return nil, err
		}
		return directory.GroupsOf(account)
	})
	for i, r := range rules {
		if group, ok := u.matches(r); ok {
			m := &Match{Rule: r, Group: group, Access: r.Access}
			return m, u.narrow(m, rules[:i])
		}
	}
	return nil, nil
}

// matches reports whether r is sure to cover u, and by which group.
func (u *user) matches(r daemonconf.UserRule) (group string, ok bool) {
	if !r.Group {
		return "", filter.Match(r.Pattern, u.name)
	}
	groups, _ := u.groups() // a failure proves nothing; mayMatch heeds it
	for _, g := range groups {
		if g.Name != "" && filter.Match(r.Pattern, g.Name) {
			return g.Name, true
		}
	}
	if len(groups) == 0 || filter.HasWildcard(r.Pattern) {
		return "", false
	}
	named, _ := u.directory.Account(true, r.Pattern) // likewise
	return r.Pattern, named != nil && slices.ContainsFunc(groups, func(g ident.Account) bool { return g.ID == named.ID })
}

// narrow holds m to those of the earlier rules that deny or make read-only, and may cover u.
func (u *user) narrow(m *Match, earlier []daemonconf.UserRule) (doubt error) {
	for _, r := range earlier {
		if m.Access == daemonconf.Deny || !r.Limits() {
			continue
		}
		covers, err := u.mayMatch(r)
		if err != nil {
			doubt = fmt.Errorf("the rule %s cannot be judged, so it applies: %w", r, err)
		}
		if covers || err != nil {
			m.Access = r.Access
		}
	}
	return doubt
}

// mayMatch reports whether r, which does not match, covers u by another spelling.
func (u *user) mayMatch(r daemonconf.UserRule) (bool, error) {
	account, err := u.account()
	if err = cmp.Or(r.Malformed(), err); err != nil {
		return false, err
	}
	switch {
	case r.Group:
		return u.mayBelong(r.Pattern, account)
	case r.Pattern == u.name: // as in CORP\ann, which a pattern would need escaped
		return true, nil
	case account == nil:
		return false, nil
	case filter.HasWildcard(r.Pattern):
		// A local account has one spelling, and a rule may mean its letter case.
		respelled := account.Name != u.name || withoutDomain(u.name) != u.name
		return respelled && matchesAnySpelling(r.Pattern, account.Name), nil
	}
	named, err := u.directory.Account(false, r.Pattern)
	return named != nil && named.Name == account.Name, err
}

// mayBelong reports whether u, whose account may be nil, is in a group that pattern names.
func (u *user) mayBelong(pattern string, account *ident.Account) (bool, error) {
	groups, err := u.groups()
	if err != nil {
		return false, err
	}
	if filter.HasWildcard(pattern) {
		for _, g := range groups {
			if g.Name == "" {
				return false, fmt.Errorf("the user's group %d has no name", g.ID)
			}
		}
		return slices.ContainsFunc(groups, func(g ident.Account) bool { return matchesAnySpelling(pattern, g.Name) }), nil
	}
	group, err := u.directory.Account(true, pattern)
	if group == nil {
		return false, cmp.Or(err, fmt.Errorf("the system knows no group %s", pattern))
	}
	return slices.ContainsFunc(groups, func(g ident.Account) bool { return g.ID == group.ID }) ||
		slices.Contains(group.Members, u.name) || account != nil && slices.Contains(group.Members, account.Name), nil
}

func matchesAnySpelling(pattern, name string) bool {
	return filter.MatchFold(pattern, name) || filter.MatchFold(pattern, withoutDomain(name))
}

// withoutDomain returns "ann" for SSSD's "ann@corp" and for winbind's `CORP\ann`.
func withoutDomain(name string) string {
	name, _, _ = strings.Cut(name[strings.IndexByte(name, '\\')+1:], "@")
	return name
}

// Passwords returns those that let user in by m, whose rule is one of rules.
//
// A name in another letter case counts only where it cannot be somebody else's:
// the rule spells the name out, and no rule covers the file's spelling.
func (m *Match) Passwords(secrets []daemonconf.Secret, rules []daemonconf.UserRule, user string) (passwords []string) {
	for _, name := range []string{user, "@" + m.Group} {
		i := slices.IndexFunc(secrets, func(s daemonconf.Secret) bool { return s.Name == name })
		if bare, isGroup := strings.CutPrefix(name, "@"); i < 0 && m.Rule.Group == isGroup && m.Rule.Pattern == bare {
			i = slices.IndexFunc(secrets, func(s daemonconf.Secret) bool {
				return strings.EqualFold(s.Name, name) && !slices.ContainsFunc(rules, func(r daemonconf.UserRule) bool {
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
