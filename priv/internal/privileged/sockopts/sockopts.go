// Package sockopts sets the socket options of --sockopts and of a daemon's "socket options".
package sockopts

import (
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"gorsync/internal/exit"
)

// An Option is one setting of a socket.
type Option struct {
	name                 string
	level, number, value int
}

var known = [...]Option{
	{"SO_KEEPALIVE", unix.SOL_SOCKET, unix.SO_KEEPALIVE, 0},
	{"SO_REUSEADDR", unix.SOL_SOCKET, unix.SO_REUSEADDR, 0},
	{"SO_BROADCAST", unix.SOL_SOCKET, unix.SO_BROADCAST, 0},
	{"SO_SNDBUF", unix.SOL_SOCKET, unix.SO_SNDBUF, 0},
	{"SO_RCVBUF", unix.SOL_SOCKET, unix.SO_RCVBUF, 0},
	{"SO_SNDLOWAT", unix.SOL_SOCKET, unix.SO_SNDLOWAT, 0},
	{"SO_RCVLOWAT", unix.SOL_SOCKET, unix.SO_RCVLOWAT, 0},
	{"SO_SNDTIMEO", unix.SOL_SOCKET, unix.SO_SNDTIMEO, 0},
	{"SO_RCVTIMEO", unix.SOL_SOCKET, unix.SO_RCVTIMEO, 0},
	{"TCP_NODELAY", unix.IPPROTO_TCP, unix.TCP_NODELAY, 0},
	// These two stand for a value, and take none.
	{"IPTOS_LOWDELAY", unix.IPPROTO_IP, unix.IP_TOS, 0x10},
	{"IPTOS_THROUGHPUT", unix.IPPROTO_IP, unix.IP_TOS, 0x08},
}

// Parse reads a list of NAME or NAME=NUMBER, parted by commas or blanks. As in
// rsync, a mistake is to be reported, and does not spoil the other options.
func Parse(list string) (opts []Option, mistakes []error) {
	for word := range strings.FieldsFuncSeq(list, func(c rune) bool { return c == ',' || c == ' ' || c == '\t' }) {
		opt, err := parse(word)
		if err != nil {
			mistakes = append(mistakes, err)
		}
		if opt.name != "" {
			opts = append(opts, opt)
		}
	}
	return opts, mistakes
}

func parse(word string) (Option, error) {
	name, text, given := strings.Cut(word, "=")
	for _, opt := range known {
		switch {
		case opt.name != name:
			continue
		case opt.value != 0 && given:
			return opt, exit.Baref(exit.Usage, "syntax error -- %s does not take a value", name)
		case given:
			value, err := strconv.ParseInt(text, 10, 32)
			if opt.value = int(value); err != nil {
				return Option{}, exit.Baref(exit.Usage, "syntax error -- %s takes a number, not %q", name, text)
			}
		case opt.value == 0:
			opt.value = 1
		}
		return opt, nil
	}
	return Option{}, exit.Baref(exit.Usage, "Unknown socket option %s", name)
}

// Apply sets the options on a socket, and returns an error for each that the kernel refuses.
func Apply(fd int, opts []Option) (failures []error) {
	for _, opt := range opts {
		if err := unix.SetsockoptInt(fd, opt.level, opt.number, opt.value); err != nil {
			failures = append(failures, fmt.Errorf("failed to set socket option %s: %s", opt.name, exit.Reason(err)))
		}
	}
	return failures
}
