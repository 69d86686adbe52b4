package daemonconf

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"gorsync/internal/filter"
)

// A Host is a peer, with the means to learn more about it.
type Host struct {
	Addr netip.Addr
	Name string
	// Forward returns the addresses of a name: none if it has none, and an error
	// if that cannot be told. It is nil if forward look-ups are off.
	Forward    func(name string) ([]netip.Addr, error)
	InNetgroup func(group, host string) (bool, error)
}

// Undetermined is the Name of a host that was not looked up. A pattern that leads to its address replaces it.
const Undetermined = "UNDETERMINED"

// A network is an address with a mask, which need not be a prefix.
type network struct {
	addr netip.Addr
	mask []byte
}

func HostPatterns(list string) []string { return strings.Fields(strings.ReplaceAll(list, ",", " ")) }

// ParseNetwork returns nil and no error for a pattern that is a name.
func ParseNetwork(pattern string) (*network, error) {
	text, maskText, masked := strings.Cut(pattern, "/")
	if pattern[0] == '@' || !masked && !strings.Contains(text, ":") && strings.Trim(text, "0123456789.") != "" {
		return nil, nil
	}
	addr, ok := parseAddr(text)
	if !ok {
		return nil, fmt.Errorf("malformed address %s", pattern)
	}
	n := &network{addr: addr, mask: make([]byte, addr.BitLen()/8)}
	bits, err := strconv.Atoi(maskText)
	if mask, maskErr := netip.ParseAddr(maskText); maskErr == nil && mask.BitLen() == addr.BitLen() {
		n.mask = mask.AsSlice()
		return n, nil
	} else if !masked {
		bits = addr.BitLen()
	} else if err != nil || bits < 0 || bits > addr.BitLen() {
		return nil, fmt.Errorf("malformed mask in %s", pattern)
	}
	for i := range bits {
		n.mask[i/8] |= 0x80 >> (i % 8)
	}
	return n, nil
}

// parseAddr also takes the C library's forms of an IPv4 address, such as 127.1.
func parseAddr(text string) (netip.Addr, bool) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return addr, true
	}
	var whole uint64
	parts := strings.Split(text, ".")
	for i, part := range parts {
		bits := 8
		if i == len(parts)-1 {
			bits = 32 - 8*i
		}
		n, err := strconv.ParseUint(part, 0, 32)
		if err != nil || bits < 8 || n>>bits != 0 {
			return netip.Addr{}, false
		}
		whole = whole<<bits | n
	}
	return netip.AddrFrom4([4]byte{byte(whole >> 24), byte(whole >> 16), byte(whole >> 8), byte(whole)}), true
}

func (n *network) contains(addr netip.Addr) bool {
	if n.addr.Is4In6() && addr.Is4() {
		addr = netip.AddrFrom16(addr.As16())
	}
	if addr.BitLen() != n.addr.BitLen() || n.addr.Zone() != "" && n.addr.Zone() != addr.Zone() {
		return false
	}
	a, b := addr.AsSlice(), n.addr.AsSlice()
	for i, mask := range n.mask {
		if (a[i]^b[i])&mask != 0 {
			return false
		}
	}
	return true
}

// CoversAll reports whether list matches every host of both families.
func CoversAll(list string) bool {
	var v4, v6 bool
	for _, pattern := range HostPatterns(list) {
		if n, _ := ParseNetwork(pattern); pattern == "*" {
			return true
		} else if n != nil && slices.Max(n.mask) == 0 {
			v4, v6 = v4 || n.addr.Is4(), v6 || n.addr.Is6()
		}
	}
	return v4 && v6
}

// Matches reports whether a pattern of list covers h. If none does, the error
// tells of one that could not be judged.
func (h *Host) Matches(list string) (matched bool, doubt error) {
	for _, pattern := range HostPatterns(list) {
		if matched, err := h.matches(pattern); matched {
			return true, nil
		} else if err != nil {
			doubt = err
		}
	}
	return false, doubt
}

func (h *Host) matches(pattern string) (bool, error) {
	switch n, err := ParseNetwork(pattern); {
	case err != nil:
		return false, err
	case n != nil:
		return n.contains(h.Addr), nil
	case pattern[0] == '@':
		return h.InNetgroup(pattern[1:], h.Name)
	case filter.MatchFold(pattern, h.Name):
		return true, nil
	case h.Forward == nil || filter.HasWildcard(pattern):
		return false, nil
	}
	addrs, err := h.Forward(pattern)
	if !h.Among(addrs) {
		return false, err
	}
	if h.Name == Undetermined {
		h.Name = pattern
	}
	return true, nil
}

// Among reports whether h's address is one of addrs.
func (h *Host) Among(addrs []netip.Addr) bool {
	return slices.ContainsFunc(addrs, func(a netip.Addr) bool { return a.Unmap().WithZone("") == h.Addr.WithZone("") })
}

// Allowed applies "hosts allow" and "hosts deny". A pattern that cannot be
// judged lets nobody in, and in deny keeps everybody out; doubt tells of it.
func (h *Host) Allowed(allow, deny string) (allowed bool, doubt error) {
	if allowed, doubt = h.Matches(allow); allowed || deny == "" {
		return allowed || allow == "", doubt
	}
	denied, err := h.Matches(deny)
	if err != nil {
		return false, err
	}
	return !denied, doubt
}
