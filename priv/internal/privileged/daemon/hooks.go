package daemon

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/control"
	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/priv/internal/confined/resolve"
	"gorsync/priv/internal/privileged/daemonconf"
	"gorsync/priv/internal/privileged/helper"
)

// hooks is the monitor's side of the process that runs a module's commands.
type hooks struct {
	monitor
	planned   bool
	converter *converter
}

// startHooks starts that process. It takes r, and root as its "/" unless that is negative.
func startHooks(r role, root int) (*hooks, error) {
	pid, link, err := helper.Start(hooksName)
	if err != nil {
		return nil, err
	}
	var fds []int
	if root >= 0 {
		fds = append(fds, root)
	}
	return &hooks{monitor: monitor{pid, link}}, link.Tell(&r, fds...)
}

func (h *hooks) call(request any, fds ...int) (*hookResult, error) {
	result := new(hookResult)
	err := h.link.Tell(request, fds...)
	if err == nil {
		_, err = h.link.Hear(result)
	}
	if err == nil && result.Failure != "" {
		err = errors.New(result.Failure)
	}
	return result, err
}

// finish runs "post-xfer exec" and waits for it. H may be nil.
func (h *hooks) finish(code exit.Code) {
	if h == nil {
		return
	}
	if h.converter != nil {
		h.converter.Close()
	}
	if h.planned {
		resolve.CloseAll()                                       // the hook may want to unmount the module's disk
		_ = h.link.Tell(&hookStage{Over: true, Code: int(code)}) // if it has gone, there is no hook to tell
	}
	h.link.End()
	helper.Wait(h.pid)
}

// earlyHook fixes the connection's commands, and runs the first.
func (c *connection) earlyHook() (err error) {
	m := c.module
	if _, off := os.LookupEnv("RSYNC_NO_XFER_EXEC"); off || !m.HasHooks() {
		return nil
	}
	plan := &hookPlan{Input: c.early, FromRoot: m.UseChroot == options.Unset && c.tree.Chroot}
	for command, t := range map[*string]daemonconf.Text{&plan.Early: m.EarlyExec, &plan.Pre: m.PreXferExec, &plan.Post: m.PostXferExec, &plan.Converter: m.NameConverter} {
		if *command, err = t.ExpandCommand(c.lookupVar); err != nil {
			return c.refuse(err.Error(), "%v", err)
		}
	}
	plan.Env = []string{"RSYNC_PID=" + strconv.Itoa(os.Getpid())}
	for name, value := range c.vars {
		plan.Env = append(plan.Env, name+"="+value)
	}
	if c.hooks == nil {
		if c.hooks, err = startHooks(role{-1, -1}, -1); err != nil {
			return c.refuse(c.failure("fork failed", err), "fork failed")
		}
	}
	c.hooks.planned = true
	result, err := c.hooks.call(plan)
	if err == nil && result.Status != 0 {
		err = fmt.Errorf("status %d", result.Status)
	}
	if err != nil {
		return c.refuse(c.failure("early exec failed", err), "early exec failed")
	}
	return nil
}

// transferHooks runs "pre-xfer exec", and starts the name converter.
func (c *connection) transferHooks(m *control.ModuleArguments, paths []string) (err error) {
	h := c.hooks
	if h == nil || !h.planned {
		return nil
	}
	if err := checkWords(m); err != nil {
		return err
	}
	stage := &hookStage{Request: m.Request, Args: append([]string{"rsyncd"}, m.Words...)}
	for _, p := range paths {
		stage.Args = append(stage.Args, c.tree.Shown(p))
	}
	var theirs []int
	if c.module.NameConverter != "" {
		if h.converter, theirs, err = newConverter(c.log); err != nil {
			return exit.Errorf(exit.Unsupported, "name-converter exec preparation failed: %s", exit.Reason(err))
		}
		defer ipc.CloseAll(theirs...)
		c.s.Names.Close()
		c.s.Names = h.converter
	}
	result, err := h.call(stage, theirs...)
	if err != nil {
		return exit.Errorf(exit.Unsupported, "cannot run the module's hooks: %s", exit.Reason(err))
	}
	if result.Status == 0 {
		return nil
	}
	text := fmt.Sprintf("pre-xfer exec returned failure (%d)", result.Status)
	if output := strings.TrimRight(strings.ReplaceAll(result.Output, "\r", ""), "\n"); output != "" {
		text += ":\n" + output
	}
	return exit.Several(exit.Unsupported, strings.Split(text, "\n")...)
}

// checkWords keeps a protocol child from showing a hook other options than those that will apply.
func checkWords(m *control.ModuleArguments) error {
	if m.Mistake != "" {
		return nil // none will
	}
	if n := len(m.Words) - 1; n >= 0 && m.Words[n] == "." && !control.TooManyOptions(m.Words[:n]) {
		if settings, strays, err := options.Split(m.Words[:n]); err == nil && len(strays) == 0 && slices.Equal(settings, m.Settings) {
			return nil
		}
	}
	return violation("words for the hooks that are not its options")
}

// A converter asks the "name converter" about users and groups. It implements ident.Names.
type converter struct {
	mu       sync.Mutex
	to, from *os.File
	answers  *bufio.Reader
	log      *logger
	broken   bool
}

// newConverter also returns the program's standard input and output.
func newConverter(log *logger) (*converter, []int, error) {
	var in, out [2]int
	if err := unix.Pipe2(in[:], unix.O_CLOEXEC); err != nil {
		return nil, nil, err
	}
	if err := unix.Pipe2(out[:], unix.O_CLOEXEC); err != nil {
		return nil, nil, err
	}
	err := unix.SetNonblock(out[0], true) // so that it can have a deadline
	c := &converter{to: os.NewFile(uintptr(in[1]), "name converter"), from: os.NewFile(uintptr(out[0]), "name converter"), log: log}
	c.answers = bufio.NewReader(c.from)
	return c, []int{in[0], out[1]}, err
}

func (c *converter) Seal(bool) error { return nil } // it runs already

func (c *converter) Close() {
	c.to.Close()
	c.from.Close()
}

// ask returns the answer to one line, or nothing.
func (c *converter) ask(verb, about string) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.broken || about == "" || len(about) > 1024 || strings.ContainsFunc(about, func(r rune) bool { return r < ' ' || r == 0x7f }) {
		return ""
	}
	var answer []byte
	_, err := fmt.Fprintln(c.to, verb, about)
	if err = errors.Join(err, c.from.SetReadDeadline(time.Now().Add(patience))); err == nil {
		answer, err = c.answers.ReadSlice('\n')
	}
	if c.broken = err != nil; c.broken {
		// Files must not silently get the ids of another machine, so this ends the session.
		c.log.printf("the name converter does not answer: %s", exit.Reason(err))
		_ = unix.Kill(os.Getpid(), unix.SIGUSR1) // a process can always signal itself
		return ""
	}
	return strings.TrimRight(string(answer), "\r\n")
}

func (c *converter) Prepare(bool, []string) error { return nil } // it is asked one at a time

func (c *converter) Name(group bool, id uint32) (string, bool) {
	if id == 0 {
		return "", false // it is never mapped
	}
	verb := "uid"
	if group {
		verb = "gid"
	}
	name := c.ask(verb, strconv.FormatUint(uint64(id), 10))
	return name, name != ""
}

func (c *converter) ID(group bool, name string) (uint32, bool) {
	verb := "usr"
	if group {
		verb = "grp"
	}
	id, err := strconv.ParseUint(c.ask(verb, name), 10, 32)
	return uint32(id), err == nil
}
