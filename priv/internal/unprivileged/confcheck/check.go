package confcheck

import (
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"unicode/utf8"

	"gorsync/internal/auth"
	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/textfile"
	"gorsync/priv/internal/confined/policy"
	"gorsync/priv/internal/privileged/daemonconf"
	"gorsync/priv/internal/privileged/sockopts"
)

// A Machine is what a check needs to know of the system that the daemon runs on.
type Machine struct {
	Vars daemonconf.Vars
	Root bool
	// Open opens one of the configuration's paths to read, without waiting.
	Open func(path string) (*os.File, error)
	// ID finds a user or group by name or number.
	ID func(group bool, name string) (uint32, bool)
}

type checker struct {
	Machine
	m        *daemonconf.Module
	problems []daemonconf.Problem
	seen     map[string]bool
}

// check returns c's Problems, and those that only a connection would otherwise bring to light.
func check(c *daemonconf.Config, machine Machine) []daemonconf.Problem {
	k := &checker{Machine: machine, m: &c.Defaults, problems: slices.Clone(c.Problems), seen: make(map[string]bool)}
	k.global(c)
	for _, k.m = range c.Modules {
		k.values()
		k.users()
		k.risks()
	}
	return k.problems
}

// report blames the line that set param, or else the module's own. A default that many modules share is reported once.
func (k *checker) report(severity daemonconf.Severity, param, format string, args ...any) {
	p := daemonconf.Problem{At: k.m.Where(param), Severity: severity, Text: fmt.Sprintf(format, args...)}
	if !k.seen[p.String()] {
		k.seen[p.String()], k.problems = true, append(k.problems, p)
	}
}

func (k *checker) fail(param string, err error) {
	if err != nil {
		k.report(daemonconf.Mistake, param, "%s: %s", param, exit.Reason(err))
	}
}

// known returns t's value, unless that is empty or depends on the connection.
func (k *checker) known(t daemonconf.Text) (string, bool) {
	value := t.Expand(k.Vars)
	return value, value != "" && !strings.Contains(value, "%RSYNC_")
}

func (k *checker) global(c *daemonconf.Config) {
	if c.Port < 0 || c.Port > 65535 {
		k.report(daemonconf.Mistake, "port", "port: %d is not from 1 to 65535", c.Port)
	}
	_, mistakes := sockopts.Parse(c.SocketOptions.Expand(k.Vars))
	for _, err := range mistakes {
		k.fail("socket options", err)
	}
	if c.ProxyProtocol && c.ProxyProtocolHosts == "" {
		k.report(daemonconf.Mistake, "proxy protocol", `proxy protocol: every connection is refused until "proxy protocol hosts" names the proxy`)
	}
	k.hosts("proxy protocol hosts", c.ProxyProtocolHosts)
	k.id("daemon uid", false, c.DaemonUID)
	k.id("daemon gid", true, c.DaemonGID)
	if c.DaemonUID != "" && c.DaemonGID == "" && k.Root {
		k.report(daemonconf.Warning, "daemon uid", `without "daemon gid" the daemon and its hooks keep root's groups`)
	}
	k.directory("daemon chroot", c.DaemonChroot, func(p string) (*os.File, error) { return os.Open(p + "/.") })
}

func (k *checker) hosts(param string, list daemonconf.Text) {
	for _, pattern := range daemonconf.HostPatterns(list.Expand(k.Vars)) {
		_, err := daemonconf.ParseNetwork(pattern)
		if k.fail(param, err); filter.HasWildcard(pattern) && strings.Contains(pattern, ".") && strings.Trim(pattern, "0123456789.*?") == "" && pattern[0] != '*' {
			k.report(daemonconf.Mistake, param, "%s: wildcards match names, not addresses: write %q as ADDRESS/BITS", param, pattern)
		}
	}
}

func (k *checker) id(param string, group bool, t daemonconf.Text) {
	if name, ok := k.known(t); ok {
		if _, found := k.ID(group, name); !found {
			k.report(daemonconf.Mistake, param, "%s: there is no %q on this machine", param, name)
		}
	}
}

func (k *checker) directory(param string, t daemonconf.Text, open func(string) (*os.File, error)) {
	if dir, ok := k.known(t); ok {
		f, err := open(dir)
		if err != nil {
			severity := daemonconf.Mistake
			if k.m.EarlyExec != "" {
				severity = daemonconf.Warning // the hook may make it
			}
			k.report(severity, param, "%s: %q: %s", param, dir, exit.Reason(err))
			return
		}
		f.Close()
	}
}

func (k *checker) read(name string) ([]byte, error) {
	f, err := k.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return textfile.Read(f, daemonconf.MaxFileSize)
}

