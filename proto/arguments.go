package proto

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/proto/internal/charset"
)

// Limits on the arguments that a client sends under --secluded-args.
const (
	maxWord      = 2 * entry.MaxPath
	maxWordBytes = 8 << 20
)

// exchangeArguments settles the server's options, where its command line has not.
func (s *session) exchangeArguments() error {
	if s.Daemon != nil {
		return nil // the dialogue has done it
	}
	if s.Command == nil && (!s.o.Server || !s.o.SecludedArgs) {
		if err := s.openCharset(); err != nil || s.Secluded == nil {
			return err
		}
		return s.writeWords(s.Secluded, s.charset != nil)
	}
	request, err := s.readArguments()
	if s.r.Err() != nil {
		return s.r.Err()
	}
	if err != nil {
		request.Mistake = err.Error()
	}
	accepted, err := s.mon.accept(request)
	if err != nil {
		return err
	}
	s.Options, s.Names, s.Sending = accepted.Options, accepted.Names, accepted.Options.Sender
	s.Prefixes = accepted.Prefixes
	s.nameSelf()
	return s.openCharset()
}

// readArguments returns as much of the request as it could read.
func (s *session) readArguments() (*control.Arguments, error) {
	request := new(control.Arguments)
	if s.Command == nil {
		request.Settings = slices.Clone(s.o.Settings)
		err := s.addSecluded(request)
		// The monitor has the command line's own, and an option such as -z means something else if given twice.
		request.Settings = request.Settings[len(s.o.Settings):]
		return request, err
	}
	words, err := options.SplitCommand(*s.Command)
	if err != nil {
		return request, err
	}
	if request.Probe = slices.Equal(words, []string{"true"}); request.Probe {
		return request, nil
	}
	if len(words) < 2 || words[1] != "--server" || !strings.HasSuffix(words[0], "rsync") {
		return request, errors.New("the command is not that of an rsync server")
	}
	// The options need plain words, but the paths stay patterns.
	plain := make([]string, len(words)-1)
	for i, word := range words[1:] {
		plain[i] = options.Unescape(word)
	}
	request.Settings, request.Paths, err = options.Split(plain)
	for i, from := len(request.Paths)-1, len(plain)-1; i >= 0; i, from = i-1, from-1 {
		for plain[from] != request.Paths[i] {
			from--
		}
		request.Paths[i] = words[1+from]
	}
	if secluded, _ := lastSetting(request.Settings, "secluded-args"); err == nil && secluded != nil {
		err = s.addSecluded(request)
	}
	return request, err
}

// lastSetting returns the last use of an option and its value, unless its --no- form came later.
func lastSetting(settings []options.Setting, name string) (*options.Setting, string) {
	for i := len(settings) - 1; i >= 0 && settings[i].Name != "no-"+name; i-- {
		if settings[i].Name == name {
			return &settings[i], settings[i].Value
		}
	}
	return nil, ""
}

// addSecluded adds the words that come ahead of the protocol version.
func (s *session) addSecluded(request *control.Arguments) (err error) {
	if given, name := lastSetting(request.Settings, "iconv"); given != nil && name != "-" {
		if s.charset, err = s.converter(name, true); err != nil {
			return err
		}
	}
	var words []string
	total := 0
	err = s.readWords(maxWord, s.charset != nil, func(word string) error {
		if total += len(word) + 16; total > maxWordBytes {
			return fmt.Errorf("the arguments are over %d bytes", maxWordBytes)
		}
		words = append(words, word)
		return nil
	})
	if err != nil || len(words) == 0 {
		return err
	}
	settings, paths, err := options.Split(words[1:])
	request.Settings, request.Paths = append(request.Settings, settings...), append(request.Paths, paths...)
	return err
}

// writeWords writes a list whose words end in a NUL, as does the list.
func (s *session) writeWords(words []string, convert bool) (err error) {
	for _, word := range words {
		if convert {
			if word, err = s.convertWord(word, s.charset.ToWire); err != nil {
				return err
			}
		}
		if word == "" {
			word = "."
		}
		s.w.Text(word)
		s.w.Byte(0)
	}
	s.w.Byte(0)
	return s.w.Err()
}

// readWords reads what writeWords writes.
func (s *session) readWords(limit int, convert bool, each func(word string) error) error {
	var buf []byte
	for {
		var ok bool
		if buf, ok = s.r.Until(buf[:0], 0, limit); s.r.Err() != nil || ok && len(buf) == 0 {
			return s.r.Err()
		}
		if !ok {
			return exit.Errorf(exit.Protocol, "the peer sent a name of over %d bytes", limit)
		}
		word, err := string(buf), error(nil)
		if convert {
			word, err = s.convertWord(word, s.charset.FromWire)
		}
		if err == nil {
			err = each(word)
		}
		if err != nil {
			return err
		}
	}
}

func (s *session) convertWord(word string, convert func(string) (string, error)) (string, error) {
	converted, err := convert(word)
	if err != nil {
		return "", exit.Errorf(exit.Unsupported, "cannot convert the name %q: %s", word, exit.Reason(err))
	}
	return converted, nil
}

func (s *session) openCharset() (err error) {
	if s.charset = nil; s.o.Iconv != "" {
		s.charset, err = s.converter(s.o.Iconv, s.o.Server)
	}
	return err
}

// converter opens this end's half of an --iconv value.
func (s *session) converter(value string, server bool) (*charset.Converter, error) {
	name, remote, both := strings.Cut(value, ",")
	if both && server {
		name = remote
	}
	if name == "." || name == "" {
		name = s.Charset
	}
	c, ok := charset.Open(name)
	if !ok {
		return nil, exit.Baref(exit.Unsupported, "iconv_open(\"UTF-8\", %q) failed", name).
			WithHint("that character set is not among those built in")
	}
	return c, nil
}
