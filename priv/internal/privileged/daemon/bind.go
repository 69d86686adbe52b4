package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
	"gorsync/internal/ipc"
	"gorsync/internal/options"
	"gorsync/internal/sys"
	"gorsync/priv/internal/privileged/daemonconf"
	"gorsync/priv/internal/privileged/sockopts"
)

const defaultPort = 873

// open makes the listening sockets, unless some are given.
func (l *listener) open(config *daemonconf.Config, given []int) error {
	port := cmp.Or(l.o.Port, config.Port, defaultPort)
	if len(given) > 0 {
		if sa, err := unix.Getsockname(given[0]); err == nil {
			port = int(addrOf(sa).Port())
		}
	} else if port < 0 || port > 65535 {
		return exit.Errorf(exit.Usage, "the port %d is not from 1 to 65535", port)
	}
	l.log.printf("rsyncd version %s starting, listening on port %d", options.RsyncVersion, port)
	opts := socketOptions(l.o, config, l.log)
	for _, fd := range given {
		if !isListening(fd) {
			return exit.Errorf(exit.SocketIO, "descriptor %d was passed to listen on, but does not listen", fd)
		}
		if fd == 0 { // which the monitors would inherit
			fd, _ = unix.FcntlInt(0, unix.F_DUPFD_CLOEXEC, 3)
			sys.Silence(slices.DeleteFunc([]int{0, 1, 2}, func(std int) bool { return !sameFile(std, fd) })...)
		}
		if err := unix.SetNonblock(fd, true); err != nil {
			return exit.Errorf(exit.SocketIO, "cannot use the socket that was passed: %s", exit.Reason(err))
		}
		tune(fd)
		l.log.errors(sockopts.Apply(fd, opts))
		l.sockets = append(l.sockets, fd)
	}
	if len(given) > 0 {
		return nil
	}
	addrs, err := bindAddrs(cmp.Or(l.o.Address, config.Address.Expand(os.LookupEnv)), l.o.IPVersion)
	if err != nil {
		return exit.Errorf(exit.SocketIO, "cannot find the address to bind: %w", err)
	}
	var failures []error
	for _, addr := range addrs {
		fd, err := l.bind(netip.AddrPortFrom(addr, uint16(port)), opts, cmp.Or(config.ListenBacklog, unix.SOMAXCONN))
		if errors.Is(err, unix.EAFNOSUPPORT) && len(l.sockets) > 0 {
			continue // a kernel without IPv6
		} else if err != nil {
			failures = append(failures, exit.Baref(exit.SocketIO, "bind() failed: %s (address %s)", exit.Reason(err), addr))
			continue
		}
		if l.sockets = append(l.sockets, fd); l.o.Verbose > 0 {
			l.log.printf("listening on %s", addr)
		}
	}
	if len(l.sockets) == 0 {
		return errors.Join(append(failures, exit.Baref(exit.SocketIO, "unable to bind any inbound sockets on port %d", port))...)
	}
	l.log.errors(failures)
	return nil
}

func socketOptions(o *options.Options, config *daemonconf.Config, log *logger) []sockopts.Option {
	opts, mistakes := sockopts.Parse(cmp.Or(o.Sockopts, config.SocketOptions.Expand(os.LookupEnv)))
	log.errors(mistakes)
	return opts
}

func bindAddrs(host string, version int) (addrs []netip.Addr, err error) {
	if addr, notNumeric := netip.ParseAddr(host); notNumeric == nil {
		addrs = []netip.Addr{addr}
	} else if host == "" {
		addrs = []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}
	} else if addrs, err = net.DefaultResolver.LookupNetIP(context.Background(), "ip", host); err != nil {
		return nil, err
	}
	for i := range addrs {
		addrs[i] = addrs[i].Unmap()
	}
	addrs = slices.DeleteFunc(slices.Compact(addrs), func(a netip.Addr) bool { return version == 4 && a.Is6() || version == 6 && a.Is4() })
	if len(addrs) == 0 {
		return nil, fmt.Errorf("%s has no IPv%d address", host, version)
	}
	return addrs, nil
}

func (l *listener) bind(at netip.AddrPort, opts []sockopts.Option, backlog int) (int, error) {
	addr, family := at.Addr(), unix.AF_INET6
	var sa unix.Sockaddr
	if addr.Is4() {
		family, sa = unix.AF_INET, &unix.SockaddrInet4{Port: int(at.Port()), Addr: addr.As4()}
	} else {
		zone, _ := strconv.Atoi(addr.Zone()) // or else it is a name
		if iface, err := interfaceOf(addr.Zone()); err == nil {
			zone = iface.Index
		}
		sa = &unix.SockaddrInet6{Port: int(at.Port()), Addr: addr.As16(), ZoneId: uint32(zone)}
	}
	fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return -1, err
	}
	tune(fd)
	if err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1); err == nil && addr.Is6() {
		err = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 1)
	}
	if l.log.errors(sockopts.Apply(fd, opts)); err == nil {
		err = unix.Bind(fd, sa)
	}
	if err == nil {
		err = unix.Listen(fd, backlog)
	}
	if err != nil {
		ipc.CloseAll(fd)
	}
	return fd, err
}

func interfaceOf(zone string) (*net.Interface, error) {
	if zone == "" {
		return nil, unix.ENODEV
	}
	return net.InterfaceByName(zone)
}

// tune gives a TCP socket the daemon's defaults, which those that it accepts inherit. Other kinds stay as they are.
func tune(fd int) {
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1)
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1) // writes are gathered already
}
