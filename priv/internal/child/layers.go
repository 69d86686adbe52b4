package child

import (
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/sandbox"
)

// Layers is the part of the sandbox that this machine gives and the operator wants.
type Layers struct {
	ABI     int // of Landlock; 0 if it is turned off
	Seccomp bool
	// Root adds what only root can: an empty root directory, the user nobody, and
	// private mounts. A container may still refuse any of them.
	Root bool
}

// abiVariable lowers the Landlock ABI in use, to try what an older kernel would do.
const abiVariable = "GORSYNC_LANDLOCK_ABI"

// Detect returns the layers, or an error if one that is wanted is missing.
func Detect(without options.Layers) (Layers, error) {
	l := Layers{Seccomp: !without.Seccomp, Root: unix.Geteuid() == 0}
	if !without.Landlock {
		abi, err := sandbox.LandlockABI()
		if err != nil {
			return l, exit.Errorf(exit.Unsupported, "cannot confine the transfer: %w", err).
				WithHint("use Linux 5.13 or later with landlock in its lsm= boot option, or run without this layer: --sandbox-without=landlock")
		}
		if l.ABI = abi; os.Getenv(abiVariable) != "" {
			lower, err := strconv.Atoi(os.Getenv(abiVariable))
			if err != nil || lower < 1 {
				return l, exit.Errorf(exit.Usage, "%s must be a number from 1", abiVariable)
			}
			l.ABI = min(abi, lower)
		}
	}
	if l.Seccomp {
		if err := sandbox.CheckSeccomp(); err != nil {
			return l, exit.Errorf(exit.Unsupported, "cannot confine the transfer: %w", err).
				WithHint("use a kernel built with CONFIG_SECCOMP_FILTER, or run without this layer: --sandbox-without=seccomp")
		}
	}
	return l, nil
}

// Ruleset returns an empty Landlock ruleset, or nil if that layer is off.
func (l Layers) Ruleset() (*sandbox.Ruleset, error) {
	if l.ABI == 0 {
		return nil, nil
	}
	rules, err := sandbox.NewRuleset(l.ABI)
	if err != nil {
		return nil, exit.Errorf(exit.Unsupported, "cannot confine the transfer: %w", err)
	}
	return rules, nil
}

// Nobody returns the user that a protocol child becomes, or nil if it stays the monitor's.
func (l Layers) Nobody() *sandbox.User {
	const id = 65534
	if u := (sandbox.User{UID: id, GID: id}); l.Root && sandbox.CheckUser(u) == nil {
		return &u
	}
	return nil
}

// Protocol returns the confinement of a protocol child.
func (l Layers) Protocol() *Spec {
	return &Spec{Name: control.ProtoName, Layers: l, Pledge: sandbox.PledgeStdio, User: l.Nobody()}
}

// Chroots reports whether children get an empty root directory.
func (l Layers) Chroots() bool {
	if !l.Root {
		return false
	}
	_, err := emptyRoot()
	return err == nil && unix.Chroot("/") == nil // which changes nothing
}

// Mounts reports whether the tree at dir can be handed over as a private mount.
func (l Layers) Mounts(dir int) bool {
	if !l.Root {
		return false
	}
	fd, err := sandbox.Detach(dir, true)
	ipc.CloseAll(fd)
	return err == nil
}
