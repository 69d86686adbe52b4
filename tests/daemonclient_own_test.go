package tests

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"math/big"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/testtool"
	"gorsync/tests/internal/harness"
)

// In these cases rsync fails, hangs or words it differently.
func TestDaemonClientBeyondRsync(t *testing.T) {
	t.Parallel()
	harness.NeedGorsync(t)
	const locked, hello = "--password-file=pw rsync://ann@127.0.0.1:$P/locked/f", "@RSYNCD: 31.0\n"
	const challenge = "@RSYNCD: AUTHREQD x\n"
	file := func(text string) fixture { return func(w *tree) { w.File("pw", text).Mode(0o600) } }
	utf16 := "\xff\xfe"
	for _, c := range "pass wörd\r\n" {
		utf16 += string([]byte{byte(c), 0})
	}
	silent := func(t *testing.T, _ *tree) string {
		return onLoopback(t, "127.0.0.1", func(conn *net.TCPConn) { _, _ = io.Copy(io.Discard, conn) })
	}
	for _, c := range []dialCase{
		{name: "password-with-mark", args: locked, files: file("\xef\xbb\xbfpass wörd\r\n")},
		{name: "password-in-utf-16", args: locked, files: file(utf16)},
		{name: "second-challenge", args: locked, files: file("x"), server: scriptedDaemon(hello, challenge, challenge), exit: 5, says: "a second time"},
		{name: "endless-line", args: "$U/src", server: scriptedDaemon(hello, strings.Repeat("x", 100_000)), exit: 5, says: "over the limit"},
		{name: "too-old", args: "$U/src", server: scriptedDaemon("@RSYNCD: 26\n"), exit: 2, says: "protocol 26"},
		{name: "silent", args: "--timeout=1 $U/src", server: silent, exit: 30},
		{name: "line-end-in-old-protocol", args: "--protocol=29 '$U/src/a\nb'", exit: 2, says: "line end"},
		{name: "line-end-in-module", args: "'$U/src\nx'", exit: 5, says: "line end"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			c.outcome(t, harness.Tested())
		})
	}
}

func TestDaemonClientPrompt(t *testing.T) {
	t.Parallel()
	for typed, want := range map[string]int{"pass wörd\n": 0, "\x03": 20} {
		t.Run(fmt.Sprint("exit-", want), func(t *testing.T) {
			t.Parallel()
			harness.NeedGorsync(t)
			w := prepared(harness.NewTree(t), fresh.with(stockDaemonConfig))
			terminal, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
			if err != nil {
				t.Skipf("no terminals: %v", err)
			}
			defer terminal.Close()
			fd := int(terminal.Fd())
			number, err := unix.IoctlGetInt(fd, unix.TIOCGPTN)
			if err != nil || unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0) != nil {
				t.Fatalf("cannot unlock the terminal: %v", err)
			}
			device := fmt.Sprint("/dev/pts/", number)
			held, err := os.OpenFile(device, os.O_RDWR|unix.O_NOCTTY, 0)
			if err != nil {
				t.Fatal(err)
			}
			defer held.Close()
			// The first terminal that a session's leader opens becomes its own.
			url := "rsync://ann@127.0.0.1:" + stockDaemonAt(t, w, "127.0.0.1") + "/locked/"
			p := w.Start(harness.Cmd{Args: []string{"sh", "-c", `exec "$@" <>` + device, "sh", harness.Tested().Path, "-a", url, "dst"}})
			shown := ""
			look := func(text string) func() bool {
				return func() bool {
					if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0); n > 0 {
						buf := make([]byte, 256)
						n, _ = terminal.Read(buf)
						shown += string(buf[:n])
					}
					return strings.Contains(shown, text)
				}
			}
			harness.Await(t, "the prompt", look("Password: "))
			if _, err := terminal.WriteString(typed); err != nil {
				t.Fatal(err)
			}
			if r := p.Wait(); r.Exit != want {
				t.Errorf("want exit %d:\n%v", want, r)
			}
			harness.Await(t, "the end of the prompt's line", look("\n"))
			if modes, err := unix.IoctlGetTermios(fd, unix.TCGETS); shown != "Password: \r\n" || err != nil || modes.Lflag&unix.ECHO == 0 {
				t.Errorf("want the password hidden and the echo back; the terminal shows %q, with modes %+v: %v", shown, modes, err)
			}
		})
	}
}

func TestDaemonClientUnderRsyncSSL(t *testing.T) {
	t.Parallel()
	script := testtool.Need(t, "rsync-ssl")
	testtool.Need(t, "openssl")
	w := prepared(harness.NewTree(t), mixedTree.with(stockDaemonConfig))
	public, private, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), DNSNames: []string{"localhost"}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IsCA: true, BasicConstraintsValid: true,
	}
	template.Subject.CommonName = "localhost"
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		t.Fatal(err)
	}
	w.File("ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})))
	config := &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}}}
	daemon := stockDaemonAt(t, w, "127.0.0.1")
	port := onLoopback(t, "127.0.0.1", func(conn *net.TCPConn) { spliceTo(t, tls.Server(conn, config), daemon) })
	r := w.MustRun(harness.Cmd{
		Args: []string{script, "--type=openssl", "-aH", "--delete", "rsync://localhost:" + port + "/src/", "dst/"},
		Env:  []string{"PATH=" + harness.Tested().Dir + ":/usr/bin:/bin", "RSYNC_SSL_CA_CERT=" + w.Path("ca.pem")},
	})
	if !strings.Contains(r.Stdout, "Welcome") {
		t.Errorf("want the message of the day:\n%v", r)
	}
	w.Same("src", "dst", harness.Detail{Seconds: true})
}
