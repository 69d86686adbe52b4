// Package daemon serves rsync:// connections. A listener accepts them and reads
// none. Each gets a monitor process of its own, which trusts the configuration
// and nothing that its protocol child passes on.
package daemon

import (
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/options"
	"gorsync/internal/sys"
	"gorsync/priv/internal/confined/session"
	"gorsync/priv/internal/privileged/daemonconf"
	"gorsync/priv/internal/privileged/helper"
	"gorsync/priv/internal/unprivileged/confcheck"
	"gorsync/priv/internal/unprivileged/output"
)

// The names that the daemon's own processes run under.
const (
	monitorName = "gorsync-monitor"
	hooksName   = "gorsync-hooks"
)

// Helper runs this process as one that a daemon started, if name says that it is one.
func Helper(name string) (code exit.Code, is bool) {
	switch name {
	case monitorName:
		return monitorMain(), true
	case hooksName:
		return hooksMain(), true
	}
	return exit.OK, false
}

// Run is --daemon.
func Run(o *options.Options) exit.Code {
	if o.Config == "" {
		if o.Config = "/etc/rsyncd.conf"; o.Server && os.Geteuid() != 0 {
			o.Config = "rsyncd.conf"
		}
	}
	out := output.New(o)
	defer out.Flush()
	if err := daemonconf.CheckOverrides(o.DParams); err != nil {
		return out.Fail(err, "server")
	}
	switch {
	case o.CheckConfig:
		return check(o, out)
	case o.SandboxExplain:
		return explainModules(o, out)
	case o.Server:
		return serveInherited(o, 0, 1)
	}
	sockets := activated()
	if len(sockets) == 0 && isSocket(0) {
		sockets = []int{0}
	}
	if len(sockets) == 1 && !isListening(sockets[0]) {
		return serveInherited(o, sockets[0], sockets[0])
	}
	return listen(o, out, sockets)
}

func load(o *options.Options) *daemonconf.Config {
	return daemonconf.Load(o.Config, o.DParams, daemonconf.ReadPath, os.LookupEnv)
}

// activated returns the sockets that systemd has passed.
func activated() (sockets []int) {
	count, _ := strconv.Atoi(os.Getenv("LISTEN_FDS")) // anything else means none
	if os.Getenv("LISTEN_PID") != strconv.Itoa(os.Getpid()) {
		return nil
	}
	for _, name := range [...]string{"LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES"} {
		_ = os.Unsetenv(name) // it cannot fail on Linux
	}
	for fd := 3; fd < 3+count && isSocket(fd); fd++ {
		unix.CloseOnExec(fd)
		sockets = append(sockets, fd)
	}
	return sockets
}

func isSocket(fd int) bool {
	_, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE)
	return err == nil
}

func isListening(fd int) bool {
	on, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ACCEPTCONN)
	return err == nil && on != 0
}

// serveInherited serves the one connection of inetd, systemd or a remote shell.
func serveInherited(o *options.Options, in, out int) exit.Code {
	c := newConnection(o)
	var err error
	if c.in, err = unix.FcntlInt(uintptr(in), unix.F_DUPFD_CLOEXEC, 3); err != nil {
		return exit.SocketIO
	}
	if c.out = c.in; out != in {
		if c.out, err = unix.FcntlInt(uintptr(out), unix.F_DUPFD_CLOEXEC, 3); err != nil {
			return exit.SocketIO
		}
	}
	// No hook may inherit the connection, and under inetd it is standard error too.
	if sameFile(2, in) {
		sys.Silence(2)
	}
	if sameFile(1, out) {
		sys.Silence(1)
	}
	sys.Silence(in)
	c.inherited = true
	return c.serve()
}

func sameFile(a, b int) bool {
	var sa, sb unix.Stat_t
	return sys.Fstat(a, &sa) == nil && sys.Fstat(b, &sb) == nil && sa.Dev == sb.Dev && sa.Ino == sb.Ino
}

// check is --check-config.
func check(o *options.Options, out *output.Output) exit.Code {
	config := load(o)
	files, err := openFiles(config.DaemonChroot.Expand(os.LookupEnv))
	if err != nil {
		// The check names the line.
		if files, err = openFiles(""); err != nil {
			return out.Fail(err, "server")
		}
	}
	return confcheck.Run(o, config, files.open, files.names, out)
}

// A handover gives a connection to a monitor. Its descriptor comes with it, or else is helper.PassedFD.
type handover struct {
	Options options.Options
}

// progress is what a monitor tells the listener: the client's real address, or else that it has been let in.
type progress struct{ Addr string }

// monitorMain is the monitor of one connection. It is started before there is one.
func monitorMain() exit.Code {
	listener, err := helper.Inherit()
	if err != nil {
		return exit.IPC
	}
	session.Signals() // there is time for it now
	var h handover
	fds, err := listener.Hear(&h)
	if err != nil {
		return exit.IPC // the listener has ended
	}
	if len(fds) == 0 {
		unix.CloseOnExec(helper.PassedFD)
		fds = []int{helper.PassedFD}
	}
	c := newConnection(&h.Options)
	c.in, c.out, c.listener = fds[0], fds[0], listener
	return c.serve()
}
