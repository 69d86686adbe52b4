package daemonconf

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/textfile"
)

// Limits on a configuration.
const (
	MaxFileSize = 64 << 20
	maxDepth    = 32
	maxFiles    = 1 << 16
)

// A Reader returns the content of a file, or the sorted names in a directory, which are then not nil.
type Reader func(path string) (data []byte, names []string, err error)

// ReadPath is the Reader of real files.
func ReadPath(path string) (data []byte, names []string, err error) {
	entries, err := os.ReadDir(path)
	if !errors.Is(err, unix.ENOTDIR) {
		names = []string{}
		for _, e := range entries {
			names = append(names, e.Name())
		}
		return nil, names, err
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, nil, err
	}
	defer f.Close()
	data, err = textfile.Read(f, MaxFileSize)
	return data, nil, err
}

// A scope is what &include leaves as it found it.
type scope struct {
	Global
	defaults   Module
	overridden bool // the overrides have been applied
}

type parser struct {
	scope
	read      Reader
	vars      Vars
	overrides []string

	config       Config
	byKey        map[string]*Module
	module       *Module // nil in the global section
	depth, files int
	apart        int // how many &include directives are open
}

// CheckOverrides returns an error if a --dparam names no parameter.
func CheckOverrides(overrides []string) error {
	for _, o := range overrides {
		if name, _, _ := strings.Cut(o, "="); lookup(name) == nil {
			return exit.Baref(exit.Usage, "Unknown parameter %q", name)
		}
	}
	return nil
}

// Load reads the configuration at path. Overrides are the values of --dparam.
// It always returns a Config, which may not be Usable.
func Load(path string, overrides []string, read Reader, vars Vars) *Config {
	p := &parser{read: read, vars: vars, overrides: overrides, byKey: make(map[string]*Module)}
	p.defaults = defaults()
	p.defaults.At.File = path
	p.config.Sources = []string{path}
	data, names, err := read(path)
	if err == nil && names != nil {
		err = unix.EISDIR
	}
	if err != nil {
		p.report(Place{File: path}, Fatal, "cannot read the configuration: %s", exit.Reason(err))
	} else {
		p.parse(path, data)
	}
	p.override()
	p.config.Global, p.config.Defaults = p.Global, p.defaults
	for _, m := range p.config.Modules {
		m.inheritLate(&p.defaults)
	}
	return &p.config
}

// inheritLate gives m the texts that were set as defaults only after it. rsync
// does so too, and a file may rely on it for "hosts allow" or "auth users".
func (m *Module) inheritLate(final *Module) {
	for _, p := range parameters() {
		late, isSet := final.set[p.name]
		if _, own := m.set[p.name]; own || !isSet || p.module == nil {
			continue
		}
		if text, ok := p.module(m).(*Text); ok && *text == "" {
			*text, m.set[p.name] = *p.module(final).(*Text), late
		}
	}
}

func (p *parser) report(at Place, severity Severity, format string, args ...any) *Problem {
	p.config.Problems = append(p.config.Problems, Problem{At: at, Severity: severity, Text: fmt.Sprintf(format, args...)})
	return &p.config.Problems[len(p.config.Problems)-1]
}

