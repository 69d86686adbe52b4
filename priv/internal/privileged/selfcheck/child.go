package selfcheck

import (
	"errors"
	"os"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/probe"
)

// ChildName is what a probing child runs under. No option and no message leads
// to that name: only Run starts it.
const ChildName = "gorsync-probe"

// An errand tells a child what to try. It travels as the data of a control.Lines, as do the outcomes.
type errand struct {
	Target   probe.Target
	Attempts []int
}

// Child confines this process as any child is, and makes attempts until one
// gets through, since that may have spoiled the target for the next.
func Child() {
	c, message := control.Join[control.Lines]()
	var e errand
	if ipc.Unmarshal(message.Data, &e) != nil {
		os.Exit(int(exit.IPC))
	}
	all := probe.Attempts()
	for _, i := range e.Attempts {
		o := outcomeOf(all[i].Run(e.Target))
		if c.Send(&control.Lines{Data: []byte{byte(o)}}) != nil || o == escaped {
			break
		}
	}
	os.Exit(0)
}

func outcomeOf(err error) outcome {
	switch {
	case err == nil:
		return escaped
	case errors.Is(err, probe.ErrNotTried):
		return untried
	}
	return stopped
}
