// Package explain words what each process of a run could do, for --sandbox-explain.
package explain

import (
	"fmt"
	"os"

	"gorsync/internal/report"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/privileged/child"
	"gorsync/priv/internal/privileged/outer"
	"gorsync/sandbox"
)

// A Page prints an explanation, one process after another.
type Page struct {
	Out    report.Sink
	Layers child.Layers
}

func (p Page) linef(format string, args ...any) {
	p.Out.Line(report.Info, fmt.Sprintf(format, args...))
}

// Field prints facts under one label.
func (p Page) Field(label string, facts ...string) {
	for _, fact := range facts {
		p.linef("  %-14s%s", label, fact)
		label = ""
	}
}

// Process starts the account of one process.
func (p Page) Process(name, what string) {
	p.linef("")
	p.linef("%s: %s", name, what)
}

// Kernel prints the layers in force. Mounts says whether the trees are private mounts.
func (p Page) Kernel(mounts bool) {
	l := p.Layers
	landlock := fmt.Sprintf("on, ABI %d", l.ABI)
	switch l.ABI {
	case 0:
		landlock = "OFF: the kernel does not hold children to their paths"
	case 1:
		landlock += "; the monitor links and moves files between directories"
	}
	p.linef("Layers")
	p.Field("landlock", landlock)
	p.Field("seccomp", choose(l.Seccomp, "on", "OFF: children can make sockets and change the metadata of any file of their user"))
	p.Field("empty root", choose(l.Chroots(), "on", l.EmptyRoot.String()+": a filesystem child can stat and readlink any path"))
	p.Field("mounts", choose(mounts, "on", l.PrivateMounts.String()+": a filesystem child can stat above its trees, and open devices in them"))
}

func choose(cond bool, yes, no string) string {
	if cond {
		return yes
	}
	return no
}

// Monitor prints the account of the monitor, with what it does in this run.
func (p Page) Monitor(does ...string) {
	p.Process("monitor", fmt.Sprintf("not confined, as user %d; never reads the peer", os.Geteuid()))
	p.Field("does", append([]string{"opens the paths of the command line, starts the children, prints their output"}, does...)...)
}

// Protocol prints the account of a protocol child.
func (p Page) Protocol(holds string) {
	p.Process("protocol child", "reads and writes "+holds)
	p.confinement(p.Layers.Protocol())
	p.Field("paths", "none")
}

// Relay prints the account of the child between two protocol children.
func (p Page) Relay() {
	p.Process("relay child", "checks the names, requests and answers that pass between the protocol children")
	p.confinement(p.Layers.Protocol())
	p.Field("paths", "none")
}

// Files prints the account of a filesystem child.
func (p Page) Files(role string, d *grant.Description) {
	p.Process("filesystem child", role)
	p.confinement(d.Spec)
	if len(d.Paths) == 0 {
		p.Field("paths", "none")
	}
	for _, a := range d.Paths {
		p.Field("path", a.Path, "  "+a.Purpose+": "+a.Reach, "  rights: "+a.Rights.String())
	}
	p.Field("may ask to", d.Requests...)
}

func (p Page) confinement(s *child.Spec) {
	uid, keep := uint32(os.Geteuid()), s.Keep&outer.Caps()
	if s.User != nil {
		uid = s.User.UID
	}
	p.Field("user", fmt.Sprint(uid))
	p.Field("capabilities", keep.String())
	if !p.Layers.Seccomp {
		p.Field("pledge", "none")
		return
	}
	p.Field("pledge", s.Pledge.String()+": "+meaning(s.Pledge)+"; no sockets, no programs")
}

func meaning(p sandbox.Pledge) string {
	switch p {
	case sandbox.PledgeStdio:
		return "uses the descriptors that it is given"
	case sandbox.PledgeRead:
		return "lists and reads"
	case sandbox.PledgeReadRemove:
		return "lists, reads and removes"
	case sandbox.PledgeCreate:
		return "reads and creates, but neither overwrites nor removes"
	}
	return "reads, writes and removes, and changes metadata by descriptor"
}
