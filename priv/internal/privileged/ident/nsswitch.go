package ident

import (
	"os"
	"slices"
	"strings"
)

// userDatabases are where systemd's module finds users and groups.
var userDatabases = []string{"/run/systemd/userdb", "/etc/userdb", "/run/userdb", "/run/host/userdb", "/usr/lib/userdb"}

// filesAreAll reports whether the C library is sure to know no more of database than its file in /etc does.
func filesAreAll(database string) bool {
	return UsesOnly(database, func(service string) bool { return service == "files" || service == "systemd" && !systemdHasUsers() })
}

func systemdHasUsers() bool {
	return slices.ContainsFunc(userDatabases, func(dir string) bool { _, err := os.Stat(dir); return !os.IsNotExist(err) })
}

// UsesOnly reports whether the C library is sure to ask only plain services about database.
func UsesOnly(database string, plain func(service string) bool) (only bool) {
	config, _ := os.ReadFile("/etc/nsswitch.conf") // without one, nothing is sure
	for line := range strings.Lines(string(config)) {
		line, _, _ = strings.Cut(line, "#")
		name, services, _ := strings.Cut(line, ":")
		if strings.TrimSpace(name) != database {
			continue
		}
		for service := range strings.FieldsSeq(services) {
			if !plain(service) && !strings.HasPrefix(service, "[") {
				return false
			}
			only = true
		}
	}
	return only
}
