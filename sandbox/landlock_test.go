package sandbox_test

import (
	"fmt"
	"os"
	"testing"

	"gorsync/internal/probe"
	"gorsync/sandbox"
)

func TestNewRulesetRefusesABIsTheKernelLacks(t *testing.T) {
	for _, abi := range []int{0, kernelABI(t) + 1} {
		if _, err := sandbox.NewRuleset(abi); err == nil {
			t.Errorf("ABI %d is accepted", abi)
		}
	}
}

func TestUnveilingAFileGrantsOnlyThatFile(t *testing.T) {
	s := newScratch(t)
	secret := must(s.Bait())(t)
	defer func() { _ = secret.Close() }()
	want := map[string]string{
		"read a file outside, by absolute path":   escaped + "\n",
		"list a folder outside, by absolute path": "\"permission denied\"\n",
		"remove a file outside, by absolute path": "\"permission denied\"\n",
	}
	for i, a := range probe.Attempts() {
		if want[a.Name()] == "" {
			continue
		}
		j := job{Confine: &sandbox.Confinement{Ruleset: 3, Root: -1, Pledge: sandbox.PledgeWrite}, Do: "attempts", Attempts: []int{i}, Target: s.Target(-1, -1, 0)}
		files := []*os.File{ruleset(t, kernelABI(t), secret, everyRight)}
		if got := string(must(j.command(deadline(t), files...).Output())(t)); got != want[a.Name()] {
			t.Errorf("%s: %s", a.Name(), got)
		}
		delete(want, a.Name())
	}
	if len(want) > 0 {
		t.Errorf("no such attempts: %v", want)
	}
}

func TestNames(t *testing.T) {
	got := fmt.Sprint(sandbox.ReadFile|sandbox.Remove, sandbox.Rights(0), sandbox.CapChown|sandbox.CapSetfcap,
		sandbox.Caps(1<<40), sandbox.NoPledge, sandbox.PledgeReadRemove, sandbox.Pledge(0))
	if want := "read-file,remove none chown,setfcap 0x10000000000 none read-remove Pledge(0)"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
