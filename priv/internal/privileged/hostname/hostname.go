// Package hostname looks up hosts as the C library would. A static program knows
// only /etc/hosts and DNS, so it asks getent where the system has other sources.
package hostname

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"gorsync/priv/internal/privileged/ident"
	"gorsync/priv/internal/privileged/program"
)

const lookupTime = 20 * time.Second

// resolver fails where one of its queries does, since half of a host's addresses would pass for all.
var resolver = net.Resolver{StrictErrors: true}

// Addrs returns the addresses of name, which include all those of like's family.
// A name that does not exist has none. An error means that this cannot be told.
func Addrs(name string, like netip.Addr) ([]netip.Addr, error) {
	if hasOtherSources() {
		database := "ahosts"
		if like.Is6() {
			database = "hosts" // it gives IPv6 addresses even on a machine that has none, as behind a proxy
		}
		if addrs, _, err := Getent(database, name); len(addrs) > 0 || err != nil {
			return addrs, err
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), lookupTime)
	defer cancel()
	addrs, err := resolver.LookupNetIP(ctx, "ip", name)
	return addrs, unlessAbsent(err)
}

// Names returns the names that addr claims, the canonical one first. Its errors are those of Addrs.
func Names(addr netip.Addr) ([]string, error) {
	text := addr.WithZone("").String()
	if hasOtherSources() {
		if _, names, err := Getent("hosts", text); len(names) > 0 || err != nil {
			return names, err
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), lookupTime)
	defer cancel()
	names, err := resolver.LookupAddr(ctx, text)
	for i, name := range names {
		names[i] = strings.TrimSuffix(name, ".")
	}
	return names, unlessAbsent(err)
}

func hasOtherSources() bool {
	return !ident.UsesOnly("hosts", func(service string) bool { return service == "files" || service == "dns" })
}

func unlessAbsent(err error) error {
	if dns, ok := errors.AsType[*net.DNSError](err); ok && dns.IsNotFound {
		return nil
	}
	return err
}

// Getent returns the addresses that one of getent's databases of hosts lists for key, and the words after them.
func Getent(database, key string) (addrs []netip.Addr, words []string, err error) {
	out, err := program.Getent(database, key)
	addrs, words = listed(out)
	return addrs, words, err
}

func listed(out string) (addrs []netip.Addr, words []string) {
	for line := range strings.Lines(out) {
		text, rest, _ := strings.Cut(line, " ")
		addr, err := netip.ParseAddr(text)
		if err != nil || addr.Is4In6() {
			continue
		}
		words = append(words, strings.Fields(rest)...)
		if !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	return addrs, words
}
