package tests

import (
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/testtool"
	"gorsync/tests/internal/harness"
)

func TestDaemonEndsSlowHandshakes(t *testing.T) {
	w := servedTree(t, "timeout = 1", "")
	d := startDaemon(t, w, harness.Tested())
	for _, c := range []*caller{d.call("127.0.0.1", "@RSYNCD: 3"), d.call("127.0.0.1", clientGreeting+"m\n--server\x00"), d.call("127.0.0.1", strings.Repeat("x", 5000))} {
		if _, err := io.Copy(io.Discard, c); os.IsTimeout(err) {
			t.Error("the connection stayed open")
		}
	}
	d.settle()
}

// With few descriptors the limits are low, so that a few strangers reach them all.
func TestDaemonOutlastsIdleStrangers(t *testing.T) {
	d := startDaemonUnder(t, servedTree(t, "", ""), harness.Limited("n", 48, nil), harness.Tested())
	for i := range 80 {
		d.call("127.0.0.1", clientGreeting[:i%2])
	}
	d.mustPull()
	if n := len(d.Family()); n > 2*12+4 {
		t.Errorf("%d processes", n)
	}
	d.awaitLog("dropped a connection from 127.0.0.1")
	d.stop()
}

func TestDaemonOutlastsALackOfDescriptors(t *testing.T) {
	w := servedTree(t, "", "")
	d := startDaemon(t, w, harness.Tested())
	d.mustPull()
	var limit unix.Rlimit
	if err := unix.Prlimit(d.Pid, unix.RLIMIT_NOFILE, nil, &limit); err != nil {
		t.Fatal(err)
	}
	if err := unix.Prlimit(d.Pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 3, Max: limit.Max}, nil); err != nil {
		t.Fatal(err)
	}
	early := d.call("127.0.0.1", clientGreeting+"m\n")
	d.awaitLog("Too many open files")
	if err := unix.Prlimit(d.Pid, unix.RLIMIT_NOFILE, &limit, nil); err != nil {
		t.Fatal(err)
	}
	early.until("@RSYNCD: OK")
}

func TestDaemonKeepsNoPlaceForAStranger(t *testing.T) {
	w := servedTree(t, "", withLogin+"ann | max connections = 1")
	d := startDaemon(t, w, harness.Tested())
	d.call("127.0.0.1", clientGreeting+"m\n").until("@RSYNCD: AUTHREQD")
	w.MustRun(d.client("$A/m/f"))
	harness.Await(t, "the place to be free", func() bool { return len(d.Family()) <= d.idle+2 })

	serveAs(w, "path = $W/mod | max connections = 1", withLogin+"ann | [open]")
	d.call("127.0.0.1", clientGreeting+"open\n").until("@RSYNCD: OK")
	if line := d.call("127.0.0.1", clientGreeting+"m\n").until("@ERROR"); !strings.Contains(line, "max connections") {
		t.Errorf("a full module says %q", line)
	}
}

// The kernel limits the descriptors that a user has sent and nobody has yet received.
func TestDaemonOutlastsDescriptorsInFlight(t *testing.T) {
	harness.NeedRoot(t)
	// Without these two capabilities root has that limit too, so the daemon shares the count with this process.
	wrapper := append([]string{testtool.Need(t, "setpriv"), "--bounding-set=-sys_resource,-sys_admin"}, harness.Limited("n", 64, nil)...)
	d := startDaemonUnder(t, servedTree(t, "", ""), wrapper, harness.Tested())
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Close(pair[0]) //nolint:errcheck // nothing is lost
	defer unix.Close(pair[1]) //nolint:errcheck // likewise
	if err := unix.Sendmsg(pair[0], []byte{0}, unix.UnixRights(make([]int, 65)...), nil, 0); err != nil {
		t.Fatal(err)
	}
	d.call("127.0.0.1", clientGreeting+"#list\n").until("@RSYNCD: EXIT")
	d.stop()
}

func TestDaemonFollowsNoSymlinkOfAnotherUser(t *testing.T) {
	harness.NeedRoot(t)
	w := servedTree(t, "", "path = $W/theirs")
	w.Symlink("theirs", "mod").Owner(1234, 1234)
	d := startDaemon(t, w, harness.Tested())
	d.mustFail(pullModule, 5, "failed")
	serveAs(w, "", "path = $W/theirs | insecure links = yes")
	d.mustPull()
	d.stop()

	w.Link("linked", "mod/f")
	for _, name := range []string{"theirs/sub/g", "linked"} {
		before := w.Read(name)
		serveAs(w, "pid file = $W/"+name, "")
		if r := w.Run(daemonCmd(w, harness.Tested(), "--no-detach", "--address=127.0.0.1", "--port="+freePort(t))); r.Exit != 11 || w.Read(name) != before {
			t.Errorf("the pid file %s:\n%v", name, r)
		}
	}
}

func TestDaemonHooksInheritNoDescriptor(t *testing.T) {
	harness.NeedRoot(t)
	if unix.Chroot("/") != nil { // which changes nothing
		t.Skip("needs the right to chroot")
	}
	w := servedTree(t, "daemon chroot = /", "early exec = test ! -e /proc/self/fd/9")
	startDaemonUnder(t, w, []string{"sh", "-c", `exec "$@" 9<secrets`, "sh"}, harness.Tested()).mustPull()
}

func TestDaemonDeniesWhenANetgroupCannotBeRead(t *testing.T) {
	harness.NeedRoot(t)
	w := servedTree(t, "", "hosts deny = @strangers")
	w.File("nsswitch.conf", "netgroup: absent\n")
	w.File("mounts", "mount --bind nsswitch.conf /etc/nsswitch.conf")
	startDaemon(t, w, harness.Tested()).mustFail(pullModule, 5, "access denied")
}
