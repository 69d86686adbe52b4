package locale

import (
	"cmp"
	"os"
	"strings"
	"sync"
)

// Zone returns the local time zone's data, for children, which cannot read it themselves.
// The first answer stands, since a monitor that has locked itself cannot read it either.
var Zone = sync.OnceValue(readZone)

func readZone() []byte {
	name, set := os.LookupEnv("TZ")
	if !set {
		name = "/etc/localtime"
	}
	name = strings.TrimPrefix(name, ":")
	if !strings.HasPrefix(name, "/") {
		name = cmp.Or(os.Getenv("TZDIR"), "/usr/share/zoneinfo") + "/" + name
	}
	if data, err := os.ReadFile(name); err == nil && strings.HasPrefix(string(data), "TZif") {
		return data
	}
	// Any other value is a POSIX rule such as EST5EDT, which is what a zone file ends with.
	const header = "TZif2" + "\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00" +
		"\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\x04" +
		"\x00\x00\x00\x00\x00\x00UTC\x00"
	return []byte(header + header + "\n" + os.Getenv("TZ") + "\n")
}
