package proto

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/proto/internal/greeting"
	"gorsync/proto/internal/token"
)

// A host is the daemon's end of the dialogue.
type host struct {
	*dialogue
	*control.HostSetup
	admission *control.Admission
	opts      []string // the client's, as far as they came
}

// hold returns nil if the session follows.
func (h *host) hold() *control.Result {
	h.patience = h.Patience
	if err := h.admit(); err != nil {
		return h.refuse(err)
	}
	if err := h.takeArguments(); err != nil {
		return h.refuseLate(err)
	}
	return nil
}

// admit holds the dialogue up to the OK.
func (h *host) admit() error {
	if h.Proxy {
		if err := h.readProxyHeader(); err != nil {
			return err
		}
	}
	request := new(control.ModuleRequest)
	if err := h.step(func() error { return h.readRequest(request) }); err != nil {
		return err
	}
	verdict, err := ask[control.Verdict](h.dialogue, request)
	if err == nil && verdict.Challenge != "" {
		verdict, err = h.challenge(verdict.Challenge)
	}
	if err != nil {
		return err
	}
	if h.admission = verdict.Admission; h.admission == nil {
		return h.step(func() error { return h.list(verdict.Listing) })
	}
	h.Peer, h.patience = &h.admission.Peer, shorter(h.patience, h.admission.Timeout)
	h.w.Text(greeting.OK + "\n")
	return nil
}

func (h *host) readProxyHeader() error {
	proxied := new(control.Proxied)
	if err := h.step(func() (err error) {
		if proxied.Addr, err = greeting.Source(h.r); err != nil {
			return exit.Errorf(exit.StartClient, "no valid PROXY header: %s", exit.Reason(err))
		}
		return nil
	}); err != nil {
		return err
	}
	_, err := ask[control.Proceed](h.dialogue, proxied)
	return err
}

// line reads a line before the OK.
func (h *host) line() (string, error) {
	if err := h.w.Flush(); err != nil {
		return "", err
	}
	line, err := greeting.Line(h.r, control.MaxDaemonLine)
	if errors.Is(err, greeting.ErrMalformed) {
		return "", control.Refusal("%v", err)
	}
	return line, err
}

func (h *host) readRequest(request *control.ModuleRequest) error {
	h.w.Text(greeting.Greet(h.o.Protocol))
	h.w.Bytes(h.Motd)
	if err := h.readHello(); err != nil {
		return err
	}
	line, err := h.line()
	if size, early := strings.CutPrefix(line, greeting.EarlyInput); early {
		n, _ := strconv.Atoi(size)
		if n < 1 || n > control.MaxEarlyInput {
			return control.Refusal("invalid early_input length")
		}
		if request.EarlyInput, err = greeting.Bytes(h.r, n); err == nil {
			line, err = h.line()
		}
	}
	request.Protocol, request.Digests = h.greeted, h.theirs.Digests
	switch {
	case err != nil:
		return err
	case line == "" || line == "#list":
		request.List = true
	case line[0] == '#':
		return control.Refusal("Unknown command '%s'", line)
	default:
		request.Module = line
	}
	return nil
}

func (h *host) readHello() error {
	line, err := h.line()
	if _, malformed := errors.AsType[*exit.Error](err); err != nil && !malformed {
		return err
	}
	if h.theirs, err = greeting.ParseHello(line); errors.Is(err, greeting.ErrNotHello) {
		return control.Refusal("protocol startup error")
	} else if err != nil {
		return control.Refusal("your client %v: %s", err, line)
	}
	if h.greeted = h.theirs.Agree(h.o.Protocol); h.greeted < options.MinProtocol {
		return control.Refusal("your client speaks protocol %d, and the oldest supported is %d", h.greeted, options.MinProtocol)
	}
	return nil
}

func (h *host) challenge(text string) (*control.Verdict, error) {
	credentials := new(control.Credentials)
	if err := h.step(func() error {
		h.w.Text(greeting.Challenge + text + "\n")
		if err := h.w.Flush(); err != nil {
			return err
		}
		// A line that is broken or missing is a failed attempt like any other, and is logged as one.
		line, _ := greeting.Line(h.r, control.MaxDaemonLine)
		if user, response, ok := strings.Cut(line, " "); ok {
			credentials.User, credentials.Response = user, response
		}
		return nil
	}); err != nil {
		return nil, err
	}
	return ask[control.Verdict](h.dialogue, credentials)
}

func (h *host) list(modules []control.Listed) error {
	const nameWidth = 15 // bytes, not characters
	for _, m := range modules {
		h.w.Text(m.Name + strings.Repeat(" ", max(nameWidth-len(m.Name), 0)) + "\t" + m.Comment + "\n")
	}
	h.w.Text(greeting.Exit + "\n")
	if err := h.w.Flush(); err != nil {
		return err
	}
	return errListed
}

// refuse ends a dialogue before the OK, with an @ERROR line if err has one.
func (h *host) refuse(err error) *control.Result {
	result := h.result(err)
	lines := result.Lines
	if stop, ok := errors.AsType[stopError](err); ok && stop.idle {
		lines = stop.Lines
	}
	if len(lines) == 0 || !strings.HasPrefix(lines[0], control.RefusalPrefix) {
		return result
	}
	sent := make(chan bool, 1)
	within(grace, func() {
		h.w.Text(strings.ReplaceAll(lines[0], "\n", " ") + "\n")
		sent <- h.w.Flush() == nil
		h.hangUp(0)
	})
	result.Told = len(sent) > 0 && <-sent
	return result
}

