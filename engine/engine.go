// Package engine is the filesystem child, the only code that touches the trees.
// It trusts the monitor's grant. It does not trust the process at the other end
// of the stream, nor what the trees hold.
package engine

import (
	"runtime/debug"

	"gorsync/engine/internal/dest"
	"gorsync/engine/internal/env"
	"gorsync/engine/internal/source"
	"gorsync/internal/control"
	"gorsync/internal/report"
)

// A role is the source or the destination.
type role interface {
	Run() error
	Close() report.Stats
}

// Main confines this process, does what the monitor says, and exits.
func Main() {
	child, setup := control.Join[control.FSSetup]()
	debug.SetGCPercent(200)
	program := setup.Options.Program
	e, err := env.New(child, setup)
	if err != nil {
		child.Exit(control.Failure(program, err))
	}
	var r role
	if setup.Sending {
		r = source.New(e)
	} else {
		child.CatchSignals()
		r = dest.New(e)
	}
	ended := make(chan error, 1)
	go func() { ended <- r.Run() }()

	var result *control.Result
	select {
	case err := <-ended:
		result = control.Failure(program, err)
	case stop := <-child.Stopped:
		result = &control.Result{Code: stop.Code}
	}
	result.Stats = r.Close()
	child.Exit(result)
}
