package tests

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

// servedTree returns a tree with the usual files and a configuration that ends in the module [m].
func servedTree(t *testing.T, global, module string) *tree {
	t.Parallel()
	harness.NeedGorsync(t)
	w := prepared(harness.NewTree(t), daemonFiles)
	serveAs(w, global, module)
	return w
}

func serveAs(w *tree, global, module string) {
	if harness.IsRoot() {
		global = "uid = 0 | gid = 0 | " + global
	}
	writeDaemonConfig(w, "reverse lookup = no | "+global+" | [m] | path = $W/mod | "+module)
}

func (d *daemon) mustPull() {
	d.t.Helper()
	d.w.MustRun(d.client("-a --delete $U/m/ dst/"))
	d.w.Same("mod", "dst", harness.Detail{Seconds: true})
}

func (d *daemon) mustFail(args string, exit int, says string) {
	d.t.Helper()
	if r := d.w.Run(d.client(args)); r.Exit != exit || !strings.Contains(r.Stderr, says) {
		d.t.Errorf("want exit %d and %q:\n%v", exit, says, r)
	}
}

func TestDaemonDetaches(t *testing.T) {
	port := freePort(t)
	w := servedTree(t, "pid file = $W/pid | address = 127.0.0.1 | port = "+port, "")
	cmd := daemonCmd(w, harness.Tested())
	// The harness would take the daemon for a process that was left behind.
	start := func() ([]byte, error) {
		c := exec.Command(cmd.Args[0], cmd.Args[1:]...)
		c.Env = cmd.Env
		return c.CombinedOutput()
	}
	if out, err := start(); err != nil || len(out) > 0 {
		t.Fatalf("%v: %s", err, out)
	}
	pid, err := strconv.Atoi(strings.TrimSuffix(w.Read("pid"), "\n"))
	if err != nil {
		t.Fatal(err)
	}
	process, _ := os.FindProcess(pid)
	defer process.Kill() //nolint:errcheck // it has ended, unless the test failed
	(&daemon{t: t, w: w, port: port}).mustPull()

	if out, err := start(); fmt.Sprint(err) != "exit status 11" || !strings.Contains(string(out), "failed to lock pid file") {
		t.Errorf("a second daemon: %v: %s", err, out)
	}
	if r := w.Run(daemonCmd(w, harness.Stock(t), "--no-detach")); r.Exit != 11 {
		t.Errorf("the real daemon must see the lock:\n%v", r)
	}
	if r := w.Run(daemonCmd(w, harness.Tested(), "--no-detach", "-M", "pidfile=")); r.Exit != 10 || !strings.Contains(r.Stderr, "Address already in use") {
		t.Errorf("a daemon on a port that is taken:\n%v", r)
	}
	if err := process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	harness.Await(t, "the pid file to go", func() bool { _, err := os.Stat(w.Path("pid")); return err != nil && !listensOn(port) })
}

func TestDaemonOnInheritedConnections(t *testing.T) {
	w := servedTree(t, "", "hosts deny = 192.0.2.7 | pre-xfer exec = echo noise >&2")
	ours, d := harness.Tested(), &daemon{t: t, w: w}
	inetd := d.client("-a localhost::m/ dst/inetd")
	inetd.Env = append(daemonCmd(w, ours).Env, "RSYNC_CONNECT_PROG=exec 2>&1; "+ours.Path+" --daemon --config=rsyncd.conf")
	shell := d.client("-a -e ssh '--rsync-path=rsync --config=rsyncd.conf' localhost::m/ dst/shell")
	shell.Far, shell.Env = ours, daemonCmd(w, ours).Env
	w.MustRun(inetd)
	w.MustRun(shell)
	w.Same("mod", "dst/inetd", harness.Detail{Seconds: true})
	w.Same("mod", "dst/shell", harness.Detail{Seconds: true})
	shell.Env = append(shell.Env, "SSH_CONNECTION=192.0.2.7 1 127.0.0.1 22")
	if r := w.Run(shell); r.Exit != 5 || !strings.Contains(r.Stderr, "access denied to m from UNDETERMINED (192.0.2.7)") {
		t.Errorf("the address of the ssh client must count:\n%v", r)
	}
}

func TestDaemonSocketActivation(t *testing.T) {
	w := servedTree(t, "address = 127.0.0.1 | port = "+freePort(t), "")
	activate := func(socket interface{ File() (*os.File, error) }) *exec.Cmd {
		f, err := socket.File()
		if err != nil {
			t.Error(err)
		}
		defer f.Close()
		spec := daemonCmd(w, harness.Tested())
		cmd := exec.CommandContext(t.Context(), "sh", append([]string{"-c", `LISTEN_PID=$$ LISTEN_FDS=1 exec "$@"`, "sh"}, spec.Args...)...)
		cmd.Env, cmd.ExtraFiles = spec.Env, []*os.File{f}
		if err := cmd.Start(); err != nil {
			t.Error(err)
		}
		return cmd
	}
	(&daemon{t: t, w: w, port: onLoopback(t, "127.0.0.1", func(conn *net.TCPConn) { _ = activate(conn).Wait() })}).mustPull()

	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	cmd := activate(listener)
	d := &daemon{t: t, w: w, port: strconv.Itoa(listener.Addr().(*net.TCPAddr).Port)}
	w.Remove("dst")
	d.mustPull()
	d.mustPull()
	if _ = cmd.Process.Signal(syscall.SIGTERM); cmd.Wait() != nil {
		t.Errorf("after SIGTERM: %v", cmd.ProcessState)
	}
}

