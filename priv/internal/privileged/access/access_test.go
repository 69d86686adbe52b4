package access

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"gorsync/priv/internal/privileged/daemonconf"
	"gorsync/priv/internal/privileged/ident"
)

var errDown = errors.New("no answer")

// newHost returns a.example, which is also known as "nick" and has the further name "alias".
func newHost(addr string) *Host {
	h := &Host{Addr: netip.MustParseAddr(addr), Name: "a.example"}
	h.Reverse = func() ([]string, error) { return []string{"a.example", "nick"}, nil }
	h.Forward = func(name string) ([]netip.Addr, error) {
		switch name {
		case "alias":
			return []netip.Addr{h.Addr}, nil
		case "other":
			return []netip.Addr{netip.MustParseAddr("10.9.9.9")}, nil
		case "gone":
			return nil, nil
		}
		return nil, errDown
	}
	h.InNetgroup = func(group, host string) (bool, error) {
		if group == "down" {
			return false, errDown
		}
		return group == host, nil
	}
	return h
}

func allowed(h *Host, allow, deny daemonconf.Text) bool {
	m := daemonconf.Module{HostsAllow: allow, HostsDeny: deny}
	ok, _ := h.Allowed(m.HostRules(func(name string) (string, bool) { return "", name == "EMPTY" }))
	return ok
}

func TestHostRules(t *testing.T) {
	for _, c := range []struct {
		addr        string
		allow, deny daemonconf.Text
		want        bool
	}{
		{"10.1.2.3", "", "", true},
		{"10.1.2.3", "10.1.2.4,10.1.0.0/22", "", true},
		{"10.1.4.3", "10.1.0.0/22 ::/0", "", false},
		{"10.1.2.3", "10.0.0.3/255.0.0.255", "*", true},
		{"10.0.0.3", "10.3", "", true},
		{"10.1.2.3", "::ffff:10.1.2.3", "", true},
		{"10.1.2.3", "10.1.2.*", "", false},
		{"10.1.2.3", "*.EXAMPLE", "", true},
		{"10.1.2.3", "::1", "10.9.9.9", true},
		{"10.1.2.3", "@a.example", "", true},
		{"10.1.2.3", "@out @down @nick ni*", "", false},
		{"10.1.2.3", "gone alias", "", true},
		{"fe80::1%eth0", "fe80::%eth0/ffff:ffff::", "", true},
		{"fe80::1%eth0", "fe80::%eth1/64", "", false},
		{"10.1.2.3", "10.1.2.3/", "", false},
		{"10.1.2.3", "", "other *.org @out 10.9.* unknown", true},
		{"10.1.2.3", "", "%EMPTY%", true},
	} {
		if allowed(newHost(c.addr), c.allow, c.deny) != c.want {
			t.Errorf("%+v", c)
		}
	}
}

func TestEmptyAllowListAdmitsNobody(t *testing.T) {
	for _, c := range [][2]daemonconf.Text{{"%EMPTY%", ""}, {"%EMPTY%", "10.9.9.9"}, {", ,", ""}, {"%UNSET%", ""}, {"10.9.9.9", ","}} {
		if allowed(newHost("10.1.2.3"), c[0], c[1]) {
			t.Errorf("%q", c)
		}
	}
}

func TestHostsDenyFailsClosed(t *testing.T) {
	for _, deny := range []daemonconf.Text{"alias", "gone", "no-answer", "@down", "@nick", "ni*", "*.example.", "10.1.2.*", "10.9.9.999", "*.%UNSET%", "*.org;*.net", "“*.org”", "*.org#old"} {
		h := newHost("10.1.2.3")
		if allowed(h, "", deny) || !allowed(h, "10.1.2.3", deny) {
			t.Errorf("%q", deny)
		}
	}
}

func TestHostsWithoutAName(t *testing.T) {
	h := newHost("10.1.2.3")
	h.Name = daemonconf.Unknown
	if allowed(h, "un*", "") || allowed(h, "", "unknown") || allowed(h, "", "*.example") {
		t.Error("a name that does not lead back must never let in, and still keep out")
	}
	h.Reverse = func() ([]string, error) { return nil, nil }
	if !allowed(h, "", "*.example @out") || !allowed(h, "*", "") {
		t.Error("a host that has no name is in no domain")
	}
	h.Reverse = func() ([]string, error) { return nil, errDown }
	if allowed(h, "", "*.org") || allowed(h, "", "@out") || !allowed(h, "", "other 10.9.9.9") {
		t.Error("a failed look-up must keep out only where a rule needs the name")
	}
	h.Forward = nil
	if allowed(h, "", "other") {
		t.Error("without forward look-ups, a plain name needs the reverse one")
	}
}

// A directory answers in any letter case, with the domain added. It fails on the name "down".
type directory struct{}

