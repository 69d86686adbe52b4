package dial

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestAskSystem(t *testing.T) {
	dir := t.TempDir()
	script := "#!/bin/sh\n[ \"$*\" = '-- ahostsv4 localhost' ] && printf '127.0.0.7       STREAM localhost\\n127.0.0.7       DGRAM\\n127.0.0.8 STREAM\\n'\n"
	if err := os.WriteFile(filepath.Join(dir, "getent"), []byte(script), 0o755); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", dir)
	want := []netip.Addr{netip.MustParseAddr("127.0.0.7"), netip.MustParseAddr("127.0.0.8")}
	if got := askSystem("localhost", "4"); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if got := askSystem("localhost", "6"); got != nil {
		t.Errorf("a failed look-up gave %v", got)
	}
}

func TestExpand(t *testing.T) {
	if got, err := expand("nc %H %%H %p %", "fe80::1%eth0"); got != "nc 'fe80::1%eth0' %H %p %" {
		t.Errorf("got %q, %v", got, err)
	}
	for _, host := range []string{"a b", "a'b", "a$b", "a\nb", "~a", "+a", "-a", "%a"} {
		if got, err := expand("nc %H", host); err == nil {
			t.Errorf("the host %q gave %q", host, got)
		}
	}
}
