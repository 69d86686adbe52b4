package env

import (
	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
)

// LookUp asks the monitor about users and groups. One that is unknown has an error as its outcome. If the system
// could not say, that ends the run, since to go on by numbers might give files to other users.
func (e *Env) LookUp(ops ...control.Op) ([]control.Outcome, error) {
	outcomes := e.Child.Do(ops...)
	for _, o := range outcomes {
		if o.Errno == unix.EIO {
			return outcomes, exit.Errorf(exit.FileIO, "cannot look up users and groups: %s", o.Denial).WithHint("--numeric-ids needs no names")
		}
	}
	return outcomes, nil
}
