package daemon

import (
	"errors"
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/priv/internal/privileged/child"
	"gorsync/priv/internal/privileged/daemonconf"
	"gorsync/priv/internal/privileged/helper"
)

// A listener accepts connections and hands each to a monitor. It never reads one.
type listener struct {
	o       *options.Options
	log     *logger
	sockets []int
	lobby   lobby
	spare   *monitor // started ahead, so that a client does not wait for that

	signals chan os.Signal
	wake    [2]int    // a pipe, written to after each signal
	resume  time.Time // before which nothing is accepted or started, after a failure
	said    time.Time // of the last complaint
}

// A monitor is the process that serves one connection.
type monitor struct {
	pid  int
	link *helper.Link
}

const (
	// reserveFDs are left for the listener's own use.
	reserveFDs = 24
	retryTime  = 100 * time.Millisecond
)

func newListener(o *options.Options, config *daemonconf.Config) (*listener, error) {
	if _, err := child.Detect(o.SandboxWithout); err != nil {
		return nil, err
	}
	files, err := openFiles("")
	if err != nil {
		return nil, err
	}
	l := &listener{o: o, log: new(logger), signals: make(chan os.Signal, 16)}
	l.log.open(o, &config.Defaults, files, os.LookupEnv)
	if o.Verbose > 0 {
		l.log.problems(config, true)
	}
	// All that serves a connection inherits this. Huge pages would more than double what each one holds.
	_ = unix.Prctl(unix.PR_SET_THP_DISABLE, 1, 0, 0, 0) // only memory depends on it
	var limit unix.Rlimit
	if err = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err == nil {
		err = unix.Pipe2(l.wake[:], unix.O_CLOEXEC|unix.O_NONBLOCK)
	}
	if err != nil {
		return nil, exit.Errorf(exit.IPC, "cannot start: %s", exit.Reason(err))
	}
	l.lobby = newLobby(int(min(limit.Cur, 1<<20))-reserveFDs, config.ProxyProtocol)
	// Ends of children have a channel of their own, so that a flood of them cannot crowd out a request to stop.
	stops, children := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(children, unix.SIGCHLD, unix.SIGPIPE)
	for _, sig := range []os.Signal{unix.SIGTERM, unix.SIGINT, unix.SIGHUP} {
		if sig != unix.SIGHUP || !signal.Ignored(sig) {
			signal.Notify(stops, sig)
		}
	}
	go func() {
		for {
			select {
			case sig := <-stops:
				l.signals <- sig
			case <-children:
			}
			_, _ = unix.Write(l.wake[1], []byte{0}) // a full pipe wakes as well
		}
	}()
	return l, nil
}

func (l *listener) run() exit.Code {
	for {
		select {
		case sig := <-l.signals:
			return l.stop(sig)
		default:
		}
		now := time.Now()
		for _, v := range l.lobby.overdue(now) {
			l.dismiss(v, "it did not finish its handshake in time")
		}
		l.dispatch(now)
		l.wait(now)
	}
}

// stop ends the handshakes. As in rsync, transfers run to their end.
func (l *listener) stop(sig os.Signal) exit.Code {
	ipc.CloseAll(l.sockets...)
	ending := l.lobby.all()
	if l.spare != nil {
		ending = append(ending, &visitor{fd: -1, monitor: l.spare})
	}
	for _, v := range ending {
		l.drop(v)
	}
	for _, v := range ending {
		if v.monitor != nil && v.pid != 0 {
			_, _ = unix.Wait4(v.pid, nil, 0, nil) // it has been killed
		}
	}
	if sig != unix.SIGTERM {
		l.log.printf("%s", exit.Signal.Line(l.o.Program, "server"))
		return exit.Signal
	}
	l.log.printf("sent 0 bytes  received 0 bytes  total size 0")
	return exit.OK
}

