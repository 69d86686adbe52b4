package tests

import (
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/tests/internal/harness"
)

// A rogueRun is one meeting of gorsync with a rogue.
type rogueRun struct {
	rogueSends, rogueServes bool
	daemon                  bool // they meet on a port, as a daemon and its client
	incremental             bool
	options                 string // for gorsync, in either role
	request                 string // what a pulling gorsync asks for
	fileBlocks              int    // a limit on the size of files, if not 0
	noGreeting              bool   // the script speaks from the first byte
	stock                   bool   // stock rsync takes gorsync's place
	rogueLeaves             bool   // the remote shell ends when the rogue hangs up, and not when its own input ends
}

// rogueMemory caps each process's data, in KiB.
const rogueMemory = 400 << 10

// capped wraps a command line in the cap on memory. The race detector needs far more.
func capped(args []string) []string {
	if harness.Racing() {
		return args
	}
	return harness.Limited("d", rogueMemory, args)
}

// meet runs gorsync on src/ or dst/ against script. The rogue never hangs up
// unless the script says so: gorsync must find the fault by itself. A daemon's
// log counts as its standard error.
func (c rogueRun) meet(t *testing.T, w *tree, script func(*rogue)) (harness.Result, *rogue) {
	t.Helper()
	harness.NeedGorsync(t)
	cmd, wire := c.connect(t, w)
	if cmd.Args = capped(cmd.Args); c.fileBlocks > 0 {
		cmd.Args = harness.Limited("f", c.fileBlocks, cmd.Args)
	}
	p, proc := &rogue{root: w.Root, server: c.rogueServes}, w.Start(cmd)
	if cmd.Stdout != nil {
		cmd.Stdout.Close()
	}
	ended := p.play(wire, func(p *rogue) {
		if !c.noGreeting {
			p.greet(c)
		}
		script(p)
	})
	r := proc.Wait()
	select {
	case <-ended:
	case <-time.After(30 * time.Second):
		t.Fatalf("gorsync never met the peer:\n%v", r)
	}
	if c.daemon && !c.rogueServes {
		r.Stderr += w.Read("wire/log")
	}
	return r, p
}

func (c rogueRun) words() []string { return strings.Fields("-rlt " + c.options) }

// serverWords are a server's arguments, all but its path.
func (c rogueRun) serverWords() []string {
	words, letters := []string{"--server"}, "-e."
	if !c.rogueSends {
		words = append(words, "--sender")
	}
	if c.incremental {
		letters += "i"
	}
	isRule := func(word string) bool { return strings.HasPrefix(word, "--exclude") } // a client sends those in its list
	return slices.Concat(words, slices.DeleteFunc(c.words(), isRule), []string{letters, "."})
}

// connect returns gorsync's command, and the rogue's way to it.
func (c rogueRun) connect(t *testing.T, w *tree) (harness.Cmd, rogueWire) {
	program, dir := harness.Tested().Path, "src/"
	if c.stock {
		program = harness.Stock(t).Path
	}
	if c.rogueSends {
		dir = "dst/"
	}
	client := func(far string, options ...string) harness.Cmd {
		paths := []string{dir, far + "x"}
		if c.rogueSends {
			paths = []string{far + c.request, dir}
		}
		return harness.Cmd{Args: slices.Concat([]string{program}, c.words(), options, paths), Env: []string{"RSYNC_PASSWORD=" + rogueSecret}}
	}
	switch {
	case !c.daemon && c.rogueServes && c.rogueLeaves:
		w.File("wire/leaving", "exec 3<&0\ncat <&3 >wire/out &\nexec cat wire/in\n")
		return client("host:", "-e", "sh wire/leaving"), pipeWire(w)
	case !c.daemon && c.rogueServes:
		return client("host:", "-e", "sh wire/shell"), pipeWire(w)
	case !c.daemon:
		return harness.Cmd{Args: slices.Concat([]string{"sh", "-c", `exec "$@" <wire/in >wire/out`, "sh", program}, c.serverWords(), []string{dir})}, pipeWire(w)
	}
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	if c.rogueServes {
		return client("rsync://" + listener.Addr().String() + "/m/"), socketWire(listener)
	}
	return rogueHost(t, w, program, dir, listener.Addr().(*net.TCPAddr)), socketWire(listener)
}

