package dial

import (
	"net/netip"
	"slices"
	"testing"
)

func TestAskSystem(t *testing.T) {
	want := []netip.Addr{netip.MustParseAddr("127.0.0.7")}
	if got := askSystem("127.0.0.7", "4"); !slices.Equal(got, want) {
		t.Errorf("getent gave %v", got)
	}
	if got := askSystem("127.0.0.7", "6"); got != nil {
		t.Errorf("a look-up of the wrong family gave %v", got)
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
