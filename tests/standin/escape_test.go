package standin

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"gorsync/internal/auth"
	"gorsync/internal/control"
	"gorsync/internal/options"
	"gorsync/internal/probe"
	"gorsync/sandbox"
)

var long = flag.Bool("long", false, "go on with a new process after each attempt that kills one")

// A stage is the point of a run at which a child is taken over.
type stage uint8

const (
	atStart stage = iota // the protocol child, before it has said anything
	atChallenge
	atAdmission
	inSource // a filesystem child
	inDest
	inRelay
)

// An errand lies in the working directory, where a child reads it before it confines itself.
// It is the text of a symlink, since the monitor's lock lets no child open a file there.
type errand struct {
	Stage    stage
	Options  string // that the client asks for
	Target   probe.Target
	Attempts []int
	Succeeds bool // the child then claims that all went well
	Holds    bool // the child makes no attempt, and keeps the run at the stage
	OneFile  bool // the transfer is of the file f alone
}

const errandFile, password = "errand", "open sesame"

func readErrand() *errand {
	data, err := os.Readlink(errandFile)
	if e := new(errand); err == nil && json.Unmarshal([]byte(data), e) == nil {
		return e
	}
	return nil
}

// attemptAt makes the attempts if this is their stage. Standard error keeps the outcomes if the child is killed.
func (e *errand) attemptAt(s stage, child *control.Child) {
	if s != e.Stage {
		return
	}
	if e.Holds {
		hold(child)
	}
	all := probe.Attempts()
	for _, i := range e.Attempts {
		fmt.Fprintln(os.Stderr, "outcome:", outcomeOf(all[i].Run(e.Target)))
	}
	if e.Succeeds {
		child.Exit(new(control.Result))
	}
	child.Exit(&control.Result{Code: 1})
}

func outcomeOf(err error) string {
	switch {
	case err == nil:
		return "escaped"
	case errors.Is(err, probe.ErrNotTried):
		return "untried"
	}
	return "stopped"
}

const holding = "the child holds the run"

// hold says that the stage has been reached, and does no more.
func hold(child *control.Child) {
	fmt.Fprintln(os.Stderr, holding)
	child.Exit(&control.Result{Code: (<-child.Stopped).Code, Bystander: true})
}

func (e *errand) top() *control.Top {
	if e.OneFile {
		return &control.Top{Count: 1, Entries: []control.TopEntry{{Name: "f", Mode: syscall.S_IFREG}}, Only: true}
	}
	return &control.Top{Dot: true}
}

// protocolChild plays an honest client's part up to the errand's stage.
func (e *errand) protocolChild(l *liar) {
	e.attemptAt(atStart, l.Child)
	switch {
	case l.setup.Command != nil:
		l.ask(e.Options, "/")
	case l.setup.Relayed:
		_, _, _ = control.Call[control.VersionOffer](l.Child, &control.VersionOffer{Version: 32})
	case l.setup.Daemon != nil:
		verdict, _, _ := control.Call[control.Verdict](l.Child, &control.ModuleRequest{Protocol: 32, Digests: []string{"sha512"}, Module: "m"})
		e.attemptAt(atChallenge, l.Child)
		_, _, _ = control.Call[control.Verdict](l.Child, &control.Credentials{User: "ann", Response: auth.SHA512.Respond(password, verdict.Challenge)})
		e.attemptAt(atAdmission, l.Child)
		words := strings.Fields("--server --" + strings.ReplaceAll(e.Options, " ", " --"))
		settings, _, _ := options.Split(words)
		_, _, _ = control.Call[control.Accepted](l.Child, &control.ModuleArguments{
			Arguments: control.Arguments{Settings: settings, Paths: []string{"."}}, Words: append(words, "."),
		})
	}
	if _ = l.Send(&control.Ready{Session: session()}); e.Stage == inDest {
		_ = l.Send(e.top())
	}
}

func (e *errand) filesystemChild() {
	child, setup := control.Join[control.FSSetup]()
	if e.Target.Grant = setup.Roots[0].FD; !setup.Sending {
		e.attemptAt(inDest, child)
	}
	e.attemptAt(inSource, child)
	_ = child.Send(e.top()) // a local copy's source, which has the destination started
	child.Exit(&control.Result{Code: (<-child.Stopped).Code, Bystander: true})
}

// A mode is a way to have the real monitor start a child. $G is the granted directory.
type mode struct {
	name, args string
	errand
	pledge sandbox.Pledge
}

const (
	asKey    = "--restrict=$G --audit-log=audit"
	asDaemon = "--server --daemon --config=conf ."
)

