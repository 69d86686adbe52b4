// Package daemonconf reads rsyncd.conf and secrets files. It trusts the
// operator who wrote them, but not their typing: a value that cannot be read
// takes the strictest meaning or closes its module, and is always reported.
package daemonconf

import (
	"fmt"
	"slices"
	"strings"

	"gorsync/internal/options"
)

// A Config is a whole configuration, with all that it includes.
type Config struct {
	Global
	// Defaults are the module parameters that hold outside any module.
	Defaults Module
	Modules  []*Module
	// Sources are the files and directories that it was read from.
	Sources []string
	// Problems are the lines that were not taken as they stand.
	Problems []Problem
}

// Global holds the parameters that no module can set.
type Global struct {
	MOTDFile, PIDFile, Address, SocketOptions Text
	Port, ListenBacklog                       int
	DaemonChroot, DaemonUID, DaemonGID        Text
	ProxyProtocol                             bool
	ProxyProtocolHosts                        Text
}

// A Module is one exported tree. Each field is the parameter of that name.
type Module struct {
	Name string
	At   Place

	Comment, Path, Charset, TempDir            Text
	UseChroot, NumericIDs, MungeSymlinks       options.Tristate
	OpenNoatime                                options.Tristate
	InsecureLinks, ReadOnly, WriteOnly, List   bool
	FakeSuper, IgnoreErrors, IgnoreNonreadable bool
	UID, GID, NameConverter                    Text
	MaxConnections, MaxVerbosity, Timeout      int
	LockFile, LogFile, SyslogTag, LogFormat    Text
	SyslogFacility                             Facility
	TransferLogging                            bool
	Filter, Exclude, Include                   Text
	ExcludeFrom, IncludeFrom                   Text
	IncomingChmod, OutgoingChmod               Text
	AuthUsers, SecretsFile, AuthDigest         Text
	HostsAllow, HostsDeny                      Text
	StrictModes, ReverseLookup, ForwardLookup  bool
	RefuseOptions, DontCompress                Text
	EarlyExec, PreXferExec, PostXferExec       Text

	set map[string]setting // by the parameter's name
}

// A setting says where a parameter got its value.
type setting struct {
	at         Place
	unreadable bool // and it has no strictest value to take instead
}

// Module returns the module that a client names, or nil.
func (c *Config) Module(name string) *Module {
	for _, m := range c.Modules {
		if m.Name == name {
			return m
		}
	}
	return nil
}

// Unreadable returns an error if m has a value that cannot be read. Such a module must not be served.
func (m *Module) Unreadable() error {
	for _, p := range parameters() {
		if s := m.set[p.name]; s.unreadable {
			return fmt.Errorf("%s: the value of %q cannot be read", s.at, p.name)
		}
	}
	return nil
}

// Where returns the line that set the parameter for m, or else the module's own.
func (m *Module) Where(param string) Place {
	if s, ok := m.set[param]; ok {
		return s.at
	}
	return m.At
}

// HasHooks reports whether m runs any command.
func (m *Module) HasHooks() bool {
	return slices.ContainsFunc(parameters(), func(p parameter) bool { return p.kind == Command && *p.module(m).(*Text) != "" })
}

// A Place is a line of a file. Line is 0 for the file as a whole.
type Place struct {
	File string
	Line int
}

func (p Place) String() string {
	if p.Line == 0 {
		return p.File
	}
	return fmt.Sprintf("%s:%d", p.File, p.Line)
}

// A Severity says how much a Problem matters.
type Severity uint8

// The severities.
const (
	Warning Severity = iota // it works as written, but is risky
	Mistake                 // the line does not do what it says
	Fatal                   // nothing can be served
)

// A Problem is something wrong with a configuration.
type Problem struct {
	At       Place
	Severity Severity
	Text     string
	// Logged, if set, is rsync's wording, which log watchers know.
	Logged []string
}