// takeArguments puts the client's arguments to the monitor, and takes on the options that it accepts.
func (h *host) takeArguments() error {
	request := new(control.ModuleArguments)
	if err := h.step(func() error {
		if err := h.w.Flush(); err != nil {
			return err
		}
		err := h.readArguments(request)
		if err != nil {
			request.Mistake = strings.TrimPrefix(err.Error(), "on remote machine: ")
		}
		return h.r.Err()
	}); err != nil {
		return err
	}
	accepted, err := ask[control.Accepted](h.dialogue, request)
	if err != nil {
		return err
	}
	h.Options, h.Names, h.Sending = accepted.Options, accepted.Names, accepted.Options.Sender
	h.Prefixes = accepted.Prefixes
	h.nameSelf()
	h.o.Timeout = shorter(h.o.Timeout, h.admission.Timeout)
	if h.o.Iconv != "" && h.admission.Charset != "" {
		h.o.Iconv = h.admission.Charset
	}
	h.storeOnly = h.Sending && slices.Contains(strings.Fields(h.admission.DontCompress), "*")
	return h.openCharset()
}

// shorter returns the stricter of two time limits, where 0 is none.
func shorter(a, b int) int {
	if a <= 0 || b > 0 && b < a {
		return b
	}
	return a
}

// readArguments fills in as much of the request as it can read.
func (h *host) readArguments(request *control.ModuleArguments) error {
	words, err := greeting.Words(h.r, wordEnd(h.greeted) == 0)
	opts, paths := greeting.CutAtDot(words)
	for _, word := range opts {
		h.opts = append(h.opts, options.Unescape(word))
	}
	given := greeting.Readable(h.opts)
	secluded, _ := lastSetting(given, "secluded-args")
	if err == nil && secluded != nil {
		// Below protocol 30, rsync repeats the second list in the first, after this word.
		if i := slices.Index(h.opts, "(null)"); i >= 0 {
			h.opts = h.opts[:i]
		}
		paths, err = h.readSecluded(given)
	}
	request.Words, request.Request = append(slices.Clip(h.opts), "."), greeting.Request(paths)
	if control.TooManyOptions(request.Words) {
		request.Words = request.Words[:min(len(request.Words), control.MaxDaemonWords)]
		return fmt.Errorf("there are over %d options", control.MaxDaemonWords)
	}
	settings, strays, splitErr := options.Split(h.opts)
	switch request.Settings = settings; {
	case err != nil:
		return err
	case splitErr != nil:
		return splitErr
	case len(strays) > 0:
		return fmt.Errorf("%s: not an option, and not after the \".\"", strays[0])
	}
	request.Paths, err = greeting.Paths(h.Peer.Module, paths, secluded == nil)
	return err
}

// readSecluded reads the second list of -s, and returns its paths.
func (h *host) readSecluded(given []options.Setting) ([]string, error) {
	words, err := greeting.Words(h.r, true)
	if err != nil || len(words) == 0 {
		return nil, err
	}
	opts, paths := greeting.CutAtDot(words[1:])
	h.opts = append(h.opts, opts...)
	if iconv, _ := lastSetting(given, "iconv"); iconv == nil || h.admission.Charset == "" {
		return paths, nil
	}
	converter, err := h.converter(h.admission.Charset, true)
	for _, list := range [][]string{h.opts, paths} {
		for i := 0; i < len(list) && err == nil; i++ {
			list[i], err = h.convertWord(list[i], converter.FromWire)
		}
	}
	return paths, err
}

// refuseLate ends a dialogue after the OK. By then the client reads only frames,
// and those only after the start-up that its own options call for.
func (h *host) refuseLate(err error) *control.Result {
	result := h.result(err)
	code, lines := result.Code, result.Lines
	stop, stopped := errors.AsType[stopError](err)
	if stopped {
		lines = stop.Lines
	}
	if stopped && !stop.idle || code == exit.OK || code == exit.Timeout && !stopped || h.r.Err() != nil {
		return result
	}
	o := options.New(h.o.Program)
	for _, setting := range greeting.Readable(h.opts) {
		_ = o.Apply(setting) // the refusal says what is wrong
	}
	o.Server = true
	_ = o.Finish(func(string) string { return "" }) // likewise
	h.Options, h.Names, h.Sending, h.charset = *o, nil, o.Sender, nil
	h.nameSelf()
	if h.step(h.startUp) == nil {
		result.Told = h.farewell(code, lines, false)
	}
	return result
}

func (h *host) startUp() error {
	if err := h.shakeHands(h.greeted); err != nil {
		return err
	}
	if !h.terms.framedNames {
		if err := h.forwardNames(); err != nil {
			return err
		}
	}
	return h.w.Flush()
}

// leastCompression keeps the agreed format, and does as little work in it as it allows.
func leastCompression(c *token.Config) {
	if c.Level = 0; c.Method == token.Zstd {
		c.Level = 1
	}
}
