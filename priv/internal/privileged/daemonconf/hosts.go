package daemonconf

import (
	"cmp"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"gorsync/internal/filter"
)

// These stand for the name of a host that has none, and of one that was not looked up.
const (
	Unknown      = "UNKNOWN"
	Undetermined = "UNDETERMINED"
)

// A HostKind says how a HostPattern is matched.
type HostKind uint8

// The kinds of pattern.
const (
	Malformed       HostKind = iota
	AnyHost                  // *
	Network                  // an address, with or without a mask
	HostName                 // a.example
	NameWildcard             // *.example
	AddressWildcard          // 10.1.*, which rsync takes for a name
	Netgroup                 // @group
	Nameless                 // Unknown or Undetermined
)

// A HostPattern is one item of a list of hosts.
type HostPattern struct {
	Kind HostKind
	// Name is the item's text, less the @ of a netgroup.
	Name string
	// Addr and Mask are those of a Network. The mask need not be a prefix.
	Addr netip.Addr
	Mask []byte
	// Err says why the item is Malformed.
	Err error
}

// ByName reports whether p goes by what a look-up says.
func (p HostPattern) ByName() bool {
	return p.Kind == HostName || p.Kind == NameWildcard || p.Kind == Netgroup
}

// HostRules are a module's "hosts allow" and "hosts deny".
type HostRules struct {
	Allow, Deny []HostPattern
	// HasAllow tells a list that expands to nothing from one that was not given.
	HasAllow bool
}

// HostRules reads m's lists of hosts.
func (m *Module) HostRules(vars Vars) HostRules {
	return HostRules{Allow: HostPatterns(m.HostsAllow.Expand(vars)), Deny: HostPatterns(m.HostsDeny.Expand(vars)), HasAllow: m.HostsAllow != ""}
}

// HostPatterns reads a list of hosts.
func HostPatterns(list string) (patterns []HostPattern) {
	for word := range strings.FieldsFuncSeq(list, separates) {
		patterns = append(patterns, parseHost(word))
	}
	return patterns
}

func parseHost(word string) HostPattern {
	p := HostPattern{Name: word, Err: cmp.Or(UnsetVariable(word), strayPunctuation(word))}
	switch {
	case p.Err != nil:
	case word[0] == '@':
		p.Kind, p.Name = Netgroup, word[1:]
	case strings.Trim(word, "*") == "":
		p.Kind = AnyHost
	case strings.EqualFold(word, Unknown) || strings.EqualFold(word, Undetermined):
		p.Kind, p.Name = Nameless, strings.ToUpper(word)
	case strings.ContainsAny(word, "/:") || strings.Trim(word, "0123456789.") == "":
		if p.Addr, p.Mask, p.Err = parseNetwork(word); p.Err == nil {
			p.Kind = Network
		}
	case !filter.HasWildcard(word):
		p.Kind = HostName
	case word[0] != '*' && strings.Contains(word, ".") && strings.Trim(word, "0123456789.*?[-]") == "":
		p.Kind = AddressWildcard
	default:
		p.Kind = NameWildcard
	}
	return p
}

func parseNetwork(word string) (addr netip.Addr, mask []byte, err error) {
	text, maskText, masked := strings.Cut(word, "/")
	addr, ok := parseAddr(text)
	if !ok {
		return addr, nil, fmt.Errorf("malformed address %s", word)
	}
	if spelled, err := netip.ParseAddr(maskText); err == nil && spelled.BitLen() == addr.BitLen() {
		return addr, spelled.AsSlice(), nil
	}
	bits := addr.BitLen()
	if masked {
		if bits, err = strconv.Atoi(maskText); err != nil || bits < 0 || bits > addr.BitLen() {
			return addr, nil, fmt.Errorf("malformed mask in %s", word)
		}
	}
	mask = make([]byte, addr.BitLen()/8)
	for i := range bits {
		mask[i/8] |= 0x80 >> (i % 8)
	}
	return addr, mask, nil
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
