package harness

import (
	"strings"
	"testing"
)

// A Direction says which end of a transfer is remote.
type Direction int

// The directions.
const (
	Local Direction = iota
	Push
	Pull
)

// A Pairing says which ends run the program under test. Stock rsync runs the others.
type Pairing struct {
	Name                       string
	Direction                  Direction
	TestedClient, TestedServer bool

	withPeer bool // the peer runs the other ends
	control  bool // stock rsync runs the tested ends
}

// Mixed holds a local copy and the four pairings with stock rsync.
var Mixed = []Pairing{
	{Name: "local", Direction: Local, TestedClient: true, TestedServer: true},
	{Name: "push-client", Direction: Push, TestedClient: true},
	{Name: "pull-client", Direction: Pull, TestedClient: true},
	{Name: "push-server", Direction: Push, TestedServer: true},
	{Name: "pull-server", Direction: Pull, TestedServer: true},
}

// Pure holds the remote pairings with the program under test at both ends.
var Pure = []Pairing{
	{Name: "push-both", Direction: Push, TestedClient: true, TestedServer: true},
	{Name: "pull-both", Direction: Pull, TestedClient: true, TestedServer: true},
}

// All holds every pairing, and Remote all but the local one.
var (
	All    = append(Mixed[:len(Mixed):len(Mixed)], Pure...)
	Remote = All[1:]
)

// Reference returns the same direction with stock rsync at both ends.
func (p Pairing) Reference() Pairing { return Pairing{Name: "reference", Direction: p.Direction} }

// Host is the name of the far end. The fake shell never looks it up.
const Host = "localhost"

// Cmd builds the client's command. A prefix on an argument says where it belongs:
//
//	S:PATH  D:PATH  a path at the source or destination end
//	S%OPT   D%OPT   an option for that end alone
func (p Pairing) Cmd(t testing.TB, args ...string) Cmd {
	t.Helper()
	return p.CmdWith(t, tested, args...)
}

// CmdWith is Cmd for another build of the program under test.
func (p Pairing) CmdWith(t testing.TB, build Program, args ...string) Cmd {
	t.Helper()
	c := Cmd{Args: []string{p.program(t, p.TestedClient, build).Path}, Far: p.program(t, p.TestedServer, build)}
	for _, arg := range args {
		c.Args = append(c.Args, p.place(arg))
	}
	return c
}

func (p Pairing) program(t testing.TB, isTested bool, build Program) Program {
	t.Helper()
	switch {
	case isTested && !p.control:
		return build
	case !isTested && p.withPeer:
		return peer
	}
	return Stock(t)
}

func (p Pairing) place(arg string) string {
	for _, mark := range []struct {
		prefix, far string
		isFar       bool
	}{
		{"S:", Host + ":", p.Direction == Pull},
		{"D:", Host + ":", p.Direction == Push},
		{"S%", "-M", p.Direction == Pull},
		{"D%", "-M", p.Direction != Pull}, // in a local copy the receiver is the server
	} {
		if rest, ok := strings.CutPrefix(arg, mark.prefix); ok {
			if mark.isFar {
				return mark.far + rest
			}
			return rest
		}
	}
	return arg
}

// Each runs f as a parallel subtest for each pairing.
func Each(t *testing.T, pairings []Pairing, f func(*testing.T, Pairing)) {
	for _, p := range pairings {
		t.Run(p.Name, func(t *testing.T) {
			t.Parallel()
			f(t, p)
		})
	}
}

// Split cuts a command line at spaces. Single quotes keep a word together.
func Split(line string) []string {
	var words []string
	var word []byte
	quoted, started := false, false
	for _, c := range []byte(line + " ") {
		switch {
		case c == '\'':
			quoted, started = !quoted, true
		case c != ' ' || quoted:
			word, started = append(word, c), true
		case started:
			words = append(words, string(word))
			word, started = nil, false
		}
	}
	return words
}
