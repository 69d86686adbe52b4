package forced

import (
	"errors"
	"os"

	ll "github.com/landlock-lsm/go-landlock/landlock/syscall"
	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/sys"
	"gorsync/priv/internal/privileged/child"
	"gorsync/priv/internal/privileged/outer"
)

// giveUpWriting takes from the monitor, and all that it starts, the rights to
// write, make and remove files. Logs that are open stay usable.
func giveUpWriting(layers child.Layers) error {
	if layers.ABI == 0 {
		return nil
	}
	layers.Chroots() // making the children's empty root may take a directory
	if err := denyWrites(layers.ABI); errors.Is(err, unix.E2BIG) {
		return exit.Errorf(exit.Unsupported, "cannot confine the monitor: %d Landlock layers are in use already", outer.MaxLayers).WithHint(control.LayersHint)
	} else if err != nil {
		return exit.Errorf(exit.Unsupported, "cannot confine the monitor: %w", err)
	}
	return nil
}

func denyWrites(abi int) error {
	const firstABI = ll.AccessFSMakeSym<<1 - 1
	attr := ll.RulesetAttr{HandledAccessFS: firstABI &^ (ll.AccessFSExecute | ll.AccessFSReadFile | ll.AccessFSReadDir)}
	if abi >= 3 {
		attr.HandledAccessFS |= ll.AccessFSTruncate
	}
	rules, err := ll.LandlockCreateRuleset(&attr, 0)
	if err != nil {
		return err
	}
	defer ipc.CloseAll(rules)
	if null, err := sys.Open(os.DevNull, unix.O_PATH|unix.O_CLOEXEC, 0); err == nil {
		defer ipc.CloseAll(null)
		if err := ll.LandlockAddPathBeneathRule(rules, &ll.PathBeneathAttr{AllowedAccess: ll.AccessFSWriteFile, ParentFd: null}, 0); err != nil {
			return err
		}
	}
	if err := ll.AllThreadsPrctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	return ll.AllThreadsLandlockRestrictSelf(rules, 0)
}