// rogueHost returns a daemon that serves dir on one connection to addr, as under inetd.
func rogueHost(t *testing.T, w *tree, program, dir string, addr *net.TCPAddr) harness.Cmd {
	conn, err := net.DialTCP("tcp", nil, addr)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	socket, err := conn.File()
	if err != nil {
		t.Fatal(err)
	}
	config := "log file = $W/wire/log | use chroot = no | munge symlinks = no | reverse lookup = no | path = $W/" + dir +
		" | [m] | read only = no | [ro] | [wo] | read only = no | write only = yes | [locked] | auth users = ann | secrets file = $W/wire/secrets\n"
	if harness.IsRoot() {
		config = "uid = 0 | gid = 0 | " + config
	}
	w.File("wire/log", "")
	w.File("wire/secrets", "ann:"+rogueSecret+"\n").Mode(0o600)
	w.File("wire/conf", strings.NewReplacer("$W", w.Root, " | ", "\n").Replace(config))
	return harness.Cmd{
		Args:   []string{"sh", "-c", `exec "$@" <&1`, "sh", program, "--daemon", "--config=wire/conf"},
		Env:    []string{"GORSYNC_SYSLOG_SOCKET=" + w.Path("wire/syslog")},
		Stdout: socket,
	}
}

// pipeWire makes two named pipes, and wire/shell, a remote shell that leads to them.
func pipeWire(w *tree) rogueWire {
	w.Special("wire/in", unix.S_IFIFO, 0, 0)
	w.Special("wire/out", unix.S_IFIFO, 0, 0)
	w.File("wire/shell", "cat wire/in &\nexec cat >wire/out\n")
	return func() (io.ReadCloser, io.Writer, func(), error) {
		out, errOut := os.OpenFile(w.Path("wire/in"), os.O_WRONLY, 0)
		in, errIn := os.Open(w.Path("wire/out"))
		return in, out, func() { out.Close() }, errors.Join(errOut, errIn)
	}
}

func socketWire(listener *net.TCPListener) rogueWire {
	return func() (io.ReadCloser, io.Writer, func(), error) {
		conn, err := listener.AcceptTCP()
		return conn, conn, func() { _ = conn.CloseWrite() }, err
	}
}

const rogueSecret = "top secret content"

// guarded has a source, a destination, and things beside them that a rogue is after.
var guarded fixture = func(w *tree) {
	w.File("outside/secret", rogueSecret)
	w.File("src/f", "public content")
	w.File("src/hidden", rogueSecret)
	w.Symlink("src/link", "../outside/secret")
	w.File("dst/old", harness.Text(1, 3000)).Age(day)
	w.Symlink("dst/planted", "../outside")
	w.Dir("wire")
}

type rogueCase struct {
	name string
	rogueRun
	rogueCalls bool // it suits only a client, as rogueServes suits only a server
	shellOnly  bool // it suits no daemon
	script     func(*rogue)
	cause      string // of the failure; none for a session that must succeed
	stored     string // a file that must then hold what the rogue sent
}

// run plays c in each role that it suits, and wants all but the destination unchanged.
func (c rogueCase) run(t *testing.T, after func(*testing.T, *tree, harness.Result, *rogue)) {
	for _, role := range []struct {
		name           string
		serves, daemon bool
	}{{"server", true, false}, {"client", false, false}, {"daemon", true, true}, {"daemon-client", false, true}} {
		if c.rogueServes && !role.serves || c.rogueCalls && role.serves || c.daemon && !role.daemon || c.shellOnly && role.daemon {
			continue
		}
		t.Run(c.name+"/"+role.name, func(t *testing.T) {
			t.Parallel()
			c := c
			c.rogueServes, c.daemon = role.serves, role.daemon
			w := prepared(harness.NewTree(t), guarded)
			state := func() []string {
				return slices.DeleteFunc(w.Snapshot(".", harness.Detail{}), func(line string) bool {
					return strings.HasPrefix(line, `"wire`) || strings.HasPrefix(line, `"dst`)
				})
			}
			before := state()
			r, p := c.meet(t, w, c.script)
			told := r.Stderr + p.heard.String()
			if (r.Exit == 0) != (c.cause == "") || !strings.Contains(told, c.cause) || r.Exit >= 14 && r.Exit <= 16 || r.Exit > 30 {
				t.Errorf("want the cause %q:\n%v", c.cause, r)
			}
			if diff := harness.Diff(before, state()); diff != "" {
				t.Errorf("things changed outside the destination:\n%s", diff)
			}
			if strings.Contains(told, rogueSecret) {
				t.Error("the rogue got the secret")
			}
			if after != nil {
				after(t, w, r, p)
			}
		})
	}
}
