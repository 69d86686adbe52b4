package filter

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"gorsync/internal/exit"
	"gorsync/internal/textfile"
)

// cvsPatterns is what -C excludes before it looks at any file.
const cvsPatterns = "RCS SCCS CVS CVS.adm RCSLOG cvslog.* tags TAGS .make.state .nse_depinfo " +
	"*~ #* .#* ,* _$* *$ *.old *.bak *.BAK *.orig *.rej .del-* *.a *.olb *.o *.obj *.so *.exe " +
	"*.Z *.elc *.ln core .svn/ .git/ .hg/ .bzr/"

// A Loader returns the contents of a rule file.
type Loader func(path string) ([]byte, error)

// A MergeLoader is a Loader that is told which rule file names path, if one does.
type MergeLoader func(path, from string) ([]byte, error)

func (load Loader) merging() MergeLoader {
	return func(path, _ string) ([]byte, error) { return load(path) }
}

// A denial is an error of a Loader or an Opener that comes from a rule, and not from the system.
type denial interface {
	error
	Denial() string
}

// A parser builds one list of rules, expanding merge files as it meets them.
type parser struct {
	// open returns a merge file's contents and the name to know it by. From is
	// that name for the file that asks, if a file does.
	open   func(name, from string) (data []byte, path string, err error)
	getenv func(string) string // may be nil
	from0  bool
	early  bool   // the option came before --from0, so a file without a NUL has lines
	role   string // who failed, in an error

	rules        []Rule
	cleared      bool // a "!" was read
	depth, files int
}

func newParser(load MergeLoader, getenv func(string) string, from0 bool, role string) *parser {
	return &parser{getenv: getenv, from0: from0, role: role, open: func(name, from string) ([]byte, string, error) {
		data, err := load(name, from)
		return data, name, err
	}}
}

// parse adds the rule in text, or with s.words all the rules.
func (p *parser) parse(text string, s syntax) error {
	for {
		if s.words {
			text = strings.TrimLeft(text, spaces)
		}
		if text == "" {
			return nil
		}
		r, rest, hideFile, err := s.next(text)
		if err != nil {
			return err
		}
		if hideFile {
			p.rules = append(p.rules, Rule{Pattern: baseName(r.Pattern), File: r.File, Line: r.Line, List: r.List})
		}
		if err := p.add(r); err != nil {
			return err
		}
		text = rest
	}
}

func (p *parser) add(r Rule) error {
	switch {
	case len(p.rules) >= MaxRules:
		return exit.Errorf(exit.Memory, "more than %d filter rules", MaxRules)
	case r.Kind == clearList:
		p.rules, p.cleared = p.rules[:0], true
	case r.Kind == merge:
		return p.mergeFile(r.Pattern, syntax{Rule: r})
	case r.Kind == CVSList:
		return p.addCVS(r)
	default:
		p.rules = append(p.rules, r)
	}
	return nil
}

// mergeFile adds the rules of a file that has to exist.
func (p *parser) mergeFile(name string, s syntax) error {
	if p.depth >= MaxMergeDepth {
		return exit.Baref(exit.FileIO, "[%s] merge-file include depth limit (%d) exceeded at %s", p.role, MaxMergeDepth, s.quote(name))
	}
	if p.files++; p.files > MaxMergeFiles {
		return exit.Errorf(exit.FileIO, "more than %d merge files, at %s", MaxMergeFiles, s.quote(name))
	}
	data, path, err := p.open(name, s.File)
	if errors.Is(err, syscall.EISDIR) {
		return nil // rsync reads a directory as an empty file
	}
	if err != nil {
		return p.openError(name, &s.Rule, err)
	}
	p.depth++
	defer func() { p.depth-- }()
	return p.parseFile(data, path, s)
}

func (p *parser) openError(name string, by *Rule, err error) error {
	if _, worded := errors.AsType[*exit.Error](err); worded {
		return err
	}
	what := "exclude"
	if by.Include {
		what = "include"
	}
	failure := exit.Errorf(exit.FileIO, "[%s] failed to open %s file %s: %s", p.role, what, name, exit.Reason(err))
	if by.File != "" {
		failure = exit.Baref(exit.FileIO, "failed to open %s file %s", what, by.quote(name))
	}
	if denied, ok := errors.AsType[denial](err); ok {
		failure.Hint = denied.Denial()
	}
	return failure
}

