package confcheck

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/filter"
	"gorsync/internal/options"
	"gorsync/internal/textfile"
	"gorsync/priv/internal/confined/policy"
	"gorsync/priv/internal/privileged/daemonconf"
	"gorsync/priv/internal/privileged/ident"
	"gorsync/priv/internal/privileged/sockopts"
)

type checker struct {
	config *daemonconf.Config
	m      *daemonconf.Module // the one being checked
	opener Opener
	names  *ident.System
	root   bool

	problems []daemonconf.Problem
	seen     map[string]bool
}

// check returns the configuration's Problems, and those that only a connection would otherwise bring to light.
func check(c *daemonconf.Config, open Opener, names *ident.System) []daemonconf.Problem {
	k := &checker{config: c, m: &c.Defaults, opener: open, names: names, root: os.Geteuid() == 0, problems: slices.Clone(c.Problems), seen: make(map[string]bool)}
	k.global(c)
	for _, k.m = range c.Modules {
		k.values()
		k.hostRules()
		k.users()
		k.risks()
	}
	k.exposures()
	return k.problems
}

// vars knows the variables that are the same for every connection to the module.
func (k *checker) vars(name string) (string, bool) {
	if name == "RSYNC_MODULE_NAME" && k.m.Name != "" {
		return k.m.Name, true
	}
	return os.LookupEnv(name)
}

// text returns the value of param, with the variables of a connection left in it.
func (k *checker) text(param string) string { return k.config.Text(k.m, param).Expand(k.vars) }

// varies reports whether value depends on the connection.
func varies(value string) bool { return strings.Contains(value, "%RSYNC_") }

// known returns the value of param, unless that is empty or varies.
func (k *checker) known(param string) (string, bool) {
	value := k.text(param)
	return value, value != "" && !varies(value)
}

// open does not wait, even for a pipe.
func (k *checker) open(path string) (*os.File, error) {
	return k.opener(path, unix.O_RDONLY|unix.O_NONBLOCK, 0)
}

// report blames the line that set param, or else the module's own. A default that many modules share is reported once.
func (k *checker) report(severity daemonconf.Severity, param, format string, args ...any) {
	k.add(daemonconf.Problem{At: k.m.Where(param), Severity: severity, Text: fmt.Sprintf(format, args...)})
}

func (k *checker) add(p daemonconf.Problem) {
	if !k.seen[p.String()] {
		k.seen[p.String()], k.problems = true, append(k.problems, p)
	}
}

func (k *checker) fail(param string, err error) {
	if err != nil {
		k.report(daemonconf.Mistake, param, "%s: %s", param, exit.Reason(err))
	}
}

func (k *checker) global(c *daemonconf.Config) {
	if len(c.Modules) == 0 && c.Usable() {
		k.add(daemonconf.Problem{At: c.Defaults.At, Severity: daemonconf.Warning, Text: "there is no module, so nothing is served"})
	}
	if c.Port < 0 || c.Port > 65535 {
		k.report(daemonconf.Mistake, "port", "port: %d is not from 1 to 65535", c.Port)
	}
	_, mistakes := sockopts.Parse(k.text("socket options"))
	for _, err := range mistakes {
		k.fail("socket options", err)
	}
	if c.ProxyProtocol && c.ProxyProtocolHosts == "" {
		k.report(daemonconf.Mistake, "proxy protocol", `proxy protocol: every connection is refused until "proxy protocol hosts" names the proxy`)
	}
	k.proxyHosts()
	k.id("daemon uid", false, k.text("daemon uid"))
	k.id("daemon gid", true, k.text("daemon gid"))
	if c.DaemonUID != "" && c.DaemonGID == "" && k.root {
		k.report(daemonconf.Warning, "daemon uid", `without "daemon gid" the daemon and its hooks keep root's groups`)
	}
	k.directory("daemon chroot", os.Open)
}

func (k *checker) id(param string, group bool, name string) {
	if name == "" || varies(name) {
		return
	}
	if _, found := k.names.Lookup(group, name); !found {
		k.report(daemonconf.Mistake, param, "%s: there is no %q on this machine", param, name)
	}
}

func (k *checker) directory(param string, open func(string) (*os.File, error)) {
	if dir, ok := k.known(param); ok {
		f, err := open(dir + "/.")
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
	f, err := k.open(name)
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
	k.directory("path", k.open)
	k.id("uid", false, k.text("uid"))
	for i, name := range daemonconf.Words(k.text("gid")) {
		if i > 0 || name != "*" {
			k.id("gid", true, name)
		}
	}
	for _, param := range []string{"incoming chmod", "outgoing chmod"} {
		if value, ok := k.known(param); ok {
			_, err := options.ParseChmod(value)
			k.fail(param, err)
		}
	}
	for _, word := range policy.Refusals(strings.Fields(k.text("refuse options"))).Unknown() {
		k.report(daemonconf.Mistake, "refuse options", "refuse options: %q matches no option; names take no dashes in front, and no commas between", word)
	}
	for i, param := range []string{"filter", "include from", "include", "exclude from", "exclude"} {
		var only [5]string
		if value, ok := k.known(param); ok {
			only[i] = value
			_, err := filter.ForDaemon(only[0], only[1], only[2], only[3], only[4], k.read)
			k.fail(param, err)
		}
	}
	for _, param := range daemonconf.Names(daemonconf.Patterns) {
		for word := range strings.FieldsSeq(k.text(param)) {
			if word == "#" || strings.TrimRight(word, `,;"'”’`) != word {
				k.report(daemonconf.Warning, param, "%s: %q is a pattern as it stands: only spaces separate patterns, quotes join nothing, and a comment needs a line of its own", param, word)
			}
		}
	}
}
