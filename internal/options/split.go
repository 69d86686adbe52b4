package options

import (
	"errors"
	"slices"
	"strings"

	"gorsync/internal/exit"
)

// Parse reads a whole command line, without the program's name.
func Parse(program string, words []string, getenv func(string) string) (*Options, error) {
	settings, args, splitErr := Split(words)
	o := New(program)
	o.Args = args
	helps := func() bool { return o.Action != Run }
	for _, s := range settings {
		// What follows a request for help cannot spoil it.
		if err := o.Apply(s); err != nil && !helps() {
			return nil, err
		}
	}
	if splitErr != nil && !helps() {
		return nil, splitErr
	}
	if len(words) == 1 && o.HumanReadable > 1 {
		o.Action = ShowHelp
	}
	if err := o.Finish(getenv); err != nil {
		return nil, err
	}
	return o, nil
}

// Split sorts words into options and positional words. Letters may be bundled,
// a value may be joined to its option or follow it, options may come after
// paths, and "--" ends the options. With an error it returns what came before
// the bad word.
func Split(words []string) (settings []Setting, args []string, err error) {
	s := splitter{words: words}
	if err = s.run(); errors.Is(err, errDaemonOption) {
		s = splitter{words: words, daemon: true}
		err = s.run()
	}
	return s.settings, s.args, err
}

// EndAtFirstPath returns words with the options ended before the first positional word, as POSIX has it.
func EndAtFirstPath(words []string) []string {
	for i := 0; i < len(words) && words[i] != "--"; i++ {
		if len(words[i]) < 2 || words[i][0] != '-' {
			return slices.Insert(slices.Clone(words), i, "--")
		}
		if takesNextWord(words[i]) {
			i++
		}
	}
	return words
}

// errDaemonOption means that the words must be read again by the daemon's rules.
var errDaemonOption = errors.New("daemon option")

type splitter struct {
	words    []string // not read yet
	word     string   // read last, and so the one that an error names
	daemon   bool
	settings []Setting
	args     []string
}

func (s *splitter) next() bool {
	if len(s.words) == 0 {
		return false
	}
	s.word, s.words = s.words[0], s.words[1:]
	return true
}

func (s *splitter) run() (err error) {
	for err == nil && s.next() {
		switch word := s.word; {
		case word == "--":
			s.args = append(s.args, s.words...)
			return nil
		case strings.HasPrefix(word, "--"):
			err = s.long(word[2:])
		case len(word) > 1 && word[0] == '-':
			err = s.bundle(word[1:])
		default:
			s.args = append(s.args, word)
		}
	}
	return err
}

func (s *splitter) long(text string) error {
	name, value, joined := strings.Cut(text, "=")
	opt, ok := Lookup(name)
	if !ok || opt.Long() == "" || s.daemon && !opt.Is(InDaemon) {
		err := s.fail("unknown option")
		if near := nearest(name, s.daemon); near != "" {
			err.Hint = "did you mean --" + near + "?"
		}
		return err
	}
	if opt.Is(DaemonOnly) && !s.daemon {
		return errDaemonOption
	}
	return s.add(opt, value, joined)
}

func (s *splitter) bundle(letters string) error {
	for letters != "" {
		opt, ok := LookupLetter(letters[0], s.daemon)
		if !ok {
			return s.fail("unknown option")
		}
		letters = letters[1:]
		if value, equals := strings.CutPrefix(letters, "="); equals || opt.Arg != "" {
			return s.add(opt, value, letters != "")
		}
		s.settings = append(s.settings, Setting{Name: opt.Name})
	}
	return nil
}

func (s *splitter) add(opt Option, value string, joined bool) error {
	switch {
	case opt.Arg == "" && joined:
		return s.fail("option does not take an argument")
	case opt.Arg != "" && !joined:
		if !s.next() {
			return s.fail("missing argument")
		}
		value = s.word
	}
	if opt.Is(integer) || s.daemon && opt.Name == "bwlimit" {
		if _, err := parseInteger(value); err != nil {
			return s.fail(err.Error())
		}
	}
	s.settings = append(s.settings, Setting{opt.Name, value})
	return nil
}

func (s *splitter) fail(reason string) *exit.Error {
	return badWord(s.word, reason, slices.Contains(s.settings, Setting{Name: "server"}), s.daemon)
}

func badWord(word, reason string, server, daemon bool) *exit.Error {
	switch {
	case daemon:
		return usagef("%s: %s (in daemon mode)", word, reason).WithHint("--daemon --help lists the daemon's options")
	case server:
		return usagef("on remote machine: %s: %s", word, reason)
	}
	return usagef("%s: %s", word, reason)
}

func usagef(format string, args ...any) *exit.Error { return exit.Errorf(exit.Usage, format, args...) }

func bareUsagef(format string, args ...any) *exit.Error {
	return exit.Baref(exit.Usage, format, args...)
}
