package client

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"gorsync/internal/exit"
	"gorsync/internal/sys"
	"gorsync/internal/textfile"
)

// maxPasswordFile bounds what is read in search of the first line.
const maxPasswordFile = 64 << 10

func (c *client) daemonUser() string {
	return cmp.Or(c.plan.Remote().User, os.Getenv("USER"), os.Getenv("LOGNAME"), "nobody")
}

// password finds the password for a daemon that has asked for one.
func (c *client) password() (string, error) {
	c.Out.Flush()
	if name := c.Options.PasswordFile; name != "" {
		return interruptible(func() (string, error) { return c.readPasswordFile(name) })
	}
	if password, ok := os.LookupEnv("RSYNC_PASSWORD"); ok {
		return password, nil
	}
	return promptPassword()
}

func (c *client) readPasswordFile(name string) (_ string, err error) {
	f, isStdin := os.Stdin, name == "-" || name == "/dev/stdin"
	if !isStdin {
		if f, err = c.Open(name, unix.O_RDONLY, 0); err != nil {
			return "", exit.Errorf(exit.Usage, "could not open password file %s: %s", name, exit.Reason(err))
		}
		defer f.Close()
	}
	var st unix.Stat_t
	switch err := sys.Fstat(int(f.Fd()), &st); {
	case err != nil:
		return "", exit.Errorf(exit.Usage, "stat(%s): %s", name, exit.Reason(err))
	case name == "-" || isStdin && st.Mode&unix.S_IFMT != unix.S_IFREG:
	case st.Mode&(unix.S_IROTH|unix.S_IWOTH) != 0:
		return "", exit.Baref(exit.Usage, "ERROR: password file must not be other-accessible").WithHint("set the mode of %s to 600", name)
	case os.Getuid() == 0 && st.Uid != 0:
		return "", exit.Baref(exit.Usage, "ERROR: password file must be owned by root when running as root")
	}
	password, err := firstLine(f)
	if password == "" {
		failure := exit.Baref(exit.Usage, "ERROR: failed to read a password from %s", name)
		if err != nil {
			failure.Hint = exit.Reason(err)
		}
		return "", failure
	}
	return password, nil
}

// firstLine returns the first line that is not empty. It does not wait for the end of a pipe.
func firstLine(r io.Reader) (string, error) {
	buf := make([]byte, maxPasswordFile)
	for size := 0; size < len(buf); {
		n, readErr := r.Read(buf[size:])
		if size += n; readErr != nil && readErr != io.EOF {
			return "", readErr
		}
		text, err := textfile.Decode(buf[:size])
		text = bytes.TrimLeft(text, "\r\n")
		if end := bytes.IndexAny(text, "\r\n"); end >= 0 {
			return string(text[:end]), nil
		}
		if readErr == io.EOF {
			return string(text), err
		}
	}
	return "", fmt.Errorf("no line ends in its first %d bytes", maxPasswordFile)
}

// promptPassword asks on the terminal, or without one on the standard streams.
func promptPassword() (string, error) {
	in, out := os.Stdin, os.Stderr
	if tty, err := os.OpenFile("/dev/tty", os.O_RDWR, 0); err == nil {
		defer tty.Close()
		in, out = tty, tty
	}
	fd := int(in.Fd())
	if state, err := term.GetState(fd); err == nil {
		defer fmt.Fprintln(out)
		defer term.Restore(fd, state) //nolint:errcheck // the terminal may have gone
		if err := hideInput(fd); err != nil {
			return "", exit.Errorf(exit.StartClient, "cannot hide the password on the terminal: %s", exit.Reason(err))
		}
	}
	fmt.Fprint(out, "Password: ")
	return interruptible(func() (string, error) {
		// One byte at a time, since what follows is not ours.
		var line []byte
		for c := make([]byte, 1); len(line) < maxPasswordFile; line = append(line, c[0]) {
			if _, err := in.Read(c); err != nil && !errors.Is(err, io.EOF) {
				return "", exit.Errorf(exit.StartClient, "cannot read the password: %s", exit.Reason(err))
			} else if err != nil || c[0] == '\n' {
				break
			}
		}
		return string(bytes.TrimSuffix(line, []byte("\r"))), nil
	})
}

// hideInput turns the echo off. It comes before the prompt, so that not even a quick answer shows.
func hideInput(fd int) error {
	modes, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	if err != nil {
		return err
	}
	modes.Lflag &^= unix.ECHO
	return unix.IoctlSetTermios(fd, unix.TCSETS, modes)
}
