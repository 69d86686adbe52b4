package tests

import (
	"strings"
	"testing"

	"gorsync/tests/internal/harness"
)

// A daemon's text comes before any of the transfer's checks. The client holds a password, which it must never hear.
func TestHostileDaemonDialogue(t *testing.T) {
	t.Parallel()
	const challenge = "@RSYNCD: AUTHREQD x\n"
	codes, _, _ := strings.Cut(escapeCodes, "\n")
	for _, c := range []rogueCase{
		{name: "endless greeting", script: flooding("", "x"), cause: "over the limit"},
		{name: "endless line", script: flooding(rogueGreeting, "x"), cause: "over the limit"},
		{name: "endless returns", script: flooding(rogueGreeting, "\r"), cause: "over the limit"},
		{name: "endless challenge", script: flooding(rogueGreeting+"@RSYNCD: AUTHREQD ", "x"), cause: "over the limit"},
		{name: "endless challenges", script: flooding(rogueGreeting, challenge), cause: "a second time"},
		{name: "NUL in a line", script: saying([]byte(rogueGreeting + "a\x00b\n")), cause: "NUL"},
		{name: "huge version", script: saying([]byte("@RSYNCD: 99999999999999999999.0\n")), cause: "rather than greeting"},
		{name: "no known digest", script: saying([]byte("@RSYNCD: 32.0 none plain\n" + challenge)), cause: "Failed to negotiate"},
		{name: "gone before the verdict", script: func(p *rogue) { p.say(rogueGreeting); p.hangUp() }, cause: "startup line"},
		{name: "codes in the greeting", script: saying([]byte(codes + "\n")), cause: `\#033]0;title`},
		{name: "codes in the digests", script: saying([]byte("@RSYNCD: 32.0 " + codes + "\n" + challenge)), cause: `\#033]0;title`},
		{name: "codes in the motd and refusal", script: saying([]byte(rogueGreeting + codes + "\n@ERROR: " + codes + "\n")), cause: `\#033]0;title`},
	} {
		c.rogueSends, c.rogueServes, c.daemon, c.noGreeting = true, true, true, true
		c.run(t, func(t *testing.T, _ *tree, r harness.Result, _ *rogue) {
			if strings.ContainsAny(r.Stdout+r.Stderr, "\x1b\a\b") {
				t.Errorf("it printed %q", r.Stdout+r.Stderr)
			}
		})
	}
}

func flooding(start, text string) func(*rogue) {
	return func(p *rogue) {
		p.say(start)
		p.flood(text)
	}
}

// The modules all serve src/. Where the daemon is to refuse, the rogue gets none of it.
func TestHostileDaemonClientDialogue(t *testing.T) {
	t.Parallel()
	const admitted, pull = rogueGreeting + "m\n", "--server --sender -r "
	asking := func(module, words string) func(*rogue) {
		return func(p *rogue) {
			p.enter(module, strings.Fields(strings.ReplaceAll(words, "$W", p.root))...)
			p.framed = true
			p.send(le32(0)) // no filter rules
		}
	}
	for _, c := range []rogueCase{
		{name: "endless greeting", script: flooding("", "x"), cause: "startup error"},
		{name: "endless module", script: flooding(rogueGreeting, "x"), cause: "over the limit of 1024"},
		{name: "huge early input", script: flooding(rogueGreeting+"#early_input=2000000000\n", "x"), cause: "early_input length"},
		{name: "endless response", script: flooding(rogueGreeting+"locked\nann ", "x"), cause: "auth failed"},
		{name: "arguments for a password", script: saying([]byte(rogueGreeting + "locked\n--server\x00--sender\x00.\x00locked/\x00\x00")), cause: "auth failed"},
		{name: "empty response", script: saying([]byte(rogueGreeting + "locked\nann \n")), cause: "auth failed"},
		{name: "module that climbs", script: saying([]byte(rogueGreeting + "m/../../outside\n")), cause: "Unknown module"},
		{name: "endless argument", script: flooding(admitted, "x"), cause: "over the limit of 5120"},
		{name: "endless arguments", script: flooding(admitted, "-v\x00"), cause: "over 16384"},
		{name: "endless long arguments", script: flooding(admitted, strings.Repeat("x", 5000)+"\x00"), cause: "bytes in all"},
		{name: "endless secluded arguments", script: flooding(admitted+"--server\x00-s\x00\x00", "-v\x00"), cause: "over 16384"},
		{name: "upload to a read-only module", script: asking("ro", "--server -r . ro/"), cause: "read only"},
		{name: "removal from a read-only module", script: asking("ro", pull+"--remove-source-files . ro/"), cause: "read-only module"},
		{name: "download from a write-only module", script: asking("wo", pull+". wo/"), cause: "write only"},
		{name: "a log of its own", script: asking("m", pull+"--log-file=$W/outside/new . m/"), cause: "log-file"},
		{name: "a batch of its own", script: asking("m", pull+"--write-batch=$W/outside/new . m/"), cause: "write-batch"},
		{name: "a daemon of its own", script: asking("m", pull+"--daemon . m/"), cause: "daemon"},
		{name: "no sandbox", script: asking("m", pull+"--sandbox-without=landlock . m/"), cause: "sandbox-without"},
		{name: "path that climbs", script: asking("m", pull+". m/../outside/secret"), cause: "No such file"},
		{name: "absolute path", script: asking("m", pull+". $W/outside/secret"), cause: "No such file"},
		{name: "list outside", script: asking("m", pull+"--files-from=$W/outside/secret . m/"), cause: "files-from"},
	} {
		c.rogueCalls, c.daemon, c.noGreeting = true, true, true
		c.run(t, func(t *testing.T, _ *tree, _ harness.Result, p *rogue) {
			if heard := p.heard.String(); strings.Contains(heard, "hidden") {
				t.Errorf("the rogue got the list: %q", heard)
			}
		})
	}
}
