package tests

import (
	"context"
	"io"
	"net"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"gorsync/tests/internal/harness"
)

// onLoopback serves each connection to a new port of ip until the test ends, and returns the port.
func onLoopback(t *testing.T, ip string, serve func(conn *net.TCPConn)) string {
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.ParseIP(ip)})
	if err != nil && ip == "::1" {
		t.Skipf("no IPv6 loopback: %v", err)
	} else if err != nil {
		t.Fatal(err)
	}
	var serving sync.WaitGroup
	serving.Go(func() {
		for {
			conn, err := listener.AcceptTCP()
			if err != nil {
				return
			}
			serving.Go(func() {
				defer conn.Close()
				_ = conn.SetDeadline(time.Now().Add(time.Minute))
				serve(conn)
			})
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		serving.Wait()
	})
	return strconv.Itoa(listener.Addr().(*net.TCPAddr).Port)
}

const stockDaemonModules = `
motd file = $W/motd
log file = $W/daemon.log
use chroot = no
reverse lookup = no
munge symlinks = no
[src]
path = $W/src
comment = what is sent
[dst]
path = $W/dst
read only = no
[a-rather-long-module-name]
path = $W/src
hosts allow = 127.0.0.2
[locked]
path = $W/src
list = no
auth users = ann, nobody
secrets file = $W/secrets
[early]
path = $W/dst
list = no
early exec = cat >$W/dst/early; touch -r $W/src $W/dst/early $W/dst
[strict]
path = $W/dst
list = no
read only = no
refuse options = checksum
[hooked]
path = $W/dst
list = no
read only = no
pre-xfer exec = echo first; echo "$RSYNC_REQUEST"; exit 1
[hasty]
path = $W/src
list = no
timeout = 1
[slow]
path = $W/src
list = no
timeout = 600
`

// stockDaemonConfig writes rsyncd.conf and the files that it names.
func stockDaemonConfig(w *tree) {
	config := stockDaemonModules
	if harness.IsRoot() {
		config = "uid = 0\ngid = 0" + config
	}
	w.Dir("dst")
	w.File("rsyncd.conf", strings.ReplaceAll(config, "$W", w.Root))
	w.File("motd", "Welcome\n\tto this \x1b[1mmirror\n")
	w.File("secrets", "ann:pass wörd\nnobody:other\n").Mode(0o600)
}

// stockDaemonAt serves w with the real daemon, started for each connection as inetd does, and returns its port.
func stockDaemonAt(t *testing.T, w *tree, ip string) string {
	t.Helper()
	return inetdAt(t, w, ip, harness.Stock(t).Path)
}

func inetdAt(t *testing.T, w *tree, ip, program string) string {
	t.Helper()
	return onLoopback(t, ip, func(conn *net.TCPConn) {
		socket, err := conn.File()
		if err != nil {
			t.Error(err)
			return
		}
		defer socket.Close()
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		cmd := exec.CommandContext(ctx, program, "--daemon", "--config="+w.Path("rsyncd.conf"))
		cmd.Stdin, cmd.Env = socket, append([]string{"PATH=" + os.Getenv("PATH"), "LC_ALL=C.UTF-8"}, harness.KernelEnv...)
		_ = cmd.Run() // the client's result shows how it went
		// A reset would make the client's last words depend on timing.
		_ = conn.CloseWrite()
		_, _ = io.Copy(io.Discard, conn)
	})
}

// spliceTo joins conn to a port on loopback until both have closed.
func spliceTo(t *testing.T, conn io.ReadWriteCloser, port string) {
	far, err := net.Dial("tcp", "127.0.0.1:"+port)
	if err != nil {
		t.Error(err)
		return
	}
	defer far.Close()
	var up sync.WaitGroup
	up.Go(func() {
		_, _ = io.Copy(far, conn)
		_ = far.(*net.TCPConn).CloseWrite()
	})
	_, _ = io.Copy(conn, far)
	_ = conn.Close()
	up.Wait()
}

// A dialCase is run by the real client and by ours, which must agree on the
// exit code, the output and dst. In args and env, $P is the port and $U its URL.
type dialCase struct {
	name, args string
	exit       int
	env        []string
	stdin      string
	files      fixture
	// server returns the port to use, if that is not the real daemon's on 127.0.0.1.
	server func(t *testing.T, w *tree) string
	// says must be in the output.
	says string
}

func (c dialCase) outcome(t *testing.T, client harness.Program) []string {
	w := harness.NewTree(t)
	w.Files("src", "f sub/g")
	w.File("src/a b", "spaced")
	if c.files != nil {
		c.files(w)
	}
	prepared(w, stockDaemonConfig)
	var port string
	if c.server != nil {
		port = c.server(t, w)
	} else {
		port = stockDaemonAt(t, w, "127.0.0.1")
	}
	fill := strings.NewReplacer("$P", port, "$U", "rsync://127.0.0.1:"+port).Replace
	cmd := harness.Cmd{Args: append([]string{client.Path}, harness.Split(fill(c.args))...), Stdin: c.stdin, Far: harness.Stock(t)}
	for _, setting := range c.env {
		cmd.Env = append(cmd.Env, fill(setting))
	}
	r := w.Run(cmd)
	if r.Exit != c.exit || !strings.Contains(r.Stdout+r.Stderr, c.says) {
		t.Errorf("want exit %d and %q:\n%v", c.exit, c.says, r)
	}
	blank := strings.NewReplacer(port, "$P").Replace
	if r.Exit != 0 {
		r.Stderr = stockSignalled.ReplaceAllString(r.Stderr, "")
	}
	return slices.Concat(w.Lines(blank(r.Stdout)), []string{"stderr:"}, w.Lines(blank(r.Stderr)), w.Snapshot("dst", harness.Detail{Seconds: true}))
}

// A failing client signals a stock server behind a shell, which may have ended by then. Only stock rsync names a C file.
var stockSignalled = regexp.MustCompile(`(?m)^rsync error: received SIGUSR1 \(code 19\) at \w+\.c\(.*\n`)

func compareDials(t *testing.T, cases []dialCase) {
	t.Parallel()
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			if diff := harness.Diff(c.outcome(t, harness.Stock(t)), c.outcome(t, harness.Tested())); diff != "" {
				t.Errorf("%s\n%s", c.args, diff)
			}
		})
	}
}
