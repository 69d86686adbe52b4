package proto

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"gorsync/internal/auth"
	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/internal/stream"
	"gorsync/proto/internal/greeting"
)

// A guest is the client's end of the dialogue.
type guest struct {
	*dialogue
	*control.GuestSetup
	challenged bool
}

func (g *guest) hold() error {
	g.patience = g.o.Timeout
	if err := g.openCharset(); err != nil {
		return err
	}
	if g.Tunnel {
		if err := g.step(g.enterTunnel); err != nil {
			return err
		}
	}
	if err := g.step(g.greet); err != nil {
		return err
	}
	words, secluded := options.DaemonWords(g.o, g.Plan, g.greeted)
	if g.o.Debug.Cmd > 0 {
		g.say(report.Info, showWords("sending daemon args:", words))
	}
	if err := g.requestModule(); err != nil {
		return err
	}
	if err := g.awaitAdmission(); err != nil {
		return err
	}
	if err := g.mon.Send(new(control.Admitted)); err != nil {
		return err
	}
	return g.step(func() error { return g.writeArguments(words, secluded) })
}

func (g *guest) enterTunnel() error {
	switch status, granted, err := greeting.Tunnel(g.r); {
	case err != nil:
		return exit.Errorf(exit.SocketIO, "failed to read from proxy: %s", exit.Reason(err))
	case !granted:
		return exit.Baref(exit.SocketIO, "bad response from proxy -- %s", status)
	}
	return nil
}

// line reads a line. Missing is what to say if there is none.
func (g *guest) line(missing string) (string, error) {
	switch line, err := greeting.Line(g.r, stream.MaxText); {
	case errors.Is(err, io.EOF):
		return "", exit.Errorf(exit.StartClient, "%s", missing)
	case errors.Is(err, greeting.ErrMalformed):
		return "", exit.Errorf(exit.StartClient, "%s", missing).WithHint("the server sent a %v", err)
	case err != nil:
		return "", exit.Errorf(exit.StreamIO, "safe_read failed to read 1 bytes: %s", exit.Reason(err))
	default:
		return line, nil
	}
}

func (g *guest) greet() error {
	if !g.Relayed { // otherwise the version waits for the other half
		g.w.Text(greeting.Greet(g.o.Protocol))
	}
	_ = g.w.Flush() // what the daemon wrote before it went explains more
	line, err := g.line("did not see server greeting")
	if err != nil {
		return err
	}
	if g.theirs, err = greeting.ParseHello(line); errors.Is(err, greeting.ErrNotHello) {
		return exit.Errorf(exit.StartClient, `server sent "%s" rather than greeting`, line)
	} else if err != nil {
		return exit.Errorf(exit.StartClient, "the server %w: %s", err, line)
	}
	if g.greeted = g.theirs.Agree(g.o.Protocol); g.greeted < options.MinProtocol {
		return exit.Errorf(exit.Protocol, "the peer speaks protocol %d, and the oldest supported is %d", g.greeted, options.MinProtocol)
	}
	if g.Relayed {
		g.greeted, err = g.sharedVersion(g.greeted)
		g.w.Text(greeting.Greet(g.greeted))
	}
	return err
}

func (g *guest) requestModule() error {
	module := g.Plan.Remote().Module()
	if strings.Contains(module, "\n") {
		return exit.Errorf(exit.StartClient, "the module name %q has a line end in it", module)
	}
	if len(g.EarlyInput) > 0 {
		g.w.Text(greeting.EarlyInput + strconv.Itoa(len(g.EarlyInput)) + "\n")
		g.w.Bytes(g.EarlyInput)
	}
	g.w.Text(module + "\n")
	return nil
}

// awaitAdmission prints what the daemon says until it decides.
func (g *guest) awaitAdmission() error {
	for {
		var line string
		if err := g.step(func() (err error) {
			_ = g.w.Flush() // as in greet
			line, err = g.line("didn't get server startup line")
			return err
		}); err != nil {
			return err
		}
		switch challenge, isChallenge := strings.CutPrefix(line, greeting.Challenge); {
		case isChallenge:
			if err := g.respond(challenge); err != nil {
				return err
			}
		case line == greeting.OK:
			return nil
		case line == greeting.Exit:
			return errListed
		case strings.HasPrefix(line, "@ERROR"):
			return exit.Baref(exit.StartClient, "%s", line)
		case !g.o.NoMOTD:
			g.say(report.Info, line)
		}
	}
}

func (g *guest) respond(challenge string) error {
	if g.challenged {
		return exit.Errorf(exit.StartClient, "the server asked for the password a second time")
	}
	g.challenged = true
	digest, ok := auth.Choose(g.theirs.Digests, g.greeted)
	if !ok {
		return exit.Several(exit.Unsupported,
			"Failed to negotiate a daemon auth checksum choice.", "Server list: "+spell(g.theirs.Digests), "Client list: "+auth.Names)
	}
	if g.o.Debug.Nstr > 0 {
		g.say(report.Info, fmt.Sprintf("Client negotiated daemon auth checksum: %s", digest))
	}
	answer, err := ask[control.Credentials](g.dialogue, &control.Challenge{Digest: digest, Text: challenge})
	if err != nil {
		return err
	}
	if strings.Contains(answer.User, "\n") {
		return exit.Errorf(exit.StartClient, "the user name %q has a line end in it", answer.User)
	}
	g.w.Text(answer.User + " " + answer.Response + "\n")
	return nil
}

func (g *guest) writeArguments(words, secluded []string) error {
	end := wordEnd(g.greeted)
	for _, word := range words {
		if end != 0 && strings.ContainsAny(word, "\r\n") {
			return exit.Errorf(exit.Protocol, "protocol %d cannot carry the line end in the argument %q", g.greeted, word).
				WithHint("use --secluded-args, or a wildcard in its place")
		}
		if word == "" {
			word = "." // an empty one would end the list
		}
		g.w.Text(word)
		g.w.Byte(end)
	}
	g.w.Byte(end)
	if secluded == nil {
		return nil
	}
	if g.o.Debug.Cmd > 0 {
		g.say(report.Info, showWords("protected args:", secluded[1:]))
	}
	return g.writeWords(secluded, g.charset != nil)
}

// wordEnd returns the byte that ends each of a daemon's arguments.
func wordEnd(version int) byte {
	if hasFlags(version) {
		return 0
	}
	return '\n'
}

// showWords returns what --debug=cmd says of a list of arguments.
func showWords(title string, words []string) string {
	shown := []string{title}
	for _, word := range words {
		if strings.Trim(word, "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789,.-_=+@/") != "" {
			word = `"` + word + `"`
		}
		shown = append(shown, word)
	}
	return fmt.Sprintf("%s  (%d args)", strings.Join(shown, " "), len(words))
}
