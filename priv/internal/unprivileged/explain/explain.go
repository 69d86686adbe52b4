// Package explain words what each process of a run could do, for --sandbox-explain. It decides nothing.
package explain

import (
	"cmp"
	"fmt"
	"os"
	"strings"

	"gorsync/internal/report"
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
		landlock = "OFF: the kernel holds no process to its paths"
	case 1:
		landlock += "; the monitor links and moves files between directories"
	}
	p.linef("Layers")
	p.Field("landlock", landlock)
	p.Field("seccomp", choose(l.Seccomp, "on", "OFF: every process can make sockets and change the metadata of any file of their user"))
	p.Field("empty root", choose(l.Chroots(), "on", l.EmptyRoot.String()+": a filesystem child can stat and readlink any path"))
	p.Field("mounts", choose(mounts, "on", l.PrivateMounts.String()+": a filesystem child can stat above its trees, and open devices in them"))
}

func choose(cond bool, yes, no string) string {
	if cond {
		return yes
	}
	return no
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

func (p Page) confinement(s *child.Spec) {
	p.identity(s.User, s.Keep)
	if p.Layers.Seccomp {
		p.Field("can", meaning(s.Pledge))
		p.Field("cannot", "make a socket, start a program, or signal another process")
	}
}

func (p Page) identity(u *sandbox.User, keep sandbox.Caps) {
	uid := uint32(os.Geteuid())
	if u != nil {
		uid = u.UID
	}
	p.Field("user", fmt.Sprint(uid))
	names := "none"
	if keep &= outer.Caps(); keep != 0 {
		names = "CAP_" + strings.ToUpper(strings.ReplaceAll(keep.String(), ",", " CAP_"))
	}
	p.Field("capabilities", names)
}

func meaning(p sandbox.Pledge) string {
	switch p {
	case sandbox.PledgeStdio:
		return "use the open files and connections that it is given, and open no other"
	case sandbox.PledgeRead:
		return "list and read, but change nothing"
	case sandbox.PledgeReadRemove:
		return "list, read and remove"
	case sandbox.PledgeCreate:
		return "create files, but neither overwrite nor remove any"
	}
	return "write and remove, and change the modes, owners and times of files that it can open"
}

// list joins the words of the rows that apply, as a sentence does.
func list(rows ...row) string {
	var words []string
	for _, r := range rows {
		if r.applies {
			words = append(words, r.words)
		}
	}
	if last := len(words) - 1; last > 0 {
		return strings.Join(words[:last], ", ") + " and " + words[last]
	}
	return strings.Join(words, "")
}

type row struct {
	applies bool
	words   string
}

// rightsWords says what rights allow.
func rightsWords(r sandbox.Rights) string {
	has := func(right sandbox.Rights) bool { return r&right != 0 }
	return cmp.Or(list(
		row{has(sandbox.ReadFile), "read files"},
		row{has(sandbox.ReadDir), "list folders"},
		row{has(sandbox.MakeFile), "create " + list(
			row{true, "files"}, row{true, "folders"}, row{has(sandbox.MakeSymlink), "symlinks"}, row{has(sandbox.MakeSpecial), "special files"},
		)},
		row{has(sandbox.WriteFile) && has(sandbox.Remove), "overwrite"},
		row{has(sandbox.WriteFile) && !has(sandbox.MakeFile), "link to files, which takes the right to write them"},
		row{has(sandbox.Remove), "remove"},
		row{has(sandbox.RemoveDir), "remove empty folders"},
	), "open nothing")
}