func TestDaemonBuiltWithCgo(t *testing.T) {
	w := servedTree(t, "", "post-xfer exec = echo done >>$W/log")
	d := startDaemon(t, w, harness.Cgo(t))
	d.mustPull()
	d.awaitLog("done\n")
	d.stop()
}

func TestDaemonRereadsItsConfig(t *testing.T) {
	w := servedTree(t, "", "")
	d := startDaemon(t, w, harness.Tested())
	d.mustPull()
	for _, c := range []struct{ module, args, says string }{
		{"hosts deny = 127.0.0.0/8", pullModule, "access denied"},
		// Where rsync would go on with a more open meaning, these close the door.
		{"hosts deny = 10.0.0.0/33", pullModule, "access denied"},
		{"max connections = none", pullModule, "misconfigured"},
		{"pre-xfer exec /bin/false --mode=x", pullModule, "misconfigured"},
		{"auth users ann", pullModule, "misconfigured"},
		{withLogin + "ann:readonly", "$A/m/", "auth failed"},
		{withLogin + "ann | auth digest = md5 | path = $W/a b | early exec = ls %RSYNC_MODULE_PATH%", "$A/m/", "holds a shell metacharacter"},
	} {
		serveAs(w, "", c.module)
		d.mustFail(c.args, 5, c.says)
	}
	serveAs(w, "read only = no", "read only = yess")
	d.mustFail(pushModule, 1, "read only")
	serveAs(w, "", "read only = no | incoming chmod = o-zz")
	d.mustFail(pushModule, 1, `Invalid "incoming chmod"`)
	serveAs(w, "", "[broken")
	if line, err := d.call("127.0.0.1", "").lines.ReadString('\n'); err != io.EOF {
		t.Errorf("with a broken configuration: %q, %v", line, err)
	}
	serveAs(w, "", "")
	d.mustPull()
	d.stop()
}

func TestDaemonLetsTransfersEndAfterSIGTERM(t *testing.T) {
	w := servedTree(t, "", "pre-xfer exec = echo begun >>$W/log; cat $W/gate")
	w.Special("gate", syscall.S_IFIFO, 0, 0)
	d := startDaemon(t, w, harness.Tested())
	stranger, client := d.call("127.0.0.1", ""), w.Start(d.client(pullModule))
	stranger.until("@RSYNCD: ")
	d.awaitLog("begun")
	_ = syscall.Kill(d.Pid, syscall.SIGTERM)
	if _, err := stranger.lines.ReadByte(); err != io.EOF {
		t.Errorf("a handshake must end: %v", err)
	}
	if err := os.WriteFile(w.Path("gate"), nil, 0); err != nil {
		t.Fatal(err)
	}
	if r, end := client.Wait(), d.Wait(); r.Exit != 0 || end.Exit != 0 {
		t.Fatalf("%v\n%v", r, end)
	}
	w.Same("mod", "dst", harness.Detail{Seconds: true})
}

func TestDaemonSharesItsLockFileWithRsync(t *testing.T) {
	w := servedTree(t, "", "max connections = 1")
	ours, theirs := startDaemon(t, w, harness.Tested()), startDaemon(t, w, harness.Stock(t))
	for _, pair := range [][2]*daemon{{ours, theirs}, {theirs, ours}, {ours, ours}} {
		holder := pair[0].call("127.0.0.1", clientGreeting+"m\n")
		holder.until("@RSYNCD: OK")
		pair[1].mustFail(pullModule, 5, "max connections (1) reached")
		_ = holder.Close()
		pair[0].settle()
	}
	ours.mustPull()
}

func TestDaemonOpenNoatime(t *testing.T) {
	t.Parallel()
	var moved [2]string
	for i, program := range []harness.Program{harness.Stock(t), harness.Tested()} {
		w := prepared(harness.NewTree(t), daemonFiles)
		serveAs(w, "path = $W/mod", "open noatime = yes | [n] | open noatime = no")
		d := startDaemon(t, w, program)
		for _, args := range []string{"-I $U/m/f dst/", "-I --open-noatime $U/n/f dst/"} {
			w.At("mod/f").Time(harness.Epoch)
			w.MustRun(d.client(args))
			var st unix.Stat_t
			if err := unix.Stat(w.Path("mod/f"), &st); err != nil {
				t.Fatal(err)
			}
			moved[i] += fmt.Sprintln(st.Atim.Sec > harness.Epoch.Unix())
		}
	}
	if moved[0] != moved[1] || !strings.HasPrefix(moved[1], "false") {
		t.Errorf("whether the access time moved, under rsync and gorsync: %q", moved)
	}
}

