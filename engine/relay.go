package engine

import (
	"gorsync/engine/internal/relay"
	"gorsync/internal/control"
)

// Relay confines this process, joins the two halves of a remote-to-remote
// transfer, and exits. It is granted no tree.
func Relay() {
	child, setup := control.Join[control.RelaySetup]()
	ended := make(chan error, 1)
	go func() { ended <- relay.Run(setup) }()
	select {
	case err := <-ended:
		child.Exit(control.Failure(setup.Options.Program, err))
	case stop := <-child.Stopped:
		child.Exit(&control.Result{Code: stop.Code, Bystander: true})
	}
}