func (k *checker) values() {
	m := k.m
	if m.Path == "" {
		k.report(daemonconf.Mistake, "path", "[%s] has no path", m.Name)
	}
	k.directory("path", m.Path, func(p string) (*os.File, error) { return k.Open(p + "/.") })
	k.hosts("hosts allow", m.HostsAllow)
	k.hosts("hosts deny", m.HostsDeny)
	k.id("uid", false, m.UID)
	for i, name := range daemonconf.Words(m.GID.Expand(k.Vars)) {
		if i > 0 || name != "*" {
			k.id("gid", true, daemonconf.Text(name))
		}
	}
	for i, t := range []daemonconf.Text{m.IncomingChmod, m.OutgoingChmod} {
		if value, ok := k.known(t); ok {
			_, err := options.ParseChmod(value)
			k.fail([]string{"incoming chmod", "outgoing chmod"}[i], err)
		}
	}
	for _, word := range policy.Refusals(strings.Fields(m.RefuseOptions.Expand(k.Vars))).Unknown() {
		k.report(daemonconf.Mistake, "refuse options", "refuse options: %q matches no option; names take no dashes in front, and no commas between", word)
	}
	for i, t := range []daemonconf.Text{m.Filter, m.IncludeFrom, m.Include, m.ExcludeFrom, m.Exclude} {
		var only [5]string
		if value, ok := k.known(t); ok {
			only[i] = value
			_, err := filter.ForDaemon(only[0], only[1], only[2], only[3], only[4], k.read)
			k.fail([]string{"filter", "include from", "include", "exclude from", "exclude"}[i], err)
		}
	}
}

func (k *checker) users() {
	m := k.m
	if name, ok := k.known(m.AuthDigest); ok {
		if _, found := auth.ByName(name); !found {
			k.report(daemonconf.Mistake, "auth digest", "auth digest: %q is none of %s, so nobody can log in", name, auth.Names)
		}
	}
	rules, err := daemonconf.UserRules(m.AuthUsers.Expand(k.Vars))
	k.fail("auth users", err)
	name, known := k.known(m.SecretsFile)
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

func (k *checker) secrets(name string, rules []daemonconf.UserRule) error {
	f, err := k.Open(name)
	if err != nil {
		return fmt.Errorf("%q: %s", name, exit.Reason(err))
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if err := daemonconf.CheckSecretsMode(info, k.Root); err != nil && k.m.StrictModes {
		return err
	} else if err != nil {
		k.report(daemonconf.Warning, "strict modes", "%q is open to other users", name)
	}
	secrets, bad, err := daemonconf.ReadSecrets(f)
	for _, line := range bad {
		if p := (daemonconf.Problem{At: daemonconf.Place{File: name, Line: line}, Severity: daemonconf.Mistake, Text: "the line is not NAME:PASSWORD"}); !k.seen[p.String()] {
			k.seen[p.String()], k.problems = true, append(k.problems, p)
		}
	}
	for i, r := range rules {
		if err != nil || r.Group || r.Access == daemonconf.Deny || filter.HasWildcard(r.Pattern) {
			continue
		}
		switch passwords := daemonconf.Passwords(secrets, rules, &rules[i], r.Pattern, ""); {
		case len(passwords) == 0:
			k.report(daemonconf.Warning, "auth users", "%q has no password in %q", r.Pattern, name)
		case passwords[0] == "" || strings.TrimSpace(passwords[0]) != passwords[0]:
			k.report(daemonconf.Warning, "secrets file", "the password of %q is empty, or starts or ends with white space", r.Pattern)
		case !utf8.ValidString(passwords[0]):
			k.report(daemonconf.Warning, "secrets file", "the password of %q is not UTF-8, so a client must send it in the same encoding", r.Pattern)
		}
	}
	return err
}

func (k *checker) risks() {
	m := k.m
	writable := !m.ReadOnly || strings.Contains(strings.ToLower(string(m.AuthUsers)), ":rw")
	uid, named := uint32(0), false
	if name, ok := k.known(m.UID); ok {
		uid, named = k.ID(false, name)
	}
	rules, _ := filter.ForDaemon(m.Filter.Expand(k.Vars), "", "", "", "", k.read) // values reports a failure
	hides := m.Filter != "" || m.Exclude != "" || m.ExcludeFrom != ""
	chrooted := k.Root && m.UseChroot.Or(true) && !strings.Contains(string(m.Path), "/./")
	for _, risk := range []struct {
		present     bool
		param, text string
	}{
		{writable && m.AuthUsers == "" && m.HostsAllow == "" && m.HostsDeny == "", "read only", "lets anyone who can connect write to it"},
		{named && uid == 0, "uid", "serves its files as root"},
		{m.Path != "" && path.Clean(string(m.Path)) == "/", "path", "exports the whole filesystem"},
		{m.InsecureLinks, "insecure links", "follows symlinks out of its path"},
		{writable && m.MungeSymlinks == options.Off, "munge symlinks", "stores the symlinks of clients so that they can be followed"},
		{writable && hides && chrooted && m.MungeSymlinks == options.Unset,
			"munge symlinks", `lets a client upload a symlink that leads past its filter: add "munge symlinks = yes"`},
		{writable && len(filter.DirMergeNames(rules)) > 0, "filter", "reads per-directory rule files, and one that a client uploads overrides the rules after it"},
		{m.HostsAllow != "" && m.HostsDeny != "" && !daemonconf.CoversAll(m.HostsDeny.Expand(k.Vars)),
			"hosts deny", `lets in every host that is in neither "hosts allow" nor "hosts deny", of IPv4 or IPv6`},
		{m.WriteOnly && !policy.Refusals(strings.Fields(string(m.RefuseOptions))).Has("delete"),
			"write only", `is write-only, but lets clients delete: add "refuse options = delete"`},
		{m.AuthUsers != "" && m.AuthDigest == "", "auth users", `takes MD4 and MD5 for passwords: add "auth digest = sha256" if no client is older than rsync 3.2.7`},
	} {
		if risk.present {
			k.report(daemonconf.Warning, risk.param, "[%s] %s", m.Name, risk.text)
		}
	}
}
