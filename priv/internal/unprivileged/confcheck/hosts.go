package confcheck

import (
	"net/netip"
	"slices"

	"gorsync/priv/internal/privileged/daemonconf"
	"gorsync/priv/internal/privileged/hostname"
	"gorsync/priv/internal/privileged/ident"
)

// lookups are the ways in which a list of hosts can learn about a client.
type lookups struct{ reverse, forward bool }

func (k *checker) proxyHosts() {
	const param = "proxy protocol hosts"
	for _, p := range k.patterns(param) {
		if p.ByName() {
			k.report(daemonconf.Warning, param, "%s: %q can never match, since a proxy is known only by its address", param, p.Name)
		}
	}
}

func (k *checker) hostRules() {
	m, rules := k.m, k.m.HostRules(k.vars)
	can := lookups{reverse: m.ReverseLookup, forward: m.ForwardLookup}
	for _, p := range k.patterns("hosts allow") {
		k.canMatch("hosts allow", p, can)
	}
	for _, p := range k.patterns("hosts deny") {
		if k.canMatch("hosts deny", p, can) && !resolves(p, can) {
			k.report(daemonconf.Warning, "hosts deny", `hosts deny: %q cannot be looked up, and until it can, every host that is not in "hosts allow" is kept out`, p.Name)
		}
	}
	switch {
	case rules.HasAllow && len(rules.Allow) == 0:
		k.report(daemonconf.Warning, "hosts allow", "hosts allow: the list expands to nothing, so it lets nobody in")
	case m.HostsDeny != "" && len(rules.Deny) == 0:
		k.report(daemonconf.Warning, "hosts deny", "hosts deny: the list expands to nothing, so it keeps nobody out")
	case rules.HasAllow && len(rules.Deny) > 0 && !coversAll(rules.Deny):
		k.report(daemonconf.Warning, "hosts deny", `[%s] lets in every host that is in neither "hosts allow" nor "hosts deny", of IPv4 or IPv6`, m.Name)
	}
}

// patterns returns the sound patterns of param, and reports the others.
func (k *checker) patterns(param string) (sound []daemonconf.HostPattern) {
	for _, p := range daemonconf.HostPatterns(k.text(param)) {
		switch {
		case varies(p.Name):
		case daemonconf.UnsetVariable(p.Name) != nil:
			k.unset(param, p.Name)
		case p.Kind == daemonconf.Malformed:
			k.fail(param, p.Err)
		case p.Kind == daemonconf.AddressWildcard:
			k.report(daemonconf.Mistake, param, "%s: wildcards are for names, not addresses: write %q as ADDRESS/BITS", param, p.Name)
		default:
			sound = append(sound, p)
		}
	}
	return sound
}

// unset only warns, since the daemon's environment may have a variable that the check's lacks.
func (k *checker) unset(param, word string) {
	k.report(daemonconf.Warning, param, "%s: %v, so the rule lets nobody in", param, daemonconf.UnsetVariable(word))
}

func (k *checker) canMatch(param string, p daemonconf.HostPattern, can lookups) bool {
	if !p.ByName() || can.reverse || p.Kind == daemonconf.HostName && can.forward {
		return true
	}
	if k.config.Defaults.ReverseLookup {
		k.report(daemonconf.Warning, param, `%s: %q needs the "reverse lookup" that [%s] turns off, and can never match once the global one is off too`, param, p.Name, k.m.Name)
		return true
	}
	k.report(daemonconf.Warning, param, `%s: %q can never match, since "reverse lookup" is off`, param, p.Name)
	return false
}

func resolves(p daemonconf.HostPattern, can lookups) bool {
	switch {
	case p.Kind == daemonconf.Netgroup:
		_, err := ident.InNetgroup(p.Name, daemonconf.Unknown)
		return err == nil
	case p.Kind == daemonconf.HostName && can.forward:
		addrs, _ := hostname.Addrs(p.Name, netip.IPv4Unspecified()) // a failure lists none
		return len(addrs) > 0
	}
	return true
}

// coversAll reports whether patterns match every host of both families.
func coversAll(patterns []daemonconf.HostPattern) bool {
	var v4, v6 bool
	for _, p := range patterns {
		if p.Kind == daemonconf.AnyHost {
			return true
		}
		if p.Kind == daemonconf.Network && slices.Max(p.Mask) == 0 {
			v4, v6 = v4 || p.Addr.Is4(), v6 || p.Addr.Is6()
		}
	}
	return v4 && v6
}