func (p *parser) parseFile(data []byte, path string, s syntax) error {
	from0 := p.from0 && (!p.early || slices.Contains(data, 0))
	text, err := textfile.DecodeList(data, from0)
	if err != nil {
		return &exit.Error{Code: exit.FileIO, Err: fmt.Errorf("cannot read filter file %s: %w", s.quote(path), err)}
	}
	s.File, s.Line, s.words = path, 0, false
	if s.WordSplit {
		for word := range strings.FieldsFuncSeq(string(text), endsWord) {
			if err := p.parse(word, s); err != nil {
				return err
			}
		}
		return nil
	}
	lines, count := textfile.Numbered(string(text), from0), 0
	for range lines {
		count++
	}
	p.rules = slices.Grow(p.rules, min(count, MaxRules)) // a long list is not copied again and again
	for n, line := range lines {
		// Where a rule needs a prefix, a line of spaces can only be meant as a blank one.
		if line[0] == '#' || line[0] == ';' || !s.old && !s.NoPrefixes && strings.TrimLeft(line, spaces) == "" {
			continue
		}
		s.Line = uint32(n)
		if err := p.parse(line, s); err != nil {
			return err
		}
	}
	return nil
}

func endsWord(r rune) bool { return r == 0 || strings.ContainsRune(spaces, r) }

// addCVS adds a "-C" rule and its patterns. A "!" among them clears only them.
func (p *parser) addCVS(r Rule) error {
	s := syntax{Rule: r, words: true}
	s.List = "global CVS"
	if s.Source == FromUser {
		s.Source = FromCVSRule
	}
	builtIn := s
	builtIn.Perishable = true
	own := parser{from0: p.from0}
	if err := own.parse(cvsPatterns, builtIn); err != nil {
		return err
	}
	if p.getenv != nil {
		if home := p.getenv("HOME"); home != "" {
			// The file is optional, but one that is denied is not absent.
			data, path, err := p.open(home+"/"+cvsIgnore, "")
			if _, denied := errors.AsType[denial](err); denied {
				return p.openError(path, &Rule{}, err)
			}
			if err == nil {
				if err := own.parseFile(data, path, s); err != nil {
					return err
				}
			}
		}
		if err := own.parse(p.getenv("CVSIGNORE"), s); err != nil {
			return err
		}
	}
	p.rules = append(append(p.rules, r), own.rules...)
	return nil
}

// NamesMerge reports whether a rule file holds a merge or dir-merge rule that
// makes a Scope ask its Opener for name.
func NamesMerge(fileContents []byte, name string, from0 bool) bool {
	data, err := textfile.DecodeList(fileContents, from0)
	if err != nil {
		return false
	}
	names := func(text string) bool {
		r, _, _, err := new(syntax).next(text)
		return err == nil && (r.Kind == merge && r.Pattern == name ||
			r.Kind == DirMerge && (r.Pattern == name || baseName(r.Pattern) == name))
	}
	for _, line := range textfile.Numbered(string(data), from0) {
		if line[0] == '#' || line[0] == ';' {
			continue
		}
		if names(line) {
			return true
		}
		// The file may be one of words. Then no word of it is a pattern alone.
		found := false
		for word := range strings.FieldsFuncSeq(line, endsWord) {
			if _, _, _, err := new(syntax).next(word); err != nil {
				found = false
				break
			}
			found = found || names(word)
		}
		if found {
			return true
		}
	}
	return false
}

// ForDaemon returns the rules of a module's five filter parameters. They are
// anchored at the module's root, which a Scope takes from Config.Root, and an
// excluded directory takes its contents with it.
func ForDaemon(filter, includeFrom, include, excludeFrom, exclude string, load Loader) ([]Rule, error) {
	p := newParser(load.merging(), nil, false, "Receiver")
	if err := p.parse(filter, syntax{words: true}); err != nil {
		return nil, err
	}
	for _, part := range []struct {
		file, words string
		include     bool
	}{{includeFrom, include, true}, {excludeFrom, exclude, false}} {
		s := syntax{Rule: Rule{Include: part.include}, old: true}
		if part.file != "" {
			if err := p.mergeFile(part.file, s); err != nil {
				return nil, err
			}
		}
		s.words = true
		if err := p.parse(part.words, s); err != nil {
			return nil, err
		}
	}
	for i := range p.rules {
		r := &p.rules[i]
		if r.Receiver { // as in rsync, a module's protect rule also hides
			r.Sender, r.Receiver = false, false
		}
		if r.Kind != Pattern {
			continue
		}
		r.Absolute, r.List = true, "daemon"
		if !r.Include && len(r.Pattern) > 1 && strings.HasSuffix(r.Pattern, "/") {
			r.Pattern += "***"
		}
	}
	return p.rules, nil
}
