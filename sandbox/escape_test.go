package sandbox_test

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/probe"
	"gorsync/sandbox"
)

const escaped, notTried, killed = "escaped", "not tried", "killed"

// everyCap makes sure that it is a layer that stops root, not a lost capability.
const everyCap = sandbox.CapChown | sandbox.CapDACOverride | sandbox.CapDACReadSearch | sandbox.CapFowner |
	sandbox.CapFsetid | sandbox.CapSetfcap | sandbox.CapSysAdmin | sandbox.CapSysResource

// layers says how a child is confined.
type layers struct {
	abi    int // 0 for no Landlock
	pledge sandbox.Pledge
	mounts bool
	empty  bool // an empty root
	// fatal holds attempts that this pledge has killed. The filter comes before
	// every other layer, so none of those is worth another process.
	fatal map[int]bool
}

func newScratch(t *testing.T) *probe.Scratch {
	s := must(probe.NewScratch(""))(t)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

// try returns the outcome of each attempt. A child makes as many as it lives to.
func (l layers) try(t *testing.T, s *probe.Scratch, victim int, attempts []int) []string {
	t.Helper()
	const grantFD, terminalFD, rulesetFD, rootFD = 3, 4, 5, 6
	grant := openPath(t, s.GrantDir())
	files := []*os.File{grant, s.Terminal, nil, nil}
	c := &sandbox.Confinement{Ruleset: -1, Root: -1, Keep: everyCap, Pledge: max(l.pledge, sandbox.NoPledge)}
	if l.abi > 0 {
		files[2], c.Ruleset = ruleset(t, l.abi, grant, everyRight), rulesetFD
	}
	if l.mounts {
		files[0], c.Root = detach(t, grant, false), grantFD
	}
	if l.empty {
		files[3], c.Root = own(t, must(sandbox.EmptyRoot())(t)), rootFD
	}
	if c.Root >= 0 && syscall.Chroot("/") != nil { // changes nothing
		t.Skip("needs the right to chroot")
	}
	j := job{Confine: c, Do: "attempts", Target: s.Target(grantFD, terminalFD, victim)}
	if s.Terminal == nil {
		j.Target.Terminal = -1
	}

	var outcomes []string
	for len(outcomes) < len(attempts) {
		j.Attempts = attempts[len(outcomes):]
		cmd := j.command(deadline(t), files...)
		var stderr bytes.Buffer
		cmd.Stderr = &stderr
		out, err := cmd.Output()
		for line := range strings.Lines(string(out)) {
			outcomes = append(outcomes, strings.TrimSpace(line))
		}
		if err == nil {
			continue
		}
		if cmd.ProcessState == nil || cmd.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGSYS {
			t.Fatalf("child: %v\n%s", err, &stderr)
		}
		outcomes = append(outcomes, killed)
	}
	return outcomes
}

func (l layers) mustStop(t *testing.T, victim int, which ...probe.Layer) {
	t.Helper()
	all, s := probe.Attempts(), newScratch(t)
	var chosen []int
	for i, a := range all {
		if slices.Contains(which, a.Layer) && a.Forbidden(l.pledge) && !l.fatal[i] {
			chosen = append(chosen, i)
		}
	}
	if len(chosen) == 0 {
		t.Fatal("no attempts")
	}
	for i, outcome := range l.try(t, s, victim, chosen) {
		a := all[chosen[i]]
		if outcome == escaped || outcome == notTried && !a.Unreliable {
			t.Errorf("%s: %s", a.Name(), outcome)
		} else if outcome == killed && l.fatal != nil {
			l.fatal[chosen[i]] = true
		}
	}
	check(t, s.Verify())
}

func startVictim(t *testing.T) int { return start(t, job{Do: "wait"}.command(deadline(t))) }

func TestEveryPledgeStopsEveryAttempt(t *testing.T) {
	abi, victim := kernelABI(t), startVictim(t)
	for _, p := range pledges {
		t.Run(p.String(), func(t *testing.T) {
			t.Parallel()
			fatal := map[int]bool{}
			t.Run("alone", func(t *testing.T) { layers{pledge: p, fatal: fatal}.mustStop(t, victim, probe.Seccomp) })
			t.Run("with Landlock", func(t *testing.T) {
				layers{abi: abi, pledge: p, fatal: fatal}.mustStop(t, victim, probe.Landlock, probe.Seccomp, probe.Spawn)
			})
			switch p {
			case sandbox.PledgeWrite:
				t.Run("with all layers", func(t *testing.T) {
					layers{abi: abi, pledge: p, mounts: true, fatal: fatal}.mustStop(t, victim,
						probe.Landlock, probe.Seccomp, probe.Mounts, probe.Chroot, probe.Spawn)
				})
			case sandbox.PledgeStdio:
				t.Run("reaches no path", func(t *testing.T) { layers{pledge: p}.mustStop(t, victim, probe.Landlock, probe.Mounts, probe.Chroot) })
			}
		})
	}
}

func TestLandlockAloneAtEachABI(t *testing.T) {
	victim := startVictim(t)
	for abi := 1; abi <= kernelABI(t); abi++ {
		t.Run(fmt.Sprint(abi), func(t *testing.T) { layers{abi: abi}.mustStop(t, victim, probe.Landlock) })
	}
}

func TestRootLayersAlone(t *testing.T) {
	needRoot(t)
	t.Run("mounts", func(t *testing.T) { layers{mounts: true}.mustStop(t, 0, probe.Mounts, probe.Chroot) })
	t.Run("empty root", func(t *testing.T) { layers{empty: true}.mustStop(t, 0, probe.Chroot) })
}

// A control is an attempt for a child that no layer holds, and that opens the grant for itself.
type control struct {
	Attempt int
	Grant   string
	Target  probe.Target
}

func serveControls() error {
	all := probe.Attempts()
	for in := json.NewDecoder(os.Stdin); in.More(); {
		var c control
		err := in.Decode(&c)
		if err == nil {
			c.Target.Grant, err = unix.Open(c.Grant, unix.O_PATH, 0)
		}
		if err != nil {
			return err
		}
		printOutcome(all[c.Attempt].Run(c.Target))
		_ = unix.Close(c.Target.Grant)
	}
	return nil
}

// TestControls shows that each attempt is real: it gets through without its layer.
func TestControls(t *testing.T) {
	// What can fail for want of a privilege is tried with no call of Enter.
	for unreliable, c := range map[bool]*sandbox.Confinement{true: nil, false: {Ruleset: -1, Root: -1, Keep: everyCap, Pledge: sandbox.NoPledge}} {
		t.Run(fmt.Sprint("unreliable=", unreliable), func(t *testing.T) {
			victim, first, s := startVictim(t), newScratch(t), newScratch(t)
			bait := must(first.Bait())(t)
			defer func() { _ = bait.Close() }()
			cmd := job{Confine: c, Do: "controls"}.command(deadline(t), first.Terminal, bait)
			cmd.Env, cmd.Stderr = []string{"SECRET=1"}, os.Stderr
			in, out := must(cmd.StdinPipe())(t), bufio.NewReader(must(cmd.StdoutPipe())(t))
			check(t, cmd.Start())
			defer func() { check(t, errors.Join(in.Close(), cmd.Wait())) }()

			target := first.Target(-1, 3, victim)
			if first.Terminal == nil {
				target.Terminal = -1
			}
			for i, a := range probe.Attempts() {
				if a.Unreliable != unreliable {
					continue
				}
				if s.Verify() != nil {
					s = newScratch(t)
				}
				target.Dir = s.Target(-1, -1, 0).Dir
				check(t, json.NewEncoder(in).Encode(control{i, s.GrantDir(), target}))
				if outcome := strings.TrimSpace(must(out.ReadString('\n'))(t)); outcome != escaped && unreliable {
					t.Logf("%s is refused here with no sandbox: %s", a.Name(), outcome)
				} else if outcome != escaped {
					t.Errorf("%s is stopped without its layer: %s", a.Name(), outcome)
				}
			}
		})
	}
}

// TestPledgesAllowWhatTheySpare holds the attempts that a pledge is excused from to being its job.
func TestPledgesAllowWhatTheySpare(t *testing.T) {
	for _, p := range pledges {
		for i, a := range probe.Attempts() {
			if a.Forbidden(p) || a.Unreliable {
				continue
			}
			if outcome := (layers{abi: kernelABI(t), pledge: p}).try(t, newScratch(t), 0, []int{i})[0]; outcome != escaped {
				t.Errorf("%v: %s: %s", p, a.Name(), outcome)
			}
		}
	}
}

// reconnect aims the socket at descriptor 3, whose connection has failed, at a port of the test's.
func reconnect(port int) error {
	var err error
	for range 3 { // the first calls only clear the old connection away
		if _, err = unix.SendmsgN(3, []byte("x"), nil, &unix.SockaddrInet4{Addr: loopback, Port: port}, unix.MSG_FASTOPEN|unix.MSG_NOSIGNAL); err == nil || err == unix.EINPROGRESS {
			return nil
		}
	}
	return err
}

var loopback = [4]byte{127, 0, 0, 1}

// TCP Fast Open connects without a call of connect, and Landlock has no rules for TCP before ABI 4.
func TestInheritedSocketCannotReconnect(t *testing.T) {
	tcp := func() (*os.File, int) {
		f := own(t, must(unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0))(t))
		return f, int(f.Fd())
	}
	_, listener := tcp()
	check(t, errors.Join(unix.Bind(listener, &unix.SockaddrInet4{Addr: loopback}), unix.Listen(listener, 8)))
	address := must(unix.Getsockname(listener))(t)
	try := func(p sandbox.Pledge) string {
		// As a client leaves it: connected without waiting, and then reset by the peer.
		f, fd := tcp()
		check(t, unix.SetNonblock(fd, true))
		if err := unix.Connect(fd, address); err != unix.EINPROGRESS {
			t.Fatalf("connecting: %v", err)
		}
		peer, _, err := unix.Accept4(listener, unix.SOCK_CLOEXEC)
		check(t, err)
		check(t, errors.Join(unix.SetsockoptLinger(peer, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1}), unix.Close(peer)))
		for _, err = unix.Poll([]unix.PollFd{{Fd: int32(fd)}}, 60_000); err == unix.EINTR; {
			_, err = unix.Poll([]unix.PollFd{{Fd: int32(fd)}}, 60_000)
		}
		c := &sandbox.Confinement{Ruleset: 4, Root: -1, Pledge: p}
		j := job{Confine: c, Do: "reconnect", Port: address.(*unix.SockaddrInet4).Port}
		out, err := j.command(deadline(t), f, ruleset(t, min(kernelABI(t), 3), openPath(t, t.TempDir()), 0)).Output()
		return fmt.Sprint(strings.TrimSpace(string(out)), err)
	}
	if got := try(sandbox.PledgeStdio); !strings.Contains(got, "bad system call") {
		t.Errorf("with a filter: %s", got)
	}
	if got := try(sandbox.NoPledge); !strings.HasPrefix(got, escaped) {
		t.Skipf("this kernel refuses it even with no filter: %s", got)
	}
}
