package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/priv/internal/privileged/daemonconf"
	"gorsync/priv/internal/privileged/ident"
)

// unknown stands for the name of a host that has none.
const unknown = "UNKNOWN"

const lookupTime = 20 * time.Second

// addrOf gives 0.0.0.0 for a socket that is not on IP.
func addrOf(sa unix.Sockaddr) netip.AddrPort {
	switch sa := sa.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(sa.Addr), uint16(sa.Port))
	case *unix.SockaddrInet6:
		addr := netip.AddrFrom16(sa.Addr).Unmap()
		if sa.ZoneId != 0 {
			addr = addr.WithZone(strconv.Itoa(int(sa.ZoneId)))
			if iface, err := net.InterfaceByIndex(int(sa.ZoneId)); err == nil {
				addr = addr.WithZone(iface.Name)
			}
		}
		return netip.AddrPortFrom(addr, uint16(sa.Port))
	}
	return netip.AddrPortFrom(netip.IPv4Unspecified(), 0)
}

// peerAddr returns the address of the other end.
func (c *connection) peerAddr() (netip.Addr, error) {
	if !c.o.Server {
		sa, err := unix.Getpeername(c.in)
		return addrOf(sa).Addr(), err
	}
	for _, name := range [...]string{"REMOTE_HOST", "SSH_CONNECTION", "SSH_CLIENT", "SSH2_CLIENT"} {
		word, _, _ := strings.Cut(os.Getenv(name), " ")
		if addr, err := netip.ParseAddr(word); err == nil {
			return addr.Unmap(), nil
		}
	}
	return netip.IPv4Unspecified(), nil
}

// lookUpName finds the peer's name, once. It counts only if it leads back to the address.
func (c *connection) lookUpName() {
	if c.host != daemonconf.Undetermined {
		return
	}
	if c.host = unknown; c.addr.IsUnspecified() {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), lookupTime)
	defer cancel()
	names, err := net.DefaultResolver.LookupAddr(ctx, c.addr.WithZone("").String())
	if len(names) == 0 {
		why := "Name or service not known"
		if !notFound(err) {
			why = "Temporary failure in name resolution"
		}
		c.log.printf("name lookup failed for %s: %s", c.addr, why)
		return
	}
	name := strings.TrimSuffix(names[0], ".")
	addrs, _ := forward(name) // without an answer, the name is not confirmed
	if !c.peer(false).Among(addrs) {
		c.log.printf("%s is not a known address for %q: spoofed address?", c.addr, name)
		return
	}
	c.host = name
}

func notFound(err error) bool {
	dns, ok := errors.AsType[*net.DNSError](err)
	return err == nil || ok && dns.IsNotFound
}

func forward(name string) ([]netip.Addr, error) {
	ctx, cancel := context.WithTimeout(context.Background(), lookupTime)
	defer cancel()
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", name)
	if notFound(err) {
		return addrs, nil
	}
	return nil, err
}

// peer returns the client as host rules see it.
func (c *connection) peer(forwardLookup bool) *daemonconf.Host {
	h := &daemonconf.Host{Addr: c.addr, Name: c.host, InNetgroup: ident.InNetgroup}
	if forwardLookup {
		h.Forward = forward
	}
	return h
}

// trustsProxy reports whether the other end may send a PROXY header.
func (c *connection) trustsProxy() bool {
	trusted, _ := c.peer(false).Matches(c.text(c.config.ProxyProtocolHosts))
	return trusted
}

// checkHost applies the module's host rules.
func (c *connection) checkHost() error {
	m := c.module
	if m.ReverseLookup {
		c.lookUpName()
	}
	c.vars["RSYNC_MODULE_NAME"], c.vars["RSYNC_HOST_NAME"], c.vars["RSYNC_HOST_ADDR"] = m.Name, c.host, c.addr.String()
	peer := c.peer(m.ForwardLookup)
	allowed, doubt := peer.Allowed(c.text(m.HostsAllow), c.text(m.HostsDeny))
	c.host, c.vars["RSYNC_HOST_NAME"] = peer.Name, peer.Name
	if doubt != nil {
		c.log.printf("%v", doubt)
	}
	switch why := fmt.Sprintf("rsync denied on module %s %s", m.Name, c.from()); {
	case !allowed && m.List:
		return c.refuse(why, "access denied to %s %s", m.Name, c.from())
	case !allowed:
		return c.refuse(why, "Unknown module '%s'", m.Name)
	case !c.o.Server:
		c.log.printf("rsync allowed access on module %s %s", m.Name, c.from())
	}
	return nil
}
