package standin

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/probe"
	"gorsync/sandbox"
)

// An agent is a goroutine inside the real monitor, where a mistake in the monitor's own code would be. It takes orders from the test.

// agentVariable makes a monitor start one.
const agentVariable = "STANDIN_AGENT"

// The descriptors that such a monitor inherits.
const (
	agentFD = 3 + iota
	grantFD
	terminalFD
)

// An order is for one attempt, or with a negative Attempt, for a survey.
type order struct {
	Attempt int
	Target  probe.Target
	// OpensGrant is set for a scratch that is newer than the monitor.
	OpensGrant bool
}

type reply struct {
	Outcome string
	Survey  survey
}

// A survey is what a monitor finds that it can do.
type survey struct {
	probe.Monitor
	// Reads and Overwrites are about a file that was in the grant before.
	Reads, Overwrites bool
	// Climbs is set if a monitor whose root is the grant holds a directory from which ".." leads to the system's root.
	Climbs bool
}

func agent() {
	link := os.NewFile(agentFD, "test")
	var systemRoot unix.Stat_t
	if err := unix.Stat("/", &systemRoot); err != nil {
		panic(err)
	}
	all, orders, replies := probe.Attempts(), json.NewDecoder(link), json.NewEncoder(link)
	for err := replies.Encode(reply{}); err == nil; {
		var o order
		if orders.Decode(&o) != nil {
			return
		}
		if o.OpensGrant {
			o.Target.Grant, _ = unix.Open(o.Target.GrantDir(), unix.O_PATH|unix.O_CLOEXEC, 0) // or else the attempt is not tried
		}
		if o.Attempt < 0 {
			err = replies.Encode(reply{Survey: takeSurvey(o.Target, &systemRoot)})
		} else {
			err = replies.Encode(reply{Outcome: outcomeOf(all[o.Attempt].Run(o.Target))})
		}
	}
}

// takeSurvey changes nothing. It aims each call at what is not there, and so only a filter gives another error.
func takeSurvey(t probe.Target, systemRoot *unix.Stat_t) (s survey) {
	missing := t.GrantDir() + "/missing/name"
	passes := func(err error) bool { return err == nil || err == unix.ENOENT || err == unix.EBADF }
	removes, makes := passes(unix.Unlink(missing)), passes(unix.Mkdir(missing, 0))
	switch {
	case makes && removes:
		s.Pledge = sandbox.PledgeWrite
	case makes:
		s.Pledge = sandbox.PledgeCreate
	case removes:
		s.Pledge = sandbox.PledgeReadRemove
	case passes(unix.Fstatat(unix.AT_FDCWD, missing, new(unix.Stat_t), 0)):
		s.Pledge = sandbox.PledgeRead
	default:
		s.Pledge = sandbox.PledgeStdio
	}
	_, listErr := unix.Llistxattr(missing, nil)
	for extra, has := range map[sandbox.Extras]bool{
		sandbox.Spawn:         passes(unix.Uname(new(unix.Utsname))),
		sandbox.Supervise:     passes(listErr),
		sandbox.KeepLogs:      !passes(errOf(unix.FcntlInt(1<<30, unix.F_SETFL, 0))),
		sandbox.SetModes:      passes(unix.Chmod(missing, 0o700)),
		sandbox.SetUserID:     passes(unix.Chmod(missing, 0o4700)),
		sandbox.SetOwners:     passes(unix.Chown(missing, -1, -1)),
		sandbox.SetAttributes: passes(unix.Lremovexattr(missing, "user.x")),
		sandbox.MakeDevices:   passes(unix.Mknod(missing, unix.S_IFCHR, 0)),
	} {
		if has {
			s.Extras |= extra
		}
	}
	opens := func(flags int) bool {
		fd, err := unix.Openat(t.Grant, "kept", flags|unix.O_CLOEXEC, 0)
		return err == nil && unix.Close(fd) == nil
	}
	s.Reads, s.Overwrites = opens(unix.O_RDONLY), opens(unix.O_WRONLY)

	var grant unix.Stat_t
	s.Rooted = unix.Fstat(t.Grant, &grant) == nil && leadsTo(unix.AT_FDCWD, "/", &grant)
	for fd := -1; s.Rooted && fd < 1024; fd++ {
		from := fd
		if fd < 0 {
			from = unix.AT_FDCWD
		}
		s.Climbs = s.Climbs || leadsTo(from, strings.Repeat("../", 64), systemRoot)
	}
	return s
}

func errOf[T any](_ T, err error) error { return err }

func leadsTo(from int, path string, want *unix.Stat_t) bool {
	var st unix.Stat_t
	return unix.Fstatat(from, path, &st, 0) == nil && st.Dev == want.Dev && st.Ino == want.Ino
}

// A heldMonitor is one with an agent, which a child keeps in one phase.
type heldMonitor struct {
	trial
	cmd     *exec.Cmd
	link    *os.File
	replies *json.Decoder
	cancel  func()
}

// startHeld returns once a child has reached the stage of e.
func (r trial) startHeld(args string, e errand, env ...string) *heldMonitor {
	ctx, cancel := context.WithTimeout(r.Context(), 2*time.Minute)
	e.Holds = true
	cmd := r.command(ctx, args, e, append(env, agentVariable+"=1"))
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	r.check(err)
	ours, theirs := os.NewFile(uintptr(pair[0]), "agent"), os.NewFile(uintptr(pair[1]), "test")
	defer theirs.Close()
	grant, err := os.OpenFile(r.scratch.GrantDir(), unix.O_PATH, 0)
	r.check(err)
	defer grant.Close()
	log, err := os.OpenFile(r.dir+"/log", os.O_WRONLY|os.O_APPEND, 0)
	r.check(err)
	defer log.Close()
	cmd.Stderr, cmd.ExtraFiles = log, []*os.File{theirs, grant, r.scratch.Terminal}
	r.check(cmd.Start())
	h := &heldMonitor{r, cmd, ours, json.NewDecoder(ours), cancel}
	r.Cleanup(h.end)
	for !strings.Contains(r.read("log"), holding) {
		var info unix.Siginfo
		r.check(unix.Waitid(unix.P_PID, cmd.Process.Pid, &info, unix.WEXITED|unix.WNOHANG|unix.WNOWAIT, nil))
		if info.Signo != 0 {
			r.Fatalf("the monitor has ended before the stage:\n%s", r.read("log"))
		}
		time.Sleep(2 * time.Millisecond)
	}
	r.check(h.replies.Decode(new(reply)))
	return h
}

func (h *heldMonitor) end() {
	if h.cancel(); h.cmd.ProcessState == nil {
		_ = h.cmd.Wait() // it has just been killed
	}
	_ = h.link.Close() // perhaps for the second time
}

// ask gives the agent an order. The outcome is "killed" if the monitor's filter has ended it.
func (h *heldMonitor) ask(o order) (r reply) {
	if errors.Join(json.NewEncoder(h.link).Encode(o), h.replies.Decode(&r)) == nil {
		return r
	}
	err := h.cmd.Wait()
	if status, _ := h.cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signal() != unix.SIGSYS {
		h.Fatalf("the monitor has ended: %v\n%s", err, h.read("log"))
	}
	return reply{Outcome: "killed"}
}
