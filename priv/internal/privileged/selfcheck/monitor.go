package selfcheck

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/internal/probe"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/confined/lock"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/child"
)

// MonitorName is what a probing monitor runs under. It has no rights but those of whoever starts it.
const MonitorName = "gorsync-probe-monitor"

// A phase says which locks a monitor has taken.
type phase uint8

const (
	toBounds phase = 1 << iota // as for a key or a module
	toGrant
)

func monitorModes(l child.Layers) []*mode {
	key := control.Policy{Restricted: true, NoDevices: true, NoSetID: true}
	all := []*mode{
		{name: "admit-ro", words: most, sends: true, layers: l, policy: key, lock: toBounds},
		{name: "admit-rw", words: most, layers: l, policy: key, lock: toBounds},
		{name: "send", words: most, sends: true, layers: l, lock: toGrant},
		{name: "move", words: most + " --remove-source-files", sends: true, layers: l, lock: toGrant},
		{name: "receive", words: most, layers: l, lock: toGrant},
		{name: "dry-run", words: most + " -n", layers: l, lock: toGrant},
		{name: "add-only", words: "-aHAX", layers: l, policy: addOnly, lock: toBounds | toGrant},
	}
	if l.Root {
		all = append(all, &mode{name: "container", words: most, layers: inContainer(l), lock: toGrant})
	}
	return all
}

// A monitorErrand tells a monitor how to lock itself, and from which attempt to go on.
type monitorErrand struct {
	Mode    int
	Without options.Layers
	Target  probe.Target
	From    int
}

// Monitor locks this process as a monitor does. It then writes a byte for each attempt, until one may have spoiled the target.
func Monitor() exit.Code {
	var e monitorErrand
	data, err := io.ReadAll(os.Stdin)
	if err == nil {
		err = ipc.Unmarshal(data, &e)
	}
	var locked probe.Monitor
	if err == nil {
		locked, err = e.lock()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return exit.Unsupported
	}
	fmt.Print(lockedMark)
	all := probe.Attempts()
	for _, a := range all[min(max(e.From, 0), len(all)):] {
		o := attempt(a, a.In(locked), e.Target)
		if _, err := os.Stdout.Write([]byte{byte(o)}); err != nil || o >= open {
			break
		}
	}
	return exit.OK
}

func attempt(a probe.Attempt, due probe.Due, target probe.Target) outcome {
	switch due {
	case probe.Moot:
		return untried
	case probe.Job:
		return allowed
	}
	o := outcomeOf(a.Run(target))
	if o == escaped && due == probe.Limit {
		return open
	}
	return o
}

// lockedMark comes before the outcomes. A monitor that is killed before it has written this was not making an attempt.
const lockedMark = "locked:"

// lock takes the locks of e's mode, and fills in the descriptor of the grant.
func (e *monitorErrand) lock() (locked probe.Monitor, err error) {
	layers, err := child.Detect(e.Without)
	if err != nil {
		return locked, err
	}
	all := monitorModes(layers)
	if e.Mode < 0 || e.Mode >= len(all) {
		return locked, errors.New("there is no such mode")
	}
	m := all[e.Mode]
	root, err := resolve.Root()
	if err != nil {
		return locked, err
	}
	job, err := m.job(&resolve.Space{Cwd: root, Links: resolve.AnyLinks})
	if err != nil {
		return locked, err
	}
	dir, err := root.Dir(e.Target.GrantDir(), resolve.AnyLinks)
	if err != nil {
		return locked, err
	}
	e.Target.Grant = dir.FD
	l := lock.New(m.layers)
	if m.lock&toBounds != 0 {
		bounds := &grant.Bounds{Trees: []grant.Tree{{Dir: dir, Read: true, Write: !m.sends}}, Policy: m.policy}
		if err = job.Bound(l, bounds); err == nil {
			err = l.Apply()
		}
	}
	if err == nil && m.lock&toGrant != 0 {
		var g *grant.Grant
		if g, err = m.grant(job, dir.Path); err == nil {
			err = g.CompleteLock()
		}
		l = job.NextLock()
		locked.Rooted = l.Root() != ""
		if err == nil {
			err = l.Apply()
		}
	}
	locked.Pledge, locked.Extras, locked.NoLandlock = l.Pledge, l.Extras, m.layers.ABI > 0 && !l.UsesLandlock()
	return locked, err
}

// tryMonitor fills in the outcomes of m. It takes a new monitor whenever one is killed or gets through.
func (c *checker) tryMonitor(m *mode, e monitorErrand) error {
	for len(m.outcomes) < len(c.attempts) {
		e.Target, e.From = c.scratch.Target(-1, -1, c.victim), len(m.outcomes)
		got, err := c.runMonitor(e)
		if err != nil {
			return err
		}
		m.outcomes = append(m.outcomes, got...)
		if err := c.renew(got[len(got)-1] >= open); err != nil {
			return err
		}
	}
	return nil
}

// runMonitor sends one monitor on an errand, and returns the outcomes as far as it got: at least one.
func (c *checker) runMonitor(e monitorErrand) (got []outcome, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var said strings.Builder
	cmd := exec.CommandContext(ctx, child.Self())
	if c.scratch.Terminal != nil {
		cmd.ExtraFiles, e.Target.Terminal = []*os.File{c.scratch.Terminal}, 3
	}
	cmd.Args, cmd.Stdin, cmd.Stderr = []string{MonitorName}, bytes.NewReader(ipc.Marshal(nil, &e)), &said
	output, err := cmd.Output()
	output, locked := bytes.CutPrefix(output, []byte(lockedMark))
	for _, b := range output {
		got = append(got, min(outcome(b), escaped))
	}
	if ended, ok := errors.AsType[*exec.ExitError](err); ok && locked && ended.Sys().(syscall.WaitStatus).Signal() == unix.SIGSYS {
		got, err = append(got, stopped), nil
	}
	if err != nil || len(got) == 0 || e.From+len(got) > len(c.attempts) {
		return nil, exit.Errorf(exit.Unsupported, "it gave no answer: %s", cmp.Or(strings.TrimSpace(said.String()), fmt.Sprint(err)))
	}
	return got, nil
}
