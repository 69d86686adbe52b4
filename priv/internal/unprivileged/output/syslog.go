package output

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/ipc"
)

// SyslogSocket is where a machine's syslog daemon listens.
const SyslogSocket = "/dev/log"

// A Syslog sends messages to the syslog daemon at Socket. It connects at the first one, or at Seal.
type Syslog struct {
	Socket string
	conn   *os.File
	sealed bool
}

// Seal connects now, and never again. It is for a process that is about to lose the right to make a socket.
func (s *Syslog) Seal() {
	if s.conn == nil && !s.sealed {
		s.dial()
	}
	s.sealed = true
}

// Send logs text, which must be escaped already, at the level warning or else info. Facility is
// shifted as in a message's priority. It returns an error only if a daemon that was there has not taken the message.
func (s *Syslog) Send(facility int, warning bool, tag string, text []byte) (err error) {
	level := 6
	if warning {
		level = 4
	}
	message := fmt.Appendf(nil, "<%d>%s %s[%d]: %s\n", facility|level, time.Now().Format(time.Stamp), tag, os.Getpid(), text)
	for range 2 { // the syslog daemon may have restarted
		if s.conn == nil && (s.sealed || !s.dial()) {
			break
		}
		if _, err = s.conn.Write(message); err == nil {
			break
		}
		s.conn.Close()
		s.conn = nil
	}
	return err
}

func (s *Syslog) dial() bool {
	patience := &unix.Timeval{Sec: 5} // a syslog daemon that is stuck must not hold up a client for good
	for _, kind := range [...]int{unix.SOCK_DGRAM, unix.SOCK_STREAM} {
		fd, err := unix.Socket(unix.AF_UNIX, kind|unix.SOCK_CLOEXEC, 0)
		if err == nil && unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, patience) == nil &&
			unix.Connect(fd, &unix.SockaddrUnix{Name: s.Socket}) == nil {
			s.conn = os.NewFile(uintptr(fd), s.Socket)
			return true
		}
		ipc.CloseAll(fd)
	}
	return false
}
