package harness

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"gorsync/internal/testtool"
)

// An SSHD is a real sshd on loopback, with throw-away keys and its own config.
type SSHD struct {
	// Login is the account of the user who runs the tests. Under root,
	// OrdinaryLogin is a second one, with [OrdinaryID].
	Login, OrdinaryLogin string

	w         *Tree
	ssh, sshd string
	port      int
	keys      []string
}

// privateAccounts starts sshd as root. It needs an account and a directory of
// its own, which a private mount namespace gives it without changing the machine.
const privateAccounts = `mount --bind "$0/passwd" /etc/passwd && mount -t tmpfs -o mode=755 tmpfs /run && mkdir /run/sshd &&
	. "$0/prepare" && exec "$@"`

// StartSSHD starts a server that lasts until the end of the test. No key can
// log in before [SSHD.Authorize]. In its sessions, "rsync" is far.
func StartSSHD(t testing.TB, far Program) *SSHD {
	t.Helper()
	NeedLayers(t, "chroot") // for its own privilege separation
	s := &SSHD{w: NewTree(t), ssh: testtool.Need(t, "ssh"), sshd: testtool.Need(t, "sshd")}
	s.Prepare("")
	s.chooseAccounts()
	s.keygen("host")
	s.w.File("sshd_config", fmt.Sprintf(`HostKey %[1]s/host
AuthorizedKeysFile %[1]s/authorized_keys
SetEnv PATH=%[2]s:/usr/bin:/bin LC_ALL=C.UTF-8 HOME=%[1]s %[3]s
PidFile none
StrictModes no
UsePAM no
PasswordAuthentication no
KbdInteractiveAuthentication no
PermitUserRC no
DisableForwarding yes
KexAlgorithms curve25519-sha256
`, s.w.Root, far.Dir, strings.Join(KernelEnv, " ")))
	s.w.File("known_hosts", "test-sshd "+s.w.Read("host.pub"))
	s.w.File("sshd.log", "")

	// Holding the port here and running sshd as inetd would leaves no race for it.
	listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	s.w.check(err)
	s.port = listener.Addr().(*net.TCPAddr).Port
	var running sync.WaitGroup
	running.Go(func() {
		for {
			conn, err := listener.AcceptTCP()
			if err != nil {
				return
			}
			running.Go(func() { s.serve(conn) })
		}
	})
	t.Cleanup(func() {
		listener.Close()
		running.Wait()
		if t.Failed() {
			t.Log("sshd's log:\n" + clip(s.w.Read("sshd.log")))
		}
	})
	return s
}

// Configure adds a line to sshd_config.
func (s *SSHD) Configure(line string) { s.w.File("sshd_config", s.w.Read("sshd_config")+line+"\n") }

// Prepare sets the shell commands that run, under root, in each connection's private mount namespace.
func (s *SSHD) Prepare(commands string) { s.w.File("prepare", commands) }

func (s *SSHD) chooseAccounts() {
	if !IsRoot() {
		me, err := user.Current()
		if err != nil {
			s.w.t.Skipf("sshd needs an account for this uid: %v", err)
		}
		s.Login = me.Username
		return
	}
	s.Login, s.OrdinaryLogin = "test-root", "test-user"
	system, err := os.ReadFile("/etc/passwd")
	s.w.check(err)
	s.w.File("passwd", fmt.Sprintf("%ssshd:*:%d:65534::/run/sshd:/bin/false\n%s:*:0:0::%s:/bin/sh\n%s:*:%d:%[6]d::%[4]s:/bin/sh\n",
		system, OrdinaryID+2, s.Login, s.w.Root, s.OrdinaryLogin, OrdinaryID))
	if out, err := s.command("true").CombinedOutput(); err != nil {
		s.w.t.Skipf("sshd as root needs the right to mount: %v %s", err, out)
	}
}

func (s *SSHD) command(args ...string) *exec.Cmd {
	if !IsRoot() {
		return exec.Command(args[0], args[1:]...)
	}
	cmd := exec.Command("sh", append([]string{"-c", privateAccounts, s.w.Root}, args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS} // also makes mounts private
	return cmd
}

func (s *SSHD) serve(conn *net.TCPConn) {
	socket, err := conn.File()
	conn.Close()
	if err != nil {
		s.w.t.Error(err)
		return
	}
	cmd := s.command(s.sshd, "-i", "-f", s.w.Path("sshd_config"), "-E", s.w.Path("sshd.log"))
	cmd.Stdin, cmd.Stdout = socket, socket
	err = cmd.Start()
	socket.Close()
	if err != nil {
		s.w.t.Error(err)
		return
	}
	defer time.AfterFunc(5*time.Minute, func() { _ = cmd.Process.Kill() }).Stop()
	_ = cmd.Wait() // sshd exits 255 when the client hangs up
}

func (s *SSHD) keygen(name string) {
	s.w.MustRun(Cmd{Args: []string{testtool.Need(s.w.t, "ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-C", name, "-f", name}})
}

// Authorize makes a key and lets it in, behind the given authorized_keys
// options, such as `restrict,command="..."`. It returns the ssh command that
// uses the key; joined by spaces, that suits --rsh. Any host name reaches this
// server, as s.Login unless the command line names another account.
func (s *SSHD) Authorize(options string) []string {
	name := fmt.Sprint("key", len(s.keys))
	s.keygen(name)
	s.keys = append(s.keys, strings.TrimSpace(options+" "+s.w.Read(name+".pub"))+"\n")
	s.w.File("authorized_keys", strings.Join(s.keys, ""))
	s.w.File(name+".config", fmt.Sprintf(`HostName 127.0.0.1
Port %d
User %s
IdentityFile %s
IdentitiesOnly yes
IdentityAgent none
HostKeyAlias test-sshd
UserKnownHostsFile %s
GlobalKnownHostsFile /dev/null
StrictHostKeyChecking yes
BatchMode yes
`, s.port, s.Login, s.w.Path(name), s.w.Path("known_hosts")))
	return []string{s.ssh, "-F", s.w.Path(name + ".config")}
}
