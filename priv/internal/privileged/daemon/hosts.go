package daemon

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"gorsync/priv/internal/privileged/access"
	"gorsync/priv/internal/privileged/daemonconf"
	"gorsync/priv/internal/privileged/hostname"
	"gorsync/priv/internal/privileged/ident"
)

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
	c.host = daemonconf.Unknown
	if c.addr.IsUnspecified() {
		return
	}
	names, err := hostname.Names(c.addr)
	if len(names) == 0 {
		why := "Name or service not known"
		if err != nil {
			why = "Temporary failure in name resolution"
		}
		c.log.printf("name lookup failed for %s: %s", c.addr, why)
		return
	}
	addrs, _ := hostname.Addrs(names[0], c.addr) // without an answer, the name is not confirmed
	if !c.peer(false).Among(addrs) {
		c.log.printf("%s is not a known address for %q: spoofed address?", c.addr, names[0])
		return
	}
	c.host = names[0]
}

// peer returns the client as host rules see it.
func (c *connection) peer(forwardLookup bool) *access.Host {
	h := &access.Host{Addr: c.addr, Name: c.host, InNetgroup: ident.InNetgroup}
	if c.host != daemonconf.Undetermined && !c.addr.IsUnspecified() {
		h.Reverse = sync.OnceValues(func() ([]string, error) { return hostname.Names(c.addr) })
	}
	if forwardLookup {
		h.Forward = func(name string) ([]netip.Addr, error) { return hostname.Addrs(name, c.addr) }
	}
	return h
}

// trustsProxy reports whether the other end may send a PROXY header.
func (c *connection) trustsProxy() bool {
	trusted, _ := c.peer(false).Matches(daemonconf.HostPatterns(c.text(c.config.ProxyProtocolHosts)))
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
	allowed, doubt := peer.Allowed(m.HostRules(c.lookupVar))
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
