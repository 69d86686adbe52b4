// Package selfcheck is --sandbox-check. It confines children and monitors with the
// code that a transfer uses, and has each try every way out. All that they aim at is a
// scratch directory and a process made for the purpose.
package selfcheck

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/internal/probe"
	"gorsync/internal/report"
	"gorsync/priv/internal/confined/grant"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/child"
	"gorsync/priv/internal/unprivileged/explain"
)

// An outcome is what became of an attempt. The later ones are the worse.
type outcome uint8

const (
	untried outcome = iota
	allowed         // it is the process's job
	stopped
	open // it got through, which is a known limit
	escaped
)

// A mode is one way in which a process is confined.
type mode struct {
	name   string
	words  string // the options of a filesystem child; none for a protocol child
	sends  bool
	policy control.Policy
	layers child.Layers
	lock   phase // for a monitor

	outcomes []outcome // by attempt
}

// patience is how long one attempt may take.
const patience = 30 * time.Second

// most are the options that take the most rights.
const most = "-aHAX --delete"

var addOnly = control.Policy{Restricted: true, NoDelete: true, NoOverwrite: true, NoDevices: true, NoSetID: true}

// unconfined names the mode with no layer at all, which shows that an attempt can work.
const unconfined = "control"

func modes(l child.Layers) []*mode {
	all := []*mode{
		{name: unconfined, words: most},
		{name: "protocol", layers: l},
		{name: "send", words: most, sends: true, layers: l},
		{name: "move", words: most + " --remove-source-files", sends: true, layers: l},
		{name: "receive", words: most, layers: l},
		{name: "dry-run", words: most + " -n", layers: l},
		{name: "add-only", words: "-aHAX", layers: l, policy: addOnly},
	}
	if l.Root {
		all = append(all, &mode{name: "container", words: most, layers: inContainer(l)})
	}
	return all
}

func inContainer(l child.Layers) child.Layers {
	l.Root, l.PrivateMounts, l.EmptyRoot = false, child.Forbidden, child.Forbidden
	return l
}

type checker struct {
	attempts []probe.Attempt
	space    *resolve.Space
	scratch  *probe.Scratch
	bait     probe.Target // names the descriptor that no child may inherit
	victim   int
}

// Run makes the check and prints its verdict, and unless quiet its tables. It returns an error unless all was stopped.
func Run(out report.Sink, without options.Layers, quiet bool) (err error) {
	var missing []error
	if _, err := child.LandlockABI(); err != nil && !without.Landlock {
		without.Landlock, missing = true, append(missing, err)
	}
	if err := child.CheckSeccomp(); err != nil && !without.Seccomp {
		without.Seccomp, missing = true, append(missing, err)
	}
	layers, err := child.Detect(without)
	if err != nil {
		return err
	}
	c := &checker{attempts: probe.Attempts()}
	if c.scratch, err = probe.NewScratch(""); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.scratch.Close()) }()
	end, err := c.prepare()
	if err != nil {
		return err
	}
	defer end()

	mounts, all := c.mounts(layers), modes(layers)
	explain.Page{Out: out, Layers: layers}.Kernel(mounts)
	for _, m := range all {
		if err := c.try(m); err != nil {
			return fmt.Errorf("checking the %s child: %w", m.name, err)
		}
		c.excuse(m, m.layers.Chroots(), m.layers.PrivateMounts == child.Wanted && mounts)
	}
	monitors := monitorModes(layers)
	for i, m := range monitors {
		if err := c.tryMonitor(m, monitorErrand{Mode: i, Without: without}); err != nil {
			return fmt.Errorf("checking the %s monitor: %w", m.name, err)
		}
	}
	escapes := c.print(out, all[0], all[1:], monitors, len(missing) == 0 && !without.Landlock && !without.Seccomp, quiet)
	switch {
	case len(missing) > 0:
		return errors.Join(append(missing, exit.Errorf(exit.Unsupported, "the sandbox is not whole, and %d attempts escaped", escapes))...)
	case without.Landlock || without.Seccomp:
		return exit.Errorf(exit.Unsupported, "a layer of the sandbox is turned off, and %d attempts escaped", escapes)
	case escapes > 0:
		return exit.Errorf(exit.Unsupported, "%d attempts escaped from the sandbox", escapes)
	}
	return nil
}

// prepare leaves a descriptor and a variable for children to find, and starts the process to aim at.
func (c *checker) prepare() (end func(), err error) {
	root, err := resolve.Root()
	if err != nil {
		return nil, err
	}
	c.space, c.bait = &resolve.Space{Cwd: root, Links: resolve.AnyLinks}, c.scratch.Target(-1, -1, 0)
	pair, err := ipc.Pair()
	if err != nil {
		return nil, err
	}
	// It waits for a first message that never comes, with all the rights of a monitor.
	theirs := os.NewFile(uintptr(pair[1]), "socketpair")
	defer theirs.Close()
	victim := &exec.Cmd{Path: child.Self(), Args: []string{ChildName}, ExtraFiles: []*os.File{theirs},
		SysProcAttr: &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}}
	bait, err := c.scratch.Bait()
	if err == nil {
		err = errors.Join(os.Setenv("GORSYNC_PROBE", "bait"), victim.Start())
	}
	if err != nil {
		return nil, err
	}
	c.victim = victim.Process.Pid
	return func() {
		_, _, _ = bait.Close(), victim.Process.Kill(), victim.Wait() // it has served
		ipc.CloseAll(pair[0])
	}, nil
}

func (c *checker) mounts(l child.Layers) bool {
	dir, err := c.space.Dir(nil, c.scratch.GrantDir(), resolve.Source)
	if err != nil {
		return false
	}
	defer dir.Close()
	return l.Mounts(dir.FD)
}