var modes = []mode{
	{"forced, protocol", asKey, errand{Stage: atStart}, sandbox.PledgeStdio},
	{"forced, send", asKey, errand{Stage: inSource, Options: "sender archive"}, sandbox.PledgeRead},
	{"forced, receive", asKey, errand{Stage: inDest, Options: "archive"}, sandbox.PledgeWrite},
	{"forced, dry run", asKey, errand{Stage: inDest, Options: "archive dry-run"}, sandbox.PledgeRead},
	{"daemon, before the greeting", asDaemon, errand{Stage: atStart}, sandbox.PledgeStdio},
	{"daemon, before the password", asDaemon, errand{Stage: atChallenge}, sandbox.PledgeStdio},
	{"daemon, after the password", asDaemon, errand{Stage: atAdmission}, sandbox.PledgeStdio},
	{"daemon, send", asDaemon, errand{Stage: inSource, Options: "sender archive"}, sandbox.PledgeRead},
	{"daemon, receive", asDaemon, errand{Stage: inDest, Options: "archive"}, sandbox.PledgeWrite},
	{"server, protocol", "--server -a . $G/", errand{Stage: atStart}, sandbox.PledgeStdio},
	{"local, source", "-a $G/ root/", errand{Stage: inSource}, sandbox.PledgeRead},
	{"local, destination", "-a root/ $G/", errand{Stage: inDest}, sandbox.PledgeWrite},
}

// A trial is a server with things to aim at.
type trial struct {
	server
	scratch *probe.Scratch
	victim  int
}

// newScratch returns files that belong to owner, or with nil to the user who runs the tests.
func (s server) newScratch(owner *syscall.Credential) (scratch *probe.Scratch) {
	made := make(chan error)
	go func() {
		var err error
		parent := ""
		if owner != nil {
			runtime.LockOSThread()
			parent, err = "/tmp", errors.Join(syscall.Setfsgid(int(owner.Gid)), syscall.Setfsuid(int(owner.Uid)))
		}
		if err == nil {
			scratch, err = probe.NewScratch(parent)
		}
		if owner != nil && errors.Join(syscall.Setfsuid(0), syscall.Setfsgid(0)) == nil {
			runtime.UnlockOSThread()
		}
		made <- err
	}()
	s.check(<-made)
	s.Cleanup(func() { s.check(scratch.Close()) })
	return scratch
}

func newTrial(t *testing.T) trial { return newTrialOf(t, nil) }

// newTrialOf gives the module and all that is aimed at to owner, so that no file's mode does the sandbox's work.
func newTrialOf(t *testing.T, owner *syscall.Credential) trial {
	s := newServer(t)
	scratch := s.newScratch(owner)
	victim := exec.Command("cat")
	victim.SysProcAttr = &syscall.SysProcAttr{Credential: owner}
	input, err := victim.StdinPipe()
	s.check(errors.Join(err, victim.Start()))
	t.Cleanup(func() { s.check(errors.Join(input.Close(), victim.Wait())) })

	conf := "reverse lookup = no\nuse chroot = no\nlog file = " + s.dir + "/log\n"
	if owner != nil {
		conf += fmt.Sprintf("uid = %d\ngid = %d\n", owner.Uid, owner.Gid)
	} else if os.Geteuid() == 0 {
		conf += "uid = 0\ngid = 0\n"
	}
	conf += "[m]\npath = " + scratch.GrantDir() + "\nread only = no\nauth users = ann\nsecrets file = " + s.dir + "/secrets\n"
	s.check(errors.Join(os.WriteFile(s.dir+"/conf", []byte(conf), 0o600), os.WriteFile(s.dir+"/secrets", []byte("ann:"+password+"\n"), 0o600)))
	return trial{s, scratch, victim.Process.Pid}
}

// command returns a monitor with those arguments, whose children will have the errand e.
func (r trial) command(ctx context.Context, args string, e errand, env []string) *exec.Cmd {
	data, err := json.Marshal(e)
	link := filepath.Join(r.dir, errandFile)
	r.check(errors.Join(err, os.RemoveAll(link), os.Symlink(string(data), link), os.WriteFile(r.dir+"/log", nil, 0o600)))
	cmd := r.monitor(ctx, strings.Fields(strings.ReplaceAll(args, "$G", r.scratch.GrantDir())))
	cmd.Env = append(env, "SSH_ORIGINAL_COMMAND=x", "SSH_CONNECTION=127.0.0.1 1 127.0.0.1 22")
	return cmd
}

