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
	config, _ := os.ReadFile("/etc/nsswitch.conf") // without one, nothing is sure
	return namesOnlyFiles(string(config), database, func() bool {
		return slices.ContainsFunc(userDatabases, func(dir string) bool { _, err := os.Stat(dir); return !os.IsNotExist(err) })
	})
}

func namesOnlyFiles(config, database string, systemdHasUsers func() bool) (only bool) {
	for line := range strings.Lines(config) {
		line, _, _ = strings.Cut(line, "#")
		name, services, _ := strings.Cut(line, ":")
		if strings.TrimSpace(name) != database {
			continue
		}
		for service := range strings.FieldsSeq(services) {
			if only = service == "files" || service == "systemd" && !systemdHasUsers() || strings.HasPrefix(service, "["); !only {
				return false
			}
		}
	}
	return only
}
