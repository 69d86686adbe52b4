package tests

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"gorsync/internal/testtool"
	"gorsync/tests/internal/harness"
)

// A daemon is a listener on 127.0.0.1 that a test has started.
type daemon struct {
	*harness.Process
	t    *testing.T
	w    *tree
	port string
	idle int // processes when it has no client
}

var portsTaken atomic.Int32

// freePort returns a port below those that the kernel hands out, so that no client takes it meanwhile.
func freePort(t *testing.T) string {
	t.Helper()
	for range 1000 {
		port := strconv.Itoa(12000 + (os.Getpid()*997+int(portsTaken.Add(1)))%20000)
		if l, err := net.Listen("tcp", "127.0.0.1:"+port); err == nil {
			_ = l.Close()
			// A command that was starting just then has held a copy of the socket.
			harness.Await(t, "the port to be free", func() bool { return !listensOn(port) })
			return port
		}
	}
	t.Fatal("no free port")
	return ""
}

// listensOn tells without connecting, which would show in a log.
func listensOn(port string) bool {
	n, _ := strconv.Atoi(port)
	v4, _ := os.ReadFile("/proc/net/tcp")
	v6, _ := os.ReadFile("/proc/net/tcp6")
	return strings.Contains(string(v4), fmt.Sprintf(":%04X 00000000:0000 0A", n)) ||
		strings.Contains(string(v6), fmt.Sprintf(":%04X %032d:0000 0A", n, 0))
}

// writeDaemonConfig writes rsyncd.conf. In text, $W is the tree, and " | " a line break.
func writeDaemonConfig(w *tree, text string) {
	text = strings.NewReplacer("$W", w.Root, " | ", "\n").Replace("log file = $W/log | lock file = $W/lock | " + text + "\n")
	_ = os.Remove(w.Path("rsyncd.conf"))
	w.File("rsyncd.conf", text)
}

// daemonCmd keeps even a daemon that cannot open its log away from the machine's syslog.
// Its environment is whole, since some tests start it without the harness.
func daemonCmd(w *tree, program harness.Program, args ...string) harness.Cmd {
	return harness.Cmd{
		Args:    append([]string{program.Path, "--daemon", "--config=" + w.Path("rsyncd.conf")}, args...),
		Env:     append([]string{"GORSYNC_SYSLOG_SOCKET=" + w.Path("syslog"), "TREE=" + w.Root}, harness.KernelEnv...),
		Timeout: 3 * time.Minute,
	}
}

// startDaemon starts a listener. If the tree has a script named mounts, that prepares a mount namespace for it.
func startDaemon(t *testing.T, w *tree, program harness.Program, args ...string) *daemon {
	t.Helper()
	var private []string
	if _, err := os.Stat(w.Path("mounts")); err == nil {
		private = []string{testtool.Need(t, "unshare"), "--mount", "sh", "-c", `. ./mounts && exec "$@"`, "sh"}
		if r := w.Run(harness.Cmd{Args: append(private, "true")}); r.Exit != 0 {
			t.Skipf("needs the right to mount: %s", r.Stderr)
		}
	}
	return startDaemonUnder(t, w, private, program, args...)
}

// startDaemonUnder starts a listener through wrapper, a command that ends by executing its further arguments.
func startDaemonUnder(t *testing.T, w *tree, wrapper []string, program harness.Program, args ...string) *daemon {
	t.Helper()
	port := freePort(t)
	cmd := daemonCmd(w, program, append(args, "--no-detach", "--address=127.0.0.1", "--port="+port)...)
	cmd.Args = slices.Concat(wrapper, cmd.Args)
	return runDaemon(t, w, program, port, cmd)
}

func runDaemon(t *testing.T, w *tree, program harness.Program, port string, cmd harness.Cmd) *daemon {
	t.Helper()
	d := &daemon{Process: w.Start(cmd), t: t, w: w, port: port, idle: 2}
	if harness.StandIn() || program != harness.Tested() && program == harness.Stock(t) {
		d.idle = 1
	}
	harness.Await(t, "the daemon to listen", func() bool { return listensOn(port) || len(d.Family()) == 0 })
	if !listensOn(port) {
		t.Fatalf("the daemon did not start:\n%v", d.Wait())
	}
	return d
}

func (d *daemon) url() string { return "rsync://127.0.0.1:" + d.port }

// client returns the real rsync's command. In args, $U is the daemon's URL and $A the same for the user ann.
func (d *daemon) client(args string) harness.Cmd {
	fill := strings.NewReplacer("$U", d.url(), "$A", "rsync://ann@127.0.0.1:"+d.port, "$P", d.port, "$W", d.w.Root)
	return harness.Cmd{Args: append([]string{harness.Stock(d.t).Path}, harness.Split(fill.Replace(args))...), Env: []string{"RSYNC_PASSWORD=pass word"}}
}

// settle waits until every connection has ended, and has been logged.
func (d *daemon) settle() {
	d.t.Helper()
	harness.Await(d.t, "the daemon to be idle", func() bool { return len(d.Family()) <= d.idle })
}

func (d *daemon) stop() {
	d.t.Helper()
	if err := syscall.Kill(d.Pid, syscall.SIGTERM); err != nil {
		d.t.Fatal(err)
	}
	if r := d.Wait(); r.Exit != 0 {
		d.t.Errorf("after SIGTERM:\n%v", r)
	}
}

func (d *daemon) awaitLog(text string) {
	d.t.Helper()
	harness.Await(d.t, "the log to say "+text, func() bool {
		log, _ := os.ReadFile(d.w.Path("log"))
		return strings.Contains(string(log), text)
	})
}