func TestDaemonRefusesAWeakDigest(t *testing.T) {
	w := servedTree(t, "", withLogin+"ann | auth digest = sha256")
	d := startDaemon(t, w, harness.Tested())
	for _, greeting := range []string{"@RSYNCD: 31.0\n", "@RSYNCD: 29\n", "@RSYNCD: 32.0 sha1 md5\n"} {
		c := d.call("127.0.0.1", greeting+"m\n")
		c.until("@RSYNCD: 32.0")
		if line := c.until("@"); line != "@ERROR: auth failed on module m" {
			t.Errorf("%q got %q", greeting, line)
		}
	}
	d.call("127.0.0.1", "@RSYNCD: 32.0 sha256\nm\n").until("@RSYNCD: AUTHREQD")
}

func TestDaemonLogCannotBeForged(t *testing.T) {
	w := servedTree(t, "transfer logging = yes", "read only = no")
	w.File("up/a\nconnect from forged", "")
	d := startDaemon(t, w, harness.Tested())
	w.MustRun(d.client("-a up/ '$U/m/b\nconnect from forged/'"))
	w.Run(d.client("-a '-M--c\nconnect from forged' '$U/m/d\nconnect from forged' dst/"))
	d.stop()
	if log := w.Read("log"); strings.Count(log, `\#012connect from forged`) < 4 || regexp.MustCompile(`(?m)(^|\] )connect from forged`).MatchString(log) {
		t.Error(log)
	}
}

func TestDaemonSyslog(t *testing.T) {
	w := servedTree(t, "log file = | syslog facility = LOCAL3", withLogin+"ann | use chroot = no | syslog facility = ftp | syslog tag = sync.%RSYNC_USER_NAME%")
	socket, err := net.ListenPacket("unixgram", w.Path("syslog"))
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	_ = socket.SetDeadline(time.Now().Add(time.Minute))
	d := startDaemon(t, w, harness.Tested())
	w.MustRun(d.client("$A/m/f"))
	for _, want := range []string{
		`<158>.{15} rsyncd\[\d+\]: rsyncd version 3.5.0 starting`, `<158>.{15} rsyncd\[\d+\]: connect from`,
		`<158>.*: rsync allowed access`, `<94>.{15} sync\.ann\[\d+\]: rsync on m/f from ann@`,
	} {
		buf := make([]byte, 1024)
		if n, _, err := socket.ReadFrom(buf); err != nil || !regexp.MustCompile("^"+want).Match(buf[:n]) {
			t.Fatalf("want %s, got %q, %v", want, buf[:n], err)
		}
	}
}

// The real daemon knows only /dev/log, so each gets a /dev of its own.
func TestDaemonSyslogBesideRsync(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t)
	stamp := regexp.MustCompile(`^(<\d+>).{15} (\S+)\[\d+\]: `)
	var logs [2][]string
	for i, program := range []harness.Program{harness.Stock(t), harness.Tested()} {
		w := prepared(harness.NewTree(t), daemonFiles)
		serveAs(w, "log file = | syslog facility = local3 | syslog tag = front",
			withLogin+"ann | syslog facility = ftp | syslog tag = sync.%RSYNC_USER_NAME% | transfer logging = yes")
		w.File("dev/null", "")
		w.Symlink("dev/log", w.Path("syslog"))
		w.Dir("dev/shm") // where the tree may lie
		w.File("mounts", "mount --bind /dev/null dev/null && mount --bind /dev/shm dev/shm && mount --rbind dev /dev")
		socket, err := net.ListenPacket("unixgram", w.Path("syslog"))
		if err != nil {
			t.Fatal(err)
		}
		defer socket.Close()
		_ = socket.SetDeadline(time.Now().Add(time.Minute))
		d := startDaemon(t, w, program)
		client := w.Start(d.client("-a $A/m/f ::m/none dst/"))
		for buf, text := make([]byte, 1024), ""; !strings.Contains(text, "total size"); {
			n, _, err := socket.ReadFrom(buf)
			if err != nil {
				t.Fatalf("%v after %q", err, logs)
			}
			text = string(buf[:n])
			if head := stamp.FindStringSubmatch(text); head == nil {
				t.Fatalf("the message %q", text)
			} else if !strings.Contains(text, "/dev/urandom") {
				logs[i] = append(logs[i], head[1]+head[2]+": "+w.Lines(strings.ReplaceAll(strings.TrimSuffix(text[len(head[0]):], "\n"), d.port, "$P") + "\n")[0])
			}
		}
		client.Wait()
		d.settle()
		d.stop()
	}
	if diff := harness.Diff(logs[0], logs[1]); diff != "" {
		t.Error(diff)
	}
}
