package daemonconf

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"unicode"

	"gorsync/internal/options"
)

// A parameter is one name of rsyncd.conf. Exactly one of global and module is
// set, and returns a pointer to its field.
type parameter struct {
	name   string
	global func(*Global) any
	module func(*Module) any
	// initial is a module parameter's default, unless that is its field's zero.
	initial string
	// strictest is what a switch is set to when its value cannot be read. With
	// none, neither value is the safe one, and the module is closed.
	strictest string
	kind      Kind
	key       string
}

// A Kind says what a parameter's text stands for.
type Kind uint8

// The kinds of parameter.
const (
	Plain       Kind = iota
	Prose            // it is shown as it stands
	Command          // a shell runs it
	Patterns         // filter rules, separated by spaces
	File             // one of the daemon's own, inside "daemon chroot"
	OutsideFile      // one whose global value "daemon chroot" does not move
)

// Names returns the names of the parameters of one kind.
func Names(kind Kind) (names []string) {
	for _, p := range parameters() {
		if p.kind == kind {
			names = append(names, p.name)
		}
	}
	return names
}

// parameters is the one list of them. gorsyncd.conf(5) describes each, and a test holds the two together.
var parameters = sync.OnceValue(func() []parameter {
	all := []parameter{
		{name: "motd file", global: func(g *Global) any { return &g.MOTDFile }, kind: File},
		{name: "pid file", global: func(g *Global) any { return &g.PIDFile }, kind: OutsideFile},
		{name: "port", global: func(g *Global) any { return &g.Port }},
		{name: "address", global: func(g *Global) any { return &g.Address }},
		{name: "socket options", global: func(g *Global) any { return &g.SocketOptions }},
		{name: "listen backlog", global: func(g *Global) any { return &g.ListenBacklog }},
		{name: "daemon chroot", global: func(g *Global) any { return &g.DaemonChroot }},
		{name: "daemon uid", global: func(g *Global) any { return &g.DaemonUID }},
		{name: "daemon gid", global: func(g *Global) any { return &g.DaemonGID }},
		{name: "proxy protocol", global: func(g *Global) any { return &g.ProxyProtocol }},
		{name: "proxy protocol hosts", global: func(g *Global) any { return &g.ProxyProtocolHosts }},

		{name: "comment", module: func(m *Module) any { return &m.Comment }, kind: Prose},
		{name: "path", module: func(m *Module) any { return &m.Path }},
		{name: "use chroot", module: func(m *Module) any { return &m.UseChroot }, strictest: "yes"},
		{name: "name converter", module: func(m *Module) any { return &m.NameConverter }, kind: Command},
		{name: "numeric ids", module: func(m *Module) any { return &m.NumericIDs }},
		{name: "munge symlinks", module: func(m *Module) any { return &m.MungeSymlinks }, strictest: "yes"},
		{name: "insecure links", module: func(m *Module) any { return &m.InsecureLinks }, strictest: "no"},
		{name: "charset", module: func(m *Module) any { return &m.Charset }},
		{name: "max connections", module: func(m *Module) any { return &m.MaxConnections }},
		{name: "log file", module: func(m *Module) any { return &m.LogFile }, kind: OutsideFile},
		{name: "syslog facility", module: func(m *Module) any { return &m.SyslogFacility }, initial: "daemon", strictest: "daemon"},
		{name: "syslog tag", module: func(m *Module) any { return &m.SyslogTag }, initial: "rsyncd"},
		{name: "max verbosity", module: func(m *Module) any { return &m.MaxVerbosity }, initial: "1", strictest: "0"},
		{name: "lock file", module: func(m *Module) any { return &m.LockFile }, initial: "/var/run/rsyncd.lock", kind: File},
		{name: "read only", module: func(m *Module) any { return &m.ReadOnly }, initial: "yes", strictest: "yes"},
		{name: "write only", module: func(m *Module) any { return &m.WriteOnly }, strictest: "yes"},
		{name: "open noatime", module: func(m *Module) any { return &m.OpenNoatime }, strictest: "unset"},
		{name: "list", module: func(m *Module) any { return &m.List }, initial: "yes", strictest: "no"},
		{name: "uid", module: func(m *Module) any { return &m.UID }},
		{name: "gid", module: func(m *Module) any { return &m.GID }},
		{name: "fake super", module: func(m *Module) any { return &m.FakeSuper }},
		{name: "filter", module: func(m *Module) any { return &m.Filter }, kind: Patterns},
		{name: "exclude", module: func(m *Module) any { return &m.Exclude }, kind: Patterns},
		{name: "include", module: func(m *Module) any { return &m.Include }, kind: Patterns},
		{name: "exclude from", module: func(m *Module) any { return &m.ExcludeFrom }, kind: File},
		{name: "include from", module: func(m *Module) any { return &m.IncludeFrom }, kind: File},
		{name: "incoming chmod", module: func(m *Module) any { return &m.IncomingChmod }},
		{name: "outgoing chmod", module: func(m *Module) any { return &m.OutgoingChmod }},
		{name: "auth users", module: func(m *Module) any { return &m.AuthUsers }},
		{name: "secrets file", module: func(m *Module) any { return &m.SecretsFile }, kind: File},
		{name: "auth digest", module: func(m *Module) any { return &m.AuthDigest }},
		{name: "strict modes", module: func(m *Module) any { return &m.StrictModes }, initial: "yes", strictest: "yes"},
		{name: "hosts allow", module: func(m *Module) any { return &m.HostsAllow }},
		{name: "hosts deny", module: func(m *Module) any { return &m.HostsDeny }},
		{name: "reverse lookup", module: func(m *Module) any { return &m.ReverseLookup }, initial: "yes"},
		{name: "forward lookup", module: func(m *Module) any { return &m.ForwardLookup }, initial: "yes"},
		{name: "ignore errors", module: func(m *Module) any { return &m.IgnoreErrors }, strictest: "no"},
		{name: "ignore nonreadable", module: func(m *Module) any { return &m.IgnoreNonreadable }, strictest: "yes"},
		{name: "transfer logging", module: func(m *Module) any { return &m.TransferLogging }, strictest: "yes"},
		{name: "log format", module: func(m *Module) any { return &m.LogFormat }, initial: "%o %h [%a] %m (%u) %f %l", kind: Prose},
		{name: "timeout", module: func(m *Module) any { return &m.Timeout }},
		{name: "refuse options", module: func(m *Module) any { return &m.RefuseOptions }},
		{name: "dont compress", module: func(m *Module) any { return &m.DontCompress }},
		{name: "early exec", module: func(m *Module) any { return &m.EarlyExec }, kind: Command},
		{name: "pre-xfer exec", module: func(m *Module) any { return &m.PreXferExec }, kind: Command},
		{name: "post-xfer exec", module: func(m *Module) any { return &m.PostXferExec }, kind: Command},
		{name: "temp dir", module: func(m *Module) any { return &m.TempDir }},
	}
	for i := range all {
		all[i].key = keyOf(all[i].name)
	}
	return all
})