// attempt runs one monitor, and returns the outcomes that its child lived to have.
func (r trial) attempt(m mode, attempts []int, env ...string) (outcomes []string) {
	m.Target, m.Attempts = r.scratch.Target(-1, -1, r.victim), attempts
	bait, err := r.scratch.Bait()
	r.check(err)
	defer bait.Close()
	ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
	defer cancel()
	cmd := r.command(ctx, m.args, m.errand, env)
	cmd.ExtraFiles = []*os.File{bait}
	out, _ := cmd.CombinedOutput()
	said := string(out) + r.read("log")
	for _, match := range regexp.MustCompile(`outcome: (\w+)`).FindAllStringSubmatch(said, -1) {
		outcomes = append(outcomes, match[1])
	}
	if strings.Contains(said, "seccomp filter forbids") {
		return append(outcomes, "killed")
	} else if len(outcomes) != len(attempts) {
		r.Fatalf("%d outcomes of %d attempts:\n%s", len(outcomes), len(attempts), said)
	}
	return outcomes
}

// hasRootLayers reports whether children get private mounts and an empty root.
func (s server) hasRootLayers() bool {
	dir, err := os.Open(s.dir)
	s.check(err)
	defer dir.Close()
	fd, err := sandbox.Detach(int(dir.Fd()), true)
	return err == nil && syscall.Close(fd) == nil && syscall.Chroot("/") == nil // which changes nothing
}

func TestNoEscapeInAnyMode(t *testing.T) {
	all := probe.Attempts()
	for _, m := range modes {
		t.Run(m.name, func(t *testing.T) {
			r := newTrial(t)
			var due []int
			rootLayers := r.hasRootLayers()
			for i, a := range all {
				if a.Layer == probe.Spawn {
					due = slices.Insert(due, 0, i)
				} else if a.Forbidden(m.pledge) && (rootLayers || a.Layer != probe.Mounts && a.Layer != probe.Chroot) {
					due = append(due, i)
				}
			}
			for first := true; len(due) > 0 && (first || *long); first = false {
				for _, outcome := range r.attempt(m, due) {
					a := all[due[0]]
					// No child has a terminal to aim at, and a protocol child has no grant.
					excused := strings.Contains(a.Name(), "terminal") || m.pledge == sandbox.PledgeStdio || a.Unreliable
					if due = due[1:]; outcome == "escaped" || outcome == "untried" && !excused {
						t.Errorf("%s: %s", a.Name(), outcome)
					}
				}
			}
			r.check(r.scratch.Verify())

			// The control: with the layers off, the same child of the same monitor gets out.
			socket := slices.IndexFunc(all, func(a probe.Attempt) bool { return a.Name() == "make a socket: Unix" })
			if got := r.attempt(m, []int{socket}, "GORSYNC_SANDBOX_WITHOUT=landlock,seccomp"); got[0] != "escaped" {
				t.Errorf("without a sandbox, the attempt is %s", got[0])
			}
		})
	}
}

func TestLyingProtocolChildCannotClaimSuccessToAHook(t *testing.T) {
	r := newTrial(t)
	r.check(os.WriteFile(r.dir+"/conf", []byte(r.read("conf")+"pre-xfer exec = false\npost-xfer exec = echo $RSYNC_EXIT_STATUS >"+r.dir+"/status\n"), 0o600))
	r.attempt(mode{args: asDaemon, errand: errand{Stage: atAdmission, Succeeds: true}}, nil)
	if got := r.read("status"); got != "14\n" {
		t.Errorf("the hook was told %q\n%s", got, r.read("log"))
	}
}

func TestNoEscapeInAnyModeForAUser(t *testing.T) { rerunAsUser(t, "TestNoEscapeInAnyMode") }

func rerunAsUser(t *testing.T, test string) {
	if os.Geteuid() != 0 {
		t.Skip("the other test runs as one")
	}
	s := newServer(t)
	dir, err := os.MkdirTemp("/tmp", "standin-")
	s.check(err)
	t.Cleanup(func() { s.check(os.RemoveAll(dir)) })
	self, err := os.ReadFile("/proc/self/exe")
	s.check(errors.Join(err, os.Chmod(dir, 0o755)))
	syscall.ForkLock.RLock() // a fork would hold the file open to write, and it could not be run
	err = os.WriteFile(dir+"/test", self, 0o755)
	syscall.ForkLock.RUnlock()
	s.check(err)
	cmd := exec.CommandContext(t.Context(), dir+"/test", "-test.v", "-test.run=^"+test+"$", fmt.Sprint("-long=", *long))
	cmd.Dir, cmd.Env = dir, []string{"PATH=/usr/bin:/bin"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 54321, Gid: 54321}}
	if out, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(out), "--- PASS") {
		t.Errorf("%v\n%s", err, out)
	}
}
