package session

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/priv/internal/privileged/child"
	"gorsync/priv/internal/unprivileged/output"
)

const kib, mib = 1 << 10, 1 << 20

// An allowance is a kind of message, its greatest size, and the children that may send it: nil for all.
type allowance struct {
	kind  string
	limit uint32
	from  []serverKind
}

// allowances states the policy a second time, so that a change to the table must be meant.
func allowances() map[phase][]allowance {
	var (
		lines       = allowance{"Lines", 256 * kib, nil}
		result      = allowance{"Result", 256 * kib, nil}
		lastWords   = allowance{"LastWords", 256 * kib, []serverKind{plainServer}}
		serverRules = allowance{"Ops", 16 * kib, []serverKind{plainServer, restrictedServer}}
		operations  = allowance{"Ops", 32 * mib, nil}
		top         = allowance{"Top", 256 * kib, nil}
		admitted    = allowance{"Admitted", kib, nil}
		halfReady   = allowance{"Ready", 16 * kib, nil}
	)
	return map[phase][]allowance{
		proxyHeader:     {lines, result, {"Proxied", kib, nil}},
		moduleName:      {lines, result, {"ModuleRequest", 16 * kib, nil}},
		password:        {lines, result, {"Credentials", 16 * kib, nil}},
		moduleArguments: {lines, result, {"ModuleArguments", 32 * mib, nil}},
		arguments:       {lines, result, lastWords, {"Arguments", 32 * mib, nil}},
		challenge:       {lines, result, admitted, {"Challenge", 16 * kib, nil}},
		admission:       {lines, result, admitted},
		handshake:       {lines, result, lastWords, serverRules, {"Ready", 32 * mib, nil}},
		firstNames:      {lines, result, lastWords, top},
		relayVersion:    {lines, result, {"VersionOffer", kib, nil}},
		relaySums:       {lines, result, halfReady, {"SumsOffer", kib, nil}},
		relayHandshake:  {lines, result, halfReady},
		walking:         {lines, result, operations, top},
		working:         {lines, result, operations},
		quiet:           {lines, result, lastWords},
		stopped:         {lines, result, lastWords},
		over:            {lines},
	}
}

// announcing returns a connection on which a child has announced a message, sent body, and gone.
func announcing(t *testing.T, kind byte, size uint32, body ...byte) *control.Conn {
	t.Helper()
	pair, err := ipc.Pair()
	if err != nil {
		t.Fatal(err)
	}
	defer ipc.CloseAll(pair[1])
	conn, err := control.NewConn(pair[0], control.MaxFromChild)
	if err == nil {
		_, err = unix.Write(pair[1], append(binary.LittleEndian.AppendUint32([]byte{kind}, size), body...))
	}
	if err != nil {
		t.Fatal(err)
	}
	return conn
}

// kindNames returns the name of every kind of message, by its number.
func kindNames(t *testing.T) (names []string) {
	for known := true; known; {
		conn := announcing(t, byte(len(names)), 0)
		_, _, err := conn.ReceiveThrough(func(blank any) (int64, error) {
			names = append(names, strings.TrimPrefix(fmt.Sprintf("%T", blank), "*control."))
			return 0, control.ErrSkip
		}, nil)
		known = errors.Is(err, control.ErrSkip)
		_ = conn.Close() // nothing was written to it
	}
	return names
}

// heard returns what the session makes of a message that is never whole, or else is not well formed.
func heard(t *testing.T, m *member, kind int, size uint32, body ...byte) string {
	t.Helper()
	conn := announcing(t, byte(kind), size, body...)
	defer conn.Close()
	m.Process = &child.Process{Name: "child", Conn: conn}
	switch err := (&Session{Out: output.New(options.New("gorsync"))}).receive(m); {
	case errors.Is(err, control.ErrSkip):
		return "skipped"
	case ipc.Gone(err):
		return "awaited"
	case exit.CodeOf(err, exit.OK) == exit.IPC && strings.Contains(err.Error(), "out of turn"):
		return "refused"
	case err != nil && strings.Contains(err.Error(), "bytes, over the limit"):
		return "too long"
	default:
		return fmt.Sprint(err)
	}
}

func TestPhasesJudgeEveryMessageBeforeItIsRead(t *testing.T) {
	names, table := kindNames(t), allowances()
	for p, list := range table {
		for _, a := range list {
			if !slices.Contains(names, a.kind) {
				t.Errorf("phase %d: %s is not among %v", p, a.kind, names)
			}
		}
	}
	for _, server := range []serverKind{noServer, plainServer, restrictedServer} {
		m := &member{server: server} // one for all phases, as it keeps the rules of the last
		for p := range over + 1 {
			m.enter(p)
			for kind, name := range names {
				want := func(outcome string, size uint32, body ...byte) {
					if got := heard(t, m, kind, size, body...); got != outcome {
						t.Errorf("phase %d, server %d: %s of %d bytes is %s, not %s", p, server, name, size, got, outcome)
					}
				}
				i := slices.IndexFunc(table[p], func(a allowance) bool {
					return a.kind == name && (a.from == nil || slices.Contains(a.from, server))
				})
				switch {
				case i >= 0:
					want("awaited", table[p][i].limit)
					want("too long", table[p][i].limit+1)
				case p == stopped, p == over && name == "Ops":
					want("skipped", 2, 0xFF, 0xFF)
				default:
					want("refused", 1)
				}
			}
		}
	}
}

func TestFirstPhase(t *testing.T) {
	daemon := func(proxy bool) *control.ProtoSetup {
		return &control.ProtoSetup{Daemon: &control.DaemonSetup{Host: &control.HostSetup{Proxy: proxy}}}
	}
	host := struct{ Host }{}
	for want, got := range map[phase]phase{
		proxyHeader: (&Session{Host: host}).firstPhase(daemon(true)),
		moduleName:  (&Session{Host: host}).firstPhase(daemon(false)),
		arguments:   (&Session{Admit: func(*control.Arguments) (*control.Accepted, error) { return nil, ErrDone }}).firstPhase(nil),
		challenge:   (&Session{Respond: func(*control.Challenge) (*control.Credentials, error) { return nil, ErrDone }}).firstPhase(nil),
		handshake:   new(Session).firstPhase(nil),
	} {
		if got != want {
			t.Errorf("the child begins in phase %d, not %d", got, want)
		}
	}
}
