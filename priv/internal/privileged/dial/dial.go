// Package dial opens a client's connection to a daemon. It trusts the operator's
// options and environment, and reads nothing from the connection.
package dial

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/internal/report"
	"gorsync/priv/internal/privileged/sockopts"
)

// DefaultPort is a daemon's, unless another is given.
const DefaultPort = 873

// A Dialer connects as the options say.
type Dialer struct {
	Options *options.Options
	Out     report.Sink
}

func (d Dialer) debugf(level uint8, format string, args ...any) {
	if d.Options.Debug.Connect >= level {
		d.Out.Line(report.Info, fmt.Sprintf(format, args...))
	}
}

func (d Dialer) warn(errs []error) {
	for _, err := range errs {
		for _, line := range exit.Lines(d.Options.Program, err) {
			d.Out.Line(report.Error, line)
		}
	}
}

// Dial returns a socket that is connected to the daemon, by way of the web proxy
// if one is given. The proxy's reply is then the first thing to read.
func (d Dialer) Dial(daemon options.Endpoint, proxy string) (fd int, err error) {
	port := cmp.Or(daemon.Port, DefaultPort)
	d.debugf(1, "opening tcp connection to %s port %d", daemon.Host, port)
	if proxy != "" {
		return d.tunnel(proxy, daemon.Host, port)
	}
	return d.connect(daemon.Host, strconv.Itoa(port))
}

// connect tries each of the host's addresses in turn.
func (d Dialer) connect(host, service string) (int, error) {
	o := d.Options
	port, err := lookUpPort(service)
	var addrs, locals []netip.Addr
	if err == nil {
		addrs, err = lookUp(host, o.IPVersion)
	}
	if err != nil {
		return -1, exit.Errorf(exit.SocketIO, "getaddrinfo: %s %s: %w", host, service, err)
	}
	if o.Address != "" {
		if locals, err = lookUp(o.Address, o.IPVersion); err != nil {
			return -1, exit.Errorf(exit.SocketIO, "getaddrinfo %s: %w", o.Address, err)
		}
	}
	opts, mistakes := sockopts.Parse(o.Sockopts)
	d.warn(mistakes)
	code := exit.SocketIO
	var failures []error
	for _, addr := range addrs {
		fd, err := d.attempt(netip.AddrPortFrom(addr, port), locals, opts)
		if err == nil {
			d.debugf(2, "Connected to %s (%s)", host, addr)
			return fd, nil
		}
		if errors.Is(err, errTimeout) {
			code = exit.ConnectTimeout
			continue
		}
		if _, worded := errors.AsType[*exit.Error](err); !worded {
			err = fmt.Errorf("failed to connect to %s (%s): %s", host, addr, exit.Reason(err))
		}
		failures = append(failures, err)
	}
	d.warn(failures)
	return -1, &exit.Error{Code: code}
}

var errTimeout = errors.New("--contimeout has passed")

func (d Dialer) attempt(to netip.AddrPort, locals []netip.Addr, opts []sockopts.Option) (int, error) {
	family, addr := sockaddr(to)
	fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return -1, err
	}
	// Writes are gathered already, so holding a short one back would only delay a reply.
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1)
	d.warn(sockopts.Apply(fd, opts))
	if locals != nil {
		err = d.bind(fd, family, locals)
	}
	if err == nil {
		if err = unix.Connect(fd, addr); err == unix.EINPROGRESS {
			err = awaitConnection(fd, time.Duration(d.Options.Contimeout)*time.Second)
		}
	}
	if err != nil {
		ipc.CloseAll(fd)
		return -1, err
	}
	return fd, nil
}

func (d Dialer) bind(fd, family int, locals []netip.Addr) error {
	failure := exit.Errorf(exit.SocketIO, "getaddrinfo %s: %w", d.Options.Address, errFamily)
	for _, local := range locals {
		if has, addr := sockaddr(netip.AddrPortFrom(local, 0)); has == family {
			err := unix.Bind(fd, addr)
			if err == nil {
				return nil
			}
			failure = exit.Errorf(exit.SocketIO, "cannot bind to --address=%s: %s", d.Options.Address, exit.Reason(err))
		}
	}
	return failure
}

// awaitConnection waits no longer than limit, if that is above zero.
func awaitConnection(fd int, limit time.Duration) error {
	for deadline := time.Now().Add(limit); ; {
		var left *unix.Timespec
		if limit > 0 {
			left = new(unix.NsecToTimespec(max(int64(time.Until(deadline)), 0)))
		}
		switch n, err := unix.Ppoll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLOUT}}, left, nil); {
		case err == unix.EINTR:
			continue
		case err != nil:
			return err
		case n == 0:
			return errTimeout
		}
		errno, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ERROR)
		if errno != 0 {
			return unix.Errno(errno)
		}
		return err
	}
}

func sockaddr(a netip.AddrPort) (family int, _ unix.Sockaddr) {
	if addr := a.Addr(); !addr.Is4() {
		return unix.AF_INET6, &unix.SockaddrInet6{Port: int(a.Port()), Addr: addr.As16(), ZoneId: zoneID(addr.Zone())}
	}
	return unix.AF_INET, &unix.SockaddrInet4{Port: int(a.Port()), Addr: a.Addr().As4()}
}
