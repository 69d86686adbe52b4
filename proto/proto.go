// Package proto is the protocol child: the only code that knows rsync's wire and
// its versions. It stands in for the far end's source or destination, and
// translates between the wire and the stream to its own filesystem child.
//
// It trusts the monitor, and neither the peer nor the filesystem child. It holds
// no right that the peer lacks, so its checks keep the session sound but are not
// what limits the peer.
package proto

import (
	"gorsync/internal/control"
	"gorsync/internal/entry"
	"gorsync/internal/exit"
	"gorsync/internal/report"
)

// Main runs the protocol child. It does not return.
func Main() {
	child, setup := control.Join[control.ProtoSetup]()
	if setup.Daemon != nil {
		child.Exit(runDaemon(child, setup))
	}
	child.Exit(run(realMonitor{child}, setup))
}

// A monitor is what a session needs of the process that started it.
type monitor interface {
	report.Sink
	Send(message any) error
	AddTrouble(entry.Trouble)

	accept(*control.Arguments) (*control.Accepted, error)
	readRules(name string) ([]byte, error)
	lastWords(code exit.Code, lines []string)
	stopped() <-chan *control.Stop
	nudged() bool
}

type realMonitor struct{ *control.Child }

func (m realMonitor) accept(a *control.Arguments) (*control.Accepted, error) {
	accepted, _, err := control.Call[control.Accepted](m.Child, a)
	return accepted, err
}

func (m realMonitor) readRules(name string) ([]byte, error) {
	outcome := m.Do(control.Op{Kind: control.OpReadRules, Text: name})[0]
	if outcome.Denial != "" {
		return nil, exit.Errorf(exit.FileIO, "failed to open exclude file %s: %s", name, exit.Reason(outcome.Err())).WithHint("%s", outcome.Denial)
	}
	return outcome.Value, outcome.Err()
}

func (m realMonitor) lastWords(code exit.Code, lines []string) {
	m.Flush()
	_, _, _ = control.Call[control.Outcomes](m.Child, &control.LastWords{Code: code, Lines: lines}) // the result says it again
}

func (m realMonitor) stopped() <-chan *control.Stop { return m.Stopped }

func (m realMonitor) nudged() bool { return m.Nudged.Load() && m.Nudged.Swap(false) }
