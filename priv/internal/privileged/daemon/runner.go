package daemon

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/sys"
	"gorsync/priv/internal/privileged/helper"
	"gorsync/priv/internal/privileged/program"
)

// A hookPlan fixes the commands of a connection. It comes before the client has sent any argument.
type hookPlan struct {
	Early, Pre, Post, Converter string
	Env                         []string
	Input                       []byte // for Early
	FromRoot                    bool   // the working directory is "/"
}

// A hookStage says that the transfer is about to start, or is Over. All in it becomes values of variables, and nothing else.
type hookStage struct {
	Request string
	Args    []string
	Over    bool
	Code    int
}

// A hookResult answers a hookPlan, or a hookStage that is not Over.
type hookResult struct {
	Status  int // as wait gives it
	Output  string
	Failure string // why it did not run
}

// maxHookOutput bounds what "pre-xfer exec" can tell the client.
const maxHookOutput = 8 << 10

// hooksMain is the process that runs a module's commands. It has no link to a
// child, runs each command at most once, and outlives a monitor that is killed.
func hooksMain() exit.Code {
	signal.Notify(make(chan os.Signal, 1), unix.SIGINT, unix.SIGTERM, unix.SIGHUP, unix.SIGPIPE)
	monitor, err := helper.Inherit()
	if err != nil {
		return exit.IPC
	}
	var r role
	var plan hookPlan
	root, err := monitor.Hear(&r)
	if err != nil {
		return exit.IPC
	}
	var failure error
	if len(root) == 1 {
		failure = cmp.Or(sys.Fchdir(root[0]), unix.Chroot("."))
	}
	failure = cmp.Or(failure, r.assume())
	if _, err := monitor.Hear(&plan); err != nil {
		return exit.OK // the client got no module with hooks
	}
	if failure == nil && plan.FromRoot {
		failure = os.Chdir("/")
	}
	if failure != nil {
		_ = monitor.Tell(&hookResult{Failure: exit.Reason(failure)}) // the monitor takes silence for failure too
		return exit.IPC
	}

	early := plan.command(plan.Early, "RSYNC_REQUEST=(NONE)")
	early.Stdin = bytes.NewReader(plan.Input)
	result := runHook(early, plan.Early)
	status, raw := -1, int(unix.SIGKILL)
	for started := result.Status != 0 || result.Failure != ""; monitor.Tell(result) == nil; started = true {
		var stage hookStage
		fds, err := monitor.Hear(&stage)
		if stage.Over {
			status, raw = stage.Code, stage.Code<<8
		}
		if err != nil || stage.Over || started {
			break
		}
		result = plan.begin(&stage, fds)
	}
	runHook(plan.command(plan.Post, fmt.Sprint("RSYNC_EXIT_STATUS=", status), fmt.Sprint("RSYNC_RAW_STATUS=", raw)), plan.Post)
	return exit.OK
}

// begin runs "pre-xfer exec", and starts the name converter on the two descriptors, if they are given.
func (p *hookPlan) begin(stage *hookStage, fds []int) *hookResult {
	env := []string{"RSYNC_REQUEST=" + cmp.Or(stage.Request, "(NONE)")}
	for i, arg := range stage.Args {
		env = append(env, fmt.Sprintf("RSYNC_ARG%d=%s", i, arg))
	}
	var output limitedBuffer
	pre := p.command(p.Pre, env...)
	pre.Stdin, pre.Stdout = bytes.NewReader(nil), &output
	result := runHook(pre, p.Pre)
	if result.Output = string(output); len(fds) != 2 {
		return result
	}
	in, out := os.NewFile(uintptr(fds[0]), "requests"), os.NewFile(uintptr(fds[1]), "answers")
	defer in.Close()
	defer out.Close()
	converter := p.command(p.Converter, env...)
	if converter.Stdin, converter.Stdout = in, out; result.Status == 0 && result.Failure == "" {
		if _, err := program.Start(converter); err != nil {
			result.Failure = exit.Reason(err)
		}
	}
	return result
}

func (p *hookPlan) command(text string, env ...string) *exec.Cmd {
	args := []string{cmp.Or(os.Getenv("RSYNC_SHELL"), "/bin/sh"), "-c", text}
	return &exec.Cmd{Args: args, Env: slices.Concat(os.Environ(), p.Env, env), Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr}
}

// runHook runs cmd, unless its text is empty.
func runHook(cmd *exec.Cmd, text string) *hookResult {
	if text == "" {
		return new(hookResult)
	}
	cmd, err := program.Start(cmd)
	if err == nil {
		err = cmd.Wait()
	}
	if ended, ok := errors.AsType[*exec.ExitError](err); ok {
		return &hookResult{Status: int(ended.Sys().(syscall.WaitStatus))}
	} else if err != nil {
		return &hookResult{Failure: exit.Reason(err)}
	}
	return new(hookResult)
}

// A limitedBuffer keeps the start of what is written to it.
type limitedBuffer []byte

func (b *limitedBuffer) Write(p []byte) (int, error) {
	*b = append(*b, p[:min(len(p), maxHookOutput-len(*b))]...)
	return len(p), nil
}
