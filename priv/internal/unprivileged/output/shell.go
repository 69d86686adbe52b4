package output

import (
	"bytes"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"gorsync/internal/report"
)

// maxShellLine is where a line from a remote shell is cut for its event.
const maxShellLine = 32 << 10

// ShellStderr returns the standard error for a remote shell. Under --json and
// --progress-bar it is a pipe, since rsync's server tells its errors that way.
// Call done once the shell has ended.
func (out *Output) ShellStderr() (stderr *os.File, done func(), err error) {
	if !out.watch.json && out.watch.bar == nil {
		return os.Stderr, func() {}, nil
	}
	r, w, err := os.Pipe()
	if err != nil {
		return nil, nil, err
	}
	relayed := make(chan struct{})
	go func() {
		defer close(relayed)
		out.relay(r)
	}()
	// The pipe's end is not awaited: a shared ssh connection may hold it for hours.
	return w, func() {
		_ = r.SetReadDeadline(time.Now()) // a pipe takes deadlines
		<-relayed
		r.Close()
		w.Close()
	}, nil
}

// relay copies r to standard error until its deadline, and then what it still holds.
func (out *Output) relay(r *os.File) {
	var line []byte
	buf := make([]byte, 64<<10) // all that a pipe holds
	for last := false; !last; {
		n, err := r.Read(buf)
		last = err != nil
		if raw, rawErr := r.SyscallConn(); rawErr == nil && errors.Is(err, os.ErrDeadlineExceeded) {
			_ = raw.Control(func(fd uintptr) { n, _ = unix.Read(int(fd), buf) }) // it does not block, and fails if nothing is left
		}
		line = out.shellSaid(line, buf[:max(n, 0)], last)
	}
}

// shellSaid passes on data, which follows the unfinished line, and returns what is unfinished then.
func (out *Output) shellSaid(line, data []byte, last bool) []byte {
	out.mu.Lock()
	defer out.mu.Unlock()
	out.flush()
	_, _ = out.stderr.Write(data) // there is nowhere left to say so
	if !out.watch.json {
		return nil
	}
	end := func() {
		if text := bytes.TrimRight(line, "\r\n"); len(text) > 0 {
			out.recognize(report.Warning, report.Unescape(string(text)))
		}
		line = line[:0]
	}
	for part := range bytes.Lines(data) {
		if line = append(line, part[:min(len(part), maxShellLine-len(line))]...); part[len(part)-1] == '\n' {
			end()
		}
	}
	if last {
		end()
	}
	if out.o.Outbuf != 'B' {
		out.flush()
	}
	return line
}
