package tests

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

func TestDaemonClientProtocols(t *testing.T) {
	t.Parallel()
	for version := 27; version <= 32; version++ {
		for name, args := range map[string]string{
			"pull": "rsync://ann@127.0.0.1:$P/locked/ dst/", "push": "src/ rsync://127.0.0.1:$P/dst/",
			"pull-sz": "-sz rsync://127.0.0.1:$P/slow/ dst/", "push-sz": "-sz src/ rsync://127.0.0.1:$P/dst",
		} {
			t.Run(fmt.Sprint(name, "-", version), func(t *testing.T) {
				t.Parallel()
				w := prepared(harness.NewTree(t), mixedTree.with(stockDaemonConfig))
				args := strings.ReplaceAll(args, "$P", stockDaemonAt(t, w, "127.0.0.1"))
				words := harness.Split(fmt.Sprintf("-aH --delete --stats --protocol=%d %s", version, args))
				mirror(t, w, harness.Cmd{Args: append([]string{harness.Tested().Path}, words...), Env: []string{"RSYNC_PASSWORD=pass wörd"}})
			})
		}
	}
}

func daemonRequestCases() []dialCase {
	return []dialCase{
		{name: "modules", args: "$U/", says: "what is sent"},
		{name: "modules-double-colon", args: "--port=$P localhost::", says: "what is sent"},
		{name: "modules-push", args: "src/f $U/", says: "what is sent"},
		{name: "modules-quiet", args: "-q $U"},
		{name: "no-motd", args: "-ai --no-motd $U/src/ dst"},
		{name: "listing", args: "-r $U/src", says: "sub/g"},
		{name: "debug", args: "-a --debug=connect,cmd,proto,nstr $U/src/f dst", says: "sending daemon args"},
		{name: "debug-secluded", args: "-as --debug=cmd $U/src/f dst"},
		{name: "several", args: "-ai --port=$P 127.0.0.1::src/f ::src/sub '::src/a b' dst"},
		{name: "wildcard", args: "-ai $U/src/[af]* dst"},
		{name: "old-args", args: "-ai --old-args '$U/src/f src/sub' dst"},
		{name: "relative", args: "-aiR $U/src/sub/g dst"},
		{name: "relative-dot", args: "-aiR $U/src/sub/./g dst"},
		{name: "climbing", args: "-ai $U/src/sub/../f dst"},
		{name: "one-file", args: "-ai $U/src/f dst/other"},
		{name: "files-from", args: "-ai --files-from=- $U/src dst", stdin: "f\nsub/g\n"},
		{name: "files-from-remote", args: "-ai --files-from=:/list $U/src dst", files: func(w *tree) { w.File("src/list", "sub/g\n") }},
		{name: "push-escaped", args: "-aib '--suffix= b*' src/ $U/dst", files: func(w *tree) { w.File("dst/f", "older") }},
		{name: "batch", args: "-ai --write-batch=batch $U/src/ dst"},
		{name: "daemon-timeout", args: "-a --info=misc2 $U/slow/f dst", says: "--timeout=600"},
		{name: "early-input", args: "--early-input=input $U/early/early", files: func(w *tree) { w.File("input", harness.Random(1, 5120)) }, says: "5,120"},
		{name: "early-input-large", args: "--early-input=input $U/early", files: func(w *tree) { w.File("input", harness.Random(1, 5121)) }, exit: 5},
		{name: "early-input-missing", args: "--early-input=input $U/early", exit: 5},
		{name: "unknown-module", args: "$U/nope", exit: 5, says: "Unknown module 'nope'"},
		{name: "missing-file", args: "-a $U/src/nope dst", exit: 23},
		{name: "read-only", args: "-a src/f $U/src/new", exit: 1, says: "read only"},
		{name: "refused-option", args: "-ac src/f $U/strict", exit: 4, says: "refuse --checksum"},
	}
}