func (p *parser) parse(path string, data []byte) {
	text, err := textfile.Decode(data)
	if err != nil {
		p.report(Place{File: path}, Fatal, "the file is neither UTF-8 nor valid UTF-16: save it as UTF-8")
		return
	}
	var joined strings.Builder
	at, last := Place{File: path}, 0
	flush := func() {
		p.line(at, strings.TrimFunc(joined.String(), blank))
		joined.Reset()
	}
	for n, line := range textfile.Numbered(string(text), false) {
		if n != last+1 {
			flush() // an empty line ends a continued one
		}
		if last = n; joined.Len() == 0 {
			if at.Line, line = n, strings.TrimLeftFunc(line, blank); line == "" || line[0] == '#' || line[0] == ';' {
				continue
			}
		}
		line, continued := strings.CutSuffix(strings.TrimRightFunc(line, blank), `\`)
		if joined.WriteString(line); !continued {
			flush()
		}
	}
	flush()
}

func (p *parser) line(at Place, line string) {
	name, value, hasValue := strings.Cut(line, "=")
	switch {
	case line == "":
	case line[0] == '[':
		p.section(at, line[1:])
	case line[0] == '&':
		p.directive(at, line)
	case name == "":
		p.report(at, Fatal, "the line has a value but no parameter")
	case hasValue && lookup(name) != nil:
		p.set(at, lookup(name), strings.TrimFunc(value, blank), nil)
	case meant(name) != nil && (!hasValue || strings.ContainsAny(name, `/$%:"'`) || strings.Contains(name, " -")):
		// An "=" that follows such characters is part of the value.
		p.set(at, meant(name), "", errors.New(`the line has no "="`))
	case !hasValue:
		p.report(at, Mistake, `%q has no "=", and is ignored`, line)
	default:
		name = strings.TrimFunc(name, blank)
		p.report(at, Mistake, "unknown parameter %q is ignored%s", name, suggest(name)).Logged = []string{
			`Unknown Parameter encountered: "` + name + `"`, `IGNORING unknown parameter "` + name + `"`,
		}
	}
}

// suggest names the parameter that differs from name only in punctuation or a final s.
func suggest(name string) string {
	bare := func(s string) string {
		return strings.TrimSuffix(strings.NewReplacer("_", "", "-", "", "'", "", ".", "").Replace(keyOf(s)), "s")
	}
	for _, p := range parameters() {
		if bare(p.name) == bare(name) {
			return fmt.Sprintf("; did you mean %q?", p.name)
		}
	}
	return ""
}

func (p *parser) section(at Place, rest string) {
	name, _, closed := strings.Cut(rest, "]")
	name = strings.Join(strings.FieldsFunc(name, blank), " ")
	key := keyOf(name)
	if key == "global" && closed {
		p.module = nil
		return
	}
	switch p.override(); {
	case !closed:
		p.report(at, Fatal, `the module name has no "]"`)
	case name == "" || strings.Contains(name, "/"):
		p.report(at, Fatal, "%q cannot be a module's name: it is empty or holds a slash", name)
	}
	if p.module = p.byKey[key]; p.module != nil {
		p.report(at, Warning, "[%s] continues the module [%s] of %s", name, p.module.Name, p.module.At)
		return
	}
	m := p.defaults
	m.Name, m.At, m.set = name, at, maps.Clone(m.set)
	p.module, p.byKey[key], p.config.Modules = &m, &m, append(p.config.Modules, &m)
}

// override applies --dparam where the first global section ends.
func (p *parser) override() {
	if p.overridden {
		return
	}
	p.overridden, p.module = true, nil
	for _, o := range p.overrides {
		if name, value, _ := strings.Cut(o, "="); lookup(name) != nil {
			p.set(Place{File: "--dparam"}, lookup(name), strings.TrimSpace(value), nil)
		}
	}
}

// set gives param its value, unless err already says that there is none to read.
func (p *parser) set(at Place, param *parameter, value string, err error) {
	m := p.module
	switch {
	case param.global != nil && m != nil:
		p.report(at, Mistake, "%q is global, and is ignored in a module", param.name).Logged = []string{
			"Global parameter " + param.name + " found in module section!",
		}
		return
	case param.global != nil && p.apart > 0 && at.Line > 0:
		p.report(at, Mistake, "%q is global, and is ignored in a file read by &include: use &merge", param.name)
		return
	case m == nil:
		m = &p.defaults
	}
	field := param.field(&p.Global, m)
	if err == nil {
		err = assign(field, value, p.vars)
	}
	if _, isText := field.(*Text); isText && quoted(value) && param.kind != Prose && param.kind != Command {
		p.report(at, Mistake, "%s: the quotes count as part of the value; leave them out", param.name)
	}
	m.set[param.name] = setting{at: at, unreadable: err != nil && param.module != nil && param.strictest == ""}
	var problem *Problem
	switch {
	case err == nil:
		return
	case param.global != nil:
		problem = p.report(at, Fatal, "%s: %v", param.name, err)
	case param.strictest != "":
		_ = assign(field, param.strictest, p.vars) // the table holds only valid values
		problem = p.report(at, Mistake, "%s: %v; it counts as %q", param.name, err, param.strictest)
	default:
		problem = p.report(at, Mistake, "%s: %v; a module with this value is not served", param.name, err)
	}
	switch field.(type) {
	case *bool, *options.Tristate:
		problem.Logged = []string{`Badly formed boolean in configuration file: "` + value + `".`, problem.String()}
	}
}

func quoted(value string) bool {
	return len(value) > 1 && (value[0] == '"' || value[0] == '\'') && value[len(value)-1] == value[0]
}

func (p *parser) directive(at Place, line string) {
	name, path := line, ""
	if i := strings.IndexFunc(line, func(r rune) bool { return blank(r) || r == '=' }); i >= 0 {
		name, path = line[:i], strings.TrimFunc(strings.TrimPrefix(strings.TrimFunc(line[i:], blank), "="), blank)
	}
	switch keyOf(name) {
	case "&include":
		p.include(at, path, ".conf", true)
	case "&merge":
		p.include(at, path, ".inc", false)
	default:
		p.report(at, Fatal, "unknown directive %q: there are &include and &merge", name)
	}
}

// include reads the file at path, or if suffix is set, those with that suffix in the directory there.
func (p *parser) include(at Place, path, suffix string, apart bool) {
	if p.files++; p.files > maxFiles {
		return
	} else if p.files == maxFiles || p.depth == maxDepth {
		p.files = maxFiles
		p.report(at, Fatal, "too many files, or too deeply nested: does %q include itself?", path)
		return
	}
	data, names, err := p.read(path)
	if err != nil {
		p.report(at, Fatal, "cannot read %q: %s", path, exit.Reason(err))
		return
	}
	p.config.Sources = append(p.config.Sources, path)
	for _, name := range names {
		if suffix != "" && strings.HasSuffix(name, suffix) {
			p.include(at, filepath.Join(path, name), "", apart)
		}
	}
	if names != nil {
		return
	}
	outer := p.scope
	if apart {
		p.defaults.set, p.module = maps.Clone(p.defaults.set), nil
		p.apart++
	}
	p.depth++
	p.parse(path, data)
	if p.depth--; apart {
		p.scope, p.module = outer, nil
		p.apart--
	}
}