// wait serves whatever happens next.
func (l *listener) wait(now time.Time) {
	polls := []unix.PollFd{{Fd: int32(l.wake[0]), Events: unix.POLLIN}}
	greeting := slices.Clone(l.lobby.greeting)
	for _, v := range greeting {
		polls = append(polls, unix.PollFd{Fd: int32(v.link.FD), Events: unix.POLLIN})
	}
	timeout := -1
	if now.Before(l.resume) || len(l.lobby.waiting) > 0 {
		timeout = int(retryTime.Milliseconds())
	} else if len(greeting) > 0 {
		timeout = 1000
	}
	for _, fd := range l.sockets {
		if !now.Before(l.resume) {
			polls = append(polls, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
		}
	}
	if _, err := unix.Poll(polls, timeout); err != nil {
		if err != unix.EINTR {
			l.pause("poll", err)
			time.Sleep(retryTime)
		}
		return
	}
	for i, p := range polls {
		switch {
		case p.Revents == 0:
		case i == 0:
			l.reap()
		case i <= len(greeting):
			l.hear(greeting[i-1])
		default:
			l.accept(int(p.Fd))
		}
	}
}

func (l *listener) reap() {
	_, _ = unix.Read(l.wake[0], make([]byte, 256)) // what is left wakes the loop again
	for {
		pid, _ := unix.Wait4(-1, nil, unix.WNOHANG, nil)
		if pid <= 0 {
			return
		}
		if l.spare != nil && l.spare.pid == pid {
			l.spare.link.End()
			l.spare = nil
			l.pause("starting a monitor", unix.ESRCH)
		}
		for _, v := range l.lobby.greeting {
			if v.pid == pid {
				v.pid = 0 // the id may be reused from now on
			}
		}
	}
}

// hear takes the word of a visitor's monitor. One that has let its client in waits for the link to close.
func (l *listener) hear(v *visitor) {
	var p progress
	if _, err := v.link.Hear(&p); err == nil && p.Addr != "" {
		addr, _ := netip.ParseAddr(p.Addr) // the monitor has checked it
		l.lobby.identify(v, addr)
		return
	}
	v.link.End()
	l.lobby.leave(v, time.Now())
}

func (l *listener) accept(socket int) {
	for range 64 {
		fd, sa, err := unix.Accept4(socket, unix.SOCK_CLOEXEC)
		switch err {
		case nil:
			if shed := l.lobby.arrive(&visitor{fd: fd, addr: addrOf(sa).Addr(), since: time.Now()}); shed != nil {
				l.dismiss(shed, "too many connections are waiting")
			}
		case unix.EINTR, unix.ECONNABORTED:
		case unix.EAGAIN:
			return
		default:
			l.pause("accept", err)
			return
		}
	}
}

// dispatch gives monitors to the visitors whose turn it is.
func (l *listener) dispatch(now time.Time) {
	for _, v := range l.lobby.stalling(now) {
		l.dismiss(v, "others are waiting for it to finish its handshake")
	}
	for !now.Before(l.resume) {
		if l.spare == nil {
			pid, link, err := helper.Start(monitorName)
			if err != nil {
				l.pause("starting a monitor", err)
				return
			}
			l.spare = &monitor{pid, link}
		}
		v := l.lobby.next(now)
		if v == nil {
			return
		}
		m, err := l.handOver(v.fd)
		if err != nil {
			l.pause("handing over a connection", err)
			return
		}
		ipc.CloseAll(v.fd)
		l.lobby.enter(v, m, time.Now())
	}
}

// handOver gives the connection to the spare monitor. Slow transfers can use up the descriptors that the user may
// have in flight. The listener must not wait for them, so it then starts a monitor that inherits the connection.
func (l *listener) handOver(fd int) (*monitor, error) {
	m := l.spare
	head, body := helper.Frame(&handover{Options: *l.o})
	err := m.link.TrySend(head, body, []int{fd})
	if errors.Is(err, unix.ETOOMANYREFS) {
		m = new(monitor)
		if m.pid, m.link, err = helper.Start(monitorName, uintptr(fd)); err != nil {
			return nil, err
		}
		err = m.link.Send(head, body, nil)
	} else {
		l.spare = nil
	}
	if err != nil {
		m.link.End()
		return nil, err
	}
	return m, nil
}

// pause gives the machine time to recover from a shortage, and frees a descriptor if that is what is short.
func (l *listener) pause(what string, err error) {
	l.resume = time.Now().Add(retryTime)
	l.complain("%s: %s failed, and will be tried again: %s", l.o.Program, what, exit.Reason(err))
	if shortOfDescriptors(err) {
		for _, v := range l.lobby.shrink() {
			l.drop(v)
		}
	}
}

func (l *listener) dismiss(v *visitor, why string) {
	l.complain("dropped a connection from %s: %s", v.addr, why)
	l.drop(v)
}

func (l *listener) drop(v *visitor) {
	if ipc.CloseAll(v.fd); v.monitor == nil {
		return
	}
	// Nothing has been started for a client that is not in yet, but a protocol child, which dies with its monitor.
	if v.pid != 0 {
		_ = unix.Kill(v.pid, unix.SIGKILL) // it may be ending by itself
	}
	v.link.End()
}

// complain logs at most one line a second, so that strangers cannot fill the disk through it.
func (l *listener) complain(format string, args ...any) {
	if now := time.Now(); now.Sub(l.said) >= time.Second {
		l.said = now
		l.log.printf(format, args...)
	}
}
