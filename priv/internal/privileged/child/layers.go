package child

import (
	"os"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/mounts"
	"gorsync/priv/internal/privileged/outer"
	"gorsync/sandbox"
)

// Layers is the part of the sandbox that this machine gives and the operator wants.
type Layers struct {
	ABI     int // of Landlock; 0 if it is turned off
	Seccomp bool
	// Root makes a protocol child the user nobody, if the system allows that.
	Root bool
	// These two are what only root can add. The system may still refuse one that is Wanted.
	PrivateMounts, EmptyRoot Standing
}

// A Standing says whether an optional layer is used, or why not.
type Standing uint8

// The standings.
const (
	NeedsRoot Standing = iota
	Wanted
	TurnedOff
	Forbidden
	// InDomain is another program's Landlock sandbox, whose rules do not reach into a private mount.
	InDomain
	// NoMountTable means that nothing would tell of the mounts that a private copy lacks.
	NoMountTable
)

// String says why a layer is missing.
func (s Standing) String() string {
	switch s {
	case NeedsRoot:
		return "needs root"
	case TurnedOff:
		return "turned off"
	case InDomain:
		return "not possible inside another Landlock sandbox"
	case NoMountTable:
		return "needs /proc"
	}
	return "not allowed here"
}

// abiVariable lowers the Landlock ABI in use, to try what an older kernel would do.
const abiVariable = "GORSYNC_LANDLOCK_ABI"

// Detect returns the layers, or an error if one that is needed is missing. It makes no call that could end the process.
func Detect(without options.Layers) (l Layers, err error) {
	l = Layers{Seccomp: !without.Seccomp, Root: unix.Geteuid() == 0}
	if !without.Landlock {
		if l.ABI, err = LandlockABI(); err != nil {
			return l, err
		}
		if text := os.Getenv(abiVariable); text != "" {
			lower, err := strconv.Atoi(text)
			if err != nil || lower < 1 {
				return l, exit.Errorf(exit.Usage, "%s must be a number from 1", abiVariable)
			}
			l.ABI = min(l.ABI, lower)
		}
	}
	if l.Seccomp {
		if err := CheckSeccomp(); err != nil {
			return l, err
		}
	}
	if outer.Caps() != 0 && outer.Kills(outer.Capabilities) {
		return l, forbidden("capset, by which the children give up their capabilities").
			WithHint("allow that call, or start gorsync without capabilities")
	}
	if l.Root {
		l.PrivateMounts, l.EmptyRoot = standing(without.Mounts, outer.Mounts), standing(without.Chroot, outer.Chroot)
	}
	switch {
	case l.PrivateMounts != Wanted:
	case outer.Caps()&sandbox.CapSysAdmin == 0:
		l.PrivateMounts = Forbidden
	case outer.InDomain():
		l.PrivateMounts = InDomain
	case !mounts.Visible():
		l.PrivateMounts = NoMountTable
	}
	return l, nil
}

func standing(off bool, calls outer.Calls) Standing {
	if off {
		return TurnedOff
	} else if outer.Kills(calls) {
		return Forbidden
	}
	return Wanted
}

func forbidden(calls string) *exit.Error {
	return exit.Errorf(exit.Unsupported, "cannot confine the transfer: the seccomp filter that gorsync was started under forbids %s", calls)
}

// LandlockABI returns the version of Landlock that can be used, or what is missing.
func LandlockABI() (int, error) {
	const otherwise = ", or run without this layer: --sandbox-without=landlock"
	if outer.Kills(outer.Landlock) {
		return 0, forbidden("Landlock's calls").
			WithHint("in a systemd unit, add SystemCallFilter=landlock_create_ruleset landlock_add_rule landlock_restrict_self seccomp" + otherwise)
	}
	abi, err := sandbox.LandlockABI()
	if err != nil {
		return 0, exit.Errorf(exit.Unsupported, "cannot confine the transfer: %w", err).
			WithHint("use Linux 5.13 or later with landlock in its lsm= boot option" + otherwise)
	}
	return abi, nil
}

// CheckSeccomp says what is missing, if children cannot have their filters.
func CheckSeccomp() error {
	const otherwise = ", or run without this layer: --sandbox-without=seccomp"
	if outer.Kills(outer.Seccomp) {
		return forbidden("the seccomp call").WithHint("in a systemd unit, add SystemCallFilter=seccomp" + otherwise)
	}
	if err := sandbox.CheckSeccomp(); err != nil {
		return exit.Errorf(exit.Unsupported, "cannot confine the transfer: %w", err).
			WithHint("use a kernel built with CONFIG_SECCOMP_FILTER" + otherwise)
	}
	return nil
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
	if !l.Root {
		return nil
	}
	return nobody()
}

// nobody keeps its first answer, which a monitor that has locked itself could not give again.
var nobody = sync.OnceValue(func() *sandbox.User {
	const id = 65534
	if u := (sandbox.User{UID: id, GID: id}); outer.CheckUser(u) == nil {
		return &u
	}
	return nil
})

// Protocol returns the confinement of a protocol child.
func (l Layers) Protocol() *Spec {
	return &Spec{Name: control.ProtoName, Layers: l, Pledge: sandbox.PledgeStdio, User: l.Nobody()}
}

// Chroots reports whether children get an empty root directory.
func (l Layers) Chroots() bool { return l.emptyRoot() >= 0 }

var (
	mayChroot   = sync.OnceValue(outer.MayChroot)
	mountedRoot = sync.OnceValues(sandbox.EmptyRoot)
	removedRoot = sync.OnceValues(sandbox.EmptyRootWithoutMounts)
)

// emptyRoot returns the children's root directory, or -1 if they keep the monitor's.
func (l Layers) emptyRoot() int {
	if l.EmptyRoot != Wanted || mayChroot() != nil {
		return -1
	}
	open := mountedRoot
	if l.PrivateMounts == TurnedOff || l.PrivateMounts == Forbidden {
		open = removedRoot
	}
	fd, _ := open() // the layer is optional, and --sandbox-explain shows that it is missing
	return fd
}

// Mounts reports whether the tree at dir can be handed over as a private mount.
func (l Layers) Mounts(dir int) bool {
	if l.PrivateMounts != Wanted {
		return false
	}
	fd, err := sandbox.Detach(dir, true)
	ipc.CloseAll(fd)
	return err == nil
}