func daemonPasswordCases() []dialCase {
	const pull, right = "-ai rsync://ann@127.0.0.1:$P/locked/f dst", "RSYNC_PASSWORD=pass wörd"
	const fromFile = "--password-file=pw " + pull
	file := func(text string, mode uint32) fixture { return func(w *tree) { w.File("pw", text).Mode(mode) } }
	cases := []dialCase{
		{name: "environment", args: pull, env: []string{right}},
		{name: "wrong", args: pull, env: []string{"RSYNC_PASSWORD=guess"}, exit: 5, says: "auth failed"},
		{name: "empty", args: pull, env: []string{"RSYNC_PASSWORD="}, stdin: "pass wörd\n", exit: 5},
		{name: "user", args: "$U/locked/f", env: []string{right, "USER=ann", "LOGNAME=bob"}},
		{name: "logname", args: "$U/locked/f", env: []string{right, "LOGNAME=ann"}},
		{name: "nobody", args: "$U/locked/f", env: []string{"RSYNC_PASSWORD=other"}},
		{name: "prompt-without-terminal", args: pull, stdin: "pass wörd\n", says: "Password: "},
		{name: "file", args: fromFile, files: file("\npass wörd\r\nmore\n", 0o640), env: []string{"RSYNC_PASSWORD=guess"}},
		{name: "file-unended", args: fromFile, files: file("pass wörd", 0o400)},
		{name: "file-stdin", args: "--password-file=- " + pull, stdin: "pass wörd\n"},
		{name: "file-dev-stdin", args: "--password-file=/dev/stdin " + pull, stdin: "pass wörd\n"},
		{name: "file-public", args: fromFile, files: file("pass wörd\n", 0o604), exit: 1},
		{name: "file-empty", args: fromFile, files: file("", 0o600), exit: 1},
		{name: "file-missing", args: fromFile, exit: 1},
		{name: "file-not-needed", args: "--password-file=pw $U/src/f"},
	}
	if harness.IsRoot() {
		cases = append(cases, dialCase{name: "file-of-another", args: fromFile, exit: 1,
			files: func(w *tree) { w.File("pw", "pass wörd\n").Mode(0o600).Owner(harness.OrdinaryID, 0) }})
	}
	// Each of these servers shows the response that it got, as its refusal.
	for _, hello := range []string{"29", "30.0", "31.0 md4", "31.0 md5 md4", "32.0 sha1 md5", "32.0 other sha256 md5", "32.0 md5 sha512"} {
		cases = append(cases, dialCase{name: "digest-" + hello, args: pull, env: []string{right}, exit: 5, says: "@ERROR: ann ",
			server: scriptedDaemon("@RSYNCD: "+hello+"\n", "@RSYNCD: AUTHREQD 0123456789abcdefghijkl\n", "@ERROR: %s")})
	}
	return cases
}

// scriptedDaemon reads a line before each of its replies. A %s in one stands for that line.
func scriptedDaemon(replies ...string) func(*testing.T, *tree) string {
	return func(t *testing.T, _ *tree) string {
		return onLoopback(t, "127.0.0.1", func(conn *net.TCPConn) {
			r := bufio.NewReader(conn)
			for _, reply := range replies {
				line, _ := r.ReadString('\n')
				_, _ = io.WriteString(conn, strings.ReplaceAll(reply, "%s", line))
			}
			_ = conn.CloseWrite()
			_, _ = io.Copy(io.Discard, r)
		})
	}
}

// webProxy leads to the real daemon, if the request is the expected one.
func webProxy(want string) func(*testing.T, *tree) string {
	return func(t *testing.T, w *tree) string {
		daemon := stockDaemonAt(t, w, "127.0.0.1")
		return onLoopback(t, "127.0.0.1", func(conn *net.TCPConn) {
			got := make([]byte, len(want))
			if _, err := io.ReadFull(conn, got); err != nil || string(got) != want {
				t.Errorf("the proxy got %q, want %q: %v", got, want, err)
				return
			}
			_, _ = io.WriteString(conn, "HTTP/1.1 200 Connection established\r\nVia: test\r\n\r\n")
			spliceTo(t, conn, daemon)
		})
	}
}

