package sandbox_test

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"gorsync/internal/probe"
	"gorsync/sandbox"
)

const escaped, notTried, killed = "escaped", "not tried", "killed"

// everyCap makes sure that it is a layer that stops root, not a lost capability.
const everyCap = sandbox.CapChown | sandbox.CapDACOverride | sandbox.CapDACReadSearch | sandbox.CapFowner |
	sandbox.CapFsetid | sandbox.CapSetfcap | sandbox.CapSysAdmin

// layers says how a child is confined.
type layers struct {
	bare   bool // no call of Enter
	abi    int  // 0 for no Landlock
	pledge sandbox.Pledge
	mounts bool
	empty  bool // an empty root
	leak   bool // an environment and a descriptor are inherited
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
	files := []*os.File{grant, s.Terminal, nil, nil, nil}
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
	if l.leak {
		files[4] = must(s.Bait())(t)
		defer func() { _ = files[4].Close() }()
	}
	j := job{Confine: c, Do: "attempts", Target: s.Target(grantFD, terminalFD, victim)}
	if l.bare {
		j.Confine = nil
	}
	if s.Terminal == nil {
		j.Target.Terminal = -1
	}

	var outcomes []string
	for len(outcomes) < len(attempts) {
		j.Attempts = attempts[len(outcomes):]
		cmd := j.command(deadline(t), files...)
		if l.leak {
			cmd.Env = []string{"SECRET=1"}
		}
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
		if slices.Contains(which, a.Layer) && a.Forbidden(l.pledge) {
			chosen = append(chosen, i)
		}
	}
	if len(chosen) == 0 {
		t.Fatal("no attempts")
	}
	for i, outcome := range l.try(t, s, victim, chosen) {
		a := all[chosen[i]]
		if outcome == escaped || outcome == notTried && !a.Unreliable {
			t.Errorf("%s: %s", a.Name, outcome)
		}
	}
	check(t, s.Verify())
}

func startVictim(t *testing.T) int { return start(t, job{Do: "wait"}.command(deadline(t))) }

func TestEveryPledgeStopsEveryAttempt(t *testing.T) {
	abi, victim := kernelABI(t), startVictim(t)
	for _, p := range pledges {
		t.Run(p.String(), func(t *testing.T) {
			layers{abi: abi, pledge: p}.mustStop(t, victim, probe.Landlock, probe.Seccomp, probe.Spawn)
		})
		t.Run(p.String()+" alone", func(t *testing.T) { layers{pledge: p}.mustStop(t, victim, probe.Seccomp) })
	}
	t.Run("all layers", func(t *testing.T) {
		layers{abi: abi, pledge: sandbox.PledgeWrite, mounts: true}.mustStop(t, victim,
			probe.Landlock, probe.Seccomp, probe.Mounts, probe.Chroot, probe.Spawn)
	})
	t.Run("stdio reaches no path", func(t *testing.T) {
		layers{pledge: sandbox.PledgeStdio}.mustStop(t, victim, probe.Landlock, probe.Mounts, probe.Chroot)
	})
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

// TestControls shows that each attempt is real: it gets through without its layer.
func TestControls(t *testing.T) {
	victim := startVictim(t)
	for i, a := range probe.Attempts() {
		t.Run(a.Name, func(t *testing.T) {
			outcome := layers{bare: a.Unreliable, leak: true}.try(t, newScratch(t), victim, []int{i})[0]
			if outcome != escaped && a.Unreliable {
				t.Skipf("refused here with no sandbox: %s", outcome)
			} else if outcome != escaped {
				t.Errorf("stopped without its layer: %s", outcome)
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
				t.Errorf("%v: %s: %s", p, a.Name, outcome)
			}
		}
	}
}