// A caller is a client that speaks the dialogue by hand.
type caller struct {
	net.Conn
	t     *testing.T
	lines *bufio.Reader
}

// call connects from the given loopback address, and sends text.
func (d *daemon) call(from, text string) *caller {
	d.t.Helper()
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}, Timeout: time.Minute}
	conn, err := dialer.Dial("tcp", "127.0.0.1:"+d.port)
	if err != nil {
		d.t.Fatal(err)
	}
	d.t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	_, _ = conn.Write([]byte(text)) // the daemon may have closed, which the answer shows
	return &caller{conn, d.t, bufio.NewReader(conn)}
}

// until reads up to a line that starts with prefix, and returns it.
func (c *caller) until(prefix string) string {
	c.t.Helper()
	for seen := ""; ; {
		line, err := c.lines.ReadString('\n')
		if seen += line; strings.HasPrefix(line, prefix) {
			return strings.TrimSuffix(line, "\n")
		} else if err != nil {
			c.t.Fatalf("no %q, but %q and %v", prefix, seen, err)
		}
	}
}

const clientGreeting = "@RSYNCD: 32.0 sha512 sha256 sha1 md5 md4\n"

// A moduleCase is run by the real client against the real daemon and against
// ours, which must agree on the output, the logs and the files.
type moduleCase struct {
	name string
	// global and module are parameters, before and in the module [m] at $W/mod.
	global, module string
	daemonArgs     string
	// clients are command lines, parted by " && ". The last one exits with exit, and the others with 0.
	clients string
	exit    int
	// cutShort marks a refusal after "OK". The real daemon then resets the connection, so only its log counts.
	cutShort bool
	// says must be in the client's output, a log or the list of files.
	says        string
	files       fixture
	root, user  bool // it needs root; it runs as an ordinary user
	chroots     bool // it needs the right to chroot
	keepsNobody bool // the module is not given root's uid
}

func daemonFiles(w *tree) {
	w.Files("mod", "f sub/g sub/h.o secret/key")
	w.Symlink("mod/link", "f")
	w.Files("up", "new dir/deep x.o")
	w.Dir("dst")
	w.File("secrets", "# ann:no\nann:pass word\nbob:other\n@root:pass word\n").Mode(0o600)
}

func (c moduleCase) outcome(t *testing.T, program harness.Program) (lines []string) {
	w := harness.NewTree(t)
	if c.user {
		w = harness.NewUserTree(t)
	}
	daemonFiles(w)
	if c.files != nil {
		c.files(w)
	}
	w.Settle(harness.Epoch)
	if harness.IsRoot() && !c.user && !c.keepsNobody {
		c.global = "uid = 0 | gid = 0 | " + c.global
	}
	// The modules come once it runs: what the real daemon finds wrong at its start goes to the machine's syslog.
	writeDaemonConfig(w, c.global)
	d := startDaemon(t, w, program, harness.Split(strings.ReplaceAll(c.daemonArgs, "$W", w.Root))...)
	writeDaemonConfig(w, c.global+" | [m] | path = $W/mod | "+c.module)
	clients, stock := strings.Split(c.clients, " && "), program == harness.Stock(t)
	var unseen string
	for i, args := range clients {
		r, want := w.Run(d.client(args)), 0
		if i == len(clients)-1 {
			want = c.exit
		}
		if d.settle(); r.Exit != want && (!stock || !c.cutShort || r.Exit == 0) {
			t.Errorf("want exit %d:\n%v\n%s", want, r, w.Read("log"))
		}
		if c.cutShort {
			unseen += r.Stderr
			continue
		}
		// Whether the client notes the daemon's closing after an error is a matter of timing.
		output := slices.DeleteFunc(w.Lines(strings.ReplaceAll(r.Stdout+r.Stderr, "port "+d.port, "port $P")), func(line string) bool {
			return r.Exit != 0 && (strings.Contains(line, "Connection reset") || strings.Contains(line, "connection unexpectedly closed"))
		})
		lines = append(lines, harness.Untangle(output)...)
	}
	d.stop()
	for _, name := range []string{"log", "log2", "hook"} {
		text, _ := os.ReadFile(w.Path(name))
		log := slices.DeleteFunc(w.Lines(strings.ReplaceAll(string(text), "port "+d.port, "port $P")), func(line string) bool {
			// rsync logs totals after some failures, and misses a device in a chroot.
			return c.exit != 0 && strings.Contains(line, "] sent N bytes") || stock && strings.Contains(line, "/dev/urandom")
		})
		lines = slices.Concat(lines, []string{name + ":"}, harness.Untangle(log))
	}
	detail := harness.Detail{Seconds: true}
	lines = slices.Concat(lines, w.Snapshot("mod", detail), w.Snapshot("dst", detail))
	if all := strings.Join(lines, "\n"); !strings.Contains(all, c.says) || c.cutShort && !stock && !strings.Contains(unseen, c.says) {
		t.Errorf("%s: no %q in:\n%s\n%s", program.Path, c.says, all, unseen)
	}
	return lines
}

func compareModules(t *testing.T, cases []moduleCase) {
	t.Parallel()
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			if t.Parallel(); c.root {
				harness.NeedRoot(t)
			}
			if c.chroots {
				harness.NeedRoot(t)
				harness.NeedLayers(t, "chroot")
			}
			if diff := harness.Diff(c.outcome(t, harness.Stock(t)), c.outcome(t, harness.Tested())); diff != "" {
				t.Errorf("%s | %s\n%s\n%s", c.global, c.module, c.clients, diff)
			}
		})
	}
}
