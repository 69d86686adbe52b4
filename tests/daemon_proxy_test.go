package tests

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"gorsync/internal/testtool"
	"gorsync/tests/internal/harness"
)

func TestDaemonProxyProtocol(t *testing.T) {
	t.Parallel()
	for _, program := range []harness.Program{harness.Stock(t), harness.Tested()} {
		w := prepared(harness.NewTree(t), daemonFiles)
		serveAs(w, "proxy protocol = yes | proxy protocol hosts = 127.0.0.1", "hosts allow = 192.0.2.0/24 2001:db8::/32")
		d := startDaemon(t, w, program)
		d.call("127.0.0.1", "PROXY TCP4 192.0.2.1 127.0.0.1 1 2\r\n"+clientGreeting+"m\n").until("@RSYNCD: OK")
		d.call("127.0.0.1", "PROXY TCP6 2001:db8::1 ::1 1 2\r\n"+clientGreeting+"m\n").until("@RSYNCD: OK")
		d.call("127.0.0.1", "PROXY TCP4 198.51.100.1 127.0.0.1 1 2\r\n"+clientGreeting+"m\n").until("@ERROR: access denied to m from UNDETERMINED (198.51.100.1)")
		for _, c := range []*caller{d.call("127.0.0.2", "PROXY TCP4 192.0.2.1 127.0.0.1 1 2\r\n"), d.call("127.0.0.1", clientGreeting+"m\n")} {
			if line, err := c.lines.ReadString('\n'); line != "" || os.IsTimeout(err) {
				t.Errorf("%s answered %q, %v", program.Path, line, err)
			}
		}
		d.awaitLog("proxy protocol rejected from untrusted peer UNDETERMINED (127.0.0.2)")
	}
}

// newCertificate writes a certificate for rsync.test and its key to one file, and returns a pool that trusts it.
func newCertificate(t *testing.T, w *tree, name string) *x509.CertPool {
	public, private, _ := ed25519.GenerateKey(nil)
	key, _ := x509.MarshalPKCS8PrivateKey(private)
	template := &x509.Certificate{DNSNames: []string{"rsync.test"}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		t.Fatal(err)
	}
	text := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})
	w.File(name, string(text)+string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM(text)
	return pool
}

// codeBlock returns the fenced block of a page that starts with first.
func codeBlock(t *testing.T, page, first string) string {
	text, err := os.ReadFile(page)
	_, rest, found := strings.Cut(string(text), "\n"+first)
	if !found {
		t.Fatalf("%s has no %q (%v)", page, first, err)
	}
	block, _, _ := strings.Cut(first+rest, "```")
	return block
}

// This is the manual's set-up, moved to loopback.
func TestDaemonsBehindHAProxy(t *testing.T) {
	t.Parallel()
	const page = "../docs/daemon.md"
	haproxy, plain, secure := testtool.Need(t, "haproxy"), freePort(t), freePort(t)
	var daemons [2]*daemon
	for i := range daemons {
		w := prepared(harness.NewTree(t), daemonFiles)
		serveAs(w, strings.NewReplacer("10.0.0.1", "127.0.0.1", "/srv/pub", "$W/mod").Replace(codeBlock(t, page, "# rsyncd.conf, on each"))+"hosts allow = 127.0.0.5", "")
		daemons[i] = startDaemon(t, w, harness.Tested())
	}
	w := daemons[0].w
	trust := &tls.Config{RootCAs: newCertificate(t, w, "rsync.pem"), ServerName: "rsync.test"}
	w.File("haproxy.cfg", strings.NewReplacer(
		"bind :873", "bind 127.0.0.1:"+plain, "bind :874", "bind 127.0.0.1:"+secure, "/etc/haproxy", w.Root,
		// On a busy machine, time-outs would take a daemon out of turn.
		"connect 5s", "connect 1m", " check ", " check inter 1m ", "leastconn", "roundrobin",
		"10.0.0.11:873", "127.0.0.1:"+daemons[0].port, "10.0.0.12:873", "127.0.0.1:"+daemons[1].port,
	).Replace(codeBlock(t, page, "# haproxy.cfg")))
	front := runDaemon(t, w, harness.Tested(), plain, harness.Cmd{Args: []string{haproxy, "-db", "-n", "50", "-f", "haproxy.cfg"}})
	harness.Await(t, "the TLS port", func() bool { return listensOn(secure) })
	tunnel := onLoopback(t, "127.0.0.1", func(conn *net.TCPConn) {
		far, err := tls.DialWithDialer(&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 5)}}, "tcp", "127.0.0.1:"+secure, trust)
		if err != nil {
			t.Error(err)
			return
		}
		go func() { _, _ = io.Copy(far, conn); _ = far.Close() }()
		_, _ = io.Copy(conn, far)
	})

	for i, from := range []string{"--address=127.0.0.5 $U", "rsync://127.0.0.1:" + tunnel} {
		w.MustRun(front.client(fmt.Sprintf("-a %s/pub/ dst/%d", from, i)))
		w.Same("mod", fmt.Sprint("dst/", i), harness.Detail{Seconds: true})
	}
	front.mustFail("--address=127.0.0.6 $U/pub/", 5, "access denied to pub from UNDETERMINED (127.0.0.6)")
	for _, d := range daemons {
		d.awaitLog("rsync on pub/ from UNDETERMINED (127.0.0.5)")
	}
}
