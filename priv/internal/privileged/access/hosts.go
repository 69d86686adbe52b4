// Package access judges a daemon's client by its host and its user name, both of
// which a stranger may have chosen. The rules come parsed, from daemonconf.
//
// A rule that lets in needs proof that it covers the client. A rule that keeps
// out needs proof that it does not: it covers every other spelling of a name, and
// everybody when a look-up fails. An error beside a verdict tells the log of that.
package access

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"gorsync/internal/filter"
	"gorsync/priv/internal/privileged/daemonconf"
)

// A Host is a client's machine, with the means to learn more about it.
type Host struct {
	Addr netip.Addr
	// Name leads back to Addr, or else is daemonconf.Unknown or daemonconf.Undetermined.
	Name string
	// Reverse returns all the names that Addr claims, and Forward the addresses of a name.
	// Each fails if that cannot be told, and is nil if such look-ups are off.
	Reverse    func() ([]string, error)
	Forward    func(name string) ([]netip.Addr, error)
	InNetgroup func(group, host string) (bool, error)
}

// Allowed applies "hosts allow" and "hosts deny".
func (h *Host) Allowed(rules daemonconf.HostRules) (bool, error) {
	if rules.HasAllow && len(rules.Allow) == 0 {
		return false, errors.New(`"hosts allow" expands to nothing, so it lets nobody in`)
	}
	allowed, doubt := h.Matches(rules.Allow)
	if allowed || len(rules.Deny) == 0 {
		return allowed || !rules.HasAllow, doubt
	}
	for _, p := range rules.Deny {
		denied, err := h.mayMatch(p)
		if err != nil {
			return false, fmt.Errorf(`"hosts deny" cannot rule this client out: %w`, err)
		}
		if denied {
			return false, doubt
		}
	}
	return true, doubt
}

// Matches reports whether one of patterns is sure to cover h.
func (h *Host) Matches(patterns []daemonconf.HostPattern) (matched bool, doubt error) {
	for _, p := range patterns {
		matched, err := h.matches(p)
		if matched {
			return true, nil
		}
		doubt = cmp.Or(err, doubt)
	}
	return false, doubt
}

func (h *Host) matches(p daemonconf.HostPattern) (bool, error) {
	switch p.Kind {
	case daemonconf.Malformed:
		return false, p.Err
	case daemonconf.AnyHost:
		return true, nil
	case daemonconf.Network:
		return h.within(p), nil
	case daemonconf.Nameless:
		return h.Name == p.Name, nil
	case daemonconf.Netgroup:
		return h.InNetgroup(p.Name, h.Name)
	}
	if h.Name != daemonconf.Unknown && h.Name != daemonconf.Undetermined && filter.MatchFold(p.Name, h.Name) {
		return true, nil
	}
	if p.Kind != daemonconf.HostName || h.Forward == nil {
		return false, nil
	}
	addrs, err := h.Forward(p.Name)
	if len(addrs) == 0 {
		return false, cmp.Or(err, fmt.Errorf("the name %s does not resolve", p.Name))
	}
	if !h.Among(addrs) {
		return false, nil
	}
	if h.Name == daemonconf.Undetermined {
		h.Name = p.Name
	}
	return true, nil
}

// mayMatch is matches for a rule that keeps out. It also goes by h's aliases, and by names that do not lead back.
func (h *Host) mayMatch(p daemonconf.HostPattern) (bool, error) {
	if matched, err := h.matches(p); matched || err != nil {
		return matched, err
	}
	if p.Kind == daemonconf.AddressWildcard {
		return filter.Match(p.Name, h.Addr.String()), nil
	}
	if !p.ByName() || h.Reverse == nil {
		return false, nil
	}
	names, err := h.Reverse()
	if err != nil && (p.Kind != daemonconf.HostName || h.Forward == nil) {
		return false, err
	}
	for _, name := range names {
		if p.Kind != daemonconf.Netgroup {
			if filter.MatchFold(strings.TrimSuffix(p.Name, "."), name) {
				return true, nil
			}
		} else if member, err := h.InNetgroup(p.Name, name); member || err != nil {
			return member, err
		}
	}
	return false, nil
}

func (h *Host) within(network daemonconf.HostPattern) bool {
	addr := h.Addr
	if network.Addr.Is4In6() && addr.Is4() {
		addr = netip.AddrFrom16(addr.As16())
	}
	if addr.BitLen() != network.Addr.BitLen() || network.Addr.Zone() != "" && network.Addr.Zone() != addr.Zone() {
		return false
	}
	a, b := addr.AsSlice(), network.Addr.AsSlice()
	for i, mask := range network.Mask {
		if (a[i]^b[i])&mask != 0 {
			return false
		}
	}
	return true
}

// Among reports whether h's address is one of addrs.
func (h *Host) Among(addrs []netip.Addr) bool {
	return slices.ContainsFunc(addrs, func(a netip.Addr) bool { return a.Unmap().WithZone("") == h.Addr.WithZone("") })
}