func (p Problem) String() string {
	if p.Severity == Warning {
		return fmt.Sprintf("%s: warning: %s", p.At, p.Text)
	}
	return fmt.Sprintf("%s: error: %s", p.At, p.Text)
}

// Usable reports whether a daemon may run on c.
func (c *Config) Usable() bool {
	for _, p := range c.Problems {
		if p.Severity == Fatal {
			return false
		}
	}
	return true
}

// Text is a string value, which may refer to variables as %NAME%.
type Text string

// Vars looks up a variable.
type Vars func(name string) (value string, ok bool)

// Expand returns t with each reference to a variable that exists replaced by its value.
func (t Text) Expand(vars Vars) string {
	return t.expand(func(name, _ string) (string, bool) { return vars(name) })
}

// expand also tells value what precedes the reference.
func (t Text) expand(value func(name, before string) (string, bool)) string {
	var b strings.Builder
	for rest := string(t); ; {
		before, after, found := strings.Cut(rest, "%")
		if b.WriteString(before); !found {
			return b.String()
		}
		rest = after
		if name, tail, closed := strings.Cut(after, "%"); closed && name != "" && 'A' <= name[0] && name[0] <= 'Z' {
			if v, ok := value(name, b.String()); ok {
				b.WriteString(v)
				rest = tail
				continue
			}
		}
		b.WriteByte('%')
	}
}

// UnsetVariable returns an error if expanded text still refers to a variable.
func UnsetVariable(expanded string) (err error) {
	Text(expanded).Expand(func(name string) (string, bool) {
		err = fmt.Errorf("the variable %%%s%% is not set", name)
		return "", true
	})
	return err
}

// ExpandCommand is Expand for a shell command. The RSYNC_ variables may hold a
// peer's text, so one that any shell could act on is an error.
func (t Text) ExpandCommand(vars Vars) (command string, err error) {
	command = t.expand(func(name, before string) (string, bool) {
		value, ok := vars(name)
		if !ok || !strings.HasPrefix(name, "RSYNC_") {
			return value, ok
		}
		if strings.ContainsFunc(value, shellActive) {
			err = fmt.Errorf("refusing to run shell hook: %%%s%% holds a shell metacharacter", name)
		}
		if inQuotes(before) {
			return value, true
		}
		return "'" + value + "'", true // so that it stays one word, even if empty, and is no assignment or keyword
	})
	if err != nil {
		return "", err
	}
	return command, nil
}

func shellActive(r rune) bool {
	return r <= ' ' || r == 0x7f || strings.ContainsRune("'\"`$\\;&|<>()*?[]#!~{}", r)
}

func inQuotes(command string) bool {
	var quote byte
	for i := 0; i < len(command); i++ {
		switch c := command[i]; {
		case c == quote:
			quote = 0
		case c == '\\' && quote != '\'':
			i++
		case quote == 0 && (c == '\'' || c == '"'):
			quote = c
		}
	}
	return quote != 0
}

// Words splits a list at commas and white space, or only at commas if it starts with one.
func Words(list string) []string {
	rest, onlyCommas := strings.CutPrefix(strings.TrimFunc(list, blank), ",")
	if !onlyCommas {
		return strings.FieldsFunc(rest, separates)
	}
	var words []string
	for word := range strings.SplitSeq(rest, ",") {
		if word = strings.TrimFunc(word, blank); word != "" {
			words = append(words, word)
		}
	}
	return words
}

func separates(r rune) bool { return r == ',' || blank(r) }

// strayPunctuation returns an error if a name in a list holds what other formats use to
// quote, separate or comment. An apostrophe may stand inside a name, as in o'brien.
func strayPunctuation(name string) error {
	if strings.ContainsAny(name, `#;"“”`) || strings.Trim(name, `'‘’`) != name {
		return fmt.Errorf("malformed name %s: a list takes no quotes or semicolons, and a comment needs a line of its own", name)
	}
	return nil
}