func defaults() Module {
	m := Module{set: make(map[string]setting)}
	for _, p := range parameters() {
		if p.initial != "" {
			_ = assign(p.module(&m), p.initial, nil) // the table holds only valid values, and no variable
		}
	}
	return m
}

// Text returns the value of the text parameter of that name, as it is for m.
func (c *Config) Text(m *Module, name string) Text { return *lookup(name).field(&c.Global, m).(*Text) }

// field returns a pointer to p's value, which is in g or in m.
func (p *parameter) field(g *Global, m *Module) any {
	if p.global != nil {
		return p.global(g)
	}
	return p.module(m)
}

// keyOf drops what does not tell two names apart: case and white space.
func keyOf(name string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case blank(r):
			return -1
		case 'A' <= r && r <= 'Z':
			return r + 'a' - 'A'
		}
		return r
	}, name)
}

// blank includes the marks that cannot be seen, which pasting and joining files leave behind.
func blank(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' }

func lookup(name string) *parameter {
	all, key := parameters(), keyOf(name)
	if i := slices.IndexFunc(all, func(p parameter) bool { return p.key == key }); i >= 0 {
		return &all[i]
	}
	return nil
}

// meant returns the parameter that a line without an equals sign starts with, or nil.
func meant(line string) *parameter {
	var found *parameter
	for i, r := range line + " " {
		if blank(r) || r == ':' {
			if p := lookup(line[:i]); p != nil {
				found = p
			}
		}
		if i > 64 {
			break
		}
	}
	return found
}

// A Facility is a syslog facility, shifted as in a message's priority.
type Facility int

const facilityNames = "kern user mail daemon auth syslog lpr news uucp cron authpriv ftp - - - - " +
	"local0 local1 local2 local3 local4 local5 local6 local7"

func parseFacility(value string) (Facility, bool) {
	if value = strings.ToLower(value); value == "security" {
		value = "auth"
	}
	if i := slices.Index(strings.Fields(facilityNames), value); i >= 0 && value != "-" {
		return Facility(i << 3), true
	}
	n, err := strconv.ParseUint(value, 10, 8)
	return Facility(n), err == nil && n%8 == 0 && n < 24<<3
}

func parseSwitch(value string) (on, ok bool) {
	switch strings.ToLower(value) {
	case "yes", "true", "1":
		return true, true
	case "no", "false", "0":
		return false, true
	}
	return false, false
}

// parseNumber also takes a number before a remark, as in "10 # ten", which rsync reads and many files have.
func parseNumber(value string) (int, bool) {
	if i := strings.IndexAny(value, "#;"); i >= 0 {
		value = strings.TrimSpace(value[:i])
	}
	n, err := strconv.ParseInt(value, 10, 32)
	return int(n), err == nil || value == ""
}

// assign stores value in the field, or says what it should have been.
func assign(field any, value string, vars Vars) (err error) {
	if text, ok := field.(*Text); ok {
		*text = Text(value)
		return nil
	}
	value = Text(value).Expand(vars)
	ok, want := false, "yes or no"
	switch field := field.(type) {
	case *bool:
		*field, ok = parseSwitch(value)
	case *options.Tristate:
		var on bool
		switch on, ok = parseSwitch(value); {
		case on:
			*field = options.On
		case ok:
			*field = options.Off
		default:
			*field, ok = options.Unset, strings.EqualFold(value, "unset") || value == "-1"
		}
	case *int:
		*field, ok = parseNumber(value)
		want = "a whole number, in digits only"
	case *Facility:
		*field, ok = parseFacility(value)
		want = "a syslog facility, such as daemon or local0"
	}
	if !ok {
		return fmt.Errorf("%q is not %s", value, want)
	}
	return nil
}
