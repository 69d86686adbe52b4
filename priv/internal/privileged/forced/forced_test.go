package forced

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/ipc"
	"gorsync/sandbox"
)

func TestSyslog(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "log")
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)
	if err == nil {
		defer ipc.CloseAll(fd)
		err = unix.Bind(fd, &unix.SockaddrUnix{Name: socket})
	}
	if err == nil {
		err = auditLog{socket: socket}.write(&record{Decision: refused, Request: "a\nb"})
	}
	if err != nil {
		t.Fatal(err)
	}
	buf := make([]byte, 4096)
	n, err := unix.Read(fd, buf)
	got := string(buf[:max(n, 0)])
	if !strings.HasPrefix(got, "<36>") || !strings.Contains(got, ` gorsync[`) || !strings.Contains(got, `"request":"a\nb"`) || strings.Count(got, "\n") != 1 {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestAuditLineFitsSyslog(t *testing.T) {
	for _, unit := range []string{"a", "\x01", "<", `"`, "\xff", "é", "\U0001f600"} {
		text := strings.Repeat(unit, 5000)
		r := record{
			Request: clipped(text, maxText), Reason: clipped(text, maxText),
			Options: clipAll([]string{"x", text, text}), Paths: clipAll(strings.Split(text, "")),
		}
		if n := len(r.line()); n < 3*maxText || n > 5*maxText {
			t.Errorf("%q gives a line of %d bytes", unit, n)
		}
	}
}

func TestReadOnlyMonitorCannotWrite(t *testing.T) {
	abi, err := sandbox.LandlockABI()
	if err != nil {
		t.Skip(err)
	}
	const variable = "TEST_CONFINED_FILE"
	name := os.Getenv(variable)
	if name == "" {
		name = filepath.Join(t.TempDir(), "old")
		if err := os.WriteFile(name, nil, 0o600); err != nil {
			t.Fatal(err)
		}
		cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=1m")
		cmd.Env = []string{variable + "=" + name}
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return
	}
	if err := denyWrites(abi); err != nil {
		t.Fatal(err)
	}
	if _, err := os.ReadFile(name); err != nil {
		t.Error(err)
	}
	for i, err := range []error{os.WriteFile(name, nil, 0), os.WriteFile(name+"2", nil, 0), os.Mkdir(name+"3", 0), os.Remove(name)} {
		if !os.IsPermission(err) {
			t.Errorf("attempt %d gave %v", i, err)
		}
	}
}
