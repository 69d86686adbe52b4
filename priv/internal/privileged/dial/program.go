package dial

import (
	"cmp"
	"net"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/priv/internal/privileged/program"
)

// Program starts the command of RSYNC_CONNECT_PROG in a shell, and returns the
// other end of its standard input and output. It is left to end by itself.
func (d Dialer) Program(daemon options.Endpoint, shell, command string) (int, error) {
	command, err := expand(command, daemon.Host)
	if err != nil {
		return -1, err
	}
	d.debugf(1, "Using RSYNC_CONNECT_PROG instead of opening tcp connection to %s port %d", daemon.Host, cmp.Or(daemon.Port, DefaultPort))
	if d.Options.Debug.Cmd > 0 {
		d.debugf(0, `Running socket program: "%s"`, command)
	}
	pair, err := loopbackPair()
	if err != nil {
		if pair, err = unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0); err != nil {
			return -1, exit.Errorf(exit.SocketIO, "socketpair failed: %s", exit.Reason(err))
		}
	}
	theirs := os.NewFile(uintptr(pair[1]), "connection")
	defer theirs.Close()
	shell = cmp.Or(shell, "/bin/sh")
	cmd, err := program.Start(&exec.Cmd{Args: []string{shell, "-c", command}, Stdin: theirs, Stdout: theirs, Stderr: os.Stderr})
	if err != nil {
		ipc.CloseAll(pair[0])
		return -1, exit.Errorf(exit.SocketIO, "cannot run RSYNC_CONNECT_PROG with %s: %s", shell, exit.Reason(err))
	}
	go cmd.Wait() //nolint:errcheck // as in rsync, only the connection tells how it went
	return pair[0], nil
}

// expand puts the host in place of %H. The command may have quotes of its own
// around that, so a host that could be shell syntax is refused, not just quoted.
func expand(command, host string) (string, error) {
	const plain = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789._:-%+~"
	if strings.Contains(command, "%") && (strings.Trim(host, plain) != "" || strings.IndexAny(host, "-+~%") == 0) {
		return "", exit.Baref(exit.SocketIO, "unsafe host characters for RSYNC_CONNECT_PROG")
	}
	return strings.NewReplacer("%%", "%", "%H", "'"+host+"'").Replace(command), nil
}

// loopbackPair returns the ends of a TCP connection, so that a daemon that is
// the program finds a client's address to hold against its host rules.
func loopbackPair() (pair [2]int, err error) {
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		return pair, err
	}
	defer listener.Close()
	dialer := net.Dialer{KeepAlive: -1}
	ours, err := dialer.Dial("tcp4", listener.Addr().String())
	if err != nil {
		return pair, err
	}
	defer ours.Close()
	theirs, err := listener.Accept()
	if err != nil {
		return pair, err
	}
	defer theirs.Close()
	if theirs.RemoteAddr().String() != ours.LocalAddr().String() {
		return pair, unix.EADDRINUSE // another process got in first
	}
	if pair[0], err = detach(ours); err != nil {
		return pair, err
	}
	if pair[1], err = detach(theirs); err != nil {
		ipc.CloseAll(pair[0])
	}
	return pair, err
}

// detach returns a blocking descriptor for conn.
func detach(conn net.Conn) (fd int, err error) {
	raw, err := conn.(*net.TCPConn).SyscallConn()
	if err != nil {
		return -1, err
	}
	if failure := raw.Control(func(own uintptr) {
		if err = unix.SetNonblock(int(own), false); err == nil {
			fd, err = unix.FcntlInt(own, unix.F_DUPFD_CLOEXEC, 0)
		}
	}); failure != nil {
		return -1, failure
	}
	return fd, err
}
