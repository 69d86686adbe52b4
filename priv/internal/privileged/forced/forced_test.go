package forced

import (
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"gorsync/internal/ipc"
	"gorsync/internal/report"
	"gorsync/priv/internal/unprivileged/output"
)

func TestSyslog(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "log")
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)
	if err == nil {
		defer ipc.CloseAll(fd)
		err = unix.Bind(fd, &unix.SockaddrUnix{Name: socket})
	}
	if err == nil {
		err = auditLog{syslog: &output.Syslog{Socket: socket}}.write(&record{Decision: refused, Request: "a\nb"})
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
			Request: report.Clipped(text, maxText), Reason: report.Clipped(text, maxText),
			Options: clipAll([]string{"x", text, text}), Paths: clipAll(strings.Split(text, "")),
		}
		if n := len(r.line()); n < 3*maxText || n > 5*maxText {
			t.Errorf("%q gives a line of %d bytes", unit, n)
		}
	}
}
