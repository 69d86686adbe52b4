package sockopts

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestGoodOptionsApplyBesideBadOnes(t *testing.T) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Close(fd) //nolint:errcheck // nothing was written
	opts, mistakes := Parse("SO_KEEPALIVE, FOO SO_SNDLOWAT=3,SO_SNDBUF=x\tSO_RCVBUF=8192,IPTOS_LOWDELAY=1")
	if failures := Apply(fd, opts); len(mistakes) != 3 || len(failures) != 1 {
		t.Errorf("mistakes %q, failures %q", mistakes, failures)
	}
	for _, want := range []Option{
		{"SO_KEEPALIVE", unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1},
		{"SO_RCVBUF", unix.SOL_SOCKET, unix.SO_RCVBUF, 2 * 8192}, // the kernel doubles it
		{"IP_TOS", unix.IPPROTO_IP, unix.IP_TOS, 0x10},
	} {
		if got, err := unix.GetsockoptInt(fd, want.level, want.number); got != want.value {
			t.Errorf("%s is %d, want %d: %v", want.name, got, want.value, err)
		}
	}
}