// unansweredPort holds a port that refuses connections, or with full set, one that leaves them waiting.
func unansweredPort(full bool) func(*testing.T, *tree) string {
	return func(t *testing.T, _ *tree) string {
		must := func(err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		must(err)
		t.Cleanup(func() { _ = unix.Close(fd) })
		must(unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
		addr, err := unix.Getsockname(fd)
		must(err)
		port := strconv.Itoa(addr.(*unix.SockaddrInet4).Port)
		if full {
			must(unix.Listen(fd, 0))
			first, err := net.Dial("tcp", "127.0.0.1:"+port)
			must(err)
			t.Cleanup(func() { _ = first.Close() })
			_, err = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 10_000)
			if err != unix.EINTR {
				must(err)
			}
		}
		return port
	}
}

func daemonConnectionCases() []dialCase {
	const hello, proxy = "@RSYNCD: 31.0\n", "RSYNC_PROXY=127.0.0.1:$P"
	const inetd = "$TEST_FAR_DIR/rsync --daemon --config=rsyncd.conf"
	overIPv6 := func(t *testing.T, w *tree) string { return stockDaemonAt(t, w, "::1") }
	return []dialCase{
		{name: "refused", args: "$U/src", server: unansweredPort(false), exit: 10, says: "Connection refused"},
		{name: "contimeout", args: "--contimeout=1 $U/src", server: unansweredPort(true), exit: 35},
		{name: "contimeout-met", args: "--contimeout=30 $U/src/f"},
		{name: "ipv4", args: "-4 rsync://localhost:$P/src/f"},
		{name: "ipv6", args: "-6 rsync://[::1]:$P/src/f", server: overIPv6},
		{name: "ipv6-mismatch", args: "-6 $U/src/f", exit: 10},
		{name: "ipv4-mismatch", args: "-4 --port=$P [::1]::src/f", server: overIPv6, exit: 10},
		{name: "address", args: "--address=127.0.0.2 $U/a-rather-long-module-name/f"},
		{name: "address-denied", args: "$U/a-rather-long-module-name/f", exit: 5, says: "access denied"},
		{name: "address-mismatch", args: "--address=::1 $U/src/f", exit: 10},
		{name: "sockopts", args: "-ai --sockopts=SO_KEEPALIVE,SO_RCVBUF=65536,TCP_NODELAY=0,IPTOS_THROUGHPUT $U/src/ dst"},
		{name: "sockopts-bad", args: "--sockopts=FOO,IPTOS_LOWDELAY=1,SO_SNDLOWAT=3 $U/src/f", says: "failed to set socket option"},

		{name: "proxy", args: "-ai --debug=connect localhost::src/ dst", env: []string{proxy}, server: webProxy("CONNECT localhost:873 HTTP/1.0\r\n\r\n")},
		{name: "proxy-password", args: "-ai src/ rsync://localhost:99/dst", env: []string{"RSYNC_PROXY=u:pw@localhost:$P"},
			server: webProxy("CONNECT localhost:99 HTTP/1.0\r\nProxy-Authorization: Basic dTpwdw==\r\n\r\n")},
		{name: "proxy-refuses", args: "localhost::src", env: []string{proxy}, server: scriptedDaemon("HTTP/1.0 403 Forbidden\r\n\r\n"), exit: 10},
		{name: "proxy-without-port", args: "$U/src", env: []string{"RSYNC_PROXY=localhost"}, exit: 10},
		{name: "proxy-without-password", args: "$U/src", env: []string{"RSYNC_PROXY=u@localhost:$P"}, exit: 10},

		{name: "program", args: "-ai --port=$P localhost::src/ dst", env: []string{proxy, "RSYNC_CONNECT_PROG=echo %H 100%% %x >&2; " + inetd}, says: "localhost 100% %x"},
		{name: "program-address", args: "$U/a-rather-long-module-name", env: []string{"RSYNC_CONNECT_PROG=" + inetd}, exit: 5, says: "(127.0.0.1)"},
		{name: "program-shell", args: "$U/src/f", env: []string{"RSYNC_SHELL=./shell", "RSYNC_CONNECT_PROG=" + inetd}, says: "own shell -c",
			files: func(w *tree) { w.File("shell", "#!/bin/sh\necho own shell $1 >&2\nexec sh \"$@\"\n").Mode(0o755) }},
		{name: "program-odd-host", args: "a;b::src", env: []string{"RSYNC_CONNECT_PROG=echo %H >&2"}, exit: 10},

		{name: "shell", args: "-ai -e ./shell src/ ann@localhost::dst", files: daemonShell, says: "0 -l ann localhost rsync --server --daemon ."},
		{name: "shell-port", args: "-ai -e ./shell rsync://ann@localhost:99/locked/ dst", files: daemonShell, env: []string{"RSYNC_PASSWORD=pass wörd"}, says: "99 -l ann"},
		{name: "shell-modules", args: "-e ./shell localhost::", files: daemonShell, says: "what is sent"},
		{name: "shell-unknown-module", args: "-e ./shell localhost::nope", files: daemonShell, exit: 5},
		{name: "shell-fails", args: `-e 'sh -c "read x; exit 7"' localhost::src`, exit: 5},
		{name: "shell-not-from-environment", args: "$U/src/f", env: []string{"RSYNC_RSH=false"}},

		{name: "no-greeting", args: "$U/src", server: scriptedDaemon(""), exit: 5},
		{name: "other-greeting", args: "$U/src", server: scriptedDaemon("SSH-2.0-Other\r\n"), exit: 5},
		{name: "no-subprotocol", args: "$U/src", server: scriptedDaemon("@RSYNCD: 31\n"), exit: 5},
		{name: "no-digests", args: "$U/src", server: scriptedDaemon("@RSYNCD: 32.0\n"), exit: 5},
		{name: "no-verdict", args: "$U/src", server: scriptedDaemon(hello, "text\n"), exit: 5},
		{name: "no-common-digest", args: "$U/src", env: []string{"RSYNC_PASSWORD=x"}, server: scriptedDaemon("@RSYNCD: 32.0 other\n", "@RSYNCD: AUTHREQD x\n"), exit: 4},
	}
}

var daemonShell fixture = func(w *tree) {
	w.File("shell", "#!/bin/sh\necho $RSYNC_PORT \"$@\" >&2\nexec $TEST_FAR_DIR/rsync --server --daemon --config=rsyncd.conf .\n").Mode(0o755)
}

func TestDaemonClientRequests(t *testing.T)    { compareDials(t, daemonRequestCases()) }
func TestDaemonClientPasswords(t *testing.T)   { compareDials(t, daemonPasswordCases()) }
func TestDaemonClientConnections(t *testing.T) { compareDials(t, daemonConnectionCases()) }

// daemonClientOptions returns the options that a successful case above uses.
func daemonClientOptions() (options []string) {
	for _, c := range slices.Concat(daemonRequestCases(), daemonPasswordCases(), daemonConnectionCases()) {
		for _, arg := range harness.Split(c.args) {
			if c.exit == 0 {
				options = append(options, optionsIn(arg)...)
			}
		}
	}
	return options
}
