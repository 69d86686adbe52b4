package explain

import (
	"fmt"
	"maps"
	"os"
	"slices"

	"gorsync/priv/internal/confined/lock"
	"gorsync/priv/internal/privileged/ident"
	"gorsync/priv/internal/privileged/outer"
	"gorsync/sandbox"
)

// Monitor starts the account of the monitor, with what it does before its first lock.
func (p Page) Monitor(does ...string) {
	p.Process("monitor", "starts the children, serves them and prints their output; never reads the peer")
	p.Field("at first", append([]string{fmt.Sprintf("has the rights of user %d", os.Geteuid())}, does...)...)
}

// Lock prints what the monitor keeps from the moment that when names.
func (p Page) Lock(when string, l *lock.Lock) {
	p.Field("locks itself", when)
	p.identity(l.UserNow(), l.Caps())
	switch {
	case !l.UsesLandlock():
		p.Field("can open", "any file that its user can: "+choose(l.Layers.ABI == 0, "Landlock is off", "Landlock before Linux 5.19 would stop it from moving files"))
	case len(l.Paths) == 0:
		p.Field("can open", "no file")
	default:
		p.Field("can open", paths(l.Paths)...)
	}
	if !p.Layers.Seccomp {
		return
	}
	has := func(e sandbox.Extras) bool { return l.Extras&e != 0 }
	if changes := list(row{has(sandbox.SetModes), "modes"}, row{has(sandbox.SetModes), "times"}, row{has(sandbox.SetOwners), "owners"}, row{has(sandbox.SetAttributes), "attributes"}); changes == "" {
		p.Field("can change", "no mode, time, owner or attribute")
	} else if root := l.Root(); root != "" {
		p.Field("can change", changes+" below "+root)
	} else {
		p.Field("can change", changes+" of any file that its user owns"+choose(l.Keep&outer.Caps()&sandbox.CapFowner != 0, ", and as root of all other files", ""))
	}
	if has(sandbox.MakeDevices) && outer.Caps()&sandbox.CapMknod != 0 {
		p.Field("", "and make and open devices where it may create files")
	}
	if has(sandbox.Spawn) {
		p.Field("cannot", "connect or listen"+choose(l.UsesLandlock(), ", or start any program but gorsync", ""))
		p.Field("then", "before data moves, it locks itself to the filesystem child's paths,", "and can no longer start a program, or signal any process but its children")
	} else {
		p.Field("cannot", "make a socket, start a program, or signal a process that it did not start")
	}
}

// paths returns a line for each path, with all the rights that it has been given.
func paths(all []lock.Path) (lines []string) {
	rights := make(map[string]sandbox.Rights)
	for _, p := range all {
		rights[p.Name] |= p.Rights
	}
	for _, name := range slices.Sorted(maps.Keys(rights)) {
		lines = append(lines, name+", to "+rightsWords(rights[name]))
	}
	return lines
}

// Helpers prints the account of the process that looks up names, on a system that has one.
func (p Page) Helpers(needed bool, names ident.Names) {
	if system, ok := names.(*ident.System); ok && needed && system.NeedsGetent() {
		p.Process(ident.HelperName, "runs getent for users and groups that are not in /etc, and is not confined")
	}
}