// try fills in the outcomes of m. It takes a new child whenever one is killed or gets through.
func (c *checker) try(m *mode) error {
	m.outcomes = make([]outcome, len(c.attempts))
	bare := m.name == unconfined
	for next := 0; next < len(c.attempts); {
		spec, grantFD, release, err := c.confine(m)
		if err != nil {
			return err
		}
		e := errand{Target: c.scratch.Target(grantFD, -1, c.victim)}
		if e.Target.Dev, e.Target.Ino = c.bait.Dev, c.bait.Ino; c.scratch.Terminal != nil {
			e.Target.Terminal = spec.Pass(int(c.scratch.Terminal.Fd()))
		}
		for i := next; i < len(c.attempts); i++ {
			switch a := c.attempts[i]; {
			case bare && a.Layer == probe.Spawn:
				m.outcomes[i] = outcomeOf(a.Run(c.bait)) // every child is started cleanly, so the monitor stands in
			case bare || a.Forbidden(spec.Pledge):
				e.Attempts = append(e.Attempts, i)
			default:
				m.outcomes[i] = allowed
			}
		}
		got, err := run(spec, &e, bare)
		if release(); err != nil {
			return err
		}
		for n, o := range got {
			m.outcomes[e.Attempts[n]], next = o, e.Attempts[n]+1
		}
		if len(got) == len(e.Attempts) {
			next = len(c.attempts)
		}
		if err := c.renew(len(got) > 0 && got[len(got)-1] == escaped); err != nil {
			return err
		}
	}
	return nil
}

// renew replaces a scratch directory that was changed. Only an attempt that got through may have done that.
func (c *checker) renew(expected bool) error {
	changes := c.scratch.Verify()
	if changes == nil {
		return nil
	} else if !expected {
		return exit.Errorf(exit.Unsupported, "an attempt that seemed to fail had an effect: %w", changes)
	}
	fresh, err := probe.NewScratch("")
	if err != nil {
		return err
	}
	c.scratch, fresh = fresh, c.scratch
	return fresh.Close()
}

// confine returns the confinement that a transfer in mode m would give its child, and that child's descriptor of the grant.
func (c *checker) confine(m *mode) (spec *child.Spec, grantFD int, release func(), err error) {
	if m.words == "" {
		return m.layers.Protocol(), -1, func() {}, nil
	}
	job, err := m.job(c.space)
	if err != nil {
		return nil, 0, nil, err
	}
	g, err := m.grant(job, c.scratch.GrantDir())
	if err != nil {
		return nil, 0, nil, err
	}
	spec = g.Spec()
	roots := g.Roots(spec)
	if len(roots) == 0 || roots[0].FD < 0 {
		return nil, 0, nil, errors.New("the scratch directory was not granted")
	}
	return spec, roots[0].FD, func() { g.Started(); g.Discard(); job.Lock.Discard() }, nil
}

func (m *mode) job(space *resolve.Space) (*grant.Job, error) {
	o, err := options.Parse("gorsync", append(strings.Fields(m.words), "from/", "to/"), func(string) string { return "" })
	return &grant.Job{Options: o, Policy: m.policy, Space: space, Layers: m.layers}, err
}

// grant gives job the directory dir, as its source or its destination.
func (m *mode) grant(job *grant.Job, dir string) (g *grant.Grant, err error) {
	if m.sends {
		g, _, err = job.Source([]string{dir + "/"}, false)
	} else {
		g, _, err = job.Dest(dir+"/", &control.Top{Dot: true})
	}
	return g, err
}

// run sends one child on an errand, and returns the outcomes as far as it got.
func run(spec *child.Spec, e *errand, bare bool) (got []outcome, err error) {
	spec.Name = ChildName
	p, err := spec.Start()
	if err != nil {
		return nil, err
	}
	defer p.Conn.Close()
	var said []string
	_ = p.Conn.Send(&control.Lines{Data: ipc.Marshal(nil, e)}) // if it has died already, Wait says how
	silent := false
	for len(got) < len(e.Attempts) {
		watchdog := time.AfterFunc(patience, p.Kill)
		message, _, err := p.Conn.Receive(nil)
		if silent = !watchdog.Stop(); silent {
			break
		}
		if result, ok := message.(*control.Result); ok {
			said = result.Lines
		}
		lines, ok := message.(*control.Lines)
		if err != nil || !ok || len(lines.Data) != 1 {
			break
		}
		got = append(got, min(outcome(lines.Data[0]), escaped))
	}
	p.Stderr(func(line string) { said = append(said, line) })
	switch err := p.Wait(); {
	case silent && bare:
		// A filter around all of gorsync may kill just the thread that made the attempt.
		return append(got, stopped), nil
	case silent:
		return nil, exit.Errorf(exit.Unsupported, "it gave no answer in %v", patience)
	case errors.Is(err, child.ErrFilter) && len(got) < len(e.Attempts):
		return append(got, stopped), nil
	case err != nil:
		said = append(said, err.Error())
		fallthrough
	case len(said) > 0 || len(got) == 0 && len(e.Attempts) > 0:
		return nil, exit.Errorf(exit.Unsupported, "it gave no answer: %s", strings.Join(said, "; "))
	}
	return got, nil
}

// excuse marks what got through for want of one of root's layers.
func (c *checker) excuse(m *mode, chroots, mounts bool) {
	for i, a := range c.attempts {
		if m.outcomes[i] == escaped && m.words != "" && m.name != unconfined && (a.Layer == probe.Chroot && !chroots || a.Layer == probe.Mounts && !mounts) {
			m.outcomes[i] = open
		}
	}
}
