package dial

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"strconv"

	"gorsync/priv/internal/privileged/hostname"
)

// These keep the C library's words, which people search for.
var (
	errFamily    = errors.New("Address family for hostname not supported") //nolint:staticcheck // as above
	errUnknown   = errors.New("Name or service not known")                 //nolint:staticcheck // as above
	errTemporary = errors.New("Temporary failure in name resolution")      //nolint:staticcheck // as above
)

// lookUp returns a host's addresses, of one IP version unless that is 0.
func lookUp(host string, version int) ([]netip.Addr, error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		if version != 0 && addr.Is4() != (version == 4) {
			return nil, errFamily
		}
		return []netip.Addr{addr}, nil
	}
	suffix := ""
	if version != 0 {
		suffix = strconv.Itoa(version)
	}
	addrs, err := net.DefaultResolver.LookupNetIP(context.Background(), "ip"+suffix, host)
	for i, addr := range addrs {
		addrs[i] = addr.Unmap()
	}
	if len(addrs) == 0 {
		addrs = askSystem(host, suffix)
	}
	if len(addrs) > 0 {
		return addrs, nil
	}
	if e, ok := errors.AsType[*net.DNSError](err); ok && !e.IsNotFound {
		return nil, errTemporary
	}
	return nil, errUnknown
}

// askSystem finds the names that only a module of the C library knows, which a static program cannot load.
func askSystem(host, version string) []netip.Addr {
	database := "ahosts"
	if version != "" {
		database += "v" + version
	}
	if host == "" {
		return nil
	}
	addrs, _, _ := hostname.Getent(database, host) // a failure lists no address
	return addrs
}

func lookUpPort(service string) (uint16, error) {
	port, err := net.LookupPort("tcp", service)
	if err != nil {
		return 0, errors.New("that is not a TCP port")
	}
	return uint16(port), nil
}

// zoneID returns the number of an IPv6 zone, or 0, which the kernel refuses where one is needed.
func zoneID(zone string) uint32 {
	if id, err := strconv.ParseUint(zone, 10, 32); err == nil || zone == "" {
		return uint32(id)
	}
	if link, err := net.InterfaceByName(zone); err == nil {
		return uint32(link.Index)
	}
	return 0
}
