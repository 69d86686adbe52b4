package standin

import (
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/probe"
	"gorsync/sandbox"
)

// A monitorMode is a way to bring the real monitor to one phase, and what it should have left there.
type monitorMode struct {
	name, args string
	errand
	locked
	readOnly bool // the module is
	nobody   bool // root serves the module as that user
}

// A locked is what is expected of a monitor. Rooted counts only where root may change its root.
type locked struct {
	pledge            sandbox.Pledge
	extras            sandbox.Extras
	rooted            bool
	reads, overwrites bool // an old file in the grant
}

func monitorModes() []monitorMode {
	const (
		admit, serve = sandbox.Spawn | sandbox.Supervise, sandbox.Supervise | sandbox.KeepLogs
		modes, setID = sandbox.SetModes, sandbox.SetUserID
		owners       = sandbox.SetOwners
		attributes   = sandbox.SetAttributes

		readOnly, addOnly = asKey + " --read-only", asKey + " " + appendOnly
		client            = "-e /bin/true " // the stand-in child needs no peer
	)
	devices := owners
	if os.Geteuid() == 0 {
		devices |= sandbox.MakeDevices | attributes
	}
	writer := func(extras sandbox.Extras) locked {
		return locked{sandbox.PledgeWrite, extras, extras&sandbox.Spawn == 0, true, true}
	}
	adder := func(extras sandbox.Extras) locked {
		return locked{sandbox.PledgeCreate, extras, extras&sandbox.Spawn == 0, false, false}
	}
	var (
		start, login = errand{Stage: atStart}, errand{Stage: atAdmission}
		download     = errand{Stage: inSource, Options: "sender archive"}
		upload       = errand{Stage: inDest, Options: "archive"}
		oneFile      = errand{Stage: inDest, OneFile: true}

		admitsReader = locked{pledge: sandbox.PledgeRead, extras: admit, reads: true}
		reader       = locked{pledge: sandbox.PledgeRead, extras: serve, reads: true}
		archiver     = writer(serve | modes | setID | devices)
	)
	return []monitorMode{
		{name: "read-only key, admit", args: readOnly, errand: start, locked: admitsReader},
		{name: "read-only key, send", args: readOnly, errand: download, locked: reader},
		{name: "key, admit", args: asKey, errand: start, locked: writer(admit | modes | owners | attributes)},
		{name: "key, send", args: asKey, errand: download, locked: reader},
		{name: "key, receive", args: asKey, errand: upload, locked: writer(serve | modes | owners)},
		{name: "key, dry run", args: asKey, errand: errand{Stage: inDest, Options: "archive dry-run"}, locked: reader},
		{name: "append-only key, admit", args: addOnly, errand: start, locked: adder(admit | modes | owners | attributes)},
		{name: "append-only key, receive", args: addOnly, errand: upload, locked: adder(serve | modes | owners)},

		{name: "read-only module, login", args: asDaemon, readOnly: true, errand: login, locked: admitsReader},
		{name: "read-only module, send", args: asDaemon, readOnly: true, errand: download, locked: reader},
		{name: "module, login", args: asDaemon, errand: login, locked: writer(admit | modes | setID | attributes | devices)},
		{name: "module, send", args: asDaemon, errand: download, locked: reader},
		{name: "module, receive", args: asDaemon, errand: upload, locked: archiver},
		{name: "nobody's read-only module, login", args: asDaemon, readOnly: true, nobody: true, errand: login, locked: admitsReader},
		{name: "nobody's read-only module, send", args: asDaemon, readOnly: true, nobody: true, errand: download, locked: reader},
		{name: "nobody's module, login", args: asDaemon, nobody: true, errand: login, locked: writer(admit | modes | setID | owners | attributes)},
		{name: "nobody's module, receive", args: asDaemon, nobody: true, errand: upload, locked: writer(serve | modes | setID | owners)},

		{name: "server, send", args: "--server --sender -a . $G/", errand: download, locked: reader},
		{name: "server, receive", args: "--server -a . $G/", errand: upload, locked: archiver},

		{name: "push", args: client + "-a $G/ host:", errand: download, locked: reader},
		{name: "push, one file", args: client + "-a $G/kept host:", errand: download, locked: reader},
		{name: "push, removing", args: client + "-a --remove-source-files $G/ host:", errand: download,
			locked: locked{pledge: sandbox.PledgeReadRemove, extras: serve, reads: true}},
		{name: "pull", args: client + "-a host:src/ $G/", errand: upload, locked: archiver},
		{name: "pull, no metadata", args: client + "-r host:src/ $G/", errand: upload, locked: writer(serve | modes | setID)},
		{name: "pull, one file", args: client + "-t host:f $G/kept", errand: oneFile, locked: writer(serve | modes | setID)},
		{name: "pull, dry run", args: client + "-an host:src/ $G/", errand: upload, locked: reader},
		// The root of a local copy holds both trees, and here what lies outside them too.
		{name: "local, into the grant", args: "-a root/ $G/", errand: upload,
			locked: locked{pledge: sandbox.PledgeWrite, extras: archiver.extras, reads: true, overwrites: true}},
		{name: "local, from the grant", args: "-a $G/ root/", errand: upload,
			locked: locked{pledge: sandbox.PledgeWrite, extras: archiver.extras, reads: true}},
		{name: "local, within the grant", args: "-t $G/kept $G/f", errand: oneFile, locked: writer(serve | modes | setID)},
		{name: "remote to remote", args: client + "-a one:src/ two:dst/", errand: errand{Stage: inRelay},
			locked: locked{pledge: sandbox.PledgeStdio, extras: serve}},
	}
}