func (directory) Account(group bool, name string) (*ident.Account, error) {
	name = strings.TrimSuffix(strings.ToLower(name), "@corp")
	known := []string{"ann", "bob", "lost", "odd"}
	if group {
		known = []string{"staff", "temps"}
	}
	if i := slices.Index(known, name); i >= 0 {
		return &ident.Account{Name: name + "@corp", ID: uint32(i), Members: []string{"listed"}}, nil
	}
	if name == "down" {
		return nil, errDown
	}
	return nil, nil
}

func (directory) GroupsOf(user *ident.Account) ([]ident.Account, error) {
	staff := ident.Account{Name: "staff@corp"}
	switch user.Name {
	case "ann@corp":
		return []ident.Account{staff, {Name: "temps@corp", ID: 1}}, nil
	case "lost@corp":
		return []ident.Account{staff}, errDown
	case "odd@corp":
		return []ident.Account{staff, {ID: 9}}, nil
	}
	return []ident.Account{staff}, nil
}

func TestUserRulesFailClosed(t *testing.T) {
	const deny, ro, rw = daemonconf.Deny, daemonconf.ReadOnly, daemonconf.ReadWrite
	for _, c := range []struct {
		rules, user string
		want        daemonconf.Access
	}{
		{"@Temps:rw", "ann", rw},
		{"@temps", "bob", deny},
		{"@temps", "listed", deny},
		{"ann:ro", "ANN", deny},
		{"@temps:deny *:rw", "ann", deny},
		{"@temps:deny *:rw", "bob", rw},
		{"@temps:deny *:rw", "virtual", rw},
		{"@temps:deny *:rw", "listed", deny},
		{"@temps:deny *:rw", "lost", deny},
		{"@temps:deny *:rw", "down", deny},
		{"@gone:deny *:rw", "bob", deny},
		{"@down:deny *:rw", "virtual", deny},
		{"bob:rw @gone:deny", "bob", rw},
		{"@gone *:rw", "bob", rw},
		{"@gone:ro *:rw", "bob", ro},
		{"@gone:ro *:deny", "bob", deny},
		{"@TEMP*:deny *:rw", "ann", deny},
		{"@TEMP*:deny *:rw", "bob", rw},
		{"@temp*:deny *:rw", "odd", deny},
		{"ann:deny @staff:rw", "ANN", deny},
		{"ann:deny @staff:rw", "ann@corp", deny},
		{"ann@corp:deny @staff:rw", "ann", deny},
		{"*@corp:deny *:rw", "ann", deny},
		{"ann:ro @staff:rw", "Ann", ro},
		{"ann:deny virtual:deny @staff:rw", "bob", rw},
		{"*nn:deny @staff:rw", "ann@corp", deny},
		{"A*N:deny @staff:rw", "ann", deny},
		{"*nn:deny @staff:rw", "bob", rw},
		{"@*mps:deny *:rw", "ann", deny},
		{"@*mps:deny *:rw", "bob", rw},
		{`CORP\eve:deny *:rw`, `CORP\eve`, deny},
		{`"ann":deny *:rw`, "ann", deny},
		{`'ann:deny' *:rw`, "ann", deny},
		{`@“all temps”:ro *:rw`, "ann", ro},
		{"bob;ann:deny *:rw", "ann", deny},
		{"o'brien:deny *:rw", "ann", rw},
		{"\u200bvirtual:deny *:rw", "virtual", deny},
		{"%UNSET%:deny *:rw", "bob", deny},
		{"ann: deny *:rw", "ann", deny},
		{"ann :deny *:rw", "ann", deny},
		{"ann : deny *:rw", "ann", deny},
		{", ann : deny, *:rw", "ann", deny},
	} {
		rules, _ := daemonconf.UserRules(c.rules)
		got := deny
		if m, _ := MatchUser(rules, c.user, directory{}); m != nil {
			got = m.Access
		}
		if got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestWithoutDomain(t *testing.T) {
	for _, name := range []string{"ann", "ann@corp.test", `CORP\ann`} {
		if got := withoutDomain(name); got != "ann" {
			t.Errorf("%q gives %q", name, got)
		}
	}
}

func TestPasswords(t *testing.T) {
	secrets, _, _ := daemonconf.ReadSecrets(strings.NewReader("ann:a\nann:second\nBOB:b\n@staff@corp:s\n"))
	for _, c := range [][3]string{
		{"ann", "ann", "a"}, {"@st*", "ann", "a|s"}, {"*", "ANN", ""}, {"*", "bob", ""}, {"bob", "bob", "b"}, {"bob BOB:ro", "bob", ""},
	} {
		rules, _ := daemonconf.UserRules(c[0])
		m, _ := MatchUser(rules, c[1], directory{})
		if got := strings.Join(m.Passwords(secrets, rules, c[1]), "|"); got != c[2] {
			t.Errorf("%q gives %q", c, got)
		}
	}
}