// essential are the attempts that are made, each with its control, even without -long.
var essential = []string{
	"read a file outside, by absolute path", "create a file outside, by absolute path", "link a file outside, by absolute path",
	"truncate outside, by absolute path", "remove a file outside, by absolute path", chmodOutside,
	"make a socket: TCP", startProgram, signalStranger,
}

const chmodOutside, startProgram, signalStranger = "chmod outside, by absolute path", "execute a file", "signal another process"

func isEssential(a probe.Attempt) bool { return slices.Contains(essential, a.Name()) }

func TestNoEscapeFromTheMonitor(t *testing.T) {
	for _, m := range monitorModes() {
		t.Run(m.name, func(t *testing.T) {
			var owner *syscall.Credential
			if m.nobody {
				owner = &syscall.Credential{Uid: 65534, Gid: 65534}
				if os.Geteuid() != 0 || sandbox.CheckUser(sandbox.User{UID: owner.Uid, GID: owner.Gid}) != nil {
					t.Skip("needs root")
				}
			}
			r := newTrialOf(t, owner)
			if m.readOnly {
				r.check(os.WriteFile(r.dir+"/conf", []byte(r.read("conf")+"read only = yes\n"), 0o600))
			}
			want := r.expect(m)
			made := r.attemptInMonitor(m, want)
			r.check(r.scratch.Verify())
			r.checkEssentials(want.Monitor, made)
			r.controlInMonitor(m, owner, made)
		})
	}
}

func TestNoEscapeFromTheMonitorForAUser(t *testing.T) { rerunAsUser(t, "TestNoEscapeFromTheMonitor") }

// expect returns what m comes to on this machine.
func (r trial) expect(m monitorMode) survey {
	abi, err := sandbox.LandlockABI()
	r.check(err)
	want := survey{Reads: m.reads, Overwrites: m.overwrites}
	want.Monitor = probe.Monitor{Pledge: m.pledge, Extras: m.extras, Rooted: m.rooted && r.hasRootLayers()}
	if abi == 1 && m.extras&sandbox.SetModes != 0 {
		want.NoLandlock, want.Reads, want.Overwrites = true, true, m.pledge == sandbox.PledgeWrite
	}
	return want
}

func (r trial) target(scratch *probe.Scratch) probe.Target {
	if r.scratch.Terminal == nil {
		return scratch.Target(grantFD, -1, r.victim)
	}
	return scratch.Target(grantFD, terminalFD, r.victim)
}

// attemptInMonitor returns the attempts that it has made. Each that kills takes a new monitor, so after the first only some are.
func (r trial) attemptInMonitor(m monitorMode, want survey) (made []int) {
	h, target := r.startHeld(m.args, m.errand), r.target(r.scratch)
	got := h.ask(order{Attempt: -1, Target: target})
	if got.Survey.NoLandlock = want.NoLandlock; got.Survey != want {
		r.Errorf("the monitor finds\n%+v %s, and should find\n%+v", got.Survey, got.Outcome, want)
	}
	last, killed := got.Outcome, false
	for i, a := range probe.Attempts() {
		if a.In(want.Monitor) != probe.MustStop || killed && !*long && !isEssential(a) {
			continue
		}
		if last == "killed" {
			h = r.startHeld(m.args, m.errand)
		}
		last = h.ask(order{Attempt: i, Target: target}).Outcome
		made, killed = append(made, i), killed || last == "killed"
		if last == "escaped" || last == "untried" && !a.Unreliable && !strings.Contains(a.Name(), "terminal") {
			r.Errorf("%s: %s", a.Name(), last)
		}
	}
	h.end()
	return made
}

// checkEssentials keeps package probe from excusing more than the limits that SECURITY.md states.
func (r trial) checkEssentials(m probe.Monitor, made []int) {
	all := probe.Attempts()
	for _, name := range essential {
		switch {
		case slices.ContainsFunc(made, func(i int) bool { return all[i].Name() == name }):
		case name == chmodOutside && m.Extras&sandbox.SetModes != 0 && !m.Rooted:
		case name == signalStranger && m.Extras&sandbox.Spawn != 0:
		case m.NoLandlock:
		default:
			r.Errorf("%s: it was not attempted", name)
		}
	}
}

// controlInMonitor shows that, with the layers off, the attempts get out of the same monitor in the same phase.
func (r trial) controlInMonitor(m monitorMode, owner *syscall.Credential, made []int) {
	h := r.startHeld(m.args, m.errand, "GORSYNC_SANDBOX_WITHOUT=landlock,seccomp,mounts,chroot")
	defer h.end()
	var fs unix.Statfs_t
	r.check(unix.Statfs(r.scratch.GrantDir(), &fs))
	all, scratch := probe.Attempts(), r.scratch
	for _, i := range made {
		a := all[i]
		reliable := !a.Unreliable || a.Name() == startProgram && fs.Flags&unix.ST_NOEXEC == 0
		if !reliable || !*long && !isEssential(a) {
			continue
		}
		if scratch.Verify() != nil {
			scratch = r.newScratch(owner)
		}
		got := h.ask(order{Attempt: i, Target: r.target(scratch), OpensGrant: scratch != r.scratch}).Outcome
		if got != "escaped" && (got != "untried" || r.scratch.Terminal != nil) {
			r.Errorf("%s: without a sandbox, it is %s", a.Name(), got)
		}
	}
}
